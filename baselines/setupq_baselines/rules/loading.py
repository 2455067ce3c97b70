"""Opening a rule's file. Its headings tell whether it holds a card or a full table of thresholds."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

from setupq_baselines.rules.card_file import CARD_LAYOUT, card_header_score, read_card
from setupq_baselines.rules.card_rule import CardRule
from setupq_baselines.rules.records import Records
from setupq_baselines.rules.table_file import TABLE_LAYOUT, read_table, table_header_score
from setupq_baselines.rules.threshold import ThresholdRule
from setupq_env import Problem, ProblemError, SetupqError, load_problem
from setupq_env.files.cells import Row, top_rows
from setupq_env.files.loading import ProblemSource
from setupq_env.files.tables import table_rows
from setupq_env.files.text import MAX_FILE_BYTES
from setupq_env.messages import printable, quoted

_HEADER = "a header row with kind and least_batch, or with at, to and empty"

_log = logging.getLogger("setupq_env.loading")


def _header_score(row: Row) -> int:
    return max(card_header_score(row), table_header_score(row))


def _rule(rows: Iterator[Row], problem: Problem, remarks: list[str]) -> CardRule | ThresholdRule:
    top = top_rows(rows)
    scores = [_header_score(row) for row in top]
    if not any(scores):
        raise ProblemError(
            "there is no header row. For a wheel or a card, put the headings kind and least_batch side by side in one "
            "row. For a full table, put at, to, busy and empty."
        )
    header = scores.index(max(scores))
    if card_header_score(top[header]):
        records = Records(CARD_LAYOUT, top, header, rows, remarks)
        return CardRule(problem, **read_card(records, problem, remarks))
    records = Records(TABLE_LAYOUT, top, header, rows, remarks)
    return ThresholdRule(problem, *read_table(records, problem.names, remarks))


def load_rule(path: str | os.PathLike[str], problem: ProblemSource) -> CardRule | ThresholdRule:
    """Open what a rule's `save` wrote, or such a table typed in a spreadsheet, as CSV or xlsx.

    The file names the problem's queues, in any order. docs/policies.md describes the columns.
    """
    problem = load_problem(problem)
    if not isinstance(path, str | os.PathLike):
        raise SetupqError(f"The rule's path is {quoted(path)}. Give the path of a CSV or xlsx file.")
    place = printable(os.fsdecode(path))
    longest_name = max(len(name.encode()) for name in problem.names)
    max_bytes = MAX_FILE_BYTES + problem.n_queues**2 * (100 + 3 * longest_name)  # a row for each pair of queues
    remarks: list[str] = []
    try:
        rule = _rule(table_rows(Path(path), _header_score, _HEADER, remarks, max_bytes), problem, remarks)
    except SetupqError as error:
        raise SetupqError(f"{place}: {error}") from None
    for remark in remarks:
        _log.warning("%s: %s", place, remark)
    return rule
