"""From a table with a row for each queue to the shape of a problem file."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Names, Row, address, is_comment, top_rows
from setupq_env.files.conversion import Converter
from setupq_env.files.header import (
    SETTINGS,
    SINCE_VERSION_3,
    TABLES,
    Column,
    find_header,
    origin_columns,
    read_header,
    take_units_row,
)
from setupq_env.files.numbers import is_number
from setupq_env.files.other_columns import adopt_words
from setupq_env.files.quantities import MEASURES, Quantity, place_of, read_quantities
from setupq_env.files.records import Record, read_records
from setupq_env.files.switches import is_blank, switch_matrix
from setupq_env.files.units import Unit
from setupq_env.messages import located, quoted
from setupq_env.model.schema import BREAKDOWN_KEYS, Document, check_version
from setupq_env.model.values import as_name, is_never

_TEXT_KEYS = ("name", "service", "service_samples")
# A spreadsheet saves TRUE and FALSE in its user's language.
_TRUE = ("true", "yes", "y", "1", "wahr", "ja", "vrai", "oui", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "no", "n", "0", "falsch", "nein", "faux", "non", "falso", "onwaar")
_LISTED_HEADINGS = 6


class QueueTable:
    """A sheet's queues. Reading them sets `converter`'s unit of time, and their figures are converted to it."""

    def __init__(
        self,
        rows: Iterable[Row],
        converter: Converter,
        remarks: list[str],
        *,
        comma_widths: Mapping[int, int] | None = None,
    ) -> None:
        """`comma_widths` holds each row's number of fields if the table is comma-separated text."""
        rows = iter(rows)
        top = top_rows(rows)
        index = find_header(top)
        body = top[index + 1 :]
        self._header = read_header(top[index], body[0] if body else [])
        body = body[1:] if body and take_units_row(self._header, body[0]) else body
        adopt_words(self._header, [row for row in body if not is_comment(row)])
        self._records = read_records(chain(body, rows), self._header, remarks, comma_widths)
        self._converter = converter
        self._origins = {
            key: origin_columns(self._header, key, self.names)
            for key in ("setup_cost", "setup_time")
            if self._uses_origins(key)
        }
        self._figures = self._read_figures(remarks, assume_point=comma_widths is not None)
        for cell in self._cells("format_version"):
            with located(f"cell {cell.address}"):
                check_version(self._figures[cell[:2]])

    @cached_property
    def names(self) -> Names:
        names: dict[str, None] = {}
        for number, record in enumerate(self._records, start=1):
            cell = next((cell for column, cell in record.items() if self._header.key(column) == "name"), None)
            if (name := _name(cell) if cell else f"queue {number}") in names:
                raise ProblemError(f"two queues have a duplicate name, {quoted(name)}. Rename one.")
            names[name] = None
        return Names(list(names))

    @property
    def is_version_1(self) -> bool:
        """Whether the sheet is a complete problem by itself, and uses nothing that came after format 1."""
        columns = self._header.columns.values()
        has_new_columns = self._header.others or any(
            column.unit.place
            or column.key in ("setup_time_scv", *TABLES, *SINCE_VERSION_3)
            or (column.origin and not column.heading.text.lower().startswith("from"))
            for column in columns
        )
        is_newer = any(self._figures[cell[:2]] > 1 for cell in self._cells("format_version"))
        return not (has_new_columns or is_newer or self._converter.time_unit) and bool(self.own_cell("setup_cost"))

    @property
    def rules_out_times(self) -> bool:
        """Whether no table of set-up times can be meant: the sheet declares format 1, or has a setup_time, even 0."""
        return bool(self._cells("setup_time")) or any(self._figures[c[:2]] == 1 for c in self._cells("format_version"))

    def own_cell(self, key: str) -> Cell | None:
        """A cell in which this sheet gives a setup_cost or setup_time, if any. A time of 0 does not count."""
        cells = [column.heading for column in self._origins.get(key, [])] + self._cells(key)
        return next((cell for cell in cells if key == "setup_cost" or self._figures.get(cell[:2]) != 0), None)

    def unit(self, key: str) -> Unit:
        """The unit in the heading of a key's column."""
        return next((c.unit for c in self._header.columns.values() if c.key == key and not c.origin), Unit())

    def table_name(self, key: str) -> Cell | None:
        """The cell that names the file or sheet of setup_costs or setup_times."""
        cells = self._cells(key)
        for cell in cells:
            if is_number(cell.value):
                raise cell.refusal(f"but {key} names a file or sheet. For one figure a queue, head it {key[:-1]}.")
            if cell.text != cells[0].text:
                raise cell.refusal(f"unlike {place_of(cells[0])}. There is one table of {key}, so name it once.")
        return cells[0] if cells else None

    def document(self, tables: Mapping[str, list[list[float]]]) -> Document:
        """`tables` has the from-to tables that were read elsewhere, by their keys."""
        tables = {**tables, **{f"{key}s": self._matrix(key) for key in self._origins}}
        queues = [self._queue(record) for record in self._records]
        for queue in queues:
            if "setup_times" in tables and queue.get("setup_time") == 0:
                del queue["setup_time"]
        data: dict[str, Any] = {"queue": queues, "preemptive": _preemptive(self._cells("preemptive")), **tables}
        columns = {key: column for column in self._header.columns if (key := self._header.key(column))}
        cells = {
            index: {key: address(_row_number(record), column) for key, column in columns.items()}
            for index, record in enumerate(self._records)
        }
        settings = {key: cell for key in BREAKDOWN_KEYS if (cell := self._setting(key))}
        data |= {key: self._figures[cell[:2]] for key, cell in settings.items()}
        data["time_unit"] = self._converter.time_unit
        return Document(data, cells, {key: cell.address for key, cell in settings.items()})

    def _setting(self, key: str) -> Cell | None:
        """The first cell of a figure that holds for the whole machine. Any others must agree with it."""
        cells = [cell for cell in self._cells(key) if not is_blank(cell)]
        for cell in cells:
            if not math.isclose(self._figures[cell[:2]], self._figures[cells[0][:2]]):
                raise cell.refusal(f"unlike {place_of(cells[0])}. {key} holds for the whole machine, so give it once.")
        return cells[0] if cells else None

    def _cells(self, key: str) -> list[Cell]:
        columns = [column for column in self._header.columns if self._header.key(column) == key]
        return [record[column] for record in self._records for column in columns if column in record]

    def _uses_origins(self, key: str) -> bool:
        """`from` columns that are left empty are not in use, unless nothing else gives the costs."""
        columns = [number for number, column in self._header.columns.items() if column.origin and column.key == key]
        if any(column in record for record in self._records for column in columns):
            return True
        return bool(columns) and key == "setup_cost" and not self._cells(key) and not self._cells("setup_costs")

    def _read_figures(self, remarks: list[str], *, assume_point: bool) -> dict[tuple[int, int], float]:
        origins = {column.heading.column: column for columns in self._origins.values() for column in columns}
        columns = self._header.columns | origins
        cells = [
            (cell, column)
            for record in self._records
            for cell in record.values()
            if (column := columns.get(cell.column))
            and column.key not in (*_TEXT_KEYS, "preemptive", *TABLES)
            and not ((column.origin or column.key in SINCE_VERSION_3) and is_blank(cell))
        ]
        forbidden = {cell[:2]: math.inf for cell, column in cells if column.origin and is_never(cell.value)}
        cells = [(cell, column) for cell, column in cells if cell[:2] not in forbidden]
        given = [(cell, column.key, column.unit) for cell, column in cells]
        quantities = read_quantities(given, remarks, assume_point=assume_point)

        units = {column.unit: None for _, column in cells} | {unit: None for number, unit in quantities if number}
        if self._cells("service_samples"):
            units[self.unit("service_samples")] = None
        self._converter.settle(units, _bare_headings(cells, quantities))
        figures = {cell[:2]: self._converter.convert(q) for (cell, _), q in zip(cells, quantities, strict=True)}
        return figures | forbidden

    def _queue(self, record: Record) -> dict[str, Any]:
        queue: dict[str, Any] = {}
        for column, cell in record.items():
            key = self._header.key(column)
            if key in _TEXT_KEYS:
                queue[key] = _name(cell) if key == "name" else cell.text
            elif column == self._header.family:
                queue["family"] = cell.text
            elif key and key not in SETTINGS and cell[:2] in self._figures:
                queue[key] = self._figures[cell[:2]]
        return queue

    def _matrix(self, key: str) -> list[list[float]]:
        """A row of the table is the queue entered, so the matrix, whose row is the queue left, is its transpose."""
        rows = [_row_number(record) for record in self._records]
        places = [[(row, column.heading.column) for row in rows] for column in self._origins[key]]
        return switch_matrix(key, self.names.all, places, self._figures)


