"""Choosing the next region: how much larger it should be, and in which directions."""

import math
from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.region import WIDTH, Lengths, Region
from setupq_baselines.solver.stage import Stage
from setupq_env.arrays import Floats

# These were tuned on six of the paper's examples and on benchmarks/cases/slow-solve.csv.
AIM = 0.3  # The last region is meant to have this share of the tolerance as its truncation error.
LEAST_GROWTH = 1.25  # Growth is the ratio of a region's states to those of the region before it.
_USUAL_GROWTH = 3.5
_FINAL_GROWTH = 6.0  # A region may grow this much if that should make it the last.
_ERROR_AT_ZERO = 20.0  # Extrapolated to a region with no states, the edge cost is about this multiple of the gain.
_SPARE = 1.2  # A smaller core is stretched this much further, so that the shape can change.
_NEARLY_FREE = 0.02  # A full queue is nearly free to hold if it costs less than this share of the gain.

# A result is checked on a larger region if that has no more states than this, or should take no more seconds.
_CHEAP_CHECK_STATES = 16_000
_CHEAP_CHECK_SECONDS = 0.25


class Plan(NamedTuple):
    growth: float
    expected_error: float  # the truncation error that it should give, as a share of the gain


def _dimensions(region: Region) -> int:
    return int((region.caps > 0).sum())


def plan_growth(stage: Stage, error: float, tolerance: float, earlier: tuple[int, float] | None) -> Plan:
    """The growth that should meet the tolerance, or a step towards it.

    `error` is the stage's truncation error as a share of the gain, and `earlier` is the size and the edge cost of the
    stage before. Tails are geometric, so the logarithm of the error falls in a straight line with the region's side.
    """
    size = stage.region.size
    dimensions = _dimensions(stage.region)
    usual = min(_USUAL_GROWTH, 1.6**dimensions)
    if not error < 0.1:
        return Plan(usual, error / 10)

    # The slope is how far the logarithm falls if the side doubles. Penalties fade as well, which makes it steeper.
    penalised = (stage.penalties > 0.1 * stage.gain * stage.model.job_weights).any()
    slope = math.log(_ERROR_AT_ZERO * (20 if penalised else 1) / error)
    earlier_size, earlier_cost = earlier or (0, math.inf)
    falling = 1.5 * stage.edge_cost < earlier_cost
    if earlier and falling and stage.edge_cost > 0:
        added_side = 1 - (earlier_size / size) ** (1 / dimensions)
        slope = min(slope, math.log(earlier_cost / stage.edge_cost) / added_side)
    needed = (1 + max(0, math.log(error / (AIM * tolerance)) / slope)) ** dimensions

    largest = min(_USUAL_GROWTH if penalised else _FINAL_GROWTH, 2**dimensions)
    if not falling:  # The edge is not in the tail yet, so the slope means little.
        growth = min(usual, max(1.5, needed, (size / earlier_size) ** 1.5))
    elif needed <= largest:
        growth = max(LEAST_GROWTH, needed)
    else:
        growth = min(usual, max(1.5, needed / usual))
    return Plan(growth, error * math.exp(-slope * (growth ** (1 / dimensions) - 1)))


def _grown(stage: Stage, core: Lengths, factors: Floats) -> Region:
    """A region narrows towards each queue's cap, and there the other queues lose jobs.

    If holding a queue that long costs next to nothing, a policy would gain by keeping it there. So for such a queue
    the region must not narrow.
    """
    region = stage.region.grown(core, factors)
    if not stage.fixed:
        for k in np.flatnonzero(stage.model.problem.holding_costs * region.caps < _NEARLY_FREE * stage.gain):
            region = region.squared_off(int(k))
    return region


def grown_region(stage: Stage, growth: float) -> Region:
    """The stage's region, and its core stretched outward. The core is the states that hold the most time.

    A policy keeps clear of an edge that forces its hand, so the core hardly reaches that edge. A queue that has a
    tenth or more of the forced cost therefore has its stretch applied twice.
    """
    occupancy = stage.occupancy.reshape(-1, WIDTH)
    ranked = np.sort(occupancy.max(axis=1))
    factor = _SPARE * growth ** (1 / _dimensions(stage.region))
    forced_shares = np.minimum(10 * stage.forced, stage.forced.sum()) / max(stage.edge_cost, 1e-300)
    factors = factor ** (1 + forced_shares)

    def with_core(share_of_blocks: float) -> Region:
        core = occupancy >= ranked[int((1 - share_of_blocks) * len(ranked))]
        core[:, :-1] &= ~core[:, 1:]  # The top of each run along the axis is enough.
        return _grown(stage, stage.layout.lengths(np.flatnonzero(core)), factors)

    # Bisection finds the size of core that gives about the size of region that is wanted.
    wanted = growth * stage.region.size
    too_few = 0.0
    enough = 1.0
    region = with_core(enough)
    for _ in range(8):
        if region.size < 1.05 * wanted:
            break
        middle = (too_few + enough) / 2
        trial = with_core(middle)
        if trial.size < wanted:
            too_few = middle
        else:
            enough = middle
            region = trial
    return region


def stretched_region(stage: Stage, factors: Floats) -> Region:
    """The whole region, with each queue stretched by its factor."""
    return _grown(stage, stage.edge.lengths, factors)


def checking_region(stage: Stage, at_any_cost: bool = False) -> Region | None:
    """A region that is larger in every direction, if it is cheap to solve.

    It reaches further for a queue whose edge is cheaper than the gain, since there the edge can distort the policy.
    """
    full_factors = np.where(stage.penalties > 0, 2.0, 1.4)
    for factors in (full_factors, full_factors**0.6):
        growth = factors[stage.region.caps > 0].prod()
        if growth * stage.region.size <= _CHEAP_CHECK_STATES or growth**1.5 * stage.work <= _CHEAP_CHECK_SECONDS:
            return stage.region.grown(stage.edge.lengths, factors)
    return stage.region.grown(stage.edge.lengths, factors) if at_any_cost else None
