"""The parts of `shaped_step`, for the vector envs, which take a group of copies through one part at a time.

The dynamics branch at random, and the processor drops its work at each branch that it did not foresee. Deciding and
observing hardly branch, so in passes of their own the processor overlaps them from one copy to the next.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.kernels.hints import unsigned
from setupq_env.simulator.dynamics import SERVE, Model, State, step
from setupq_env.simulator.guard import Guard
from setupq_env.simulator.guard_table import GuardTable, replace
from setupq_env.simulator.rewards import RewardTables, expected_step
from setupq_env.simulator.shaping import Scale, average_cost, reward_for

GROUP = 128  # so few copies stay in the processor's cache from one pass to the next
COSTS = ("duration", "holding_cost", "setup_cost", "average_cost")
_REWARD, _DURATION, _HOLDING_COST, _SETUP_COST, _AVERAGE_COST = range(1 + len(COSTS))
Span = tuple[int, int]  # the first copy of a group, and the one after its last


class Results(NamedTuple):
    """What a step of all the copies fills in. The rows of `outcomes` are the reward and the `COSTS`."""

    observations: Singles
    masks: Bytes
    outcomes: Floats
    taken: Ints
    replaced: Bools

    @classmethod
    def blank(cls, copies: int, observation_size: int, actions: int) -> "Results":
        observations = np.empty((copies, observation_size), np.float32)
        masks = np.empty((copies, actions), np.int8)
        outcomes = np.empty((1 + len(COSTS), copies))
        return cls(observations, masks, outcomes, np.empty(copies, np.int64), np.empty(copies, np.bool_))

    def unpacked(self) -> tuple[Singles, Floats, dict[str, NDArray[Any]]]:
        """The observations, the rewards, and the fields of the infos."""
        observations, masks, outcomes, taken, replaced = self
        fields = {
            "action_mask": masks,
            "duration": outcomes[_DURATION],
            "holding_cost": outcomes[_HOLDING_COST],
            "setup_cost": outcomes[_SETUP_COST],
            "average_cost": outcomes[_AVERAGE_COST],
            "action": taken,
            "replaced": replaced,
        }
        return observations, outcomes[_REWARD], fields


@kernel(forceinline=True)
def choose(state: State, guard: Guard, table: GuardTable, action: int, results: Results, copy: int) -> None:
    """Note the action that is to be taken in place of this one."""
    action, replaced = replace(action, state.queues["length"], unsigned(state.machine.position), guard, table)
    results.taken[copy] = action
    results.replaced[copy] = replaced


@kernel(forceinline=True)
def charge(state: State, tables: RewardTables, scale: Scale, results: Results, copy: int) -> None:
    """Note that action's reward."""
    position = unsigned(state.machine.position)
    duration, cost = expected_step(results.taken[copy], state.queues["length"], position, tables)
    results.outcomes[_REWARD, copy] = reward_for(duration, cost, scale)


@kernel(inline="always")
def move(model: Model, state: State, results: Results, copy: int) -> None:
    duration, holding_cost, setup_cost = step(model, state, results.taken[copy])
    results.outcomes[_DURATION, copy] = duration
    results.outcomes[_HOLDING_COST, copy] = holding_cost
    results.outcomes[_SETUP_COST, copy] = setup_cost


@kernel(forceinline=True)
def note_restart(results: Results, copy: int) -> None:
    """In place of `move`, for a copy whose episode had ended."""
    for row in range(len(results.outcomes)):
        results.outcomes[row, copy] = 0.0
    results.taken[copy] = SERVE
    results.replaced[copy] = False


@kernel(forceinline=True)
def finish(parameters: Records, state: State, limits: tuple[float, int], results: Results, copy: int) -> bool:
    """Note the average cost. Returns whether the episode has reached its horizon or its limit on steps."""
    horizon, max_steps = limits
    results.outcomes[_AVERAGE_COST, copy] = average_cost(parameters, state)
    return (state.machine.clock >= horizon) | (state.machine.steps >= max_steps)


@kernel(forceinline=True)
def charge_sampled_cost(scale: Scale, results: Results, copy: int) -> None:
    """Replace the reward by that of the step's own duration and cost."""
    outcomes = results.outcomes
    cost = outcomes[_HOLDING_COST, copy] + outcomes[_SETUP_COST, copy]
    outcomes[_REWARD, copy] = reward_for(outcomes[_DURATION, copy], cost, scale)
