"""Changeovers as a list of pairs: a row for each switch, with the queue left, the queue entered and a figure.

Such lists are exported from other systems, so they may hold other columns and other products too.
"""

import re
from collections.abc import Sequence
from functools import cache

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Names, Row, is_comment, spaced, squeezed
from setupq_env.files.conversion import Converter
from setupq_env.files.frame import names_in
from setupq_env.files.labels import FROM, TO, Label, kind_among, unit_among
from setupq_env.files.quantities import checked_unit, is_figure, place_of
from setupq_env.files.switches import (
    GIVE_IT,
    is_switch_figure,
    remark_on_diagonal,
    remark_on_direction,
    remark_on_others,
    switch_figures,
    switch_matrix,
)
from setupq_env.files.units import Unit, parse_unit
from setupq_env.messages import quoted, suggestion

_END_WORDS = {
    FROM: re.compile(r"\b(from|prev|previous|preceding|predecessor|before|current|old|origin|source|outgoing|von)\b"),
    TO: re.compile(r"\b(to|into|next|following|successor|after|new|destination|dest|target|incoming|nach)\b"),
}
_NAMES_A_FIGURE = re.compile(r"\b(value|set.?up|change.?over)\b")
_LISTED_PAIRS = 5
_MOST_COLUMNS = 100

Record = dict[int, Cell]  # a row's cells, by column
Pairs = dict[tuple[int, int], list[Record]]  # the rows for each queue left and queue entered


def find_pair_header(top: Sequence[Row], names: Names) -> int | None:
    """The index of the header among a table's first rows, or None if the table is no list of pairs."""
    index = next((k for k, row in enumerate(top) if is_pair_header(row)), None)
    if index is None or any(names_in(row, names) > 1 for row in top[: index + 1]):
        return None
    # Words such as From and To may also stand above a square table. The first row with names then has all of them,
    # and none below the word From.
    first = next((row for row in top[index + 1 :] if names_in(row, names)), [])
    origins = {cell.column for cell in _end_headings(top[index], FROM)}
    has_origin = any(cell.column in origins and names.find(cell.text) is not None for cell in first)
    return None if names_in(first, names) == len(names.all) and not has_origin else index


def is_pair_header(row: Row) -> bool:
    if not 3 <= len(row) <= _MOST_COLUMNS or is_comment(row):
        return False
    return bool(_end_headings(row, FROM) and _end_headings(row, TO)) and not any(map(is_figure, row))


def _end_headings(header: Row, end: str) -> list[Cell]:
    """The headings that speak of one end of a switch, FROM or TO, and not of the other."""
    return [
        cell
        for cell in header
        if [each for each, words in _END_WORDS.items() if words.search(spaced(cell.text).lower())] == [end]
    ]


def read_pair_list(
    rows: Sequence[Row],
    key: str,
    names: Names,
    converter: Converter,
    remarks: list[str],
    titles: list[Label],
    given: Unit | None,
    *,
    assume_point: bool,
) -> list[list[float]]:
    """The matrix [from][to] of `key`, setup_cost or setup_time. The first of the rows is the header."""
    header = rows[0]
    records = [{cell.column: cell for cell in row} for row in rows[1:] if not is_comment(row)]
    origin = _end_column(header, FROM, records, names)
    target = _end_column(header, TO, records, names)
    footnotes = [Label.of(row[0]) for row in rows[1:] if len(row) == 1 and names.find(row[0].text) is None]
    pairs, others = _by_pair(records, header, origin, target, names)
    _check_complete(pairs, others, key, names)

    used = [record for listed in pairs.values() for record in listed]
    rest = [cell for cell in header if cell not in (origin, target)]
    heading = _figure_column(rest, used, key)
    label = Label(spaced(heading.text), place_of(heading))
    unit = unit_among([*titles, label, *footnotes], key, converter, given)
    unit_columns = [cell.column for cell in rest if cell is not heading and _holds_units(cell, used, key)]

    switches = {pair: listed for pair, listed in pairs.items() if pair[0] != pair[1]}
    cells = [
        (record[heading.column], _unit_of(record, unit_columns, key, unit))
        for listed in switches.values()
        for record in listed
        if heading.column in record
    ]
    figures = switch_figures(cells, key, converter, remarks, assume_point=assume_point)

    places = [[(0, 0)] * len(names.all) for _ in names.all]
    for (i, j), listed in switches.items():
        first, *repeats = (record[origin.column].row for record in listed)
        places[i][j] = (first, heading.column)
        for repeat in repeats:
            if figures.get((repeat, heading.column)) != figures.get(places[i][j]):
                raise ProblemError(
                    f"rows {first} and {repeat} give different figures from {quoted(names.all[i])} to "
                    f"{quoted(names.all[j])}. Keep one. If the list is for several machines, keep the rows of one."
                )
    matrix = switch_matrix(key, names.all, places, figures)

    way = f"from the column {quoted(heading.text)}, as from {quoted(origin.text)} to {quoted(target.text)}"
    remarks.append(remark_on_direction(key, way, names.all, matrix, places, converter.time_unit))
    staying = (record for (i, j), listed in pairs.items() if i == j for record in listed)
    remarks.extend(remark_on_diagonal(record[heading.column] for record in staying if heading.column in record))
    remarks.extend(remark_on_others("the rows", others))
    return matrix


