"""The shaped env's step: what it shows of a state, which action it takes in place of an unsafe one, and its reward.

The first two depend on the state alone, so a model from the shaped env is a policy for the plain one too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arguments import finite_number
from setupq_env.arrays import Bytes, Ints, Records, Singles
from setupq_env.errors import SetupqError
from setupq_env.kernels import kernel
from setupq_env.kernels.hints import short_loop, unsigned
from setupq_env.model.problem import Problem
from setupq_env.model.scales import scaled_figures
from setupq_env.simulator.dynamics import SWITCH, Model, State, step
from setupq_env.simulator.guard import Guard, guard_hops, queue_scales
from setupq_env.simulator.guard_table import GuardTable, fill_mask, guard_table, replace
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
_TABULATED_LENGTHS = 256


class Shaping(NamedTuple):
    guard: Guard
    guard_table: GuardTable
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
            shaping=Shaping(guard, guard_table(guard.queues), reward_tables(problem), self.sampled_cost),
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


@kernel()
def _fill_length_features(scales: Records, out: Singles) -> None:
    for k in range(len(out)):
        for length in range(out.shape[1]):
            out[k, length] = length_feature(length, scales[k].batch)


def length_features(guard: Guard) -> Singles:
    """`length_feature` for each queue's shorter lengths, since a logarithm takes longer than a look at a table."""
    features = np.empty((len(guard.queues), _TABULATED_LENGTHS), np.float32)
    _fill_length_features(guard.queues, features)
    return features


@kernel(forceinline=True)
def observe_shaped(
    lengths: Ints, position: int, shaping: Shaping, features: Singles, observation: Singles, mask: Bytes
) -> None:
    """Fill in the observation and the mask."""
    n = len(lengths)
    for k in range(n):
        short_loop()
        if lengths[k] < _TABULATED_LENGTHS:
            observation[k] = features[k, unsigned(lengths[k])]
        else:
            observation[k] = length_feature(lengths[k], shaping.guard_table.queues[k].batch)
        observation[unsigned(n + k)] = 0
    observation[unsigned(n + position)] = GAIN
    observation[unsigned(2 * n)] = GAIN * ((lengths[position] > 0) - 0.5)
    fill_mask(lengths, position, shaping.guard, shaping.guard_table, mask)


Outcome = tuple[float, float, float, float, float, int, bool]
Scale = tuple[float, float]  # the reference cost and the reward's unit


@kernel(forceinline=True)
def reward_for(duration: float, cost: float, scale: Scale) -> float:
    reference_cost, unit = scale
    return (reference_cost * duration - cost) / unit


@kernel(forceinline=True)
def average_cost(parameters: Records, state: State) -> float:
    """Over the episode so far."""
    queues, machine = state
    total = machine.setup_cost
    for k in range(len(queues)):
        short_loop()
        total += parameters[k].holding_cost * queues[k].area
    return total / machine.clock if machine.clock > 0 else 0.0


@kernel(inline="always")
def shaped_step(model: Model, state: State, shaping: Shaping, scale: Scale, action: int) -> Outcome:
    """Returns the reward, the duration, the holding, set-up and average costs, and `replace`'s two results."""
    position = state.machine.position
    lengths = state.queues["length"]
    action, replaced = replace(action, lengths, position, shaping.guard, shaping.guard_table)
    charged_time, charged_cost = expected_step(action, lengths, position, shaping.tables)
    duration, holding_cost, setup_cost = step(model, state, action)
    if shaping.sampled_cost:
        charged_time = duration
        charged_cost = holding_cost + setup_cost
    reward = reward_for(charged_time, charged_cost, scale)
    return reward, duration, holding_cost, setup_cost, average_cost(model.queues, state), action, replaced


@kernel()
def _observe_all(
    lengths: Ints, positions: Ints, shaping: Shaping, features: Singles, observations: Singles, masks: Bytes
) -> None:
    for row in range(len(positions)):
        observe_shaped(lengths[row], positions[row], shaping, features, observations[row], masks[row])


@kernel()
def _replace_all(actions: Ints, lengths: Ints, positions: Ints, shaping: Shaping, out: Ints) -> None:
    for row in range(len(positions)):
        out[row] = replace(actions[row], lengths[row], positions[row], shaping.guard, shaping.guard_table)[0]


def shaped_observations(lengths: Ints, positions: Ints, shaping: Shaping, features: Singles) -> tuple[Singles, Bytes]:
    """The observation and the action mask in each of a batch of states."""
    count, n = lengths.shape
    observations = np.empty((count, 2 * n + 1), np.float32)
    masks = np.empty((count, SWITCH + n), np.int8)
    _observe_all(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), shaping, features, observations, masks)
    return observations, masks


def replaced_actions(actions: Ints, lengths: Ints, positions: Ints, shaping: Shaping) -> Ints:
    """The action taken in each of a batch of states."""
    taken = np.empty_like(actions)
    _replace_all(actions, lengths, positions, shaping, taken)
    return taken
