"""The stability guard: which actions are open in a state, so that any policy that keeps to them is stable.

Once a queue is `crowded` the machine may not idle, and once one is `far` it may not visit an empty queue, so it works
without pause.

Set-up times need more. While a queue is crowded, the machine leaves waiting jobs only for a batch with a higher cμ,
so it cannot go round without serving. While one is far, it empties the present queue and then goes to a far one,
which keeps even the longest set-ups to a tenth of the spare time.

A closed switch is never open. The next hop of its way round is open in its place, even if that queue is empty.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.figures import Figures
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import has_detour
from setupq_env.model.problem import Problem, reordered
from setupq_env.model.routes import routes
from setupq_env.model.scales import scaled_figures
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH

CALM, CROWDED, FAR = range(3)
STATIC_FEATURES = 4
# The values of `visit_empty`: when a switch to this queue is open although it has no jobs.
_NEVER_EMPTY, _WHILE_CALM, _WHILE_CROWDED = range(3)
_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}


class QueueScales(Record):
    """What the guard and the agents know of one queue. Saved agents hold these records as they are."""

    batch: float  # about the jobs that make a visit worth its set-up
    usual: float  # a generous length
    crowded: float  # from this length on, the machine may not idle
    far: float  # from this length on, the machine only drains the queues
    interrupting: float  # a queue that interrupts others with fewer jobs than this uses up all spare time
    keeps_server: float  # 1 where the paper's Theorem 1 says to empty the queue
    visit_empty: float  # positive where the paper's Theorem 2, never to switch to an empty queue, can fail
    timed: float  # 1 if any switch takes time
    priority: float  # cμ, as a share of the largest
    static_features: Annotated[Floats, STATIC_FEATURES]  # how it differs from the other queues


class Guard(NamedTuple):
    queues: Records  # QueueScales
    next_hops: Ints  # indexed [from, to], with no columns if no switch is closed


@kernel()
def fill_queue_scales(figures: Figures, near: bool, out: Records) -> None:
    """All of `queue_scales` that the guard needs, where no switch is closed."""
    totals = figures.totals
    n = totals.n_queues
    timed = totals.longest_times > 0
    # An empty queue may be worth a visit to set it up in advance, or as a stop on a cheaper or a quicker way.
    visit_empty = _NEVER_EMPTY
    if totals.from_to and has_detour(figures.times, n):
        visit_empty = _WHILE_CROWDED
    elif timed or (totals.from_to and has_detour(figures.costs, n)):
        visit_empty = _WHILE_CALM
    top_priority = figures.queues[figures.queues[0].in_rank].priority

    for k in range(n):
        queue = figures.queues[k]
        scales = out[k]
        scales.batch = queue.batch
        scales.usual = max(queue.usual_length, queue.batch)
        scales.crowded = 3 * queue.largest_batch if queue.arrival_rate > 0 else 1.0  # with no arrivals, none gathers
        scales.far = 10 * scales.usual
        if near:
            scales.far = min(scales.far, 3 * scales.usual + 7 * (1 + queue.service_rate * totals.mean_work))
        scales.far = max(scales.far, 2 * scales.crowded)
        time_away = queue.longest_time + totals.longest_times / n
        stretch = (1 - queue.load) / (1 - totals.load) - 0.5
        scales.interrupting = max(queue.arrival_rate * time_away * stretch, 1.0)
        scales.keeps_server = queue.priority == top_priority and not (timed or totals.from_to > 0)
        scales.visit_empty = visit_empty
        scales.timed = timed
        scales.priority = queue.priority / top_priority


def _dead_ends(problem: Problem) -> Bools:
    """The queues with no arrivals into which a switch stays open although it is prohibitive."""
    closed, _, ordinary = routes(problem)
    given = problem.changeovers
    changeovers = ordinary.changeovers
    prohibitive = (given.costs > changeovers.costs) | (given.times > changeovers.times)
    return (prohibitive & ~closed).any(axis=0) & (problem.arrival_rates == 0)


def _static_features(problem: Problem, batches: Floats) -> Floats:
    """Each queue's cμ, holding cost of a batch, load and time for a batch, against their geometric means."""
    loads = problem.loads + 0.01 / problem.n_queues
    logs = np.log([priorities(problem), problem.holding_costs * batches, loads, batches / problem.service_rates])
    return np.clip(logs.T - logs.mean(axis=1), -3, 3) / 2


