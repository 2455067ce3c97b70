"""The cells of from-to costs or times, whether they stand in the queues' table or in one of their own."""

import math
from collections.abc import Iterable, Mapping, Sequence

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, address
from setupq_env.files.conversion import Converter
from setupq_env.files.quantities import checked_unit, is_figure, read_quantities
from setupq_env.files.units import Unit
from setupq_env.messages import quoted
from setupq_env.model.values import as_switch_figure, is_never

Place = tuple[int, int]  # a cell's row and column

GIVE_IT = "Give it: 0 if that switch is free, or never if it is not allowed."

_BLANKS = ("", "x", "×", "/", "\\", "n/a", "na", "n.a.")  # what people put on the diagonal, besides dashes


def is_blank(cell: Cell) -> bool:
    return isinstance(cell.value, str) and cell.value.strip("-–—−").lower() in _BLANKS


def is_switch_figure(cell: Cell) -> bool:
    return is_figure(cell) or is_never(cell.value)


def switch_figures(
    cells: Iterable[tuple[Cell, Unit]], key: str, converter: Converter, remarks: list[str], *, assume_point: bool
) -> dict[Place, float]:
    """The costs or times in a table's cells, in the problem's unit. Each cell comes with its heading's unit."""
    figures = {}
    given = []
    for cell, unit in cells:
        if is_never(cell.value):
            cell.check()
            figures[cell[:2]] = math.inf
        elif not is_blank(cell):
            given.append((cell, key, unit))
    used = [cell for cell, _, _ in given]
    quantities = read_quantities(given, remarks, assume_point=assume_point)
    if key == "setup_time":
        for _, unit in quantities:
            if unit.currency:
                checked_unit(unit, key, unit.place)
        remedy = "Put it in the table's corner, title or heading, as in 'from \\ to (min)'."
        converter.check_units(used, quantities, remedy)
    for cell, quantity in zip(used, quantities, strict=True):
        figures[cell[:2]] = converter.convert(quantity)
    return figures


def remark_on_diagonal(cells: Iterable[Cell]) -> list[str]:
    """A remark if the cells from a queue to itself, which are never used, hold anything but 0."""
    filled = [cell for cell in cells if is_figure(cell) and any(digit in cell.text for digit in "123456789")]
    if not filled:
        return []
    return [
        f"the figures from a queue to itself, such as {quoted(filled[0].value)} in cell {filled[0].address}, were "
        "passed over, since staying is no changeover. If every job takes that time, add it to the service time."
    ]


def remark_on_others(subject: str, others: Sequence[str]) -> list[str]:
    """A remark on the products that a plant's table has, and the problem has not."""
    if not others:
        return []
    more = f" and {len(others) - 3} more" if len(others) > 3 else ""
    return [f"{subject} of {', '.join(map(quoted, others[:3]))}{more} name no queue, and were passed over."]


def remark_on_direction(
    key: str,
    way: str,
    names: Sequence[str],
    matrix: list[list[float]],
    places: list[list[Place]],
    time_unit: str | None,
) -> str:
    """How the table was read, with the pair of queues that best shows a transposed one."""

    def difference(pair: tuple[int, int]) -> float:
        i, j = pair
        return 0.0 if matrix[i][j] == matrix[j][i] else abs(matrix[i][j] - matrix[j][i])

    def figure(origin: int, target: int) -> str:
        value = matrix[origin][target]
        unit = f" {time_unit}s" if key == "setup_time" and time_unit else ""
        shown = "'never'" if value == math.inf else f"{value:g}{unit}"
        return f"{shown} (cell {address(*places[origin][target])})"

    if len(names) == 1:
        return f"{key}s were not needed, as there is only one queue."
    i, j = max(((i, j) for j in range(len(names)) for i in range(j)), key=difference)
    verb = "takes" if key == "setup_time" else "costs"
    return (
        f"{key}s were read {way}: {quoted(names[i])} to {quoted(names[j])} {verb} {figure(i, j)}, and the way back "
        f"{figure(j, i)}."
    )


def switch_matrix(
    key: str, names: Sequence[str], places: Sequence[Sequence[Place]], figures: Mapping[Place, float]
) -> list[list[float]]:
    """`places[from][to]` is the row and column of a switch's cell, and `figures` has those that are not blank."""
    noun = key.removeprefix("setup_")
    labels = [quoted(name) for name in names]
    matrix: list[list[float]] = []
    for left, row in zip(labels, places, strict=True):
        values: list[float] = []
        for entered, place in zip(labels, row, strict=True):
            label = f"the {noun} from {left} to {entered} (cell {address(*place)})"
            value = figures.get(place)
            if len(values) == len(matrix):
                if value and value != math.inf:
                    raise ProblemError(f"{label} is {value:g}. Staying is no changeover: give 0, or empty the cell.")
                value = 0.0
            if value is None:
                raise ProblemError(f"{label} is missing. {GIVE_IT}")
            values.append(as_switch_figure(value, label))
        matrix.append(values)
    return matrix
