"""Choosing the next region: how much larger it should be, and in which directions."""

import math
from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.region import WIDTH, Lengths, Region
from setupq_baselines.solver.stage import Stage
from setupq_env.arrays import Bools, Floats

# These were tuned on the paper's examples, on benchmarks/cases/slow-solve.csv and on slow awkward problems.
AIM = 0.3  # The last region is meant to have this share of the tolerance as its truncation error.
LEAST_GROWTH = 1.25  # Growth is the ratio of a region's states to those of the region before it.
_USUAL_GROWTH = 3.5
_FINAL_GROWTH = 6.0  # A region may grow this much if that should make it the last.
_ERROR_AT_ZERO = 20.0  # Extrapolated to a region with no states, the edge cost is about this multiple of the gain.
_SPARE = 1.2  # A smaller core is stretched this much further, so that the shape can change.
_MINOR = 0.015  # A queue whose edge does less than this share of the harm is not stretched for it.
_RARE = 0.02  # A queue is rare if it has less than this share of the arrivals.
_NEARLY_FREE = 0.02  # A full queue is nearly free to hold if it costs less than this share of the gain.

# A result is checked on a larger region if that has no more states than this, or should take no more seconds.
_CHEAP_CHECK_STATES = 16_000
_CHEAP_CHECK_SECONDS = 0.25


class Plan(NamedTuple):
    growth: float
    expected_error: float  # the truncation error that it should give, as a share of the gain


def _dimensions(region: Region) -> int:
    return int((region.caps > 0).sum())


def _rare_queues(stage: Stage) -> Bools:
    rates = stage.model.problem.arrival_rates
    return (rates > 0) & (rates < _RARE * rates.sum())


def plan_growth(stage: Stage, whole_error: float, tolerance: float, earlier: tuple[int, float] | None) -> Plan:
    """The growth that should bring the losses within the tolerance, or a step towards it.

    `whole_error` is the stage's truncation error as a share of the gain, and `earlier` is the size and the losses of
    the stage before. Tails are geometric, so the logarithm of the error falls in a straight line with the side.
    """
    size = stage.region.size
    dimensions = _dimensions(stage.region)
    usual = min(_USUAL_GROWTH, 1.6**dimensions)
    if not (whole_error < math.inf and stage.edge_cost > 0):
        return Plan(usual, whole_error / 10)
    losses = float(stage.losses.sum())
    error = max(whole_error * losses / stage.edge_cost, 1e-3 * tolerance)
    if error >= 0.1:
        return Plan(usual, whole_error / 10)

    # The slope is how far the logarithm falls if the side doubles. Penalties fade as well, which makes it steeper.
    penalised = (stage.penalties > 0.1 * stage.gain * stage.model.job_weights)[~_rare_queues(stage)].any()
    usual_slope = math.log(_ERROR_AT_ZERO * (20 if penalised else 1) / error)
    slope = usual_slope
    earlier_size, earlier_losses = earlier or (0, math.inf)
    falling = 1.5 * losses < earlier_losses
    if earlier and falling and losses > 0:
        added_side = 1 - (earlier_size / size) ** (1 / dimensions)
        slope = min(slope, math.log(earlier_losses / losses) / added_side)
    needed = (1 + max(0, math.log(error / (AIM * tolerance)) / slope)) ** dimensions

    largest = min(_USUAL_GROWTH if penalised else _FINAL_GROWTH, 2**dimensions)
    if not falling:  # The edge is not in the tail yet, so the slope means little.
        growth = min(usual, max(1.5, needed, (size / earlier_size) ** 1.5))
    elif needed <= largest:
        growth = max(LEAST_GROWTH, needed)
    else:  # A tail that falls slowly takes longer strides.
        growth = min(usual, max(2.5 if slope < 0.7 * usual_slope else 1.5, needed / usual))
    forced_error = whole_error * stage.forced.sum() / stage.edge_cost
    return Plan(growth, error * math.exp(-slope * (growth ** (1 / dimensions) - 1)) + forced_error / 10)


def _grown(stage: Stage, region: Region, core: Lengths, factors: Floats) -> Region:
    """A region narrows towards each queue's cap, and there the other queues lose jobs.

    If holding a queue that long costs next to nothing, a policy would gain by keeping it there. So for such a queue
    the region must not narrow.
    """
    region = region.grown(core, factors)
    if not stage.fixed:
        for k in np.flatnonzero(stage.model.problem.holding_costs * region.caps < _NEARLY_FREE * stage.gain):
            region = region.squared_off(int(k))
    return region


def _core(stage: Stage, least_occupancy: float) -> Lengths:
    """The states that hold at least this share of the time. The top of each run along the axis stands for the rest."""
    core = stage.occupancy.reshape(-1, WIDTH) >= least_occupancy
    core[:, :-1] &= ~core[:, 1:]
    return stage.layout.lengths(np.flatnonzero(core))


