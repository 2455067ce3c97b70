"""What the shaped env shows of a state, and which action it takes in place of one that could let the system run away.

Both depend on the state alone, so a model that was trained in the shaped env is a policy for the plain one too.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arrays import Bytes, Ints, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.model.problem import Problem
from setupq_env.model.scales import mean_work
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH
from setupq_env.simulator.guard import allows, queue_scales, zone_of

# Stock networks start with small weights and move them slowly. With inputs of 3 in place of 1 or 2, PPO's thresholds
# on example 82 were sharp by 200,000 steps, with every seed tried.
_GAIN = 3.0
_HIGHEST = 10.0  # reached at 27 batches, far past any threshold worth learning


def shaped_space(n_queues: int) -> Space[Any]:
    """Its size is odd and a plain observation's is even, so neither can pass for the other."""
    return Box(-_GAIN, _HIGHEST, (2 * n_queues + 1,), np.float32)


def shaped_scales(problem: Problem) -> Records:
    """The guard's scales, with `far` nearer: a poor policy climbs all the way to it, and must be seen to settle.

    Three usual lengths still keep set-ups to a third of the spare time. Congestion, whose tail is long, keeps its ten.
    """
    scales = queue_scales(problem)
    nearer = 3 * scales["usual"] + 7 * (1 + problem.service_rates * mean_work(problem))
    scales["far"] = np.clip(nearer, 2 * scales["crowded"], scales["far"])
    return scales


@kernel(inline="always")
def observe_shaped(lengths: Ints, position: int, scales: Records, observation: Singles, mask: Bytes) -> None:
    """Fill in the observation, and the mask of the actions that are taken as they are."""
    n = len(lengths)
    zone = zone_of(lengths, scales)
    for k in range(n):
        observation[k] = min(_GAIN * math.log(np.float32(0.5 + lengths[k] / scales[k].batch)), _HIGHEST)
        observation[n + k] = _GAIN * (k == position)
        mask[SWITCH + k] = allows(SWITCH + k, lengths, position, zone, scales)
    busy = lengths[position] > 0
    observation[2 * n] = _GAIN * (busy - 0.5)
    mask[SERVE], mask[IDLE] = busy, (not busy) & allows(IDLE, lengths, position, zone, scales)


@kernel(inline="always")
def replace(action: int, lengths: Ints, position: int, scales: Records) -> tuple[int, bool]:
    """The action to take, and whether it does anything else than the one asked for.

    A closed action becomes serve, else idle, else the open switch to the queue with the most batches.
    """
    busy, zone = lengths[position] > 0, zone_of(lengths, scales)
    moves = (action >= SWITCH) & (action - SWITCH != position)
    if moves and allows(action, lengths, position, zone, scales):
        return action, False
    if busy:
        return SERVE, moves | (action == IDLE)
    if allows(IDLE, lengths, position, zone, scales):
        return IDLE, moves
    most = -1.0
    for k in range(len(lengths)):
        if lengths[k] / scales[k].batch > most and allows(SWITCH + k, lengths, position, zone, scales):
            action, most = SWITCH + k, lengths[k] / scales[k].batch
    return action, True


@kernel()
def _observe_all(lengths: Ints, positions: Ints, scales: Records, observations: Singles, masks: Bytes) -> None:
    for row in range(len(positions)):
        observe_shaped(lengths[row], positions[row], scales, observations[row], masks[row])


@kernel()
def _replace_all(actions: Ints, lengths: Ints, positions: Ints, scales: Records, out: Ints) -> None:
    for row in range(len(positions)):
        out[row] = replace(actions[row], lengths[row], positions[row], scales)[0]


def shaped_observations(lengths: Ints, positions: Ints, scales: Records) -> tuple[Singles, Bytes]:
    """The observation and the action mask in each of a batch of states."""
    count, n = lengths.shape
    observations, masks = np.empty((count, 2 * n + 1), np.float32), np.empty((count, SWITCH + n), np.int8)
    _observe_all(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), scales, observations, masks)
    return observations, masks


def replaced_actions(actions: Ints, lengths: Ints, positions: Ints, scales: Records) -> Ints:
    """The action taken in each of a batch of states."""
    taken = np.empty_like(actions)
    _replace_all(actions, lengths, positions, scales, taken)
    return taken
