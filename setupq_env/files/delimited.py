"""CSV: from text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_COLUMNS, Cell, Row, tidy, without_formula
from setupq_env.files.numbers import is_number

DELIMITERS = ",;\t|"

# This is put after the last line. No decoded text holds it, so a cell that ends with it has a quote that never closed.
_END = "\ud800"
_PIECE = 1_000_000  # characters
# The only space that is printable is the plain one, and nothing invisible is, so a printable row needs only this test.
_NEEDS_TIDYING = re.compile(r"^ |, | [ ,]| $|=")
_DECLARATION = re.compile(rf'"?sep=([{DELIMITERS}])"?[ ,;\t]*\n', re.IGNORECASE)


def split_declaration(text: str) -> tuple[str | None, str]:
    """The delimiter that a first line such as sep=; names, and the rest. Excel does not count that line as a row."""
    declaration = _DECLARATION.match(text)
    return (declaration[1], text[declaration.end() :]) if declaration else (None, text)


def read_rows(text: str, delimiter: str, widths: dict[int, int] | None = None) -> Iterator[Row]:
    """The rows that hold something. `widths` is filled with each one's number of fields, empty ones included."""
    lines = chain(_lines(text), [_END])
    number = 0
    try:
        for number, fields in enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), start=1):
            joined = ",".join(fields)
            if not "".join(fields).strip() or fields == [_END]:
                continue
            if len(fields) > MAX_COLUMNS:
                raise ProblemError(f"row {number} has more than {MAX_COLUMNS:,} columns. Check the file's line ends.")
            if joined.isprintable() and not _NEEDS_TIDYING.search(joined):  # most rows of a long log, and far quicker
                row = [Cell._make((number, column, field, "", "")) for column, field in enumerate(fields, 1) if field]
            else:
                row = _row(number, fields, delimiter)
            if row:
                if widths is not None:
                    widths[number] = len(fields)
                yield row
    except csv.Error:
        raise ProblemError(
            f"row {number + 1} has a cell of over {csv.field_size_limit():,} characters. "
            "Shorten it, or close its quotation mark."
        ) from None


def _lines(text: str) -> Iterator[str]:
    """StringIO takes four bytes for each character, so it is given a long text piece by piece."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _row(number: int, fields: list[str], delimiter: str) -> Row:
    row = []
    for column, field in enumerate(fields, start=1):
        if not field:
            continue
        cell = Cell(number, column, without_formula(tidy(field)))
        if field.endswith(_END) or _holds_a_row(field, delimiter):
            raise ProblemError(
                f'cell {cell.address} opens a quotation mark (") that its row does not close. Remove it.'
            )
        if cell.value:
            row.append(cell)
    return row


def _holds_a_row(field: str, delimiter: str) -> bool:
    """Two stray quotes, such as ditto marks, make valid CSV in which the rows between them vanish into one cell."""
    if "\n" not in field:
        return False
    later_lines = (line.split(delimiter) for line in field.split("\n")[1:] if line.count(delimiter) >= 2)
    return any(sum(is_number(part.strip()) for part in parts) >= 3 for parts in later_lines)