def _row_number(record: Record) -> int:
    return next(iter(record.values())).row


def _name(cell: Cell) -> str:
    with located(f"cell {cell.address}"):
        return as_name(cell.text)


def _bare_headings(cells: list[tuple[Cell, Column]], quantities: list[Quantity]) -> list[str]:
    """The columns with a figure that has no unit of time, and would need one to be converted. 0 needs none."""
    bare = {
        column.heading: None
        for (_, column), (number, unit) in zip(cells, quantities, strict=True)
        if number and not unit.time and column.key in MEASURES and MEASURES[column.key].power
    }
    headings = [f"{quoted(heading.text)} (cell {heading.address})" for heading in sorted(bare)]
    rest = len(headings) - _LISTED_HEADINGS
    return [*headings[:_LISTED_HEADINGS], f"and {rest} more"] if rest > 0 else headings


def _preemptive(cells: list[Cell]) -> bool:
    answers = {}
    for cell in cells:
        word = cell.text.casefold()
        if word not in _TRUE and word not in _FALSE:
            raise cell.refusal("but preemptive takes true or false.")
        answers[word in _TRUE] = cell
    if len(answers) > 1:
        raise ProblemError(
            f"preemptive is true in cell {answers[True].address} and false in cell {answers[False].address}. "
            "It holds for the whole machine, so make them agree."
        )
    return True in answers
