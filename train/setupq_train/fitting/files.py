"""The two files of a fit: problem.xlsx and orders.csv."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl import Workbook, load_workbook
from openpyxl.styles import Alignment, Font, PatternFill

from setupq_env.errors import SetupqError
from setupq_env.files.cells import as_text
from setupq_env.files.order_table import FORMAT_VERSION
from setupq_env.files.tensors import checksum
from setupq_env.files.text import MAX_FILE_BYTES
from setupq_env.messages import printable
from setupq_env.model.problem import Problem
from setupq_train.fitting.estimates import CONFIDENCE, Figure
from setupq_train.fitting.history import History
from setupq_train.output.text import plain

PROBLEM_FILE = "problem.xlsx"
ORDERS_FILE = "orders.csv"
FIGURE_TITLES = {
    "arrival_rate": "Orders per hour",
    "mean_service_time": "Mean run time (h)",
    "service_scv": "Scv of the run time",
    "promised_time": "Median time to the due date (h)",
    "setup_time": "Mean changeover time (h)",
    "setup_times": "Mean changeover time (h)",
    "setup_time_scv": "Scv of the changeover time",
    "mean_time_between_failures": "Mean running time between failures (h)",
    "mean_repair_time": "Mean time of a repair (h)",
    "repair_time_scv": "Scv of the repair time",
}

_HEADINGS = {
    "name": "Name",
    "arrival_rate": "Arrival rate (per hour)",
    "mean_service_time": "Mean service time (h)",
    "service": "Service",
    "service_scv": "Service scv",
    "holding_cost": "Holding cost (per hour)",
    "setup_cost": "Set-up cost",
    "setup_time": "Set-up time (h)",
    "setup_time_scv": "Set-up time scv",
    "promised_time": "Promised time (h)",
    "mean_time_between_failures": "Mean time between failures (h)",
    "mean_repair_time": "Mean repair time (h)",
    "repair_time_scv": "Repair time scv",
    "format_version": "format_version",
}
_COMMENTS = (
    "# Fitted from a log by setupq fit. Hours are working hours. The last sheet says what each figure rests on.",
    "# A log holds no money. With these costs the aim is the least mean lead time. Put in your own to count money.",
)
_NOTES_SHEET = "Notes on the fit"
_DECIMALS = 7  # of an hour, which is under a millisecond
_CHUNK_ROWS = 50_000


def problem_workbook(fields: Mapping[str, Any], problem: Problem, figures: Sequence[Figure], notes: list[str]) -> bytes:
    """`fields` is the dict from which `problem` was made. It has means where a `Problem` has rates."""
    first, *others = fields["queue"]
    records = [{**first, **fields, "format_version": max(problem.to_dict()["format_version"], 2)}, *others]
    keys = [key for key in _HEADINGS if any(key in record for record in records)]
    book = Workbook()
    book.remove(book.active)
    queues = ([record.get(key) for key in keys] for record in records)
    _add_sheet(book, "Queues", _COMMENTS, [_HEADINGS[key] for key in keys], queues)
    if "setup_times" in fields:
        rows = ([name, *row] for name, row in zip(problem.names, fields["setup_times"], strict=True))
        _add_sheet(book, "setup_times", [], ["from \\ to (h)", *problem.names], rows)

    header = ["Figure", "Kind", "Estimate", f"{CONFIDENCE:.0%} low", f"{CONFIDENCE:.0%} high", "Cases"]
    evidence = (
        [FIGURE_TITLES[figure.key], " → ".join(filter(None, (figure.origin, figure.queue))), *figure[1:5]]
        for figure in figures
    )
    sheet = _add_sheet(book, _NOTES_SHEET, [], header, evidence)
    sheet.column_dimensions["A"].width = 42
    sheet.column_dimensions["B"].width = 36
    for note in ["", *notes]:
        sheet.append([f"# {plain(note)}" if note else None])
    book.properties.identifier = _digest(book)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _digest(book: Workbook) -> str:
    """A fingerprint of the sheets that hold the problem, by which a later fit knows whether they were edited."""
    sheets = [sheet for sheet in book if sheet.title != _NOTES_SHEET]
    values = (value for sheet in sheets for row in sheet.values for value in row if value is not None)
    return checksum(*(f"{float(value) if isinstance(value, int) else value}\n".encode() for value in values))


def check_not_edited(path: Path) -> None:
    """Users are asked to put their costs into problem.xlsx, and a second fit must not wipe those out."""
    if not path.is_file():
        return
    with suppress(Exception):  # openpyxl raises many kinds, and any of them means that a fit did not write this file
        if path.stat().st_size <= MAX_FILE_BYTES:
            book = load_workbook(io.BytesIO(path.read_bytes()), read_only=True)
            if book.properties.identifier and book.properties.identifier == _digest(book):
                return
    raise SetupqError(
        f"{printable(str(path))} is not as a fit left it, so it may hold figures of your own. It was left as it is. "
        "Choose another folder, or add --overwrite."
    )


def _add_sheet(
    book: Workbook, title: str, comments: Sequence[str], header: list[str], rows: Iterable[list[Any]]
) -> Any:
    sheet = book.create_sheet(title)
    for row in [*([comment] for comment in comments), header, *rows]:
        sheet.append([None if isinstance(value, float) and math.isnan(value) else value for value in row])
    for row in sheet.iter_rows():
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # or a name that starts with = would be a formula
    for cell in sheet[len(comments) + 1]:
        cell.font = Font(bold=True)
        cell.fill = PatternFill("solid", fgColor="DDE8F3")
        cell.alignment = Alignment(horizontal="center", wrap_text=True)
        sheet.column_dimensions[cell.column_letter].width = 24 if cell.column == 1 else 15
    return sheet


def orders_csv(history: History) -> bytes:
    """The orders by arrival. Those that arrived together stand in the order in which they were started."""
    by_arrival = np.argsort(history.arrived, kind="stable")
    run_times = history.service_times + history.repair_times
    times = np.array([history.arrived, run_times, history.started, history.finished, history.due]).round(_DECIMALS)
    names = [as_text(name) for name in history.names]
    text = io.TextIOWrapper(io.BytesIO(), encoding="utf-8-sig", newline="")  # the mark tells Excel that this is UTF-8
    writer = csv.writer(text)
    writer.writerow(["order", "kind", "arrived", "run_time", "started", "finished", "due", "week", "format_version"])
    for start in range(0, len(by_arrival), _CHUNK_ROWS):
        chunk = by_arrival[start : start + _CHUNK_ROWS]
        columns = (chunk, history.queues[chunk], times[:, chunk].T, history.weeks[chunk])
        for order, queue, figures, week in zip(*(column.tolist() for column in columns), strict=True):
            label = history.order_names[order]
            label = as_text(label if label.isprintable() else plain(label))
            numbers = ["" if math.isnan(figure) else figure for figure in figures]
            writer.writerow([label, names[queue], *numbers, week, FORMAT_VERSION])
    text.flush()
    return text.buffer.getvalue()
