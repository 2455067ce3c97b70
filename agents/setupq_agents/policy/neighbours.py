"""The inputs that let the network plan a route: the jobs that a switch brings nearer, and those that it leaves behind.

With d as the cost of the shortest path, a switch from p to k brings queue j nearer by d(p, j) − d(k, j). As a share of
the switch's own cost, that is 1 for a queue in k's family, 0 for one in a third family, and −1 for one in p's. Jobs are
added up with these weights, so groups within groups need no names. Without a from-to table, all the weights are 0.

Three more inputs say whether k is on the way to other jobs, by the routes of `light_traffic.py`.
"""

import math

import numpy as np

from setupq_agents.policy.light_traffic import LightTraffic
from setupq_agents.policy.static_features import Visits
from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem, kernel
from setupq_env.arrays import Ints, Singles
from setupq_env.model.paths import depends_on_origin, shortest_paths
from setupq_env.model.scales import cost_unit

NEIGHBOUR_INPUTS = 9
# The map has these tables, each with a row for each queue, and then these single rows.
_DISTANCES, _WAYS, _SWITCH_COSTS, _TIMES = range(4)
_TABLES = 4
_HOLDING_COSTS, _COST_GROWTH, _BATCHES, _WAITING, _SERVICE_TIMES, _NEGLIGIBLE = range(6)
_SINGLE_ROWS = 6
_CLOSE = 0.05  # a way that loses this share of a visit's cost counts as half on the way
_LEVELS = 32  # an input is rounded to so many, so that an arrival changes the inputs of few queues
_ANY_ORDER = {"reassoc", "contract", "nnan", "nsz"}  # lets the compiler add up several queues at once


@kernel(inline="always")
def map_rows(n: int) -> int:
    return _TABLES * n + _SINGLE_ROWS


def map_shape(n: int) -> tuple[int, int]:
    return _TABLES * n + _SINGLE_ROWS, n


def route_map(problem: Problem, visits: Visits, light: LightTraffic) -> Singles:
    """What `neighbour_inputs` needs. It is free of units, and all zeros if there is no from-to table."""
    changeovers = travel_problem(problem).changeovers
    if not (depends_on_origin(changeovers.costs) or depends_on_origin(changeovers.times)):
        return np.zeros(map_shape(problem.n_queues), np.float32)
    unit = cost_unit(problem)
    all_arrivals = problem.arrival_rates.sum()
    shares = problem.arrival_rates / all_arrivals
    holding = (problem.holding_costs / all_arrivals / unit).clip(1e-12, 1e12)
    close = _CLOSE * light.unit
    rows = (
        shortest_paths(visits.switch_costs / unit).lengths,
        light.ways / close,
        light.switch_costs / close,
        changeovers.times * all_arrivals,
        holding,
        holding * shares,
        light.batches,
        problem.holding_costs * light.batches / all_arrivals / close,
        all_arrivals / problem.service_rates,
        np.minimum(holding, holding @ shares) / 16,
    )
    return np.vstack(rows).clip(max=1e15).astype(np.float32)


@kernel(inline="always")
def has_neighbours(route_map: Singles) -> bool:
    return route_map[-1] > 0


@kernel(inline="always")
def _rounded(fraction: float) -> float:
    return 2 * math.floor(_LEVELS * fraction + 0.4321) / _LEVELS  # round figures seldom fall on so odd a border


@kernel(inline="always")
def _table_row(route_map: Singles, n: int, table: int, origin: int) -> Singles:
    return route_map[(table * n + origin) * n :]


@kernel(inline="always")
def _single_row(route_map: Singles, n: int, number: int) -> Singles:
    return route_map[(_TABLES * n + number) * n :]


