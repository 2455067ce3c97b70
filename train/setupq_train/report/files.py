"""The files of a report."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from setupq_env import Evaluation
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_train.comparison.reference import Progress, error_of
from setupq_train.comparison.result import OPTIMAL, Comparison
from setupq_train.comparison.run import unwatched
from setupq_train.output.tables import write_csv
from setupq_train.output.terminal import to_json
from setupq_train.report.thresholds import threshold_rows

PAGE, JSON, POLICIES, QUEUES, THRESHOLDS = REPORT_FILES = (
    "report.html",
    "report.json",
    "report.csv",
    "report-queues.csv",
    "report-thresholds.csv",
)
_POLICY_COLUMNS = (
    *("status", "cost", "ci", "gap", "gap_ci", "saving", "saving_ci", "holding_cost", "holding_cost_ci"),
    *("setup_cost", "setup_cost_ci", "switch_rate", "switch_rate_ci", "idle_share", "idle_share_ci", "jobs", "reason"),
)
_THRESHOLD_COLUMNS = ("at", "to", "busy_threshold", "empty_threshold", "priority", "busy_charge", "empty_charge")


def write_report(comparison: Comparison, folder: str | os.PathLike[str], progress: Progress = unwatched) -> Path:
    from setupq_train.report.contenders import cast  # these load matplotlib, which a comparison alone does not need
    from setupq_train.report.page import report_page

    folder = writable_folder(folder)
    policies, note = cast(comparison, progress)
    page = report_page(comparison, policies, note, progress)
    figures = comparison.to_dict()
    write_atomically(folder / JSON, to_json(figures))
    write_csv(folder / POLICIES, _policy_rows(comparison, figures))
    write_csv(folder / QUEUES, _queue_rows(comparison, {each.name: each.result for each in policies}))
    write_csv(folder / THRESHOLDS, threshold_rows(comparison.policies["heuristic"]), _THRESHOLD_COLUMNS)
    write_atomically(folder / PAGE, page)
    return folder / PAGE


def _policy_rows(comparison: Comparison, figures: dict[str, Any]) -> Iterator[dict[str, Any]]:
    rows = {name: figures["policies"][name] for name in comparison.ranking}
    if (optimal := comparison.optimal) is not None:
        status = "stored" if optimal.stored else "solved"
        rows = {OPTIMAL: {"status": status, "cost": optimal.cost, "ci": error_of(optimal), "gap": 0.0}, **rows}
    for name, row in rows.items():
        columns = {column: row.get(column) for column in _POLICY_COLUMNS}
        yield {"policy": name, **columns, "gap_reference": comparison.gap_reference}


def _queue_rows(comparison: Comparison, results: dict[str, Evaluation]) -> Iterator[dict[str, Any]]:
    for name, result in results.items():
        lengths, intervals = result.queue_lengths, result.queue_lengths_ci
        for k, queue in enumerate(comparison.problem.names):
            length, ci = (lengths[k], intervals[k]) if lengths and intervals else (None, None)
            yield {"policy": name, "queue": queue, "mean_length": length, "ci": ci}
