"""Columns that are no keys. The user's own text is passed over, and whatever may be meant for us is refused."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Row, squeezed
from setupq_env.files.header import COLUMNS, SINCE_VERSION_3, TABLES, Header, is_notes
from setupq_env.files.quantities import is_figure
from setupq_env.files.switches import is_blank
from setupq_env.files.units import parse_unit
from setupq_env.messages import quoted, suggestion
from setupq_env.model.schema import SERVICES
from setupq_env.model.values import INSTEAD_OF_AVAILABILITY, as_name, speaks_of_availability

MAX_OTHER_COLUMNS = 100

_KEYS = [squeezed(key) for key in COLUMNS if key not in ("notes", *SINCE_VERSION_3)]
# A heading this similar to a key, by difflib's ratio, is taken for a misspelling of it. The value is chosen so that
# 'Preemption' is near preemptive, but 'Setup team' is not near setup_time.
_NEAR = 0.8
_UNKNOWN = ("?", "tbd", "tbc", "none")


def is_kept(heading: Cell) -> bool:
    """Whether the user has marked the column as their own, whatever it holds."""
    return re.match(r"(?i)notes\b", heading.text) is not None


def adopt_words(header: Header, rows: Sequence[Row]) -> None:
    """Treat a column as the user's own if it holds only words, and its heading may be a key by chance.

    Examples are a lone 'From supplier', and a 'Promised time' that says 'next morning'.
    """
    origins = [number for number, column in header.columns.items() if column.origin]
    newer = [number for number, column in header.columns.items() if column.key in SINCE_VERSION_3]
    for number in newer + origins if len(origins) == 1 else newer:
        cells = [cell for row in rows for cell in row if cell.column == number and not is_blank(cell)]
        if cells and not any(is_figure(cell) or cell.fault for cell in cells):
            header.others[number] = header.columns.pop(number).heading


def usable_families(cells: Sequence[Cell], remarks: list[str]) -> dict[int, Cell]:
    """The cells of the family column, by row. A fault costs only the families, since they change no figure."""
    try:
        for cell in cells:
            cell.check_as_text()
            as_name(cell.text, "family")
    except ProblemError as error:
        remarks.append(f"the column family was passed over, because {error}")
        return {}
    return {cell.row: cell for cell in cells if cell.text.strip("-–—") and cell.text.lower() not in ("n/a", "?")}


def check_headings(headings: Sequence[Cell]) -> None:
    if len(headings) > MAX_OTHER_COLUMNS:
        raise _unknown(headings[0], f"one of over {MAX_OTHER_COLUMNS} unknown columns")
    for heading in headings:
        stem = squeezed(_stem(heading))
        is_near = get_close_matches(stem, _KEYS, cutoff=_NEAR) or sorted(stem) in (sorted("name"), sorted("service"))
        if is_near and stem != "mean" and not is_notes(heading.text):
            raise _unknown(heading, "an unknown column")


def check_cells(heading: Cell, cells: Sequence[Cell]) -> None:
    """Refuse a column that holds, for the most part, what would change the problem."""
    if is_kept(heading):
        return
    cells = [cell for cell in cells if not is_blank(cell) and cell.text.lower() not in _UNKNOWN]

    def mostly(count: int) -> bool:
        return 2 * count >= len(cells) > 0

    if mostly(sum(is_figure(cell) or cell.value == "=" for cell in cells)):  # "=" is a formula with no result
        raise _unknown(heading, "an unknown column of numbers")
    if mostly(sum(cell.text.lower() in SERVICES for cell in cells)):
        raise heading.refusal("an unknown column, which holds distributions. Head it service.")
    units = (parse_unit(cell.text) for cell in cells if len(cell.text) > 1 or "unit" in heading.text.lower())
    names_units = re.search(r"(?i)unit|uom|currency|basis|\bper\b", heading.text)
    if names_units and mostly(sum(bool(unit and (unit.time or unit.currency)) for unit in units)):
        raise heading.refusal(
            "a column of units, which would be ignored. Put each unit in its own heading, as in 'Set-up time (min)', "
            "or after each figure, and delete this column."
        )


def remark_on(headings: Sequence[Cell], *, has_names: bool) -> str:
    listed = ", ".join(f"{quoted(cell.text)} (cell {cell.address})" for cell in headings)
    subject = (
        f"the columns {listed} are no keys, and were" if headings[1:] else f"the column {listed} is no key, and was"
    )
    return f"{subject} passed over." + ("" if has_names else " To name the queues, head a column name.")


def _stem(heading: Cell) -> str:
    return re.split(r"[(\[]", heading.text[:100])[0].strip()


def _unknown(heading: Cell, what: str) -> ProblemError:
    if speaks_of_availability(heading.text):
        return heading.refusal(f"which is no key. {INSTEAD_OF_AVAILABILITY}")
    if re.search(r"(?i)hours[ _]?(per|/|a|in a)[ _]?(shift|day|week|month|year)", heading.text):
        return heading.refusal(
            f"{what}. Delete it, and write the hours into a unit, as in 'Holding cost ($/day of 16 h)'."
        )
    word = re.sub("change_?over", "setup", _stem(heading).lower().replace(" ", "_"))
    nearest = suggestion(word, [key for key in COLUMNS if key not in TABLES])
    return heading.refusal(
        f"{what}.{nearest} The columns are {', '.join(COLUMNS)}, "
        "'from NAME' and 'time from NAME'. To keep a column of your own, start its heading with 'notes:'."
    )
