"""The heuristic as a table that an operator could follow."""

import math
from collections.abc import Iterator
from itertools import permutations

from setupq_baselines import PaperHeuristic
from setupq_baselines.rules.heuristic import heuristic_table
from setupq_env import Problem
from setupq_train.output.files import Json


def threshold_rows(problem: Problem) -> Iterator[Json]:
    """A row for each changeover, with its threshold (None for never) while the present queue is busy and once empty.

    Among the queues that have reached their threshold, the heuristic takes the largest `priority - charge / jobs`.
    """
    names = problem.names
    table = heuristic_table(problem)
    for at, to in permutations(range(len(names)), 2):
        empty, busy = table.thresholds[:, at, to]
        empty_charge, busy_charge = table.charges[:, at, to]
        leaves_busy = math.isfinite(busy)
        yield {
            "at": names[at],
            "to": names[to],
            "busy_threshold": int(busy) if leaves_busy else None,
            "empty_threshold": int(empty) if math.isfinite(empty) else None,
            "priority": table.priorities[to],
            "busy_charge": busy_charge if leaves_busy else None,
            "empty_charge": empty_charge,
        }


def threshold_tables(heuristic: PaperHeuristic) -> dict[str, list[list[str]]]:
    """The cells of two tables, by their titles. Each has a row for the present queue and a column for the next."""
    tables = {
        "While the present queue has jobs (a dot means never)": heuristic.switch_thresholds,
        "Once the present queue is empty": heuristic.idle_thresholds,
    }
    return {title: [[_cell(jobs) for jobs in row] for row in table] for title, table in tables.items()}


def _cell(threshold: float) -> str:
    return f"{threshold:,.0f}" if math.isfinite(threshold) else "·"