def _least_among_most(occupancy: Floats, share: float) -> float:
    """The least occupancy among the busiest states, which together hold this share of the total."""
    ranked = np.sort(occupancy)
    time_below = np.cumsum(ranked)
    return float(ranked[np.searchsorted(time_below, (1 - share) * time_below[-1])])


def _with_room_to_wait(stage: Stage, negligible: float, thrifty: bool) -> Region:
    """The stage's region, with a higher cap for each queue whose edge forces the policy's hand.

    The policy keeps clear of such an edge, so the usual stretch of the states that it visits might never move it.
    """
    forced = stage.forced > max(negligible, _MINOR * stage.edge_cost)
    if not forced.any():
        return stage.region

    # A policy may wait until the jobs that gather meanwhile cost as much as the gain.
    problem = stage.model.problem
    rates = problem.arrival_rates * forced
    gathered = rates * stage.gain / (problem.holding_costs @ rates)
    caps = stage.region.caps
    urgent = (stage.forced > 0.003 * stage.gain) & (not thrifty)
    most = np.where(urgent, _FINAL_GROWTH ** (1 / max(1.6, forced.sum())), 1.3)
    stretches = np.clip(1.25 * gathered / (caps + 1), np.minimum(1.3, most), most)
    new_caps = np.maximum(stretches * caps, caps + 3)
    bulk = _core(stage, _least_among_most(stage.occupancy, 0.98))
    return stage.region.grown(bulk, np.where(forced, (new_caps + 1) / (bulk.max(axis=0) + 1), 1.0))


def _where_jobs_are_lost(stage: Stage, negligible: float) -> Lengths:
    """The states at which each queue loses most of its jobs, unless its losses are minor. They may be outside the core.

    A rare queue gets more of them, since its jobs are dear to lose and room for one more saves most of those.
    """
    edge = stage.edge
    occupancy = stage.occupancy[edge.states]
    chosen = np.zeros(len(occupancy), np.bool_)
    shares = np.where(_rare_queues(stage), 0.85, 0.5)
    for k in np.flatnonzero(stage.losses > max(negligible, _MINOR * stage.losses.sum())):
        losing = occupancy * (edge.loss_rates[:, k] > 0)
        chosen |= losing >= _least_among_most(losing, shares[k])
    return edge.lengths[chosen]


def _stretches(stage: Stage, growth: float) -> Floats:
    """A factor on each queue's lengths. The queues that lose the most get the most, and the others save states.

    The axis always gets the most. Work piles up there, and where the edge slopes, that makes other queues lose jobs.
    """
    losses = stage.losses + 1e-300
    needs = np.clip(1 - np.log(losses / losses.max()) / math.log(_MINOR), 0, 1) * (stage.region.caps > 0)
    needs[stage.region.axis] = 1
    return growth ** (needs / max(needs.sum(), _dimensions(stage.region) / 1.5))


def grown_region(stage: Stage, growth: float, tolerance: float, thrifty: bool) -> Region:
    """The stage's region, and its core stretched outward. The core is the states that hold the most time.

    A cap that forces the policy's hand is raised as well, but only a little if memory is short (`thrifty`).
    """
    negligible = 0.2 * AIM * tolerance * stage.gain
    roomier = _with_room_to_wait(stage, negligible, thrifty)
    losing = _where_jobs_are_lost(stage, negligible)
    stretches = _stretches(stage, growth)
    ranked = np.sort(stage.occupancy.reshape(-1, WIDTH).max(axis=1))

    def with_core(share_of_blocks: float, spare: float = _SPARE) -> Region:
        core = _core(stage, ranked[int((1 - share_of_blocks) * len(ranked))])
        core += _rare_queues(stage)  # Without room for one rare job more, the new states would lose many of them.
        return _grown(stage, roomier, np.concatenate([core, losing]), spare * stretches)

    # Bisection finds the size of core that gives about the size of region that is wanted.
    wanted = max(stretches.prod() * stage.region.size, LEAST_GROWTH * roomier.size)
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

    # One state in a far corner can bring a whole box with it. The stretch is then cut back instead.
    if region.size > 1.2 * wanted:
        spare = max(1.0, _SPARE * (wanted / region.size) ** (1 / _dimensions(stage.region)))
        trial = with_core(enough, spare)
        if trial.size > 0.8 * wanted and trial.size > stage.region.size:
            return trial
    return region


def stretched_region(stage: Stage, factors: Floats) -> Region:
    """The whole region, with each queue stretched by its factor."""
    return _grown(stage, stage.region, stage.edge.lengths, factors)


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
