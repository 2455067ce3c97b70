"""A problem's natural sizes: batches, usual lengths and a unit of cost. None depends on the user's units."""

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem


def economic_batches(problem: Problem, costs: Floats) -> Floats:
    """The number of jobs whose waiting costs as much as a visit at `costs[..., queue]`: the paper's eq. 4.14."""
    return np.sqrt(problem.arrival_rates * costs * (1 - problem.loads) / problem.holding_costs)


def mean_work(problem: Problem) -> float:
    """The mean work in a system with no set-ups that never idles beside a job (Pollaczek and Khinchine)."""
    return float(problem.arrival_rates @ problem.service_second_moments / (2 * (1 - problem.load)))


def round_arrivals(problem: Problem) -> Floats:
    """Each queue's arrivals in a short round of all the queues, whose length the set-up times force."""
    return problem.arrival_rates * problem.changeovers.round_time / (1 - problem.load)


def round_trips(problem: Problem) -> Floats:
    """The cost of going from the row's queue to the column's and back, with the waiting that set-up times cause."""
    costs, times = problem.changeovers.costs, problem.changeovers.times
    waiting = problem.holding_costs @ problem.arrival_rates * (times + times.T) ** 2 / (2 * (1 - problem.load))
    return costs + costs.T + waiting


def visit_batches(problem: Problem, costs: Floats | None = None) -> Floats:
    """About the jobs that make a visit at these costs worth its set-up. By default it costs a mean round trip."""
    costs = round_trips(problem).sum(axis=0) / max(1, problem.n_queues - 1) if costs is None else costs
    return 1 + economic_batches(problem, costs) + round_arrivals(problem)


def usual_lengths(problem: Problem) -> Floats:
    """A generous length for each queue under a sensible policy: congestion, a batch, and the longest set-ups."""
    batches = economic_batches(problem, 2 * problem.changeovers.costs.max(axis=0) / (1 - problem.loads))
    congestion = np.minimum(problem.service_rates, problem.arrival_rates / (1 - problem.load)) * mean_work(problem)
    longest, scvs = problem.changeovers.longest_times, problem.changeovers.time_scvs
    away = longest.sum() / (1 - problem.load) + (longest * scvs).max()
    return 1 + congestion + batches + problem.arrival_rates * away


def cost_unit(problem: Problem) -> float:
    """About the cost that one decision puts at stake: a switch, and a job's holding cost."""
    n, arrivals = problem.n_queues, problem.arrival_rates
    per_job = (arrivals * problem.holding_costs) @ (mean_work(problem) + 1 / problem.service_rates) / arrivals.sum()
    return float(round_trips(problem).sum() / (2 * max(1, n * (n - 1))) + per_job)
