"""Switches that no sensible policy makes, and the ways round them.

A switch is closed if its table says `never`, or if its figure is prohibitive, as 9999 is among set-ups of an hour.
Such a figure says nothing about the size of a batch or a cost, so all scales come from an ordinary problem instead.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.kernels import kernel
from setupq_env.model.figures import Figures
from setupq_env.model.paths import direct_hops, shortest_paths, sum_along
from setupq_env.model.pricing import mean_work, waiting_price
from setupq_env.model.problem import Problem

PROHIBITIVE = 20  # how many times a figure must exceed the ordinary ones


class Routes(NamedTuple):
    """The matrices are indexed [from, to]. They are shared between callers, so they must not be changed."""

    closed: Bools
    next_hops: Ints  # the target itself, or for a closed switch the first queue on the way round
    ordinary: Problem  # each closed switch has the cost and time of its way round; the problem itself, if none is


def _losses(problem: Problem, costs: Floats, times: Floats) -> Floats:
    """About the money that a switch loses: its cost, the waiting of the jobs present, and that of those that arrive."""
    arriving = problem.holding_costs @ problem.arrival_rates * times**2 / (2 * (1 - problem.load))
    return costs + waiting_price(problem, 0.0) * times + arriving


def _outliers(table: Floats, longest_path: float) -> Bools:
    """The figures above the first wide gap in the table's sorted figures, counting up from the longest path."""
    figures = np.append(longest_path, np.unique(table[table > longest_path]))
    after_gap = figures[1:][figures[1:] > PROHIBITIVE * figures[:-1]]
    return table >= after_gap.min(initial=np.inf)


def _stand_out(problem: Problem, path_costs: Floats, path_times: Floats, pause_losses: Floats | float = 0.0) -> Bools:
    """The switches that are prohibitive beside all these paths, both in a table's own figures and in money.

    The test in money passes over a figure that is large only because the others are next to nothing.
    """
    changeovers = problem.changeovers
    shares = problem.arrival_rates / problem.arrival_rates.sum()
    one_job = (shares * problem.holding_costs) @ (mean_work(problem) + 1 / problem.service_rates)
    usual_loss = (_losses(problem, path_costs, path_times) + pause_losses).max() + one_job
    large = _outliers(changeovers.costs, path_costs.max()) | _outliers(changeovers.times, path_times.max())
    return large & (_losses(problem, changeovers.costs, changeovers.times) > PROHIBITIVE * usual_loss)


def _cheapest_entries(table: Floats, used: Bools) -> Floats:
    """The least figure into each used queue. Some path is at least this long, so it rules out most tables quickly."""
    if used.sum() < 2:
        return np.zeros(1)
    return np.where(np.eye(len(table), dtype=np.bool_), np.inf, table).min(axis=0)[used]


@kernel()
def surely_all_open(figures: Figures) -> bool:
    """A quick test for a problem in which every queue has arrivals. If it passes, `routes` closes no switch.

    It fails if a switch is prohibitive beside the cheapest way into every queue, both in its own figures and in money.
    """
    totals, queues, costs, times = figures
    n = totals.n_queues
    growth = totals.cost_growth
    usual_loss = one_job = usual_cost = usual_time = 0.0
    for k in range(n):
        cost = time = math.inf if n > 1 else 0.0
        for j in range(n):
            if j != k:
                cost = min(cost, costs[j, k])
                time = min(time, times[j, k])
        usual_cost = max(usual_cost, cost)
        usual_time = max(usual_time, time)
        usual_loss = max(usual_loss, cost + growth * time * (totals.mean_work + time / (2 * (1 - totals.load))))
        queue = queues[k]
        one_job += queue.arrival_rate * queue.holding_cost * (totals.mean_work + 1 / queue.service_rate)
    usual_loss += one_job / totals.arrival_rate

    for j in range(n):
        for k in range(n):
            time = times[j, k]
            loss = costs[j, k] + growth * time * (totals.mean_work + time / (2 * (1 - totals.load)))
            large = costs[j, k] > PROHIBITIVE * usual_cost or time > PROHIBITIVE * usual_time
            if large and loss > PROHIBITIVE * usual_loss:
                return False
    return True


def _with_tables(problem: Problem, costs: Floats, times: Floats) -> Problem:
    queues = tuple(queue.model_copy(update={"setup_cost": None, "setup_time": 0.0}) for queue in problem.queues)
    cost_table, time_table = (tuple(map(tuple, table.tolist())) for table in (costs, times))
    changes = {"queues": queues, "setup_costs": cost_table, "from_to_times": time_table if times.any() else None}
    return problem.model_copy(update=changes)


@lru_cache(maxsize=16)
def _closed_routes(problem: Problem) -> Routes | None:
    costs = problem.changeovers.costs
    times = problem.changeovers.times
    used = problem.arrival_rates > 0
    if not _stand_out(problem, _cheapest_entries(costs, used), _cheapest_entries(times, used)).any():
        return None

    # A switch that takes no time is followed by a service or a wait. On a way round, at least one job waits meanwhile.
    direct = direct_hops(problem.n_queues)
    pause_loss = (waiting_price(problem, 0.0) + problem.holding_costs[used].max()) / problem.arrival_rates.sum()
    pause_losses = np.where((times == 0) & (direct != direct.T), pause_loss, 0.0)
    best_hops = shortest_paths(_losses(problem, costs, times) + pause_losses).next_hops
    among_used = np.ix_(used, used)
    path_costs = sum_along(best_hops, costs)[among_used]
    path_times = sum_along(best_hops, times)[among_used]
    pauses_on_the_way = (sum_along(best_hops, pause_losses) - pause_loss).clip(0)[among_used]
    prohibitive = _stand_out(problem, path_costs, path_times, pauses_on_the_way)
    if not prohibitive.any():
        return None

    # The only way to or from a queue with no arrivals stays open, however dear it is, but it too sets no scale.
    next_hops = np.where(prohibitive, best_hops, direct)
    tables = []
    for table, paths in ((costs, path_costs), (times, path_times)):
        hop_figures = np.where(prohibitive, paths.max(), table)
        tables.append(sum_along(next_hops, hop_figures))
    return Routes(next_hops != direct, next_hops, _with_tables(problem, *tables))


def routes(problem: Problem) -> Routes:
    """Which switches are closed, and how to go round them."""
    has_table = problem.setup_costs is not None or problem.from_to_times is not None
    found = _closed_routes(problem) if has_table else None
    if found is not None:
        return found
    n = problem.n_queues
    return Routes(np.zeros((n, n), np.bool_), direct_hops(n), problem)


def ordinary(problem: Problem) -> Problem:
    """The problem from which to take scales."""
    return routes(problem).ordinary
