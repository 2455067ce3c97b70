"""A table of real orders, such as the orders.csv that `setupq fit` writes."""

import logging
import os
import re
from collections.abc import Iterator
from functools import cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from setupq_env.arrays import Floats, Ints
from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Names, Row, address, is_comment, squeezed, top_rows
from setupq_env.files.conversion import Converter
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.files.numbers import is_number, read_numbers, shows_decimal_mark
from setupq_env.files.quantities import Quantity, place_of
from setupq_env.files.switches import is_blank
from setupq_env.files.tables import long_table
from setupq_env.files.units import parse_unit
from setupq_env.messages import located, printable, quoted, suggestion
from setupq_env.model.orders import Orders
from setupq_env.model.problem import Problem
from setupq_env.model.values import LARGEST_FIGURE

FORMAT_VERSION = 1
NUMBERS = ("arrived", "run_time", "started", "finished", "due", "week")

_REQUIRED = ("kind", "arrived", "run_time")
_KEYS = {squeezed(key): key for key in ("kind", *NUMBERS, "order", "notes", "format_version")}
_CHUNK_ROWS = 20_000  # only so many rows are held as cells at a time
_SUSPECT_RATIO = 5  # run times so much longer or shorter than the problem's are probably in another unit

_log = logging.getLogger("setupq_env.loading")


def load_orders(path: str | os.PathLike[str], problem: ProblemSource) -> Orders:
    """Read a CSV or xlsx table of real orders, to replay them on `problem`.

    It has a row for each order, with the columns `kind` (a queue's name), `arrived` and `run_time`, and optionally
    `started`, `finished`, `due` and `week`. Times are numbers, in the problem's unit of working time. Orders that
    arrive together keep the order of their rows. A table that is not valid raises `ProblemError`, which names the cell.
    """
    problem = load_problem(problem)
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"The orders' path is {quoted(path)}. Give the path of a CSV or xlsx file.")
    place = printable(os.fsdecode(path))
    remarks: list[str] = []
    with located(place):
        orders = _read(Path(path), problem, remarks)
    ratio = orders.run_times.sum() / (1 / problem.service_rates[orders.kinds]).sum()
    if not 1 / _SUSPECT_RATIO < ratio < _SUSPECT_RATIO:
        remarks.append(f"the run times are {ratio:.2g} times the problem's. Check that both use the same unit of time.")
    for remark in dict.fromkeys(remarks):
        _log.warning("%s: %s", place, remark)
    return orders


def _read(path: Path, problem: Problem, remarks: list[str]) -> Orders:
    table = long_table(path, _header_score, "a header row with kind, arrived and run_time", remarks)
    top = top_rows(table.rows)
    scores = [_header_score(row) for row in top]
    if not any(scores):
        raise ProblemError(
            "there is no header row. Put the headings kind, arrived and run_time side by side in one row. To make "
            "such a table from a plant's log, run setupq fit."
        )
    index = scores.index(max(scores))
    reader = _Reader(top[index], top[index + 1 :], problem, remarks, assume_point=table.is_comma_separated)
    rows: Iterator[Row] = (row for row in chain(top[index + 1 :], table.rows) if not is_comment(row))
    chunks = []
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        chunks.append(reader.read(chunk))
    if not chunks:
        raise ProblemError(f"there is no order below the header in row {top[index][0].row}. Add a row for each order.")

    kinds = np.concatenate([kinds for kinds, _ in chunks])
    times = np.concatenate([times for _, times in chunks], axis=1)
    by_arrival = np.argsort(times[0], kind="stable")
    arrived, run_times, started, finished, due, weeks = (column[by_arrival] for column in times)
    whole_weeks = None if np.isnan(weeks).any() else weeks.astype(np.int64)
    return Orders(kinds[by_arrival], arrived, run_times, started, finished, due, whole_weeks)


def _split_heading(text: str) -> tuple[str | None, str]:
    """A heading's key, if it has one, and any bracket after it."""
    stem = re.split(r"[(\[]", text, maxsplit=1)[0]
    return _KEYS.get(squeezed(stem)), text[len(stem) :]


def _header_score(row: Row) -> int:
    keys = {_split_heading(cell.text)[0] for cell in row[:100]} - {None}
    return len(keys) if len(keys) > 1 else 0


