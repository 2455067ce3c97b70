"""A threshold rule as a table that a spreadsheet can edit, with a row for each line of its card."""

import csv
import io
import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from setupq_baselines.rules.labels import Labels
from setupq_baselines.rules.table import MAX_CHOICES, Line, RuleTable, own_lines, shared_lines, table_of
from setupq_env import ProblemError, SetupqError
from setupq_env.files.cells import Cell, Row, is_comment, squeezed, top_rows
from setupq_env.files.numbers import is_number, read_numbers
from setupq_env.files.tables import table_rows
from setupq_env.files.text import MAX_FILE_BYTES
from setupq_env.messages import printable, quoted, suggestion

FORMAT_VERSION = 1
_CHOICES = [f"choice_{chr(ord('a') + k)}" for k in range(MAX_CHOICES)]
_COLUMNS = ("at", "to", "busy", "empty", *_CHOICES, "via", "via_jobs", "notes", "format_version")
_ON_THE_CARD = {"queue": "to", "bywayof": "via", "needs": "via_jobs"} | {key[-1]: key for key in _CHOICES}
_KEYS = {squeezed(key): key for key in _COLUMNS} | _ON_THE_CARD
_NEVER = ("never", "inf", "∞", "")  # as `squeezed` leaves them, which takes away a dash
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,](?!000)[0-9]{3}")  # no whole number, if the mark were a decimal one
_MOST_JOBS = 10**15

_log = logging.getLogger("setupq_env.loading")

Record = dict[str, Cell]  # a row's cells, by heading


def rule_csv(names: Sequence[str], table: RuleTable) -> bytes:
    labels = Labels(names)
    lines = (labels.anywhere and shared_lines(table)) or own_lines(table)
    text = io.StringIO()
    writer = csv.writer(text)
    stops = ["via", "via_jobs"][: 1 + bool(table.via_jobs.any())]
    writer.writerow(["at", "to", "busy", "empty", *_CHOICES[: len(table.choices)], *stops, "format_version"])
    for line in lines or [Line(None, 0, (math.inf, 1, *[math.inf] * len(table.choices)), 0)]:
        at = labels.anywhere if line.at is None else labels.written[line.at]
        numbers = [int(number) if math.isfinite(number) else "never" for number in line.numbers]
        stop = ["", ""] if line.via == line.to else [labels.written[line.via], f"{line.via_jobs:.0f}"]
        writer.writerow([at, labels.written[line.to], *numbers, *stop[: len(stops)], FORMAT_VERSION])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel that this is UTF-8


def read_rule(path: str | os.PathLike[str], names: Sequence[str]) -> RuleTable:
    if not isinstance(path, str | os.PathLike):
        raise SetupqError(f"The rule's path is {quoted(path)}. Give the path of a CSV or xlsx file.")
    place, remarks = printable(os.fsdecode(path)), list[str]()
    try:
        room = MAX_FILE_BYTES + len(names) ** 2 * (100 + 3 * max(len(name.encode()) for name in names))
        rows = table_rows(Path(path), _header_score, "a header row with at, to and empty", remarks, room)
        table = _table(_records(rows, remarks), names, remarks)
    except ProblemError as error:
        raise SetupqError(f"{place}: {error}") from None
    for remark in remarks:
        _log.warning("%s: %s", place, remark)
    return table


def _header_score(row: Row) -> int:
    """How many columns the row names. Single letters do not count, as queues may be called so."""
    keys = {_KEYS.get(squeezed(cell.text)) for cell in row if len(cell.text) > 1} - {None}
    return len(keys) if len(keys) > 1 else 0


def _records(rows: Iterator[Row], remarks: list[str]) -> Iterator[Record]:
    top = top_rows(rows)
    scores = [_header_score(row) for row in top]
    if not any(scores):
        raise ProblemError("there is no header row. Put the headings at, to, busy and empty side by side in one row.")
    index = scores.index(max(scores))
    for row in top[:index]:
        if len(row) > 2 and any(is_number(cell.value) for cell in row[2:]):
            raise ProblemError(f"row {row[0].row} holds numbers but stands above the header. Move it below.")
    keys = _headings(top[index], top[index + 1 :], remarks)
    for row in chain(top[index + 1 :], rows):
        record = {}
        for cell in () if is_comment(row) else row:
            if cell.column not in keys:
                raise cell.refusal("in a column with no heading. Delete it, and write numbers without commas.")
            if keys[cell.column] != "notes":
                cell.check_as_text()
                record[keys[cell.column]] = cell
        if record.keys() - {"format_version"}:
            yield record


