"""How much to simulate. All is counted in jobs, so that the result does not depend on the machine's speed."""

from typing import NamedTuple

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Bools, Floats
from setupq_env.model.fluid import priorities

PAIRS = 8  # mirrored pairs of candidates in a generation
_CYCLES = 25  # a trial spans this many cycles of the slowest queue, so that it matters little where in one it ends
_SHORTEST_TRIAL = 2500  # with fewer jobs in a trial, much of a generation's time would be spent in Python
_JOBS_FOR_A_TABLE = 15  # filling in a candidate's table takes as long as simulating this many jobs for each queue
_LOPSIDED = 50  # a ratio of cμ; the fluid cost alone misled the search at 62, and was enough at 40
_MINOR_COST = 0.02  # a queue that costs less than this share of the dearest does not lengthen the trials


class Plan(NamedTuple):
    budget: float  # jobs in the whole search
    trial_jobs: float  # jobs that one candidate meets
    settled_jobs: float  # jobs in a run that is long enough to trust
    ceiling: float  # jobs that take about as long as a user will wait
    lopsided: bool  # whether some queue is so cheap that its backlog can build up over many trials
    tunable: Bools  # the queues that a trial visits often enough to judge their thresholds

    @property
    def stability_jobs(self) -> float:
        """Jobs in the check of stability."""
        return 4 * self.settled_jobs


def _slowest_cycle(problem: Problem, batches: Floats, shares: Floats, cycles: Floats) -> float:
    """The longest cycle among the queues that make up a real part of the cost."""
    costs = problem.holding_costs * np.where(batches > 1, batches, shares)
    return cycles[costs >= _MINOR_COST * costs.max()].max()


def make_plan(problem: Problem, batches: Floats, effort: float) -> Plan:
    """More thresholds and longer cycles get more jobs, up to a ceiling that falls as more queues slow each job."""
    n = problem.n_queues
    shares = problem.arrival_rates / problem.arrival_rates.sum()
    cycles = np.divide(batches, shares, out=np.zeros(n), where=shares > 0)  # all queues' jobs between two visits
    cmu = priorities(problem)[shares > 0]
    lopsided = bool(cmu.max() > _LOPSIDED * cmu.min())

    shortest_trial = 4 * _SHORTEST_TRIAL if lopsided else _SHORTEST_TRIAL
    relaxation = 20 / (1 - problem.load) ** 2
    settled_jobs = max(shortest_trial, _CYCLES * _slowest_cycle(problem, batches, shares, cycles), relaxation)

    ceiling = 2e9 / (n + 6)
    for_the_thresholds = 6e6 * n * (n - 1)
    for_100_generations = 100 * 2 * PAIRS * settled_jobs
    budget = effort * min(max(for_the_thresholds, for_100_generations), ceiling * min(1, n / 6))

    trial_for_60_generations = budget / (60 * 2 * PAIRS)
    trial_jobs = min(settled_jobs, max(500, _JOBS_FOR_A_TABLE * n, trial_for_60_generations))
    tunable = cycles < trial_jobs / 2
    return Plan(budget, trial_jobs, min(settled_jobs, ceiling / 1000), ceiling, lopsided, tunable)
