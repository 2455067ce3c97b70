"""The header row of a table of queues: where it is, and what each column means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, Cell, Row, squeezed
from setupq_env.files.numbers import is_number
from setupq_env.messages import quoted, suggestion
from setupq_env.model.schema import QUEUE_KEYS, SERVICES, check_version

COLUMNS = (*QUEUE_KEYS, "preemptive", "format_version")

_KEYS = {squeezed(key): key for key in COLUMNS}
_FROM = re.compile(r"from[ _:-]*(.+)", re.IGNORECASE)
_UNIT = re.compile(r"[(\[/]| per | in ", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    row: int
    keys: dict[int, str]  # by column
    origins: dict[int, Cell]  # the `from NAME` headings, by column


def key_of(cell: Cell) -> str | None:
    return _KEYS.get(squeezed(cell.text))


def header_score(row: Row) -> int:
    """How many keys the row names; 0 for a single one, which may be a word in a title."""
    keys = len({key_of(cell) for cell in row} - {None})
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
        _check_title(row)
    return index


def _check_title(row: Row) -> None:
    if sum(is_number(cell.value) for cell in row) >= 3:
        raise ProblemError(f"row {row[0].row} holds figures but stands above the header. Move it below, or delete it.")
    if row[0].text.startswith("#"):
        return
    for cell, following in zip_longest(row, row[1:]):
        word, _, value = cell.text.replace("=", ":").partition(":")
        value = value.strip() or (following.text if following else "")
        key = _KEYS.get(squeezed(word))
        is_setting = is_number(value) or value.lower() in SERVICES or key in ("preemptive", "service_samples")
        if key not in (None, "name", "notes") and is_setting:
            raise cell.refusal(
                f"above the header, where it would be ignored. Make {key} a column, or start the row with #."
            )


def read_header(row: Row, first_queue: Row) -> Header:
    _check_version_first(row, first_queue)
    header = Header(row[0].row, {}, {})
    first: dict[str, Cell] = {}
    for cell in row:
        if key := key_of(cell):
            if first.setdefault(key, cell) is not cell:
                raise cell.refusal(f"a duplicate of the heading in cell {first[key].address}. Keep one of the columns.")
            header.keys[cell.column] = key
        elif _FROM.fullmatch(cell.text):
            header.origins[cell.column] = cell
        else:
            raise _unknown_heading(cell)
    return header


def _check_version_first(row: Row, first_queue: Row) -> None:
    """A newer format may have columns that are unknown here, and that is not the fault to report."""
    columns = [cell.column for cell in row if key_of(cell) == "format_version"]
    for cell in first_queue:
        if cell.column in columns and re.fullmatch("[0-9]{1,9}", cell.text):
            check_version(int(cell.text))


def _unknown_heading(cell: Cell) -> ProblemError:
    stem = _UNIT.split(cell.text, maxsplit=1)[0]
    if key := _KEYS.get(squeezed(stem)):
        return cell.refusal(
            "a heading with a unit, and setupq converts no units. Give all figures in one unit of time and one "
            f"currency, and write just {key}."
        )
    return cell.refusal(
        f"an unknown column.{suggestion(cell.text.replace(' ', '_'), COLUMNS)} The columns are {', '.join(COLUMNS)} "
        "and 'from NAME'. Put any other text under notes."
    )


def origin_columns(header: Header, names: Sequence[str]) -> list[int]:
    """The `from NAME` column of each queue, in the queues' order."""
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(squeezed(name), []).append(name)

    columns: dict[str, int] = {}
    for column, cell in header.origins.items():
        origin = _FROM.sub(r"\1", cell.text, count=1)
        matches = [origin] if origin in names else alike.get(squeezed(origin), [])
        if len(matches) != 1:
            raise cell.refusal(f"which names no single queue.{suggestion(origin, names)} Spell it as the queue's name.")
        if columns.setdefault(matches[0], column) != column:
            raise cell.refusal(f"a duplicate of the column from {quoted(matches[0])}. Keep one of them.")

    for name in names:
        if name not in columns:
            raise ProblemError(
                f"the column {quoted('from ' + name)} is missing. From-to costs need one for each queue."
            )
    return [columns[name] for name in names]
