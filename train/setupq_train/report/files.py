"""The files of a report."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from setupq_baselines import ThresholdRule
from setupq_env import Evaluation
from setupq_train.comparison.result import Standings
from setupq_train.output.files import Json, to_csv, to_json
from setupq_train.output.folders import check_output_files, write_files
from setupq_train.output.progress import Progress, unwatched
from setupq_train.policies import OPTIMAL
from setupq_train.report.contenders import contenders
from setupq_train.report.rule_files import RULE_FILE, replaceable_rules, rule_file_name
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
_THRESHOLD_COLUMNS = ("at", "to", "busy_threshold", "empty_threshold", "priority", "busy_charge", "empty_charge")

_log = logging.getLogger("setupq")


class Written(NamedTuple):
    page: Path
    rule: Path | None


def check_report_folder(folder: Path, inputs: Sequence[str]) -> None:
    check_output_files(folder, REPORT_FILES, inputs)
    check_output_files(folder, replaceable_rules(folder / JSON, inputs))


def write_report(comparison: Standings, folder: str | os.PathLike[str], progress: Progress = unwatched) -> Written:
    from setupq_train.report.page import draw_plots, report_page  # loads matplotlib, which a comparison does not need

    folder = Path(folder)
    inputs = list(comparison.origin.files.values())
    check_report_folder(folder, inputs)
    policies, note = contenders(comparison, progress)
    plots = draw_plots(comparison, policies, progress)
    record = comparison.to_dict()

    earlier_rules = replaceable_rules(folder / JSON, inputs)
    rule_file = None
    contents: dict[str, str | bytes | None] = dict.fromkeys(earlier_rules)
    if isinstance(rule := comparison.policies.get(comparison.tuned or ""), ThresholdRule):
        rule_file = rule_file_name(folder, rule.to_csv(), earlier_rules)
        if rule_file in earlier_rules or not (folder / rule_file).exists():
            contents[rule_file] = rule.to_csv()
        if rule_file != RULE_FILE:
            _log.warning("%s is yours, and is kept as it is. The tuned rule is in %s.", folder / RULE_FILE, rule_file)
    contents |= {
        JSON: to_json(record),
        POLICIES: to_csv(_policy_rows(comparison, record)),
        QUEUES: to_csv(_queue_rows(comparison, {each.name: each.result for each in policies})),
        THRESHOLDS: to_csv(threshold_rows(comparison.problem), _THRESHOLD_COLUMNS),
        PAGE: report_page(comparison, policies, note, plots, rule_file),
    }
    write_files(folder, contents)
    return Written(folder / PAGE, folder / rule_file if rule_file else None)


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
        }


def _queue_rows(comparison: Standings, results: dict[str, Evaluation]) -> Iterator[Json]:
    for name, result in results.items():
        for k, queue in enumerate(comparison.problem.names):
            cells = {column: (getattr(result, field) or {k: None})[k] for column, field in _QUEUE_COLUMNS.items()}
            yield {"policy": name, "queue": queue, **cells, "time_unit": comparison.problem.time_unit}
