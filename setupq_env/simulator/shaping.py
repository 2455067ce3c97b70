"""What the shaped env shows of a state, and which action it takes in place of one that could let the system run away.

Both depend on the state alone, so a model that was trained in the shaped env is a policy for the plain one too.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.kernels import kernel
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH
from setupq_env.simulator.guard import Guard, allows, zone_of

# Stock networks start with small weights and move them slowly. With inputs of 3 in place of 1 or 2, PPO's thresholds
# on example 82 were sharp by 200,000 steps, with every seed tried.
_GAIN = 3.0
_HIGHEST = 10.0  # reached at 27 batches, far past any threshold worth learning


def shaped_space(n_queues: int) -> Space[Any]:
    """Its size is odd and a plain observation's is even, so neither can pass for the other."""
    return Box(-_GAIN, _HIGHEST, (2 * n_queues + 1,), np.float32)


@kernel(inline="always")
def observe_shaped(lengths: Ints, position: int, guard: Guard, observation: Singles, mask: Bytes) -> None:
    """Fill in the observation, and the mask of the actions that are taken as they are."""
    n = len(lengths)
    scales = guard.queues
    next_hops = guard.next_hops[position]
    zone = zone_of(lengths, scales)
    for k in range(n):
        observation[k] = min(_GAIN * math.log(np.float32(0.5 + lengths[k] / scales[k].batch)), _HIGHEST)
        observation[n + k] = _GAIN * (k == position)
        mask[SWITCH + k] = allows(SWITCH + k, lengths, position, zone, scales, next_hops)
    busy = lengths[position] > 0
    observation[2 * n] = _GAIN * (busy - 0.5)
    mask[SERVE] = busy
    mask[IDLE] = (not busy) & allows(IDLE, lengths, position, zone, scales, next_hops)


@kernel(inline="always")
def replace(action: int, lengths: Ints, position: int, guard: Guard) -> tuple[int, bool]:
    """The action to take, and whether it does anything else than the one asked for.

    A closed switch becomes the next hop of its way round. An action that the guard does not allow becomes serve, else
    idle, else the open switch to the queue with the most batches.
    """
    scales = guard.queues
    next_hops = guard.next_hops[position]
    busy = lengths[position] > 0
    zone = zone_of(lengths, scales)
    moves = (action >= SWITCH) & (action - SWITCH != position)
    if moves:
        hop = SWITCH + next_hops[action - SWITCH] if len(next_hops) else action
        if allows(hop, lengths, position, zone, scales, next_hops):
            return hop, hop != action
    if busy:
        return SERVE, moves | (action == IDLE)
    if allows(IDLE, lengths, position, zone, scales, next_hops):
        return IDLE, moves
    most = -1.0
    for k in range(len(lengths)):
        batches = lengths[k] / scales[k].batch
        if batches > most and allows(SWITCH + k, lengths, position, zone, scales, next_hops):
            action = SWITCH + k
            most = batches
    return action, True


@kernel()
def _observe_all(lengths: Ints, positions: Ints, guard: Guard, observations: Singles, masks: Bytes) -> None:
    for row in range(len(positions)):
        observe_shaped(lengths[row], positions[row], guard, observations[row], masks[row])


@kernel()
def _replace_all(actions: Ints, lengths: Ints, positions: Ints, guard: Guard, out: Ints) -> None:
    for row in range(len(positions)):
        out[row] = replace(actions[row], lengths[row], positions[row], guard)[0]


def shaped_observations(lengths: Ints, positions: Ints, guard: Guard) -> tuple[Singles, Bytes]:
    """The observation and the action mask in each of a batch of states."""
    count, n = lengths.shape
    observations = np.empty((count, 2 * n + 1), np.float32)
    masks = np.empty((count, SWITCH + n), np.int8)
    _observe_all(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), guard, observations, masks)
    return observations, masks


def replaced_actions(actions: Ints, lengths: Ints, positions: Ints, guard: Guard) -> Ints:
    """The action taken in each of a batch of states."""
    taken = np.empty_like(actions)
    _replace_all(actions, lengths, positions, guard, taken)
    return taken
