"""The files of a report."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from setupq_env import Evaluation
from setupq_train.comparison.copies import merge_copies
from setupq_train.comparison.result import Rule, Standings
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import check_output_files, write_files
from setupq_train.output.progress import Progress, unwatched
from setupq_train.policies import OPTIMAL
from setupq_train.report.contenders import contenders
from setupq_train.report.rule_files import STEMS, replaceable_rules, rule_file_name
from setupq_train.report.thresholds import threshold_rows

PAGE = "report.html"
JSON = "report.json"
POLICIES = "report.csv"
QUEUES = "report-queues.csv"
THRESHOLDS = "report-thresholds.csv"
REPORT_FILES = (PAGE, JSON, POLICIES, QUEUES, THRESHOLDS)
_POLICY_COLUMNS = (
    *("status", "cost", "ci", "gap", "gap_ci", "saving", "saving_ci", "holding_cost", "holding_cost_ci"),
    *("setup_cost", "setup_cost_ci", "switch_rate", "switch_rate_ci", "idle_share", "idle_share_ci", "jobs", "reason"),
)
_QUEUE_COLUMNS = {
    "mean_length": "queue_lengths",
    "ci": "queue_lengths_ci",
    "time_in_system": "times_in_system",
    "time_in_system_ci": "times_in_system_ci",
    "run_length": "run_lengths",
    "run_length_ci": "run_lengths_ci",
}
_LEAD_TIME_COLUMNS = {
    "time_in_system_p50": "times_in_system_p50",
    "time_in_system_p50_ci": "times_in_system_p50_ci",
    "time_in_system_p95": "times_in_system_p95",
    "time_in_system_p95_ci": "times_in_system_p95_ci",
    "late_share": "late_shares",
    "late_share_ci": "late_shares_ci",
}
_THRESHOLD_COLUMNS = ("at", "to", "busy_threshold", "empty_threshold", "priority", "busy_charge", "empty_charge")


class Written(NamedTuple):
    page: Path
    rules: dict[str, Path]  # the files of the card and the tuned rule, if they were tuned


def check_report_folder(folder: Path, inputs: Sequence[str]) -> None:
    check_output_files(folder, REPORT_FILES, inputs)
    check_output_files(folder, replaceable_rules(folder / JSON, inputs))


def write_report(comparison: Standings, folder: str | os.PathLike[str], progress: Progress = unwatched) -> Written:
    from setupq_train.report.page import draw_plots, report_page  # loads matplotlib, which a comparison does not need

    folder = Path(folder)
    inputs = list(comparison.origin.files.values())
    check_report_folder(folder, inputs)
    merged = merge_copies(comparison)  # for the page; the CSV and JSON files keep every policy
    shown = contenders(merged, progress)
    plots = draw_plots(merged, shown, progress)
    record = comparison.to_dict()

    earlier_rules = replaceable_rules(folder / JSON, inputs)
    contents: dict[str, str | bytes | None] = dict.fromkeys(earlier_rules)
    rule_files = {}
    for kind in STEMS:
        rule = comparison.policies.get(comparison.builtin.get(kind, ""))
        if isinstance(rule, Rule):
            name = rule_files[kind] = rule_file_name(folder, kind, rule.to_csv(), earlier_rules)
            if name in earlier_rules or not (folder / name).exists():
                contents[name] = rule.to_csv()
    contents |= {
        JSON: to_json(record),
        POLICIES: to_csv(_policy_rows(comparison, record)),
        QUEUES: to_csv(
            _queue_rows(comparison, {each.name: each.result for each in shown.policies} | comparison.results)
        ),
        THRESHOLDS: to_csv(threshold_rows(comparison.problem), _THRESHOLD_COLUMNS),
        PAGE: report_page(merged, shown, plots, rule_files),
    }
    write_files(folder, contents)
    return Written(folder / PAGE, {kind: folder / name for kind, name in rule_files.items()})


def _policy_rows(comparison: Standings, record: Json) -> Iterator[Json]:
    rows = {name: record["policies"][name] for name in comparison.ranking}
    if (optimal := comparison.optimal) is not None:
        status = "stored" if optimal.stored else "solved"
        rows = {OPTIMAL: {"status": status, "cost": optimal.cost, "ci": optimal.error, "gap": 0.0}, **rows}
    for name, row in rows.items():
        columns = {column: row.get(column) for column in _POLICY_COLUMNS}
        yield {
            "policy": name,
            **columns,
            "gap_reference": comparison.gap_reference,
            "time_unit": comparison.problem.time_unit,
            "lower_bound": None if comparison.lower_bound is None else comparison.lower_bound.cost,
            "gap_to_bound": row.get("gap_to_bound"),
            "gap_method": row.get("gap_method"),
            "setup_share": row.get("setup_share"),
            "setup_share_ci": row.get("setup_share_ci"),
        }


def _queue_cells(result: Evaluation, k: int, columns: dict[str, str]) -> Json:
    figures = vars(result)
    return {column: figures[field][k] if figures[field] else None for column, field in columns.items()}


def _queue_rows(comparison: Standings, results: dict[str, Evaluation]) -> Iterator[Json]:
    """New columns go last, so that a spreadsheet made for an earlier release finds the others where they were."""
    for name, result in results.items():
        for k, queue in enumerate(comparison.problem.names):
            yield {
                "policy": name,
                "queue": queue,
                **_queue_cells(result, k, _QUEUE_COLUMNS),
                "time_unit": comparison.problem.time_unit,
                **_queue_cells(result, k, _LEAD_TIME_COLUMNS),
            }
