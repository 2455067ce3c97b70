"""From a table with a row for each queue to the shape of a problem file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

from setupq_env.errors import ProblemError
from setupq_env.files.cells import RAISED, Cell, Row, address, is_comment, top_rows
from setupq_env.files.header import Header, find_header, origin_columns, read_header
from setupq_env.files.numbers import read_numbers
from setupq_env.messages import located, quoted
from setupq_env.model.schema import Document, check_queue_count, check_version
from setupq_env.model.values import as_figure, as_name

_TEXT_KEYS = ("name", "service", "service_samples")
_OPTIONAL_KEYS = ("notes", "setup_time", "service_scv", "service_rate", "mean_service_time", "preemptive")
# A spreadsheet saves TRUE and FALSE in its user's language.
_TRUE = ("true", "yes", "y", "1", "wahr", "ja", "vrai", "oui", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "no", "n", "0", "falsch", "nein", "faux", "non", "falso", "onwaar")
_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|summe|gesamt|totaal|totale):?", re.IGNORECASE)
_NO_COST = ("-", "–", "—", "x", "X")  # what people put on the diagonal

Record = dict[int, Cell]  # one queue's cells, by column


def read_queue_table(
    rows: Iterable[Row], remarks: list[str], *, comma_widths: Mapping[int, int] | None = None
) -> Document:
    """`comma_widths` holds each row's number of fields if the table is comma-separated text."""
    rows = iter(rows)
    top = top_rows(rows)
    index = find_header(top)
    header = read_header(top[index], first_queue=top[index + 1] if index + 1 < len(top) else [])

    records = []
    for row in chain(top[index + 1 :], rows):
        if not is_comment(row) and (record := _record(row, header)):
            if comma_widths is not None:
                _check_for_split_number(row, header, comma_widths)
            records.append(record)
            check_queue_count(len(records))
    if not records:
        raise ProblemError(f"there is no queue below the header in row {header.row}. Add a row for each queue.")

    figures = list(_figure_cells(records, header))
    numbers = dict(zip(figures, read_numbers(figures, remarks, assume_point=comma_widths is not None), strict=True))
    queues = [_queue(record, header, numbers) for record in records]
    data: dict[str, Any] = {"queue": queues, "preemptive": _preemptive(_column(records, header, "preemptive"))}
    for cell in _column(records, header, "format_version"):
        with located(f"cell {cell.address}"):
            check_version(numbers[cell])
    if _has_from_to_costs(records, header):
        data["setup_costs"] = _setup_costs(records, header, _names(queues), numbers)

    cells = {
        index: {key: address(_row_number(record), column) for column, key in header.keys.items()}
        for index, record in enumerate(records)
    }
    return Document(data, cells)


def _row_number(record: Record) -> int:
    return next(iter(record.values())).row


def _record(row: Row, header: Header) -> Record:
    record = {}
    for cell in row:
        if cell.column not in header.keys and cell.column not in header.origins:
            raise cell.refusal(
                "in a column with no heading. Give it one, or delete the cell. In CSV text, a number or a name that "
                "holds the separator must be in quotes."
            )
        if header.keys.get(cell.column) != "notes":
            if cell.fault != RAISED:  # which matters only in a number
                cell.check()
            record[cell.column] = cell
    return record


def _check_for_split_number(row: Row, header: Header, widths: Mapping[int, int]) -> None:
    """An unquoted 1,200 is two cells. That pushes the row's end past the header, unless its last cell was empty."""
    last = row[-1]
    key = header.keys.get(last.column)
    if len(row) < 2 or key not in _OPTIONAL_KEYS or not last.text.isdecimal():
        return
    fills_notes = key == "notes" and len(last.text) == 3 and re.fullmatch(r"\D*[1-9][0-9]{0,2}", row[-2].text)
    if fills_notes or widths[last.row] > widths[header.row]:
        raise last.refusal(
            "which may have been pushed there by a comma inside a number. Write numbers without commas, give each "
            "row as many cells as the header, and start a note with a word."
        )


def _column(records: list[Record], header: Header, key: str) -> list[Cell]:
    columns = [column for column, heading in header.keys.items() if heading == key]
    return [record[column] for record in records for column in columns if column in record]


def _figure_cells(records: list[Record], header: Header) -> Iterator[Cell]:
    for record in records:
        for column, cell in record.items():
            if column in header.origins:
                if cell.value not in _NO_COST:
                    yield cell
            elif header.keys[column] not in (*_TEXT_KEYS, "preemptive"):
                yield cell


def _queue(record: Record, header: Header, numbers: Mapping[Cell, float]) -> dict[str, Any]:
    queue: dict[str, Any] = {}
    for column, cell in record.items():
        key = header.keys.get(column)
        if key == "name":
            queue[key] = _name(cell, is_alone=len(record) == 1)
        elif key in _TEXT_KEYS:
            queue[key] = cell.text
        elif key not in (None, "preemptive", "format_version"):
            queue[key] = numbers[cell]
    return queue


def _name(cell: Cell, *, is_alone: bool) -> str:
    if is_alone:
        raise cell.refusal("in a row with no figures. Fill them in, or, if it is a comment, start it with '# '.")
    if _SUMMARY.fullmatch(cell.text):
        raise cell.refusal("so its row looks like a summary, not a queue. Delete the row, or rename the queue.")
    if re.match(r"# ?[^\d ]", cell.text):
        raise cell.refusal("so its row may be meant as a comment. Delete the row, or remove the #.")
    with located(f"cell {cell.address}"):
        return as_name(cell.text)


def _names(queues: list[dict[str, Any]]) -> list[str]:
    names = [queue.get("name", f"queue {number}") for number, queue in enumerate(queues, start=1)]
    for name in names:
        if names.count(name) > 1:
            raise ProblemError(f"two queues have a duplicate name, {quoted(name)}. Rename one.")
    return names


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


def _has_from_to_costs(records: list[Record], header: Header) -> bool:
    """`from` columns that are left empty beside a filled setup_cost column are not in use."""
    if any(column in record for record in records for column in header.origins):
        return True
    return bool(header.origins) and not _column(records, header, "setup_cost")


def _setup_costs(
    records: list[Record], header: Header, names: list[str], numbers: Mapping[Cell, float]
) -> list[list[float]]:
    """A row of the table is the queue entered, so the matrix, whose row is the queue left, is its transpose."""
    labels = [quoted(name) for name in names]
    matrix: list[list[float]] = []
    for left, column in zip(labels, origin_columns(header, names), strict=True):
        costs: list[float] = []
        for entered, record in zip(labels, records, strict=True):
            label = f"the cost from {left} to {entered} (cell {address(_row_number(record), column)})"
            cost = numbers.get(record[column]) if column in record else None
            if len(costs) == len(matrix):
                if cost:
                    raise ProblemError(f"{label} is {cost:g}. Staying costs nothing: give 0, or empty the cell.")
                cost = 0.0
            if cost is None:
                raise ProblemError(f"{label} is missing. Give it, or 0 if that switch is free.")
            costs.append(as_figure(cost, label, may_be_zero=True))
        matrix.append(costs)
    return matrix
