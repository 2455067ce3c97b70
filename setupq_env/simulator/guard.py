"""The stability guard: which actions are open in a state, so that any policy that keeps to them is stable.

Once a queue is `crowded` the machine may not idle, and once one is `far` it may not visit an empty queue, so it works
without pause.

Set-up times need more. While a queue is crowded, the machine leaves waiting jobs only for a batch with a higher cμ,
so it cannot go round without serving. While one is far, it empties the present queue and then goes to a far one,
which keeps even the longest set-ups to a tenth of the spare time.
"""

from typing import Annotated

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.model.changeovers import detours
from setupq_env.model.fluid import priorities
from setupq_env.model.problem import Problem
from setupq_env.model.scales import round_trips, usual_lengths, visit_batches
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH

CALM, CROWDED, FAR = range(3)
TRAITS = 4
_QUICKER_WAYS = 2  # as `visit_empty`: a detour saves time, so it stays open while a queue is crowded


class QueueScales(Record):
    """What the guard and the agents know of one queue. Saved agents hold these records as they are."""

    batch: float  # about the jobs that make a visit worth its set-up
    usual: float  # a generous length
    crowded: float  # from this length on, the machine may not idle
    far: float  # from this length on, it only drains
    interrupting: float  # a queue that interrupts others with fewer jobs than this uses up all spare time
    keeps_server: float  # 1 where Theorem 1 says to empty the queue
    visit_empty: float  # positive where Theorem 2 can fail
    timed: float  # 1 if any switch takes time
    priority: float  # cμ, as a share of the largest
    traits: Annotated[Floats, TRAITS]  # how it differs from the other queues


def queue_scales(problem: Problem) -> Records:
    """The multiples 3 and 10 are margins that keep the guard out of the way of good policies."""
    changeovers, cmu = problem.changeovers, priorities(problem)
    scales = np.zeros(problem.n_queues, QueueScales.dtype)
    scales["batch"] = batch = visit_batches(problem)
    scales["usual"] = usual = np.maximum(usual_lengths(problem), batch)
    largest = visit_batches(problem, round_trips(problem).max(axis=0))
    scales["crowded"] = np.where(problem.arrival_rates > 0, 3 * largest, 1)  # without arrivals, no batch will gather
    scales["far"] = np.maximum(10 * usual, 2 * scales["crowded"])
    away = changeovers.longest_times + changeovers.longest_times.mean()
    scales["interrupting"] = (problem.arrival_rates * away * ((1 - problem.loads) / (1 - problem.load) - 0.5)).clip(1)
    scales["keeps_server"] = (cmu == cmu.max()) & (not (changeovers.timed or changeovers.from_to))
    scales["visit_empty"] = changeovers.timed or detours(changeovers.costs).any()
    if detours(changeovers.times).any():
        scales["visit_empty"] = _QUICKER_WAYS
    scales["timed"] = changeovers.timed
    scales["priority"] = cmu / cmu.max()
    logs = np.log([cmu, problem.holding_costs * batch, problem.loads + 0.01 / len(cmu), batch / problem.service_rates])
    scales["traits"] = np.clip(logs.T - logs.mean(axis=1), -3, 3) / 2
    return scales


@kernel(inline="always")
def zone_of(lengths: Ints, queues: Records) -> int:
    zone = CALM
    for k in range(len(lengths)):
        if lengths[k] >= queues[k].far:
            return FAR
        if lengths[k] >= queues[k].crowded:
            zone = CROWDED
    return zone


@kernel()
def allows(action: int, lengths: Ints, position: int, zone: int, queues: Records) -> bool:
    """Whether the action is open. At least one always is."""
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
    queue, length = queues[target], lengths[target]
    if zone == CALM or not queue.timed:
        return length > 0 or (zone != FAR and queue.visit_empty > 0)
    if zone == FAR:
        return not busy and length >= queue.far
    if busy:
        return queue.priority > queues[position].priority and length >= queue.interrupting
    return length > 0 or queue.visit_empty == _QUICKER_WAYS


@kernel()
def _mask_all(lengths: Ints, positions: Ints, queues: Records, out: Bools) -> None:
    for row in range(len(positions)):
        zone = zone_of(lengths[row], queues)
        for action in range(out.shape[1]):
            out[row, action] = allows(action, lengths[row], positions[row], zone, queues)


def action_masks(lengths: Ints, positions: Ints, queues: Records) -> Bools:
    masks = np.empty((len(positions), SWITCH + len(queues)), np.bool_)
    _mask_all(lengths, positions, queues, masks)
    return masks