def queue_scales(problem: Problem, *, near: bool = False, sort: bool = False) -> Records:
    """The multiples 3 and 10 are margins that keep the guard out of the way of good policies.

    Seeded runs and saved agents depend on these variants:

    - `near`, for the shaped env: `far` is nearer, since a poor policy climbs all the way to it and must be seen to
      settle. Three usual lengths still keep set-ups to a third of the spare time. The part of a length that comes
      from congestion has a long tail, so it keeps its margin of ten.
    - `sort`, for networks: the estimate of a round's set-up time depends on the order of the queues, so they are
      sorted first.
    """
    require_handled(problem, "the stability guard", _HANDLED)
    if sort:
        order = np.lexsort((problem.holding_costs, problem.service_rates, problem.arrival_rates))
        return queue_scales(reordered(problem, order), near=near)[np.argsort(order)]

    scales = np.zeros(problem.n_queues, QueueScales.dtype)
    fill_queue_scales(scaled_figures(problem), near, scales)
    scales["visit_empty"][_dead_ends(problem)] = _NEVER_EMPTY
    scales["static_features"] = _static_features(problem, scales["batch"])
    return scales


def guard_hops(problem: Problem) -> Ints:
    """The `next_hops` of a `Guard`."""
    closed, next_hops, _ = routes(problem)
    return next_hops.copy() if closed.any() else np.zeros((problem.n_queues, 0), np.int64)


@kernel(inline="always")
def zone_of(lengths: Ints, queues: Records) -> int:
    zone = CALM
    for k in range(len(lengths)):
        if lengths[k] >= queues[k].far:
            return FAR
        if lengths[k] >= queues[k].crowded:
            zone = CROWDED
    return zone


@kernel(inline="always")
def least_length(queue: QueueScales, present: QueueScales, busy: bool, zone: int) -> float:
    """The length from which a switch to this other queue is open for that queue's own sake."""
    if zone == CALM or not queue.timed:
        return 0.0 if zone != FAR and queue.visit_empty > _NEVER_EMPTY else 1.0
    if zone == FAR:
        return math.inf if busy else queue.far
    if busy:
        return queue.interrupting if queue.priority > present.priority else math.inf
    return 0.0 if queue.visit_empty == _WHILE_CROWDED else 1.0


@kernel(inline="always")
def _allows_direct(target: int, lengths: Ints, position: int, zone: int, queues: Records) -> bool:
    return lengths[target] >= least_length(queues[target], queues[position], lengths[position] > 0, zone)


@kernel()
def _allows_hop(target: int, lengths: Ints, position: int, zone: int, queues: Records, next_hops: Ints) -> bool:
    """The same where some switches are closed, so that a queue can also be a stop on the way to another."""
    if next_hops[target] != target:
        return False
    if zone != FAR:
        for k in range(len(lengths)):
            leads_there = k == target or (k != position and next_hops[k] == target and lengths[k] > 0)
            if leads_there and _allows_direct(k, lengths, position, zone, queues):
                return True
        return False

    # Every way round leads to the same far queue, so the machine cannot go to and fro without reaching one.
    goal = -1
    for k in range(len(lengths)):
        if lengths[k] >= queues[k].far and (goal < 0 or queues[k].priority > queues[goal].priority):
            goal = k
    return lengths[position] == 0 and (lengths[target] >= queues[target].far or next_hops[goal] == target)


@kernel(forceinline=True)
def allows(action: int, lengths: Ints, position: int, zone: int, queues: Records, next_hops: Ints) -> bool:
    """Whether the action is open. At least one always is. `next_hops` is the guard's row for this position."""
    busy = lengths[position] > 0
    if action == SERVE:
        return busy
    if busy and queues[position].keeps_server:
        return False
    if action == IDLE:
        return zone == CALM
    target = action - SWITCH
    if target == position:
        return False
    if len(next_hops):
        return _allows_hop(target, lengths, position, zone, queues, next_hops)
    return _allows_direct(target, lengths, position, zone, queues)


@kernel()
def _mask_all(lengths: Ints, positions: Ints, guard: Guard, out: Bools) -> None:
    for row in range(len(positions)):
        position = positions[row]
        zone = zone_of(lengths[row], guard.queues)
        for action in range(out.shape[1]):
            out[row, action] = allows(action, lengths[row], position, zone, guard.queues, guard.next_hops[position])


def action_masks(lengths: Ints, positions: Ints, queues: Records, next_hops: Ints | None = None) -> Bools:
    """The open actions in each of a batch of states."""
    if next_hops is None:
        next_hops = np.zeros((len(queues), 0), np.int64)
    masks = np.empty((len(positions), SWITCH + len(queues)), np.bool_)
    _mask_all(lengths, positions, Guard(queues, next_hops), masks)
    return masks