def _end_column(header: Row, end: str, records: Sequence[Record], names: Names) -> Cell:
    """The heading of the queues left or entered. Of several, such as a code and a date, it is the one with names."""

    def queues_below(heading: Cell) -> int:
        texts = {record[heading.column].text for record in records if heading.column in record}
        return len(set(map(names.find, texts)) - {None})

    return max(_end_headings(header, end), key=queues_below)


def _by_pair(
    records: Sequence[Record], header: Row, origin: Cell, target: Cell, names: Names
) -> tuple[Pairs, list[str]]:
    """The rows for each pair of queues, and the names of the other products in the list."""
    find = cache(names.find)
    headed = {cell.column for cell in header}
    pairs: Pairs = {}
    others: dict[str, None] = {}
    for record in records:
        if origin.column not in record or target.column not in record:
            continue  # if it was meant for a pair of queues, that pair is reported as missing
        left = record[origin.column]
        entered = record[target.column]
        i = find(left.text)
        j = find(entered.text)
        if i is None or j is None:
            others[left.text if i is None else entered.text] = None
            continue
        left.check_as_text()
        entered.check_as_text()
        for cell in record.values():
            if cell.column not in headed and cell.column > header[0].column:
                raise cell.refusal(
                    "in a column with no heading. Give it one, or delete the cell. In CSV text, a number that holds "
                    "the separator must be in quotes."
                )
        pairs.setdefault((i, j), []).append(record)
    return pairs, list(others)


def _check_complete(pairs: Pairs, others: Sequence[str], key: str, names: Names) -> None:
    queues = range(len(names.all))
    missing = [(i, j) for i in queues for j in queues if i != j and (i, j) not in pairs]
    if not missing:
        return
    listed = ", ".join(f"from {quoted(names.all[i])} to {quoted(names.all[j])}" for i, j in missing[:_LISTED_PAIRS])
    if len(missing) > _LISTED_PAIRS:
        listed += f" and {len(missing) - _LISTED_PAIRS:,} more"
    remedy = f"Add a row for each pair, in each direction. {GIVE_IT}"
    if others and (absent := set(queues) - {queue for pair in pairs for queue in pair}):
        name = names.all[min(absent)]
        remedy = f"No pair has {quoted(name)}.{suggestion(name, others[:1000])} Spell the names alike, or add its rows."
    raise ProblemError(f"the list is missing the {key.removeprefix('setup_')} {listed}. {remedy}")


def _figure_column(headings: Sequence[Cell], records: Sequence[Record], key: str) -> Cell:
    """The heading of the costs or times. If two columns could be meant, the user is asked."""

    def holds_figures(heading: Cell) -> bool:
        cells = [record[heading.column] for record in records if heading.column in record]
        return 2 * sum(is_switch_figure(cell) or bool(cell.fault) for cell in cells) >= len(cells) > 0

    kinds = {heading: kind_among([Label(spaced(heading.text), "")]) for heading in headings}
    possible = [heading for heading in headings if kinds[heading] in (None, f"{key}s") and holds_figures(heading)]
    exact = [heading for heading in possible if squeezed(heading.text).startswith(squeezed(key))]
    of_the_kind = [heading for heading in possible if kinds[heading]]
    named = [heading for heading in possible if _NAMES_A_FIGURE.search(spaced(heading.text).lower())]
    found = exact or of_the_kind or named or possible
    noun = key.removeprefix("setup_")
    if not found:
        raise ProblemError(f"no column of the list holds {noun}s. Add one, and head it {key}.")
    if len(found) > 1:
        raise ProblemError(
            f"{place_of(found[0])} and {place_of(found[1])} could both head the {noun}s. Head the right column {key}, "
            "with any unit after it, and rename or delete the other."
        )
    return found[0]


def _holds_units(heading: Cell, records: Sequence[Record], key: str) -> bool:
    """Whether it heads a column that gives the unit of each row's figure, such as UoM with min or h below it."""
    texts = {record[heading.column].text for record in records if heading.column in record}
    says_unit = re.search(r"(?i)unit|uom|u/m|currency|einheit", heading.text)
    units = [parse_unit(text) for text in texts if says_unit or len(text) > 2]
    has_one = any(unit and (unit.time if key == "setup_time" else unit.currency) for unit in units)
    return has_one and (says_unit is not None or all(units))


def _unit_of(record: Record, unit_columns: Sequence[int], key: str, heading: Unit) -> Unit:
    for column in unit_columns:
        if cell := record.get(column):
            unit = checked_unit(parse_unit(cell.text), key, place_of(cell))
            if heading.time not in ("", unit.time):
                raise cell.refusal(f"but {heading.place} has another unit. Keep one of them.")
            return unit
    return heading
