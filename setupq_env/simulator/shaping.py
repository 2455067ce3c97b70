"""The shaped env's step: what it shows of a state, which action it takes in place of an unsafe one, and its reward.

The first two depend on the state alone, so a model from the shaped env is a policy for the plain one too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arguments import finite_number
from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.errors import SetupqError
from setupq_env.kernels import kernel
from setupq_env.model.problem import Problem
from setupq_env.model.scales import scaled_figures
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH, Model, State, step
from setupq_env.simulator.guard import CALM, Guard, allows, guard_hops, queue_scales, zone_of
from setupq_env.simulator.rewards import (
    RewardTables,
    episode_time,
    expected_step,
    reward_tables,
    reward_unit,
    rough_cost,
)

# Stock networks start with small weights and move them slowly. With inputs of 3 in place of 1 or 2, PPO's thresholds
# on example 82 were sharp by 200,000 steps, with every seed tried.
GAIN = 3.0
HIGHEST = 10.0  # reached at 27 batches, far past any threshold worth learning


class Shaping(NamedTuple):
    guard: Guard
    tables: RewardTables
    sampled_cost: bool


class Scaling(NamedTuple):
    """All that a shaped env works out from its problem."""

    shaping: Shaping
    reference_cost: float
    horizon: float
    reward_unit: float


class Settings(NamedTuple):
    """A shaped env's arguments as the user gave them. What is None follows the problem."""

    reference_cost: float | None
    horizon: float | None
    sampled_cost: bool

    def checked(self) -> "Settings":
        if not isinstance(self.sampled_cost, bool | np.bool_):
            raise SetupqError(f"sampled_cost must be True or False, not {self.sampled_cost!r}.")
        reference_cost, horizon, sampled_cost = self
        if reference_cost is not None:
            reference_cost = finite_number("reference_cost", reference_cost)
        if horizon is not None and horizon != math.inf:
            horizon = finite_number("horizon", horizon, positive=True)
        return Settings(reference_cost, horizon, bool(sampled_cost))

    def applied_to(self, problem: Problem) -> Scaling:
        guard = Guard(queue_scales(problem, near=True), guard_hops(problem))
        figures = scaled_figures(problem)
        return Scaling(
            shaping=Shaping(guard, reward_tables(problem), self.sampled_cost),
            reference_cost=rough_cost(figures) if self.reference_cost is None else self.reference_cost,
            horizon=episode_time(figures) if self.horizon is None else self.horizon,
            reward_unit=reward_unit(figures),
        )


def shaped_space(n_queues: int) -> Space[Any]:
    """Its size is odd and a plain observation's is even, so neither can pass for the other."""
    return Box(-GAIN, HIGHEST, (2 * n_queues + 1,), np.float32)


@kernel(inline="always")
def length_feature(length: int, batch: float) -> float:
    return min(GAIN * math.log(np.float32(0.5 + length / batch)), HIGHEST)


@kernel(inline="always")
def fill_mask(lengths: Ints, position: int, guard: Guard, mask: Bytes) -> None:
    """Mark the actions that are taken as they are."""
    scales = guard.queues
    next_hops = guard.next_hops[position]
    zone = zone_of(lengths, scales)
    for k in range(len(lengths)):
        mask[SWITCH + k] = allows(SWITCH + k, lengths, position, zone, scales, next_hops)
    busy = lengths[position] > 0
    mask[SERVE] = busy
    mask[IDLE] = (not busy) & (zone == CALM)


@kernel(inline="always")
def observe_shaped(lengths: Ints, position: int, guard: Guard, observation: Singles, mask: Bytes) -> None:
    """Fill in the observation and the mask."""
    n = len(lengths)
    for k in range(n):
        observation[k] = length_feature(lengths[k], guard.queues[k].batch)
        observation[n + k] = GAIN * (k == position)
    observation[2 * n] = GAIN * ((lengths[position] > 0) - 0.5)
    fill_mask(lengths, position, guard, mask)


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
    if zone == CALM:
        return IDLE, moves
    most = -1.0
    for k in range(len(lengths)):
        batches = lengths[k] / scales[k].batch
        if batches > most and allows(SWITCH + k, lengths, position, zone, scales, next_hops):
            action = SWITCH + k
            most = batches
    return action, True


Outcome = tuple[float, float, float, float, float, int, bool]


@kernel(inline="always")
def shaped_step(model: Model, state: State, shaping: Shaping, scale: tuple[float, float], action: int) -> Outcome:
    """Returns the reward, the duration, the holding, set-up and average costs, and `replace`'s two results."""
    machine = state.machine
    lengths = state.queues["length"]
    action, replaced = replace(action, lengths, machine.position, shaping.guard)
    charged_time, charged_cost = expected_step(action, lengths, machine.position, shaping.tables)
    duration, holding_cost, setup_cost = step(model, state, action)
    if shaping.sampled_cost:
        charged_time = duration
        charged_cost = holding_cost + setup_cost
    reference_cost, unit = scale
    reward = (reference_cost * charged_time - charged_cost) / unit
    total = machine.setup_cost
    for k in range(len(lengths)):
        total += model.queues[k].holding_cost * state.queues[k].area
    average = total / machine.clock if machine.clock > 0 else 0.0
    return reward, duration, holding_cost, setup_cost, average, action, replaced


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
