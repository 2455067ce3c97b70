"""The header row of a table of queues: where it is, and what each column means."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, STRUCK_THROUGH, Cell, Names, Row, squeezed
from setupq_env.files.numbers import is_number
from setupq_env.files.quantities import MEASURES, checked_unit, is_figure, place_of
from setupq_env.files.units import Unit, parse_unit
from setupq_env.messages import quoted, suggestion
from setupq_env.model.problem import MAX_QUEUES
from setupq_env.model.schema import BREAKDOWN_KEYS, QUEUE_KEYS, SERVICES, check_version

TABLES = ("setup_costs", "setup_times")  # columns that name a file or sheet
SETTINGS = ("preemptive", "format_version", *TABLES, *BREAKDOWN_KEYS)  # columns that hold for the whole problem
COLUMNS = (*QUEUE_KEYS, *SETTINGS)
PLAIN_HEADER = 1000  # the least score of a header of plain keys, which outranks any header whose keys have units

# Sheets of older formats may have such columns of their own, and must still load. So these keys do not make a row a
# header, and a heading that is merely like one of them is no fault.
SINCE_VERSION_3 = ("promised_time", "family", *BREAKDOWN_KEYS)

_KEYS = {squeezed(key): key for key in COLUMNS if key != "family"}  # `Header.family` finds that column
_KEYS |= {"mtbf": "mean_time_between_failures", "mttr": "mean_repair_time"}
_STARTS = tuple(_KEYS)
_FROM = re.compile(
    r"(?:(?:set[ _-]?up|change[ _-]?over)?[ _-]*(time|cost)[ _-]*([(\[][^)\]]*[)\]])? ?)?from[ _:-]*(.+)", re.IGNORECASE
)
_OPENS_A_UNIT = re.compile(r"[ _,]*(?:[(\[/（［]|(?:per|in)[ _])", re.IGNORECASE)
_LONGEST_KEY = 40  # characters, which leaves room for extra spaces


class Column(NamedTuple):
    heading: Cell
    key: str
    unit: Unit = Unit()
    origin: str = ""  # the rest of a `from NAME` or `time from NAME` heading, whose key is setup_cost or setup_time


@dataclass(frozen=True)
class Header:
    row: int
    columns: dict[int, Column] = field(default_factory=dict)
    others: dict[int, Cell] = field(default_factory=dict)  # the headings that are no keys

    def key(self, column: int) -> str | None:
        """The key of a column that has one value for each queue."""
        found = self.columns.get(column)
        return found.key if found and not found.origin else None

    @property
    def family(self) -> int | None:
        """The column headed family. It is among `others`, since it may hold anything that a user's own column may."""
        return next((column for column, cell in self.others.items() if squeezed(cell.text) == "family"), None)


def is_notes(heading: str) -> bool:
    return re.search(r"(?i)^notes?\b|\b(notes?|remarks?|comments?|source)$", heading) is not None


def split_heading(text: str) -> tuple[str | None, str]:
    """The key that a heading starts with, and the rest, which is meant as its unit."""
    plain = squeezed(text)
    if plain in _KEYS and not re.search(r"(?i)time[ _]s$", text):
        return _KEYS[plain], ""
    for stem, rest in _splits(text, _LONGEST_KEY) if plain.startswith(_STARTS) else ():
        key = _KEYS.get(squeezed(stem))
        is_unit = (_OPENS_A_UNIT.match(rest) or parse_unit(rest)) if key in MEASURES else re.match(r" ?[(\[]", rest)
        if key not in (None, "notes") and is_unit:
            return key, rest
    return None, ""


def _splits(text: str, longest: int) -> Iterator[tuple[str, str]]:
    """Each way to cut the text in two after a word, starting with the longest first part."""
    for end in reversed([match.end() for match in re.finditer(r"[^\W_](?=[\W_])|[)\]](?=.)", text[:longest])]):
        yield text[:end], text[end:]


def plain_keys(row: Row) -> set[str]:
    return {key for cell in row if (key := _KEYS.get(squeezed(cell.text)))} - {*TABLES, *SINCE_VERSION_3}


def header_score(row: Row) -> int:
    """How many keys the row names; 0 for a single one, which may be a word in a title.

    A full header of plain keys outranks any other, such as a row above it that explains the keys with their units.
    """
    if {"arrival_rate", "holding_cost"} <= (plain := plain_keys(row)):
        return PLAIN_HEADER + len(plain)
    keys = len({split_heading(cell.text)[0] for cell in row} - {None, *TABLES, *SINCE_VERSION_3})
    return keys if keys > 1 else 0


def find_header(rows: Sequence[Row]) -> int:
    """The header's index among a table's first rows. What stands above it is checked to be only a title."""
    scores = [header_score(row) for row in rows]
    if not any(scores):
        raise ProblemError(
            f"there is no header row in the first {MAX_TITLE_ROWS} rows. Put the headings name, arrival_rate, "
            "service_rate, holding_cost and setup_cost side by side in one row, with a row for each queue below."
        )
    index = scores.index(max(scores))
    for row in rows[:index]:
        _check_title(row, with_units=max(scores) < PLAIN_HEADER)
    return index


