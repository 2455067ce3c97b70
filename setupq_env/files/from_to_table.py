"""The square table of changeovers as plants keep it: names along the top and down the side, a row for each "from"."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, Names, Row, address, is_comment, top_rows
from setupq_env.files.conversion import Converter
from setupq_env.files.frame import Frame, Heading, names_in, read_heading
from setupq_env.files.header import is_notes
from setupq_env.files.labels import FROM, Label, row_meaning, unit_among
from setupq_env.files.pair_list import find_pair_header, read_pair_list
from setupq_env.files.quantities import is_figure, place_of
from setupq_env.files.switches import (
    remark_on_diagonal,
    remark_on_direction,
    remark_on_others,
    switch_figures,
    switch_matrix,
)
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
    """The matrix [from][to] of `key`, setup_cost or setup_time, from a square table or a list of pairs.

    `name` is that of the file or sheet, and `given` is the unit in the heading of the column that names it.
    """
    rows = iter(rows)
    top = top_rows(rows)
    if (index := find_pair_header(top, names)) is not None:
        titles = [name, *(Label.of(cell) for row in top[:index] for cell in row)]
        pairs = list(chain(top[index:], rows))
        return read_pair_list(pairs, key, names, converter, remarks, titles, given, assume_point=assume_point)

    frame = Frame(top, names)
    below = list(islice(chain(top[frame.index + 1 :], rows), len(frame.headings) + MAX_TITLE_ROWS + 2))
    notes = {h.cell.column for h in frame.headings if isinstance(h.name, str) and is_notes(h.cell.text)}
    notes |= _code_columns(frame, below, names, remarks)
    columns = _by_name((h for h in frame.headings if h.cell.column not in notes), names, "column", frame)
    labels = [name, *frame.labels]
    below = _without_code_rows(below, frame, columns, names, remarks)
    body = list(_body(chain(below, rows), frame, columns, notes, names, labels))
    sides = _by_name((heading for heading, _ in body), names, "row", frame)
    _check_others(columns, sides, remarks)
    for position, headings in (("top", columns), ("side", sides)):
        labels += [Label(h.extras, place_of(h.cell), position) for h in headings.values() if h.extras]

    unit = unit_among(labels, key, converter, given)
    rows_are_origins = row_meaning(labels) == FROM
    cells = {(heading.cell.row, cell.column): cell for heading, row in body for cell in row}
    queues = range(len(names.all))
    places = [[(sides[i].cell.row, columns[j].cell.column) for j in queues] for i in queues]
    if not rows_are_origins:
        places = [list(column) for column in zip(*places, strict=True)]
    diagonal = [cells.pop(places[k][k]) for k in queues if places[k][k] in cells]
    used = [(cells[place], unit) for row in places for place in row if place in cells]
    figures = switch_figures(used, key, converter, remarks, assume_point=assume_point)
    matrix = switch_matrix(key, names.all, places, figures)
    way = "from the row's queue to the column's" if rows_are_origins else "from the column's queue to the row's"
    remarks.append(remark_on_direction(key, way, names.all, matrix, places, converter.time_unit))
    remarks.extend(remark_on_diagonal(diagonal))
    return matrix


def _code_columns(frame: Frame, rows: Sequence[Row], names: Names, remarks: list[str]) -> set[int]:
    """The columns of codes or groups that stand between the names down the side and the table itself."""
    down = {read_heading(cell, names).name for row in rows for cell in row if cell.column == frame.side}
    codes = list(takewhile(lambda heading: heading.name not in down and _is_no_queue(heading, names), frame.headings))
    remarks.extend(remark_on_others("the columns", [heading.cell.text for heading in codes]))
    return {heading.cell.column for heading in codes}


def _without_code_rows(
    rows: list[Row], frame: Frame, columns: dict[int | str, Heading], names: Names, remarks: list[str]
) -> list[Row]:
    """The rows below the names, without those of codes or group numbers that stand before the table itself."""
    words: list[Row] = []
    for count, row in enumerate(rows):
        side = next((read_heading(cell, names) for cell in row if cell.column == frame.side), None)
        if side and (side.name in columns or not _is_no_queue(side, names)):
            return words + rows[count:]
        if names_in(row, names) == len(names.all) and any(map(is_figure, row)) and len(names.all) > 1:
            raise ProblemError(f"rows {frame.row} and {row[0].row} both hold the queues' names. Delete one of them.")
        if any(map(is_figure, row)):
            remarks.append(f"row {row[0].row} names no queue, so it was taken for codes or groups, and passed over.")
        else:
            words.append(row)  # these may give the unit or the direction
    return rows


def _is_no_queue(heading: Heading, names: Names) -> bool:
    """Whether the heading is neither a queue's name, nor a misspelling of one."""
    return isinstance(heading.name, str) and not suggestion(heading.cell.text, map(str.lower, names.all))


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
    others = [heading.cell.text for name, heading in columns.items() if isinstance(name, str)]
    remarks.extend(remark_on_others("the rows and columns", others))