@kernel(forceinline=True, fastmath=_ANY_ORDER)
def _family_inputs(lengths: Ints, position: int, k: int, route_map: Singles, out: Singles) -> None:
    """Three inputs for the queues that a switch to k brings nearer, and three for those that it leaves behind.

    They are the queues' holding cost against that of a batch which pays for the round trip, their share of the holding
    cost, and their share of its growth.
    """
    n = len(lengths)
    from_here = _table_row(route_map, n, _DISTANCES, position)
    from_there = _table_row(route_map, n, _DISTANCES, k)
    holding = _single_row(route_map, n, _HOLDING_COSTS)
    growth = _single_row(route_map, n, _COST_GROWTH)
    negligible = _single_row(route_map, n, _NEGLIGIBLE)[k]
    per_distance = np.float32(1) / (from_here[k] + negligible)
    zero = np.float32(0)
    all_cost = all_growth = near_cost = near_growth = left_cost = left_growth = zero
    for j in range(n):
        cost = holding[j] * np.float32(lengths[j])
        nearer = (from_here[j] - from_there[j]) * per_distance * np.float32((j != k) & (j != position))
        near = max(nearer, zero)
        left = min(max(-nearer, zero), np.float32(1))
        all_cost += cost
        all_growth += growth[j]
        near_cost += near * cost
        near_growth += near * growth[j]
        left_cost += left * cost
        left_growth += left * growth[j]

    round_trip = from_here[k] + from_there[position] + negligible
    near_batch = math.sqrt(round_trip * (near_growth + growth[k]))
    left_batch = math.sqrt(round_trip * (left_growth + growth[position]))
    out[0] = _rounded(near_cost / (near_cost + near_batch + 1e-30))
    out[1] = _rounded(near_cost / (all_cost + 1e-30))
    out[2] = _rounded(near_growth / all_growth)
    out[3] = _rounded(left_cost / (left_cost + left_batch + 1e-30))
    out[4] = _rounded(left_cost / (all_cost + 1e-30))
    out[5] = _rounded(left_growth / all_growth)


@kernel(forceinline=True, fastmath=_ANY_ORDER)
def _way_inputs(lengths: Ints, position: int, k: int, route_map: Singles, out: Singles) -> None:
    """How nearly k lies on the cheapest way to other queues' jobs: to any, to a full batch, and to their cost."""
    n = len(lengths)
    from_here = _table_row(route_map, n, _WAYS, position)
    from_there = _table_row(route_map, n, _WAYS, k)
    holding = _single_row(route_map, n, _HOLDING_COSTS)
    batches = _single_row(route_map, n, _BATCHES)
    waiting = _single_row(route_map, n, _WAITING)
    switch_cost = _table_row(route_map, n, _SWITCH_COSTS, position)[k]
    delay = _table_row(route_map, n, _TIMES, position)[k]
    zero = np.float32(0)
    one = np.float32(1)
    if delay == 0:  # the machine then serves a job, or waits for an arrival
        delay = _single_row(route_map, n, _SERVICE_TIMES)[k] if lengths[k] > 0 else one
    to_any = to_batch = to_cost = all_cost = zero
    for j in range(n):
        length = np.float32(lengths[j]) * np.float32((j != k) & (j != position) & (k != position))
        loss = max(switch_cost + waiting[j] * delay + from_there[j] - from_here[j], zero)
        on_the_way = min(length, one) / (one + loss)
        to_any = max(to_any, on_the_way)
        to_batch = max(to_batch, on_the_way * length / (length + batches[j]))
        to_cost += on_the_way * length * holding[j]
        all_cost += np.float32(lengths[j]) * holding[j]
    out[0] = _rounded(to_any)
    out[1] = _rounded(to_batch)
    out[2] = _rounded(to_cost / (all_cost + 1e-30))


@kernel(fastmath=_ANY_ORDER)
def neighbour_inputs(lengths: Ints, position: int, k: int, route_map: Singles, out: Singles) -> None:
    _family_inputs(lengths, position, k, route_map, out)
    _way_inputs(lengths, position, k, route_map, out[6:])
