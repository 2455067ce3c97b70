"""What each action loses against the best one, from a solve."""

import numpy as np

from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.search import Search
from setupq_baselines.solver.solution import solution_of
from setupq_env import SERVE, SWITCH, Problem
from setupq_env.arrays import Ints, Singles


class Regrets:
    """Solves the problem, as `solution`, and keeps Q − V for every state in the last region.

    A regret is in units of cost. A policy's regrets, summed over its decisions and divided by the time, are by how
    much it costs more than the optimum. They are distorted near the edge of the region.
    """

    def __init__(self, problem: Problem, budget: Budget, threads: int | None = None) -> None:
        search = Search(problem, budget)
        self.solution = solution_of(problem, search.run(threads))
        assert search.stage is not None
        self._region, values = search.stage.region, search.stage.action_values()
        for i in range(problem.n_queues):
            values[SWITCH + i, :, i] = values[SERVE, :, i]
        self._table = (values - values.min(axis=0)).astype(np.float32)

    def __call__(self, lengths: Ints, positions: Ints) -> Singles:
        """The regrets as `[row, action]`, for `lengths[row, queue]`. A row outside the region is all NaN.

        As in the env, serving an empty queue is idling, and switching to the present queue is serving.
        """
        inside = self._region.holds(lengths)
        regrets = self._table[:, self._region.places(lengths * inside[:, None]), positions].T
        return np.where(inside[:, None], regrets, np.float32(np.nan))