class _Reader:
    """Turns the rows below one header into arrays, a chunk at a time."""

    def __init__(self, header: Row, below: list[Row], problem: Problem, remarks: list[str], *, assume_point: bool):
        self._names = problem.names
        self._find = cache(Names(problem.names).find)
        self._remarks = remarks
        self._assume_point = assume_point
        self._marked: list[Cell] = []  # a number that shows the decimal mark, which then holds for later chunks too
        self._headed = {cell.column for cell in header}
        self._headings: dict[str, Cell] = {}
        for cell in header:
            key = _split_heading(cell.text)[0]
            if key is None:
                remarks.append(f"the column {quoted(cell.text)} was passed over.{suggestion(cell.text, NUMBERS)}")
            elif self._headings.setdefault(key, cell) is not cell and key != "notes":
                raise cell.refusal("a duplicate of another heading. Keep one of the columns.")
        self._check_version(below)
        for key in _REQUIRED:
            if key not in self._headings:
                raise ProblemError(f"the column {key} is missing from row {header[0].row}. Add it.")
        self._time_columns = {self._headings[key].column: k for k, key in enumerate(NUMBERS) if key in self._headings}
        self._factors = np.array([self._factor(key, problem.time_unit) for key in NUMBERS])

    def _check_version(self, rows: list[Row]) -> None:
        heading = self._headings.get("format_version")
        for cell in (cell for row in rows for cell in row if heading and cell.column == heading.column):
            if not is_number(cell.value) or read_numbers([cell], [], assume_point=True)[0] > FORMAT_VERSION:
                raise cell.refusal(f"but this setupq reads up to format_version {FORMAT_VERSION}. Upgrade setupq.")

    def _factor(self, key: str, time_unit: str | None) -> float:
        """What converts a column to the problem's unit, if its heading has a unit of its own."""
        heading = self._headings.get(key)
        if heading is None or not (bracket := _split_heading(heading.text)[1]):
            return 1.0
        unit = parse_unit(bracket)
        if unit is None or unit.power != 1 or unit.clock:
            raise heading.refusal("which has no known unit of time. Write it like (h) or (min), or leave it out.")
        return Converter(time_unit).convert(Quantity(1.0, unit._replace(place=place_of(heading))))

    def read(self, rows: list[Row]) -> tuple[Ints, Floats]:
        """The rows' queues, and their times by [key in NUMBERS, row]."""
        kinds = np.array([self._kind(row) for row in rows], dtype=np.int64)
        cells = []
        positions = []
        for position, row in enumerate(rows):
            for cell in row:
                if cell.column not in self._headed:
                    raise cell.refusal("in a column with no heading. Delete it, and write numbers without commas.")
                if cell.column in self._time_columns and not (is_blank(cell) or cell.text.lower() == "nan"):
                    cells.append(cell)
                    positions.append(position)
        numbers = read_numbers([*cells, *self._marked], self._remarks, assume_point=self._assume_point)
        self._marked = self._marked or list(islice(filter(shows_decimal_mark, cells), 1))

        times = np.full((len(NUMBERS), len(rows)), np.nan)
        times[[self._time_columns[cell.column] for cell in cells], positions] = numbers[: len(cells)]
        times *= self._factors[:, None]
        self._check(times, rows)
        return kinds, times

    def _kind(self, row: Row) -> int:
        column = self._headings["kind"].column
        cell = next((cell for cell in row if cell.column == column), None)
        if cell is None:
            raise ProblemError(f"kind (cell {address(row[0].row, column)}) is missing. Give it, or delete the row.")
        cell.check_as_text()
        if (queue := self._find(cell.text)) is None:
            nearest = suggestion(cell.text, self._names)
            raise cell.refusal(f"which names no single queue of this problem.{nearest} Spell it as the problem does.")
        return queue

    def _check(self, times: Floats, rows: list[Row]) -> None:
        arrived, run_time, started, finished, _, _ = times
        faults = [
            ("arrived", np.isnan(arrived), "is missing. Give it, or delete the row."),
            ("run_time", np.isnan(run_time), "is missing. Give it, or delete the row."),
            ("run_time", run_time <= 0, "is not positive. Mend it, or delete the row."),
            ("started", started < arrived, "is before the order arrived. Mend one of the two."),
            ("finished", finished < np.fmax(arrived, started), "is before the order arrived or started. Mend it."),
        ]
        for key, column in zip(NUMBERS, times, strict=True):
            faults.append((key, np.abs(column) > LARGEST_FIGURE, f"is beyond {LARGEST_FIGURE:g}. Mend it."))
        for key, is_faulty, words in faults:
            if is_faulty.any():
                row = rows[int(is_faulty.argmax())][0].row
                raise ProblemError(f"{key} (cell {address(row, self._headings[key].column)}) {words}")
