"""A problem's natural sizes: batches, usual lengths and a unit of cost.

None depends on the user's units, or on the figure that a table gives for a closed switch.
"""

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.pricing import mean_work
from setupq_env.model.problem import Problem
from setupq_env.model.routes import ordinary


def economic_batches(problem: Problem, costs: Floats) -> Floats:
    """The number of jobs whose waiting costs as much as a visit at `costs[..., queue]`: the paper's eq. 4.14."""
    return np.sqrt(problem.arrival_rates * costs * (1 - problem.loads) / problem.holding_costs)


def round_arrivals(problem: Problem) -> Floats:
    """Each queue's arrivals in a short round of all the queues, whose length the set-up times force."""
    return problem.arrival_rates * ordinary(problem).changeovers.round_time / (1 - problem.load)


def round_trips(problem: Problem) -> Floats:
    """The cost of going from the row's queue to the column's and back, with the waiting that set-up times cause."""
    changeovers = ordinary(problem).changeovers
    costs = changeovers.costs + changeovers.costs.T
    times = changeovers.times + changeovers.times.T
    return costs + problem.holding_costs @ problem.arrival_rates * times**2 / (2 * (1 - problem.load))


def visit_batches(problem: Problem, costs: Floats | None = None) -> Floats:
    """About the jobs that make a visit at these costs worth its set-up. By default it costs a mean round trip."""
    if costs is None:
        costs = round_trips(problem).sum(axis=0) / max(1, problem.n_queues - 1)
    return 1 + economic_batches(problem, costs) + round_arrivals(problem)


def usual_lengths(problem: Problem) -> Floats:
    """A generous length for each queue under a sensible policy: congestion, a batch, and the longest set-ups."""
    changeovers = ordinary(problem).changeovers
    batches = economic_batches(problem, 2 * changeovers.costs.max(axis=0) / (1 - problem.loads))
    congestion = np.minimum(problem.service_rates, problem.arrival_rates / (1 - problem.load)) * mean_work(problem)
    longest = changeovers.longest_times
    time_away = longest.sum() / (1 - problem.load) + (longest * changeovers.time_scvs).max()
    return 1 + congestion + batches + problem.arrival_rates * time_away


def cost_unit(problem: Problem) -> float:
    """About the cost that one decision puts at stake: a switch, and a job's holding cost."""
    n = problem.n_queues
    times_in_system = mean_work(problem) + 1 / problem.service_rates
    per_job = (problem.arrival_rates * problem.holding_costs) @ times_in_system / problem.arrival_rates.sum()
    per_switch = round_trips(problem).sum() / (2 * max(1, n * (n - 1)))
    return float(per_switch + per_job)