def _check_title(row: Row, *, with_units: bool) -> None:
    if sum(is_number(cell.value) for cell in row) >= 3:
        raise ProblemError(f"row {row[0].row} holds figures but stands above the header. Move it below, or delete it.")
    if row[0].text.startswith("#"):
        return
    for cell, following in zip_longest(row, row[1:]):
        word, _, value = cell.text.replace("=", ":").partition(":")
        value = value.strip() or (following.text if following else "")
        key, unit = split_heading(word.strip())
        is_setting = is_number(value) or value.lower() in SERVICES or key in ("preemptive", "service_samples")
        if with_units:
            is_setting = is_setting or is_figure(cell._replace(value=value)) or (key in TABLES and "." in value)
        if key not in (None, "name", "notes") and is_setting and (with_units or not (unit or key in TABLES)):
            raise cell.refusal(
                f"above the header, where it would be ignored. Make {key} a column, or start the row with #."
            )


def read_header(row: Row, below: Row) -> Header:
    _check_version_first(row, below)
    if len(row) > 3 * MAX_QUEUES:
        raise ProblemError(f"row {row[0].row} has over {3 * MAX_QUEUES:,} headings. Check the file's line ends.")
    header = Header(row[0].row)
    first: dict[str, Cell] = {}
    for cell in row:
        key, rest = split_heading(cell.text)
        if origin := _FROM.fullmatch(cell.text):
            key = f"setup_{(origin[1] or 'cost').lower()}"
            header.columns[cell.column] = Column(cell, key, _unit(cell, key, origin[2] or ""), origin[3])
        elif key:
            if first.setdefault(key, cell) is not cell:
                raise cell.refusal(f"a duplicate of the heading in cell {first[key].address}. Keep one of the columns.")
            header.columns[cell.column] = Column(cell, key, _unit(cell, key, rest))
        else:
            header.others[cell.column] = cell
    return header


def _unit(cell: Cell, key: str, text: str) -> Unit:
    if not text:
        return Unit()
    if cell.fault == STRUCK_THROUGH:
        cell.check()
    key = key.removesuffix("s") if key in TABLES else key
    is_time = key in MEASURES and MEASURES[key].power >= 0
    if is_time:
        text = text.lstrip(" /")  # in "time / min" the slash only introduces the unit, and does not mean "per"
    return checked_unit(parse_unit(text), key, place_of(cell))


def take_units_row(header: Header, row: Row) -> bool:
    """If the row below the header holds only units, give them to their columns."""
    columns = [(cell, header.columns[cell.column]) for cell in row if cell.column in header.columns]
    cells = [(cell, column) for cell, column in columns if column.key in MEASURES]
    units = [None if is_figure(cell) else parse_unit(cell.text) for cell, _ in cells]
    has_figures = any(is_figure(cell) and not cell.text.startswith("1/") for cell, _ in cells)
    if has_figures or not any(unit and (unit.time or unit.currency) for unit in units):
        return False
    for cell, column in cells:
        unit = _unit(cell, column.key, cell.text)
        if not column.unit.place:
            header.columns[cell.column] = column._replace(unit=unit)
        elif unit._replace(place="") not in (Unit(), column.unit._replace(place="")):
            raise cell.refusal(f"but {column.unit.place} has another unit. Keep one of them.")
    return True


def _check_version_first(row: Row, first_queue: Row) -> None:
    """A newer format may have columns that are unknown here, and that is not the fault to report."""
    columns = [cell.column for cell in row if squeezed(cell.text) == "formatversion"]
    for cell in first_queue:
        if cell.column in columns and re.fullmatch("[0-9]{1,9}", cell.text):
            check_version(int(cell.text))


def origin_columns(header: Header, key: str, names: Names) -> list[Column]:
    """The `from NAME` or `time from NAME` column of each queue, in the queues' order."""
    columns: dict[int, Column] = {}
    for column in header.columns.values():
        if column.origin and column.key == key:
            index, column = _with_origin(column, names)
            if columns.setdefault(index, column) is not column:
                name = quoted(names.all[index])
                raise column.heading.refusal(f"a duplicate of the column from {name}. Keep one of them.")

    for index, name in enumerate(names.all):
        if index not in columns:
            heading = "from " if key == "setup_cost" else "time from "
            noun = "costs" if key == "setup_cost" else "times"
            raise ProblemError(
                f"the column {quoted(heading + name)} is missing. From-to {noun} need one for each queue."
            )
    return [columns[index] for index in range(len(names.all))]


def _with_origin(column: Column, names: Names) -> tuple[int, Column]:
    """The queue that a `from NAME` heading names, and the column with any unit that follows the name.

    A bracket may be part of the queue's name, so the whole text is tried as a name first.
    """
    cell = column.heading
    if (index := names.find(column.origin)) is not None:
        return index, column
    for stem, rest in _splits(column.origin, 300):
        if _OPENS_A_UNIT.match(rest) and (index := names.find(stem)) is not None and not column.unit.place:
            if column.key == "setup_cost" and (unit := parse_unit(rest)) and unit.power > 0:
                raise cell.refusal(f"which would hold costs. For times, write {quoted('time ' + cell.text)}.")
            return index, column._replace(unit=_unit(cell, column.key, rest))
    nearest = suggestion(column.origin, names.all)
    raise cell.refusal(f"which names no single queue.{nearest} Spell it as the queue's name.")
