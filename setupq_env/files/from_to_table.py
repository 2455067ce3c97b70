"""The square table of changeovers as plants keep it: names along the top and down the side, a row for each "from"."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, Names, Row, address, is_comment, top_rows
from setupq_env.files.conversion import Converter
from setupq_env.files.frame import Frame, Heading, read_heading
from setupq_env.files.header import is_notes
from setupq_env.files.labels import FROM, Label, row_meaning, unit_among
from setupq_env.files.quantities import checked_unit, is_figure, place_of, read_quantities
from setupq_env.files.switches import is_blank, switch_matrix
from setupq_env.files.units import Unit
from setupq_env.messages import quoted, suggestion


def read_from_to_table(
    rows: Iterable[Row],
    key: str,
    names: Names,
    converter: Converter,
    remarks: list[str],
    *,
    name: Label,
    given: Unit | None = None,
    assume_point: bool = False,
) -> list[list[float]]:
    """The matrix [from][to] of `key`, setup_cost or setup_time. `name` and the unit `given` come from outside it."""
    rows = iter(rows)
    top = top_rows(rows)
    frame = Frame(top, names)
    notes = {h.cell.column for h in frame.headings if isinstance(h.name, str) and is_notes(h.cell.text)}
    columns = _by_name((h for h in frame.headings if h.cell.column not in notes), names, "column", frame)
    labels = [name, *frame.labels]
    body = list(_body(chain(top[frame.index + 1 :], rows), frame, columns, notes, names, labels))
    sides = _by_name((heading for heading, _ in body), names, "row", frame)
    _check_others(columns, sides, remarks)
    for position, headings in (("top", columns), ("side", sides)):
        labels += [Label(h.extras, place_of(h.cell), position) for h in headings.values() if h.extras]

    unit = unit_among(labels, key, converter, given)
    rows_are_origins = row_meaning(labels) == FROM
    cells = {(heading.cell.row, cell.column): cell for heading, row in body for cell in row}
    queues = range(len(names.all))
    places = [[(sides[i].cell.row, columns[j].cell.column) for j in queues] for i in queues]
    places = places if rows_are_origins else [list(column) for column in zip(*places, strict=True)]
    used = [cells[place] for row in places for place in row if place in cells and not is_blank(cells[place])]
    quantities = read_quantities([(cell, key, unit) for cell in used], remarks, assume_point=assume_point)
    if key == "setup_time":
        for _, priced in filter(lambda quantity: quantity.unit.currency, quantities):
            checked_unit(priced, key, priced.place)
        converter.check_units(used, quantities, "Put it in the table's corner or title, as in 'from \\ to (min)'.")
    figures = {cell[:2]: converter.convert(quantity) for cell, quantity in zip(used, quantities, strict=True)}
    matrix = switch_matrix(key, names.all, places, figures)
    remarks.append(_reading(key, names.all, matrix, places, rows_are_origins, converter.time_unit))
    return matrix


def _by_name(headings: Iterable[Heading], names: Names, line: str, frame: Frame) -> dict[int | str, Heading]:
    found: dict[int | str, Heading] = {}
    for heading in headings:
        if (first := found.setdefault(heading.name, heading)) is not heading:
            raise heading.cell.refusal(
                f"a duplicate of the name in cell {first.cell.address}. Keep one, and one table in each file or sheet."
            )
    strangers = [heading.cell for heading in found.values() if isinstance(heading.name, str)]
    for index, name in enumerate(names.all):
        if index not in found:
            near = next((cell for cell in strangers[:MAX_TITLE_ROWS] if suggestion(cell.text, [name.lower()])), None)
            if near := near or (strangers[0] if len(strangers) == 1 else None):
                raise near.refusal(f"which names no queue, and {quoted(name)} has no {line}. Spell the names alike.")
            last = [(frame.row, frame.side), *(heading.cell[:2] for heading in found.values())][-1]
            if line == "row":
                raise ProblemError(
                    f"the queue {quoted(name)} has no row. Add one, as in cell {address(last[0] + 1, last[1])}."
                )
            raise ProblemError(
                f"the queue {quoted(name)} has no column. Add one, as in cell {address(last[0], last[1] + 1)}, and "
                "keep a cell for the corner before the names."
            )
        found[index].cell.check_as_text()
    return found


def _body(
    rows: Iterable[Row],
    frame: Frame,
    columns: dict[int | str, Heading],
    notes: set[int],
    names: Names,
    labels: list[Label],
) -> Iterator[tuple[Heading, Row]]:
    """Each row's name and figures. Words beside and below the table are added to `labels`."""
    headed = {heading.cell.column for heading in columns.values()}
    for count, row in enumerate(rows):
        if count > len(columns) + MAX_TITLE_ROWS:
            raise ProblemError(f"row {row[0].row} is far below the table's end. Keep one table in each file or sheet.")
        side = next((read_heading(cell, names) for cell in row if cell.column == frame.side), None)
        figures = [cell for cell in row if cell.column > frame.side and cell.column not in notes]
        if not (side and side.name in columns) and (is_comment(row) or not any(map(is_figure, figures))):
            labels += [Label.of(cell, "side" if len(cell.text) < 12 and not count else "") for cell in row]
            continue
        labels += [Label.of(cell, "side") for cell in row if cell.column < frame.side]
        if side is None:
            raise figures[0].refusal(f"in a row with no name. Put one in cell {address(row[0].row, frame.side)}.")
        for cell in figures:
            if cell.column not in headed:
                raise cell.refusal(
                    f"in a column with no name in row {frame.row}. Give it one, or delete the cell. In CSV text, a "
                    "number that holds the separator must be in quotes."
                )
        yield side, figures


def _check_others(columns: dict[int | str, Heading], sides: dict[int | str, Heading], remarks: list[str]) -> None:
    """A plant's table may list more parts than the problem has, but then it is still square."""
    for headings, across, lacks in ((columns, sides, "row"), (sides, columns, "column")):
        for name, heading in headings.items():
            if name not in across:
                raise heading.cell.refusal(f"which names no queue and has no {lacks}. Delete it: the table is square.")
    if others := [quoted(heading.cell.text) for name, heading in columns.items() if isinstance(name, str)]:
        more = f" and {len(others) - 3} more" if len(others) > 3 else ""
        remarks.append(f"the rows and columns of {', '.join(others[:3])}{more} name no queue, and were passed over.")


def _reading(
    key: str,
    names: Sequence[str],
    matrix: list[list[float]],
    places: list[list[tuple[int, int]]],
    rows_are_origins: bool,
    time_unit: str | None,
) -> str:
    """How the table was read, with the pair of queues that best shows a transposed one."""
    way = "from the row's queue to the column's" if rows_are_origins else "from the column's queue to the row's"
    pairs = ((i, j) for j in range(len(names)) for i in range(j))
    i, j = max(pairs, key=lambda pair: abs(matrix[pair[0]][pair[1]] - matrix[pair[1]][pair[0]]), default=(0, 0))
    verb, unit = ("takes", f" {time_unit}s" if time_unit else "") if key == "setup_time" else ("costs", "")
    there, back = (f"{matrix[a][b]:g}{unit} (cell {address(*places[a][b])})" for a, b in ((i, j), (j, i)))
    return f"{key}s were read {way}: {quoted(names[i])} to {quoted(names[j])} {verb} {there}, and the way back {back}."
