"""A commented problem file to start from, in any of the four formats."""

import csv
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from setupq_env.errors import SetupqError
from setupq_env.files.storage import write_atomically
from setupq_env.messages import printable

_VERSION = 2  # the oldest format with all the keys that a starter fills in
_INTRODUCTION = (
    "A problem for setupq: one machine and a queue for each kind of job. The figures are invented: replace them.",
    "Use one unit of time and one currency throughout. Here they are hours and dollars.",
)
_MEANINGS = {
    "name": "what you call this kind of job",
    "arrival_rate": "jobs that arrive in an hour on average",
    "mean_service_time": "hours that the machine takes for one job on average",
    "holding_cost": "what it costs to keep one job waiting or in service for an hour",
    "setup_cost": "what it costs to change the machine over to this queue",
    "setup_time": "hours that this changeover takes on average (optional)",
    "setup_time_scv": "how that time varies (optional): (standard deviation / mean) squared; 0 is a fixed time",
    "service": "how job times vary (optional): exponential / deterministic / gamma / lognormal / uniform / empirical",
    "service_scv": "only for gamma / lognormal / uniform: (standard deviation / mean) squared",
    "service_samples": "only for empirical: the name of a file of measured times (in place of mean_service_time)",
}
_QUEUES: tuple[dict[str, Any], ...] = tuple(
    dict(zip(_MEANINGS, values, strict=False))
    for values in (
        ("brackets", 1.2, 0.25, 6, 40, 0, 0, "exponential"),
        ("panels", 0.6, 0.5, 2, 60, 0, 0, "exponential"),
    )
)
_TABLE_HINTS = (
    "To mix units: give each heading its own - as in arrival_rate (per day of 16 h) or mean_service_time (min) or"
    " holding_cost ($/h). Results are then per hour.",
    "If the cost depends on what ran before: leave setup_cost empty and add a column 'from NAME' for each queue."
    " It holds the cost of changing from NAME to the row's queue. For times add 'time from NAME' columns.",
    "Or keep a square table with the names along the top and a row for each 'from'. Put the name of its file or sheet"
    " in a column setup_costs or setup_times.",
)
_LATER_HINTS = (
    "Write never in a from-to table for a changeover that is not allowed.",
    "Each queue may also have a promised_time from arrival to finish and the name of its family.",
    "If the machine breaks down: give it a mean_time_between_failures (in running time) and a mean_repair_time.",
)
_MATRIX_HINTS = {  # with an example of each
    'time_unit = "hour"': "Name the unit of time in time_unit to have it shown in the results.",
    "setup_costs = [[0, 60], [40, 0]]": (
        "If the cost depends on what ran before: remove each setup_cost and give setup_costs, from row to column."
    ),
    "setup_times = [[0, 0.5], [0.25, 0]]": (
        "Likewise setup_times for setup_time. Either may name a CSV or xlsx file of the table, with the queues' names."
    ),
}


def write_starter(path: str | os.PathLike[str]) -> Path:
    """Write a valid problem, with each key explained, in the format that the suffix names. Nothing is overwritten."""
    path = Path(path)
    shown = printable(str(path))
    render = _RENDERERS.get(path.suffix.lower())
    if render is None or "\0" in str(path):
        raise SetupqError(f"Cannot write {shown}. Give a file name that ends in .xlsx, .csv, .toml or .json.")
    content = render()
    try:
        path.touch(exist_ok=False)  # claims the name, even against another process
    except FileExistsError:
        raise SetupqError(f"{shown} exists already and was left as it is. Choose another name.") from None
    except OSError as error:
        raise SetupqError(f"Cannot write {shown}: {error.strerror}. Choose another place.") from None
    try:
        write_atomically(path, content)
    except BaseException:
        path.unlink(missing_ok=True)
        raise
    return path


def _toml() -> str:
    lines = [f"# {line}" for line in _INTRODUCTION]
    lines += ["", f"format_version = {_VERSION}"]
    for example, hint in _MATRIX_HINTS.items():
        lines += ["", f"# {hint}", f"# {example}"]
    lines += ["", *(f"# {hint}" for hint in _LATER_HINTS)]
    first, *others = _QUEUES
    examples = {"service_scv": 0.25, "service_samples": "times.csv"}
    lines += ["", "[[queue]]"]
    for key, meaning in _MEANINGS.items():
        setting = f"{key} = {json.dumps(first[key])}" if key in first else f"# {key} = {json.dumps(examples[key])}"
        lines.append(f"{setting:<32} # {meaning}")
    for queue in others:
        lines += ["", "[[queue]]", *(f"{key} = {json.dumps(value)}" for key, value in queue.items())]
    return "\n".join(lines) + "\n"


def _explanations() -> list[str]:
    return [*_INTRODUCTION, *(f"{key}: {meaning}" for key, meaning in _MEANINGS.items())]


def _json() -> str:
    notes = [*_explanations(), *_MATRIX_HINTS.values(), *_LATER_HINTS]
    problem = {"format_version": _VERSION, "notes": notes, "queue": _QUEUES}
    return json.dumps(problem, indent=2) + "\n"


def _table() -> tuple[list[list[Any]], list[list[Any]]]:
    """The rows of comments, and the header with the queues."""
    comments = [[f"# {line}"] for line in (*_explanations(), *_TABLE_HINTS, *_LATER_HINTS)]
    columns = [*_MEANINGS, "notes", "format_version"]
    queues = [[{**queue, "format_version": _VERSION}.get(key) for key in columns] for queue in _QUEUES]
    return [*comments, []], [columns, *queues]


def _csv() -> str:
    comments, table = _table()
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(comments + table)
    return text.getvalue()


def _xlsx() -> bytes:
    from openpyxl import Workbook  # slow to import
    from openpyxl.styles import Alignment, Font, PatternFill

    comments, table = _table()
    workbook = Workbook()
    sheet = workbook.active
    sheet.title = "Queues"
    for row in comments + table:
        sheet.append(row)
    for (cell,) in sheet.iter_rows(max_row=len(comments), max_col=1):
        cell.font = Font(name="Calibri", size=11, color="555555")
    for cell in sheet[len(comments) + 1]:
        cell.font = Font(name="Calibri", size=11, bold=True)
        cell.fill = PatternFill("solid", fgColor="DDE8F3")
        cell.alignment = Alignment(horizontal="center")
        sheet.column_dimensions[cell.column_letter].width = max(14, len(cell.value) + 3)
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()


_RENDERERS: dict[str, Callable[[], str | bytes]] = {".toml": _toml, ".json": _json, ".csv": _csv, ".xlsx": _xlsx}
