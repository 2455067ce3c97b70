"""The problem in light traffic, solved exactly: the best way to each queue, and the best place to wait.

At most one queue is ready at a time, with one usual batch. The machine takes the cheapest way there, serves the batch,
and may then move to a better place to wait. That is only a sketch of the real problem, but it tells the network what
it cannot work out from single switches: which chains of them are cheap, and where they leave the machine.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem, kernel
from setupq_env.arrays import Bools, Floats
from setupq_env.model.paths import depends_on_origin
from setupq_env.model.pricing import mean_work, typical_entries
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batches

_PASSES = 3  # the ways depend on the batches, and the batches on the ways
_LONGEST_CHAIN = 6  # of moves to a place to wait


class LightTraffic(NamedTuple):
    """All costs are money, and the tables are indexed [from, to]."""

    batches: Floats
    switch_costs: Floats  # with the waiting of the jobs that arrive meanwhile
    ways: Floats  # the least cost of reaching a batch, with its own waiting
    visit_costs: Floats  # the same, with what it then costs to be there and not here
    parking: Floats  # the cost until the next visit begins, if an idle machine moves so; the diagonal is for staying
    unit: float  # about the whole cost of one visit


@kernel()
def _cheapest_ways(costs: Floats, times: Floats, delays: Floats, waiting: Floats, done: Bools, ways: Floats) -> None:
    """Dijkstra's method for each goal, since each has its own cost of `waiting`. The tables are indexed [to, from]."""
    n = len(waiting)
    for goal in range(n):
        way = ways[goal]
        for origin in range(n):
            way[origin] = costs[goal, origin] + waiting[goal] * times[goal, origin]
            done[origin] = origin == goal
        for _ in range(n - 1):
            stop = -1
            for k in range(n):
                if not done[k] and (stop < 0 or way[k] < way[stop]):
                    stop = k
            done[stop] = True
            for origin in range(n):
                way[origin] = min(way[origin], costs[stop, origin] + waiting[goal] * delays[stop, origin] + way[stop])


def _ways(problem: Problem, costs: Floats, waiting: Floats) -> Floats:
    """A switch of no time to an empty queue is followed by a wait for the next arrival."""
    times = travel_problem(problem).changeovers.times
    if not (depends_on_origin(costs) or depends_on_origin(times)):
        return costs + waiting * times
    delays = np.where(times > 0, times, 1 / problem.arrival_rates.sum())
    ways = np.empty_like(costs)
    _cheapest_ways(costs.T.copy(), times.T.copy(), delays.T.copy(), waiting, np.empty(len(costs), np.bool_), ways)
    return ways.T


def _parking(moves: Floats, staying: Floats, stuck: Floats) -> Floats:
    """`stuck` is the chance that a batch is ready before the machine can move on from where a move has left it."""
    elsewhere = ~np.eye(len(staying), dtype=np.bool_)
    values = staying
    for _ in range(_LONGEST_CHAIN):
        parking = np.where(elsewhere, moves + stuck * staying + (1 - stuck) * values, staying)
        values = parking.min(axis=1)
    return parking


def light_traffic(problem: Problem) -> LightTraffic:
    changeovers = travel_problem(problem).changeovers
    times = changeovers.times
    arrivals = problem.arrival_rates
    holding = problem.holding_costs
    work = mean_work(problem)
    waits = times * work + times**2 * (1 + changeovers.time_scvs) / (2 * (1 - problem.load))
    switch_costs = changeovers.costs + holding @ arrivals * waits
    closed, next_hops, _ = routes(problem)
    open_costs = np.where(closed, np.inf, switch_costs)

    batches = np.ones(problem.n_queues)
    for passes_left in reversed(range(_PASSES)):
        visit_rates = arrivals / batches
        shares = visit_rates / visit_rates.sum()
        ways = _ways(problem, open_costs, holding * batches)
        stuck = np.where(times > 0, 0, visit_rates.sum() / arrivals.sum())
        parking = _parking(open_costs, ways @ shares, stuck)
        parking = np.take_along_axis(parking, next_hops, axis=1)  # a closed switch goes only to its next hop
        values = parking.min(axis=1)
        visit_costs = (ways + values - values[:, None]).clip(0)
        if passes_left:
            batches = economic_batches(problem, 2 * typical_entries(visit_costs)).clip(1)

    batch_waiting = holding @ (batches - 1) / 2 + (holding * arrivals) @ (work + 1 / problem.service_rates)
    unit = float(shares @ values + batch_waiting / visit_rates.sum())
    return LightTraffic(batches, switch_costs, ways, visit_costs, parking, unit)
