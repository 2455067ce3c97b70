"""From the rows of a rule's file to a record for each, by heading. Both kinds of rule are written and read so."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from setupq_env import ProblemError
from setupq_env.files.cells import Cell, Row, is_comment, squeezed
from setupq_env.files.numbers import is_number, read_count
from setupq_env.messages import quoted, suggestion

_NEVER = ("never", "inf", "∞", "")  # as `squeezed` leaves them, which takes away a dash
_MOST_JOBS = 10**15

Record = dict[str, Cell]  # a row's cells, by column


class Layout(NamedTuple):
    """The columns of one file format. All formats also have notes and format_version."""

    version: int
    columns: tuple[str, ...]
    required: tuple[str, ...]
    counts: tuple[str, ...]  # the columns that hold numbers of jobs
    other_headings: dict[str, str]  # from a squeezed heading to the column that it stands for
    listing: str  # the columns, for a message

    @property
    def keys(self) -> dict[str, str]:
        """From each squeezed heading to its column."""
        return {squeezed(key): key for key in (*self.columns, "notes", "format_version")} | self.other_headings


def as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel that this is UTF-8


def as_cell(number: float) -> str:
    return str(float(number)).removesuffix(".0") if math.isfinite(number) else "never"


def is_never(cell: Cell) -> bool:
    return squeezed(cell.text) in _NEVER


class Records:
    """The rows below a header, as an iterable of records. `top` has the first rows, and `rest` the others."""

    def __init__(self, layout: Layout, top: list[Row], header: int, rest: Iterator[Row], remarks: list[str]) -> None:
        for row in top[:header]:
            if len(row) > 2 and any(is_number(cell.value) for cell in row[2:]):
                raise ProblemError(f"row {row[0].row} holds numbers but stands above the header. Move it below.")
        self._layout = layout
        self._below = top[header + 1 :]
        self._rest = rest
        self._counts: list[Cell] = []  # some of the table's counts, which show whether 1,000 is a thousand
        self._check_version(top[header])
        self._keys = self._read_headings(top[header], remarks)
        self._counts = [cell for row in self._below for cell in row if self._keys.get(cell.column) in layout.counts]

    def __iter__(self) -> Iterator[Record]:
        for row in chain(self._below, self._rest):
            if is_comment(row):
                continue
            record = {}
            for cell in row:
                if cell.column not in self._keys:
                    raise cell.refusal("in a column with no heading. Delete it, and write numbers without commas.")
                if self._keys[cell.column] != "notes":
                    cell.check_as_text()
                    record[self._keys[cell.column]] = cell
            if record.keys() - {"format_version"}:
                yield record

    def _cells_under(self, heading: Cell) -> list[Cell]:
        return [cell for row in self._below for cell in row if cell.column == heading.column]

    def _check_version(self, header: Row) -> None:
        """This comes before the other headings are read, since a newer format may have other columns."""
        version = self._layout.version
        for heading in header:
            for cell in self._cells_under(heading) if squeezed(heading.text) == "formatversion" else ():
                if self.whole_number(cell) > version:
                    raise cell.refusal(f"a format_version newer than this setupq can read ({version}). Upgrade setupq.")

    def _read_headings(self, header: Row, remarks: list[str]) -> dict[int, str]:
        """The key of each column. A column of text is passed over, unless its heading looks like ours misspelt."""
        known = self._layout.keys
        keys: dict[int, str] = {}
        for cell in header:
            key = known.get(squeezed(cell.text))
            if key is None:
                hint = suggestion(cell.text, (*self._layout.columns, "notes", "format_version"))
                if hint or any(is_number(below.value) for below in self._cells_under(cell)):
                    raise cell.refusal(f"an unknown column.{hint} {self._layout.listing}, notes and format_version.")
                remarks.append(f"the column {quoted(cell.text)} holds only text, and was passed over.")
                key = "notes"
            if key != "notes" and key in keys.values():
                raise cell.refusal("a duplicate of another heading. Keep one of the columns.")
            keys[cell.column] = key
        for key in self._layout.required:
            if key not in keys.values():
                raise ProblemError(f"the column {key} is missing from row {header[0].row}. Add it.")
        return keys

    def whole_number(self, cell: Cell) -> float:
        if not is_number(cell.value):
            raise cell.refusal("which is not a number. Give a whole number such as 12, or never.")
        number = read_count(cell, self._counts)
        if not 0 <= number <= _MOST_JOBS or number % 1:
            raise cell.refusal("but jobs are counted in whole numbers, from 0 up. Give one, or never.")
        return number

    def threshold(self, cell: Cell | None, *, interrupts: bool = False) -> float:
        """A number of jobs, or infinity for an empty cell, a dash or never."""
        if cell is None or is_never(cell):
            return math.inf
        number = self.whole_number(cell)
        if interrupts and number == 0:
            raise cell.refusal("so the machine would always leave without doing a job. Give 1 or more, or never.")
        return number
