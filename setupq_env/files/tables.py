"""From a file to the rows of the one table in it, whether it is text or a workbook."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import MAX_TITLE_ROWS, Row, Sheet, top_rows
from setupq_env.files.delimited import DELIMITERS, read_rows, split_declaration
from setupq_env.files.text import MAX_FILE_BYTES, decode, read_bytes
from setupq_env.messages import quoted

Score = Callable[[Row], int]  # how well a row would do as the table's header; 0 for not at all

# The limits for a log or a table of orders. Such a workbook may also be `_LONG_WORKBOOK` times as large as others.
MAX_LONG_BYTES = 300_000_000
MAX_LONG_ROWS = 2_000_000

_LONG_WORKBOOK = 10
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_HEADER_CHARACTERS = 250_000  # room for the longest header: a `from NAME` for every queue


class Table(NamedTuple):
    rows: Iterator[Row]
    is_comma_separated: bool = False  # if so, a comma is hardly its decimal mark
    is_encoding_guessed: bool = False


def table_rows(
    path: Path, score: Score, contents: str, remarks: list[str], max_bytes: int = MAX_FILE_BYTES
) -> Iterator[Row]:
    """The rows of a text file or workbook. `score` picks the delimiter, or the sheet, that gives a header.

    `contents` describes that header in messages.
    """
    content = read_bytes(path, max_bytes)
    if (sheets := workbook_sheets(content, path)) is not None:
        return _sheet_rows(sheets, score, contents, remarks)
    return read_rows(*delimited(decode(content).content, score))


def long_table(path: Path, score: Score, contents: str, remarks: list[str]) -> Table:
    """As `table_rows`, for a table with a row for each order or operation, which may be far longer than a problem."""
    content = read_bytes(path, MAX_LONG_BYTES)
    if (sheets := workbook_sheets(content, path, _LONG_WORKBOOK)) is not None:
        return Table(_sheet_rows(sheets, score, contents, remarks))
    text = decode(content)
    if text.content.count("\n") > MAX_LONG_ROWS + MAX_TITLE_ROWS:
        raise ProblemError(f"the file has over {MAX_LONG_ROWS:,} rows. Export a shorter period, or fewer machines.")
    body, delimiter = delimited(text.content, score)
    return Table(read_rows(body, delimiter), delimiter == ",", text.guessed)


def _sheet_rows(sheets: Mapping[str, Sheet], score: Score, contents: str, remarks: list[str]) -> Iterator[Row]:
    tables = {title: sheet for title, sheet in sheets.items() if len(sheets) == 1 or any(map(score, sheet.top))}
    title = only_sheet(tables, contents)
    if len(sheets) > 1:
        remarks.append(f"only the sheet {quoted(title)} was read, as no other holds {contents}.")
    return sheets[title].rows()


def delimited(text: str, score: Score) -> tuple[str, str]:
    """The text without its sep= line, and its delimiter: the one declared, or else the one with the best header."""
    declared, text = split_declaration(text)
    head = text[:_HEADER_CHARACTERS]
    return text, declared or max(DELIMITERS, key=lambda delimiter: max(map(score, _top(head, delimiter)), default=0))


def _top(text: str, delimiter: str) -> list[Row]:
    def rows() -> Iterator[Row]:
        # An error here is either due to a wrong delimiter, or will be raised again when the whole file is read.
        with contextlib.suppress(ProblemError):
            yield from read_rows(text, delimiter)

    return top_rows(rows())


def workbook_sheets(content: bytes, path: Path, room: int = 1) -> dict[str, Sheet] | None:
    """The visible sheets that hold something, or None if the file is no workbook. `room` multiplies the size limits."""
    if content.startswith(_OLD_OFFICE):
        raise ProblemError("this is an old .xls workbook, or one with a password. Save it as .xlsx with no password.")
    if not content.startswith(_ZIP) and path.suffix.lower() not in _WORKBOOK_SUFFIXES:
        return None
    from setupq_env.files.workbook import read_sheets  # openpyxl is slow to import

    return read_sheets(content, room)


def only_sheet(sheets: Mapping[str, Sheet], contents: str) -> str:
    if not sheets:
        raise ProblemError(f"no visible sheet holds {contents}. Fill one in, or show the one that is hidden.")
    if len(sheets) > 1:
        first, second, *_ = map(quoted, sheets)
        raise ProblemError(f"the sheets {first} and {second} both hold {contents}. Hide or delete all but one.")
    return next(iter(sheets))
