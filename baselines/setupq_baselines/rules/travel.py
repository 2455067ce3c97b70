"""What it takes to get from one queue to another, where a table closes some of the direct switches."""

from functools import lru_cache

import numpy as np

from setupq_env import Problem
from setupq_env.model.paths import direct_hops
from setupq_env.model.routes import routes


@lru_cache(maxsize=16)
def _with_waits(problem: Problem) -> Problem:
    _, next_hops, ordinary = routes(problem)
    instant = (problem.changeovers.times == 0) & ~np.eye(problem.n_queues, dtype=np.bool_)
    waits = np.zeros(instant.shape)
    targets = direct_hops(problem.n_queues)
    here = targets.T
    while ((hops := next_hops[here, targets]) != targets).any():
        waits += instant[here, hops] & (hops != targets)
        here = hops
    if not waits.any():
        return ordinary
    times = ordinary.changeovers.times + waits / problem.arrival_rates.sum()
    return ordinary.model_copy(update={"from_to_times": tuple(map(tuple, times.tolist()))})


def travel_problem(problem: Problem) -> Problem:
    """The problem from which a rule takes its scales: each closed switch has the cost and time of its way round.

    A switch that takes no time, into an empty queue, ends with a wait for the next arrival. On a way round, that wait
    is lost just as set-up time is, so it counts as such here. An ordinary problem is returned as it is.
    """
    closed, _, ordinary = routes(problem)
    return _with_waits(problem) if closed.any() else ordinary
