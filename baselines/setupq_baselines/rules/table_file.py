"""A threshold rule as a table that a spreadsheet can edit, with a row for each pair of queues."""

import math
from collections.abc import Sequence

import numpy as np

from setupq_baselines.rules.labels import Labels
from setupq_baselines.rules.records import Layout, Record, Records, as_cell, as_csv
from setupq_baselines.rules.table import MAX_CHOICES, Line, RuleTable, own_lines, shared_lines, table_of
from setupq_env import ProblemError
from setupq_env.files.cells import Row, squeezed
from setupq_env.messages import quoted

FORMAT_VERSION = 1
_CHOICES = [f"choice_{chr(ord('a') + k)}" for k in range(MAX_CHOICES)]
_THRESHOLDS = ("busy", "empty", *_CHOICES)
_PRINTED_HEADINGS = {"queue": "to", "bywayof": "via", "needs": "via_jobs"} | {key[-1]: key for key in _CHOICES}
TABLE_LAYOUT = Layout(
    version=FORMAT_VERSION,
    columns=("at", "to", *_THRESHOLDS, "via", "via_jobs"),
    required=("at", "to", "empty"),
    counts=(*_THRESHOLDS, "via_jobs"),
    other_headings=_PRINTED_HEADINGS,
    listing="A rule's columns are at, to, busy, empty, choice_a, choice_b and so on, via, via_jobs",
)
_KEYS = TABLE_LAYOUT.keys


def table_csv(names: Sequence[str], table: RuleTable) -> bytes:
    labels = Labels(names)
    lines = shared_lines(table) if labels.anywhere else None
    lines = lines or own_lines(table)
    if not lines:  # a single queue has no pairs, but the file must name it
        lines = [Line(None, 0, (math.inf, 1, *[math.inf] * len(table.choices)), 0)]
    via_columns = ["via", "via_jobs"] if table.via_jobs.any() else ["via"]
    rows = [["at", "to", "busy", "empty", *_CHOICES[: len(table.choices)], *via_columns, "format_version"]]
    for line in lines:
        at = labels.anywhere if line.at is None else labels.written[line.at]
        via_cells = ["", ""] if line.via == line.to else [labels.written[line.via], as_cell(line.via_jobs)]
        numbers = map(as_cell, line.numbers)
        rows.append([at, labels.written[line.to], *numbers, *via_cells[: len(via_columns)], str(FORMAT_VERSION)])
    return as_csv(rows)


def table_header_score(row: Row) -> int:
    """How many columns the row names. Single letters do not count, as queues may be called so."""
    keys = {_KEYS.get(squeezed(cell.text)) for cell in row if len(cell.text) > 1} - {None}
    return len(keys) if len(keys) > 1 else 0


def _line(records: Records, record: Record, labels: Labels, at: int | None) -> Line:
    to = labels.find(record["to"])
    via = labels.find(record["via"]) if "via" in record and labels.is_given(record["via"]) else to
    numbers = tuple(records.threshold(record.get(key), interrupts=key == "busy") for key in _THRESHOLDS)
    needs = record.get("via_jobs")
    via_jobs = records.whole_number(needs) if needs and squeezed(needs.text) else 0
    return Line(at, to, numbers, via, via_jobs)


def _lines(records: Records, names: Sequence[str]) -> list[Line]:
    labels = Labels(names)
    lines: dict[tuple[int | None, int], Line] = {}
    at = None
    for record in records:
        row = next(iter(record.values())).row
        for key in ("to",) if lines else ("at", "to"):
            if key not in record:
                raise ProblemError(f"row {row} has no queue under {key}. Name one, or delete the row.")
        if "at" in record:  # otherwise it is as in the row above
            at = None if labels.is_anywhere(record["at"]) else labels.find(record["at"])
        line = _line(records, record, labels, at)
        if at == line.to and min(line.numbers) == math.inf:
            continue
        if at is not None and at in (line.to, line.via):
            raise ProblemError(f"row {row} changes over from {quoted(names[at])} to itself. Name another queue.")
        if (at, line.to) in lines:
            raise ProblemError(f"row {row} has the same at and to as an earlier row. Keep one of the two.")
        if line.via == line.to and line.via_jobs:
            raise record["via_jobs"].refusal("but the row names no other queue under via. Name one, or clear the cell.")
        lines[at, line.to] = line
    return list(lines.values())


def read_table(records: Records, names: Sequence[str], remarks: list[str]) -> RuleTable:
    lines = _lines(records, names)
    named = {queue for line in lines for queue in (line.at, line.to, line.via)}
    if missing := [quoted(name) for k, name in enumerate(names) if k not in named]:
        raise ProblemError(f"no row names {missing[0]}. Add rows for it, or give the problem that the rule is for.")
    choices = [k for k in range(2, len(_THRESHOLDS)) if any(line.numbers[k] < math.inf for line in lines)]
    kept = [line._replace(numbers=tuple(line.numbers[k] for k in (0, 1, *choices))) for line in lines]
    table = table_of(kept, len(names), len(choices))
    stuck = np.flatnonzero(np.isinf(table.empty).all(axis=1) & (len(names) > 1))
    if len(stuck):
        remarks.append(
            f"at {quoted(names[stuck[0]])} no row has a number under empty, so the machine can stay for good."
        )
    return table
