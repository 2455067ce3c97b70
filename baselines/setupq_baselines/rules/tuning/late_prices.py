"""Keeping promised times by Lagrangian relaxation: each late job has a price, which rises while too many are late."""

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Floats

MOST_LATE = 0.05  # the share of each kind's jobs that may be late
_AIM = 0.86 * MOST_LATE  # the rest is a margin for the error in measuring a share
# At the first prices, the late jobs that are allowed cost about this share of the problem's own cost.
_FIRST_SHARE = 0.03
_LOWEST = 0.01  # these two are multiples of the first price
_HIGHEST = 100
_STEP = 0.25  # the most that the logarithm of a price moves in one generation


def promised_times(problem: Problem) -> Floats:
    """Infinite for a kind with no promise, or with no arrivals."""
    times = np.array([queue.promised_time or np.inf for queue in problem.queues])
    return np.where(problem.arrival_rates > 0, times, np.inf)


class LatePrices:
    """`prices` has the money that a late job of each kind counts as. `cost` is about the problem's average cost."""

    def __init__(self, problem: Problem, cost: float) -> None:
        self.promised_times = promised_times(problem)
        promised = np.isfinite(self.promised_times)
        self._arrival_rates = np.where(promised, problem.arrival_rates, np.inf)
        self._first = _FIRST_SHARE / np.sqrt(promised.sum()) * cost / (MOST_LATE * self._arrival_rates)
        self.prices = self._first.copy()
        self._aims = np.full(problem.n_queues, _AIM)

    def correct_aims(self, late_shares: Floats) -> None:
        """Aim lower for the kinds that proved to be late too often, and higher for the others."""
        ratios = _AIM / np.nan_to_num(late_shares, nan=_AIM).clip(_AIM / 1.5, 1.5 * _AIM)
        self._aims *= ratios

    def learn(self, late_rates: Floats) -> None:
        """One step of dual ascent, from each kind's late jobs per unit of time in the last generation."""
        excess = late_rates / self._arrival_rates / self._aims - 1
        prices = self.prices * np.exp(_STEP * excess.clip(-1, 1))
        self.prices = prices.clip(_LOWEST * self._first, _HIGHEST * self._first)
