"""The cells of from-to costs or times, whether they stand in the queues' table or in one of their own."""

from collections.abc import Mapping, Sequence

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, address
from setupq_env.messages import quoted
from setupq_env.model.values import as_figure

_BLANKS = ("", "x", "×", "/", "\\", "n/a", "na", "n.a.")  # what people put on the diagonal, besides dashes


def is_blank(cell: Cell) -> bool:
    return isinstance(cell.value, str) and cell.value.strip("-–—−").lower() in _BLANKS


def switch_matrix(
    key: str,
    names: Sequence[str],
    places: Sequence[Sequence[tuple[int, int]]],
    figures: Mapping[tuple[int, int], float],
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
                if value:
                    raise ProblemError(f"{label} is {value:g}. Staying is no changeover: give 0, or empty the cell.")
                value = 0.0
            if value is None:
                raise ProblemError(
                    f"{label} is missing. Give it: 0 if that switch is free, or a large {noun} if it is not allowed."
                )
            values.append(as_figure(value, label, may_be_zero=True))
        matrix.append(values)
    return matrix
