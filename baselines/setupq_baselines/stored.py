"""The optima of the paper's examples, computed by `solve` and shipped as data, so that gaps need no wait.

`python -m benchmarks.optima --store` computes them again.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import Any

from setupq_baselines.solution import Optimum
from setupq_env.examples import example
from setupq_env.loading import ProblemSource, load_problem
from setupq_env.problem import Problem


def _figures(problem: Problem) -> Any:
    """All that the optimum depends on: everything but the names."""
    queues = tuple(queue.model_copy(update={"name": ""}) for queue in problem.queues)
    return queues, problem.preemptive, problem.setup_costs


@cache
def _rows() -> dict[Any, dict[str, str]]:
    text = files("setupq_baselines").joinpath("data", "optima.csv").read_text(encoding="utf-8")
    return {
        _figures(load_problem(example(f"paper-{row['example']}") | {"preemptive": row["preemptive"] == "true"})): row
        for row in csv.DictReader(text.splitlines())
    }


def stored_optimum(problem: ProblemSource) -> Optimum | None:
    """The stored optimum, if the problem is one of the 92 examples, or one of 1-40 in the other discipline."""
    problem = load_problem(problem)
    row = _rows().get(_figures(problem))
    if row is None:
        return None
    costs: dict[str, Any] = {key: float(row[key]) for key in ("cost", "lower", "upper", "truncation_error")}
    return Optimum(**costs, converged=True, states=int(row["states"]), problem=problem, stored=True)
