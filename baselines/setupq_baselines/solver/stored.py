"""The optima of the paper's examples, computed by `solve` and shipped as data, so that gaps need no wait.

`python -m benchmarks.optima --store` computes them again.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import Any

from setupq_baselines.solver.solution import Optimum
from setupq_env import Problem, load_problem
from setupq_env.files.loading import ProblemSource
from setupq_env.model.examples import example
from setupq_env.model.problem import without_names


@cache
def _rows() -> dict[Problem, dict[str, str]]:
    text = files("setupq_baselines").joinpath("data", "optima.csv").read_text(encoding="utf-8")
    rows = {}
    for row in csv.DictReader(text.splitlines()):
        problem = load_problem(example(f"paper-{row['example']}") | {"preemptive": row["preemptive"] == "true"})
        rows[without_names(problem)] = row
    return rows


def stored_optimum(problem: ProblemSource) -> Optimum | None:
    """The stored optimum, if the problem is one of the 92 examples, or one of 1-40 in the other discipline."""
    problem = load_problem(problem)
    row = _rows().get(without_names(problem))
    if row is None:
        return None
    costs: dict[str, Any] = {key: float(row[key]) for key in ("cost", "lower", "upper", "truncation_error")}
    return Optimum(**costs, converged=True, states=int(row["states"]), problem=problem, stored=True)
