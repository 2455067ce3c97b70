"""From a name, a file or a dict to a `Problem`."""

import os
from collections.abc import Mapping
from typing import Any

from setupq_env.examples import example
from setupq_env.problem import Problem, Queue

ProblemSource = str | os.PathLike[str] | Mapping[str, Any] | Problem


def load_problem(source: ProblemSource) -> Problem:
    if isinstance(source, Problem):
        return source
    data = source if isinstance(source, Mapping) else example(str(source))
    queues = []
    for k, entry in enumerate(data["queue"]):
        entry = {"name": f"queue {k + 1}", **entry}
        if entry.get("service") == "deterministic":
            entry["service_scv"] = 0
        queues.append(Queue(**entry))
    return Problem(queues=tuple(queues), preemptive=data.get("preemptive", False), setup_costs=data.get("setup_costs"))
