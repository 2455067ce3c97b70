"""The price of set-up time, which turns a changeover's time into money so that batch sizes can be worked out.

A unit of set-up time costs at least the waiting that it causes. If batches at that price would spend more time on
set-ups than the machine can spare, the price rises until they fit, as a Lagrange multiplier does in lot scheduling.
"""

from collections.abc import Callable

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem


def mean_work(problem: Problem) -> float:
    """The mean work in a system with no set-ups that never idles beside a job (Pollaczek and Khinchine)."""
    return float(problem.arrival_rates @ problem.service_second_moments / (2 * (1 - problem.load)))


def waiting_price(problem: Problem, setup_wait: float) -> float:
    """The holding cost of the jobs that are present, if each waits `setup_wait` for set-ups besides the usual work."""
    return float(problem.holding_costs @ problem.arrival_rates * (mean_work(problem) + setup_wait))


def time_price(
    setup_share: Callable[[float], float], limit: float, least: float, factor: float, *, interpolate: bool = False
) -> float:
    """The first of `least`, `least × factor`, ... at which `setup_share(price)` is within `limit`.

    With `interpolate`, the result lies between that price and the one before, so it is continuous in the problem's
    figures. Each caller has its own estimate of the share and its own steps, on which its seeded results depend.
    """
    price = least
    share = previous_share = setup_share(price)
    while share > limit:
        price *= factor
        previous_share = share
        share = setup_share(price)
    if interpolate and previous_share > limit:
        return price / factor ** ((limit - share) / (previous_share - share))
    return price


def typical_entries(table: Floats) -> Floats:
    """For each queue, the mean figure from the nearer half of the others, since a good round takes short switches."""
    half = max(1, len(table) // 2)
    return np.sort(table, axis=0)[: half + 1].sum(axis=0) / half  # the least in each column is the diagonal's 0
