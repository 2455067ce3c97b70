"""How much to simulate. All is counted in jobs, so that the result does not depend on the machine's speed."""

from typing import NamedTuple

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Bools, Floats
from setupq_env.model.fluid import priorities

PAIRS = 8  # of candidates in a generation
_CYCLES = 25  # of the slowest queue in a trial, so that where in a cycle it ends matters little
_SHORTEST_TRIAL = 2500  # jobs; with fewer, Python's share of a generation shows
_JOBS_FOR_A_TABLE = 15  # for each queue: simulating these takes as long as filling in a candidate's table
_LOPSIDED = 50  # the ratio of cμ; the fluid cost alone misled the search at 62, and served at 40
_MINOR_COST = 0.02  # a queue that costs less than this share of the dearest does not lengthen the trials


class Plan(NamedTuple):
    budget: float  # jobs in the whole search
    trial: float  # jobs that one candidate meets
    settled: float  # jobs in a run that is long enough to trust
    ceiling: float  # jobs that take about as long as a user will wait
    lopsided: bool  # whether some queue is so cheap that its backlog can build up for many trials
    free: Bools  # the queues that a trial visits often enough to judge their thresholds

    @property
    def drain(self) -> float:
        """Jobs in the check of stability."""
        return 4 * self.settled


def make_plan(problem: Problem, batches: Floats, effort: float) -> Plan:
    """More thresholds and longer cycles get more jobs, until a job's time, which grows with n, sets the limit."""
    n, shares = problem.n_queues, problem.arrival_rates / problem.arrival_rates.sum()
    cycles = np.divide(batches, shares, out=np.zeros(n), where=shares > 0)  # in jobs of all queues
    costs = problem.holding_costs * np.where(batches > 1, batches, shares)
    slowest = cycles[costs >= _MINOR_COST * costs.max()].max()
    settled = max(_SHORTEST_TRIAL, _CYCLES * slowest, 20 / (1 - problem.load) ** 2)
    cmu = priorities(problem)[shares > 0]
    lopsided = bool(cmu.max() > _LOPSIDED * cmu.min())
    settled = max(settled, 4 * _SHORTEST_TRIAL * lopsided)
    ceiling = 2e9 / (n + 6)
    budget = effort * min(max(6e6 * n * (n - 1), 100 * 2 * PAIRS * settled), ceiling * min(1, n / 6))
    trial = min(settled, max(500, _JOBS_FOR_A_TABLE * n, budget / (60 * 2 * PAIRS)))
    return Plan(budget, trial, min(settled, ceiling / 1000), ceiling, lopsided, cycles < trial / 2)
