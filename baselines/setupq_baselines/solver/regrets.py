"""What each action costs beyond the best one, in every solved state. The pretrained agent is taught from these."""

from typing import NamedTuple

from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.region import Region
from setupq_baselines.solver.search import Progress, Search
from setupq_env import Problem
from setupq_env.arrays import Floats


class Regrets(NamedTuple):
    """`values[state, position, action]` is Q − min Q, and follows the region's own list of states.

    As in the env, serving an empty queue is idling, and switching to the present queue is serving.
    """

    region: Region
    values: Floats
    cost: float
    error: float  # as a share of the cost


def solve_regrets(problem: Problem, budget: Budget, progress: Progress | None = None) -> Regrets:
    """Solve on one thread, and read the action values from the last stage."""
    search = Search(problem, budget, progress)
    outcome, stage = search.run(1), search.stage
    assert stage is not None
    values = stage.advantages()
    return Regrets(stage.region, values - values.min(axis=2, keepdims=True), stage.gain, outcome.error)
