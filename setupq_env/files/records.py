"""The rows of a table of queues, sorted into queues, comments and faults."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

from setupq_env.errors import ProblemError
from setupq_env.files import other_columns
from setupq_env.files.cells import DATE_OR_TIME, Cell, Row, is_comment
from setupq_env.files.header import Header
from setupq_env.files.numbers import is_number
from setupq_env.files.quantities import MEASURES
from setupq_env.model.problem import MAX_QUEUES
from setupq_env.model.schema import BREAKDOWN_KEYS, check_queue_count

_OPTIONAL_KEYS = (
    "notes",
    "setup_time",
    "setup_time_scv",
    "service_scv",
    "service_rate",
    "mean_service_time",
    "preemptive",
    "promised_time",
    *BREAKDOWN_KEYS,
)
SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|summe|gesamt|totaal|totale):?", re.IGNORECASE)

Record = dict[int, Cell]  # one queue's cells, by column


def read_records(
    rows: Iterable[Row], header: Header, remarks: list[str], comma_widths: Mapping[int, int] | None
) -> list[Record]:
    """`comma_widths` holds each row's number of fields if the table is comma-separated text."""
    other_columns.check_headings(list(header.others.values()))
    others: dict[int, list[Cell]] = {column: [] for column in header.others}
    records = []
    queue_rows = []
    rows_without_queue = 0
    for row in rows:
        if is_comment(row):
            continue
        own = [cell for cell in row if cell.column in others]
        for cell in own:
            others[cell.column].append(cell)
        if record := _record(row, header):
            _check_name(row, record, header)
            records.append(record)
            queue_rows.append(row)
        rows_without_queue += bool(own and not record)
        check_queue_count(len(records))
        if rows_without_queue > MAX_QUEUES:
            raise ProblemError(f"row {row[0].row} and over {MAX_QUEUES} above it hold no queue. Delete them.")
    if not records:
        raise ProblemError(f"there is no queue below the header in row {header.row}. Add a row for each queue.")

    if header.family is not None:
        families = other_columns.usable_families(others.pop(header.family), remarks)
        for record, row in zip(records, queue_rows, strict=True):
            if row[0].row in families:
                record[header.family] = families[row[0].row]
    for column, cells in others.items():
        other_columns.check_cells(header.others[column], cells)
    if comma_widths is not None:
        for row in queue_rows:
            _check_for_split_number(row, header, comma_widths)
    if others:
        has_names = any(column.key == "name" for column in header.columns.values())
        remarks.append(other_columns.remark_on([header.others[column] for column in others], has_names=has_names))
    return records


def _record(row: Row, header: Header) -> Record:
    record = {}
    for cell in row:
        if (column := header.columns.get(cell.column)) is None and cell.column not in header.others:
            raise cell.refusal(
                "in a column with no heading. Give it one, or delete the cell. In CSV text, a number or a name that "
                "holds the separator must be in quotes."
            )
        if column and column.key != "notes":
            if cell.fault != DATE_OR_TIME or column.key not in MEASURES or column.key == "service_samples":
                cell.check_as_text()
            record[cell.column] = cell
    return record


def _check_name(row: Row, record: Record, header: Header) -> None:
    """Refuse a row that looks like a comment or a total. If it has no name, the user's own columns are looked at."""
    names = [cell for cell in row if header.key(cell.column) == "name"]
    if names and len(record) == 1:
        raise names[0].refusal("in a row with no figures. Fill them in, or, if it is a comment, start it with '# '.")
    for cell in names or [cell for cell in row if cell.column in header.others]:
        if SUMMARY.fullmatch(cell.text):
            raise cell.refusal("so its row looks like a summary, not a queue. Delete the row, or rename the queue.")
    for cell in [*names, row[0]] if row[0].column in header.others else names:
        if re.match(r"# ?[^\d ]", cell.text) and not cell.fault.startswith("shows the error"):
            raise cell.refusal("so its row may be meant as a comment. Delete the row, or remove the #.")


def _check_for_split_number(row: Row, header: Header, widths: Mapping[int, int]) -> None:
    """An unquoted 1,200 is two cells. That pushes the row's end past the header, unless its last cell was empty."""
    excess = widths[row[0].row] - widths[header.row]
    for before, cell in pairwise(row):
        key = header.key(cell.column)
        other = header.others.get(cell.column)
        is_thousands = len(cell.text) == 3 and re.fullmatch(r"\D*[1-9][0-9]{0,2}", before.text) is not None
        if other:
            is_spill = before.column in header.columns and is_number(before.value) and is_number(cell.value)
            is_pushed = is_spill and (excess != 0 or (is_thousands and not other_columns.is_kept(other)))
        else:
            is_spill = cell is row[-1] and key in _OPTIONAL_KEYS and cell.text.isdecimal()
            is_pushed = is_spill and (excess > 0 or (is_thousands and key == "notes"))
        if is_pushed:
            raise cell.refusal(
                "which may have been pushed there by a comma inside a number. Write numbers without commas, give "
                "each row as many cells as the header, and start a note with a word."
            )
