"""The heuristic as a table that an operator could follow."""

import math
from collections.abc import Iterator
from itertools import permutations
from typing import Any

from setupq_baselines import PaperHeuristic


def threshold_rows(heuristic: PaperHeuristic) -> Iterator[dict[str, Any]]:
    """A row for each changeover, with its threshold (None for never) while the present queue is busy and once empty.

    Among the queues that have reached their threshold, the heuristic takes the largest `priority - charge / jobs`.
    """
    names = heuristic.problem.names
    figures = heuristic.figures.reshape(len(names), 2, len(names), 3)
    for at, to in permutations(range(len(names)), 2):
        (empty, priority, empty_charge), (busy, _, busy_charge) = figures[at, :, to].tolist()
        leaves_busy = math.isfinite(busy)
        yield {
            "at": names[at],
            "to": names[to],
            "busy_threshold": int(busy) if leaves_busy else None,
            "empty_threshold": int(empty),
            "priority": priority,
            "busy_charge": busy_charge if leaves_busy else None,
            "empty_charge": empty_charge,
        }
