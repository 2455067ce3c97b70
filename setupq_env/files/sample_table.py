"""A file of measured service times: one column of numbers, or one row, below any title."""

import re
from collections.abc import Iterable
from itertools import chain, takewhile

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, Cell, Row, is_comment, squeezed, tidy, top_rows
from setupq_env.files.conversion import Converter
from setupq_env.files.labels import Label, unit_among
from setupq_env.files.numbers import checked_reading, is_number
from setupq_env.files.quantities import is_figure, read_quantities
from setupq_env.files.units import Unit
from setupq_env.messages import quoted
from setupq_env.model.schema import check_sample_count
from setupq_env.model.values import LARGEST_FIGURE, SMALLEST_FIGURE, as_figure

_ONE_COLUMN = "Keep only the service times, one in each row of a single column."
_NO_VALUE = re.compile(r"nan|inf(inity)?|n/?a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE)
_NUMBERED_ROWS = 10  # if this many rows start with "1,", "2,", "3,"..., the comma may follow a row's number


def sample_delimiter(text: str) -> str:
    """A comma is a delimiter only if it cannot be a decimal mark, or if the heading has one too."""
    lines = [line for line in text[:100_000].split("\n") if tidy(line).strip(",;")]
    start = next((k for k, line in enumerate(lines) if re.match(r"[\s,;\"]*[0-9.]", line)), 0)
    figures = lines[start : start + MAX_TITLE_ROWS]
    for delimiter in ";\t":
        if any(delimiter in line for line in figures):
            return delimiter

    with_commas = [line for line in figures if "," in re.sub(r'"[^"]*"', "", line)]
    if not with_commas:
        return ";"
    heading = re.sub(r'"[^"]*"|^#.*', "", lines[start - 1]) if start else ""
    if "," in heading or not all(is_number(tidy(line)) and tidy(line).strip(",") == tidy(line) for line in with_commas):
        return ","
    if len(figures) == 1 or _are_numbered(figures):
        raise ProblemError(
            f"its commas could be decimal marks or could separate columns. {_ONE_COLUMN} Write decimals with a point."
        )
    return ";"


def _are_numbered(lines: list[str]) -> bool:
    starts = [line.partition(",")[0].strip() for line in lines[:_NUMBERED_ROWS]]
    return any(starts == [str(first + k) for k in range(_NUMBERED_ROWS)] for first in (0, 1))


def read_sample_table(
    rows: Iterable[Row], converter: Converter, remarks: list[str], *, name: Label, given: Unit | None, plain_text: bool
) -> list[float]:
    """The times, in the problem's unit. If the problem has no unit, they are not converted, whatever their heading."""
    titles, cells = _titles_and_times(rows)
    _check_last_title(titles, remarks)
    # Beside 987, 1.234 may well be a thousand and more; among other numbers in plain text it is a decimal.
    assume_point = plain_text and not any(re.fullmatch("[0-9]{3}", cell.text) for cell in cells)
    unit = Unit()
    if converter.time_unit:
        unit = unit_among(
            [name, *(Label.of(cell) for row in titles for cell in row)], "service_samples", converter, given
        )
    given_times = read_quantities(
        ((cell, "service_samples", unit) for cell in cells), remarks, assume_point=assume_point
    )
    converter.check_units(cells, given_times, "Put it in a heading above the times, as in 'time (min)'.")
    times = [converter.convert(time) if time.unit.time else time.number for time in given_times]
    for cell, time in zip(cells, times, strict=True):
        if not SMALLEST_FIGURE <= time <= LARGEST_FIGURE:
            as_figure(time, f"the time in cell {cell.address}")
    return times


def _titles_and_times(rows: Iterable[Row]) -> tuple[list[Row], list[Cell]]:
    """Each row is checked as it comes, so that a wrong file is refused at its first fault."""
    rows = iter(rows)
    top = top_rows(rows)
    titles = list(takewhile(_is_title, top))
    notes_columns = {cell.column for row in titles[-1:] for cell in row if squeezed(cell.text) == "notes"}
    # Times may stand side by side in one row, but not below a heading: such a row is one job's record.
    has_heading = any(not is_comment(row) for row in titles)
    cells: list[Cell] = []
    stray = None
    for row in chain(top[len(titles) :], rows):
        for cell in () if is_comment(row) else row:
            if cell.column not in notes_columns:
                cells.append(cell)
                stray = stray or (cell if cell.column != cells[0].column else None)
                if stray and (has_heading or cell.row != cells[0].row):
                    raise stray.refusal(f"in a second column. {_ONE_COLUMN}")
                if isinstance(cell.value, str) and not (cell.value.replace(".", "", 1).isdecimal() or is_figure(cell)):
                    checked_reading(cell)
        check_sample_count(len(cells))
    if not cells:
        raise ProblemError(f"the file holds no times. {_ONE_COLUMN}")
    return titles, cells


def _check_last_title(titles: list[Row], remarks: list[str]) -> None:
    """A first time with a word before it, such as 'about 1.5', looks like a heading."""
    headings = [row[0] for row in titles if not is_comment(row)]
    if not headings or not re.search(r"\b\d", headings[-1].text):
        return
    cell = headings[-1]
    if len(headings) > 1 or re.search(r"\d[.,]\d", cell.text):
        raise cell.refusal("which could be a heading or a time. Give the plain number, or start the row with '# '.")
    remarks.append(f"cell {cell.address}, {quoted(cell.value)}, was read as a heading and not as a time.")


def _is_title(row: Row) -> bool:
    """Whether the row holds only words. A mistyped first time, such as 1.5x or NaN, must not pass for a heading."""
    return is_comment(row) or all(_is_words(cell) for cell in row)


def _is_words(cell: Cell) -> bool:
    text = cell.text
    if not isinstance(cell.value, str) or text == "=" or is_number(text) or _NO_VALUE.fullmatch(text):
        return False
    return re.match(r"\D*$|\W*[^\W\d]{2}", text) is not None