def _headings(header: Row, below: list[Row], remarks: list[str]) -> dict[int, str]:
    """The key of each column. The version is checked first, since a newer format may have other columns."""
    columns = [cell.column for cell in header if _KEYS.get(squeezed(cell.text)) == "format_version"]
    for cell in (cell for row in below for cell in row if cell.column in columns):
        version = _whole_number(cell)
        if version > FORMAT_VERSION:
            raise cell.refusal(f"a format_version newer than this setupq can read ({FORMAT_VERSION}). Upgrade setupq.")
    keys: dict[int, str] = {}
    for cell in header:
        key = _KEYS.get(squeezed(cell.text))
        if key is None and _is_text_column(cell, below):
            remarks.append(f"the column {quoted(cell.text)} holds only text, and was passed over.")
            key = "notes"
        if key is None:
            raise cell.refusal(
                f"an unknown column.{suggestion(cell.text, _COLUMNS)} A rule's columns are at, to, busy, empty, "
                "choice_a, choice_b and so on, via, via_jobs, notes and format_version."
            )
        if key != "notes" and key in keys.values():
            raise cell.refusal("a duplicate of another heading. Keep one of the columns.")
        keys[cell.column] = key
    for key in ("at", "to", "empty"):
        if key not in keys.values():
            raise ProblemError(f"the column {key} is missing from row {header[0].row}. Add it.")
    return keys


def _is_text_column(heading: Cell, below: list[Row]) -> bool:
    """Not a column of ours that is misspelt, nor one with numbers, which may be meant as thresholds."""
    values = (cell.value for row in below for cell in row if cell.column == heading.column)
    return not suggestion(heading.text, _COLUMNS) and not any(map(is_number, values))


def _whole_number(cell: Cell) -> float:
    if not is_number(cell.value):
        raise cell.refusal("which is not a number. Give a whole number such as 12, or never.")
    cell.check()
    if _THOUSANDS.fullmatch(cell.text) and isinstance(cell.value, str):
        return float(re.sub("[.,]", "", cell.text))
    (number,) = read_numbers([cell], [], assume_point=False)
    if not 0 <= number <= _MOST_JOBS or number % 1:
        raise cell.refusal("but jobs are counted in whole numbers, from 0 up. Give one, or never.")
    return number


def _threshold(record: Record, key: str) -> float:
    cell = record.get(key)
    if cell is None or squeezed(cell.text) in _NEVER:
        return math.inf
    number = _whole_number(cell)
    if key == "busy" and number == 0:
        raise cell.refusal("so the machine would always leave without doing a job. Give 1 or more, or never.")
    return number


def _table(records: Iterator[Record], names: Sequence[str], remarks: list[str]) -> RuleTable:
    labels, lines, at = Labels(names), dict[tuple[int | None, int], Line](), None
    for record in records:
        row = next(iter(record.values())).row
        for key in ("to",) if lines else ("at", "to"):
            if key not in record:
                raise ProblemError(f"row {row} has no queue under {key}. Name one, or delete the row.")
        if "at" in record:  # or else it is as in the row above
            at = None if labels.is_anywhere(record["at"]) else labels.find(record["at"])
        to = labels.find(record["to"])
        via = labels.find(record["via"]) if "via" in record and labels.is_given(record["via"]) else to
        numbers = tuple(_threshold(record, key) for key in ("busy", "empty", *_CHOICES))
        if at == to and min(numbers) == math.inf:
            continue
        if at is not None and at in (to, via):
            raise ProblemError(f"row {row} changes over from {quoted(names[at])} to itself. Name another queue.")
        if (at, to) in lines:
            raise ProblemError(f"row {row} has the same at and to as an earlier row. Keep one of the two.")
        via_jobs = _whole_number(cell) if (cell := record.get("via_jobs")) and squeezed(cell.text) else 0
        if via == to and via_jobs:
            raise record["via_jobs"].refusal("but the row names no other queue under via. Name one, or clear the cell.")
        lines[at, to] = Line(at, to, numbers, via, via_jobs)

    named = {queue for line in lines.values() for queue in (line.at, line.to, line.via)}
    if missing := [quoted(name) for k, name in enumerate(names) if k not in named]:
        raise ProblemError(f"no row names {missing[0]}. Add rows for it, or give the problem that the rule is for.")
    used = [k for k in range(2 + MAX_CHOICES) if k < 2 or any(line.numbers[k] < math.inf for line in lines.values())]
    kept = [line._replace(numbers=tuple(line.numbers[k] for k in used)) for line in lines.values()]
    table = table_of(kept, len(names), len(used) - 2)
    stuck = np.flatnonzero(np.isinf(table.empty).all(axis=1) & (len(names) > 1))
    if len(stuck):
        remarks.append(
            f"at {quoted(names[stuck[0]])} no row has a number under empty, so the machine can stay for good."
        )
    return table
