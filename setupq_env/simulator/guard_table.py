"""The stability guard as a table, which the shaped envs read at every step.

Whether a switch is open depends only on the zone, on whether the present queue has jobs, and on the target's length.
So the table holds the least such length for each case. Its kernels use & and | in place of branches, which a processor
cannot predict as it goes from one copy to the next. A problem with closed switches goes by the guard itself.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Bytes, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.kernels.hints import short_loop, unsigned
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH
from setupq_env.simulator.guard import CALM, CROWDED, FAR, Guard, allows, least_length

CASES = 2 * (FAR + 1)  # a case is 2 × the zone, and 1 more if the present queue has jobs
_NO_LENGTH = 2**32 - 1


class Thresholds(Record):
    """The part of `QueueScales` that every step reads."""

    batch: float
    crowded: np.uint32
    far: np.uint32


class GuardTable(NamedTuple):
    queues: Records  # Thresholds
    least: NDArray[np.uint32]  # indexed [position, case, target]


@kernel(inline="always")
def _whole(length: float) -> int:
    return math.ceil(length) if length < _NO_LENGTH else _NO_LENGTH


@kernel()
def fill_guard_table(scales: Records, n: int, table: GuardTable) -> None:
    for position in range(n):
        present = scales[position]
        table.queues[position].batch = present.batch
        table.queues[position].crowded = _whole(present.crowded)
        table.queues[position].far = _whole(present.far)
        for case in range(CASES):
            busy = case % 2 == 1
            for k in range(n):
                stays = k == position or (busy and present.keeps_server > 0)
                least = math.inf if stays else least_length(scales[k], present, busy, case // 2)
                table.least[position, case, k] = _whole(least)


def guard_table(scales: Records) -> GuardTable:
    n = len(scales)
    table = GuardTable(np.zeros(n, Thresholds.dtype), np.zeros((n, CASES, n), np.uint32))
    fill_guard_table(scales, n, table)
    return table


@kernel(forceinline=True)
def case_of(lengths: Ints, position: int, table: GuardTable) -> int:
    crowded = far = 0  # their signs are negative once a queue has reached that length
    for k in range(len(lengths)):
        short_loop()
        crowded |= table.queues[k].crowded - 1 - lengths[k]
        far |= table.queues[k].far - 1 - lengths[k]
    zone = CROWDED * (crowded < 0) + (FAR - CROWDED) * (far < 0)
    return 2 * zone + (lengths[position] > 0)


@kernel()
def _is_open_by_guard(target: int, lengths: Ints, position: int, case: int, scales: Records, hops: Ints) -> bool:
    return allows(SWITCH + target, lengths, position, case // 2, scales, hops)


@kernel(forceinline=True)
def is_open(target: int, lengths: Ints, position: int, case: int, guard: Guard, table: GuardTable) -> bool:
    if guard.next_hops.shape[1]:
        return _is_open_by_guard(target, lengths, position, case, guard.queues, guard.next_hops[position])
    return lengths[target] >= table.least[position, case, target]


@kernel(forceinline=True)
def fill_mask(lengths: Ints, position: int, guard: Guard, table: GuardTable, mask: Bytes) -> None:
    """Mark the actions that are taken as they are."""
    case = case_of(lengths, position, table)
    for k in range(len(lengths)):
        short_loop()
        mask[unsigned(SWITCH + k)] = is_open(k, lengths, position, case, guard, table)
    mask[SERVE] = case & 1
    mask[IDLE] = case == 2 * CALM


@kernel(forceinline=True)
def replace(action: int, lengths: Ints, position: int, guard: Guard, table: GuardTable) -> tuple[int, bool]:
    """The action to take, and whether it does anything else than the one asked for.

    A closed switch becomes the next hop of its way round. An action that the guard does not allow becomes serve, else
    idle, else the open switch to the queue with the most batches.
    """
    case = case_of(lengths, position, table)
    busy = lengths[position] > 0
    target = unsigned(max(action - SWITCH, 0))
    moves = (action >= SWITCH) & (target != position)
    hop = unsigned(guard.next_hops[position, target]) if guard.next_hops.shape[1] else target
    granted = moves & is_open(hop, lengths, position, case, guard, table)
    if granted + busy + (case == 2 * CALM):
        taken = max(granted * (SWITCH + hop), IDLE * (not busy))
        return taken, (moves & ((not granted) | (hop != target))) | (busy & (action == IDLE))
    most = -1.0
    for k in range(len(lengths)):
        short_loop()
        batches = lengths[k] / table.queues[k].batch
        if (batches > most) & is_open(k, lengths, position, case, guard, table):
            action = SWITCH + k
            most = batches
    return action, True
