"""Solving for the regrets of actions, on a region that reaches as far as the caller needs."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.expansion import Expansion, Progress
from setupq_baselines.solver.region import Lengths, Outline, Region
from setupq_baselines.solver.solution import Solution, solution_from
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats, Ints

_STRETCH = 1.25
_DEPTH = 3  # in the units of `Outline.congestion`


def _with_margin(problem: Problem, lengths: Lengths) -> Ints:
    """States that the region must hold if its edge is not to distort the values of these.

    A queue can rise by chance, and it rises steadily while the work in the other queues is done.
    """
    work = lengths / problem.service_rates
    others_work = work.sum(axis=1, keepdims=True) - work
    others_load = problem.load - problem.loads
    rise = problem.arrival_rates * others_work / (1 - others_load)
    reach = _STRETCH * lengths + 0.5 * rise + _DEPTH * Outline.of(problem).congestion
    return np.ceil(np.where(problem.arrival_rates > 0, reach, lengths)).astype(np.int64)


def well_inside(solution: Solution, lengths: Lengths) -> Bools:
    """Whether each of `lengths[state, queue]` is far enough from the edge for its values and regrets to be accurate."""
    return solution.policy.region.places(_with_margin(solution.problem, lengths)) >= 0


def solve_covering(
    problem: Problem, lengths: Lengths, budget: Budget, progress: Progress | None = None, threads: int | None = None
) -> Solution:
    """Solve, and then enlarge the region until all of `lengths[state, queue]` are well inside it.

    If the budget does not allow that, the ordinary solution comes back. `well_inside` tells which it is.
    """
    covering = _with_margin(problem, np.asarray(lengths))
    return solution_from(problem, Expansion(problem, budget, progress, covering=covering).run(threads))


class Regrets(NamedTuple):
    """`values[state, position, action]` is Q − min Q, and follows the region's own list of states."""

    region: Region
    values: Floats
    cost: float
    error: float  # as a share of the cost


def solve_regrets(problem: Problem, budget: Budget, progress: Progress | None = None) -> Regrets:
    """Solve on one thread, and give the regrets in every solved state. The pretrained agent is taught from these."""
    outcome = Expansion(problem, budget, progress, check=False).run(1)
    assert outcome.table is not None
    return Regrets(outcome.region, outcome.table.regrets.astype(np.float64), outcome.bounds.estimate, outcome.error)
