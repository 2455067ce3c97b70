"""The shaped environment, single and vector: the same task, in a form that stock algorithms can learn."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.model.problem import Problem
from setupq_env.simulator.dynamics import Model, States, begin_episode, state_of, step
from setupq_env.simulator.guard import Guard, guard_hops, queue_scales
from setupq_env.simulator.rewards import (
    RewardTables,
    episode_time,
    expected_step,
    reward_tables,
    reward_unit,
    rough_cost,
)
from setupq_env.simulator.shaping import observe_shaped, replace, shaped_observations, shaped_space
from setupq_env.vector import Fields, SetupQueuesVectorEnv

_COSTS = ("duration", "holding_cost", "setup_cost", "average_cost")


class Shaping(NamedTuple):
    guard: Guard
    tables: RewardTables
    sampled_cost: bool


class Results(NamedTuple):
    """What a step of all the copies fills in. The rows of `outcomes` are the reward and the `_COSTS`."""

    observations: Singles
    masks: Bytes
    outcomes: Floats
    taken: Ints
    replaced: Bools


def _shaping_of(problem: Problem, sampled_cost: bool) -> Shaping:
    if not isinstance(sampled_cost, bool | np.bool_):
        raise SetupqError(f"sampled_cost must be True or False, not {sampled_cost!r}.")
    guard = Guard(queue_scales(problem, near=True), guard_hops(problem))
    return Shaping(guard, reward_tables(problem), bool(sampled_cost))


def _defaults(problem: Problem, reference_cost: float | None, horizon: float | None) -> tuple[float, float | None]:
    """The same two arguments as the plain env takes them. There, a horizon of None means that there is none."""
    if reference_cost is None:
        reference_cost = rough_cost(problem)
    if horizon is None:
        horizon = episode_time(problem)
    return reference_cost, None if horizon == math.inf else horizon


@kernel(nogil=False, forceinline=True)
def _step_copy(
    model: Model,
    states: States,
    shaping: Shaping,
    reward_scale: tuple[float, float],
    copy: int,
    action: int,
    observation: Singles,
    mask: Bytes,
) -> tuple[float, float, float, float, float, int, bool, float]:
    """Returns the reward, the `_COSTS`, the action taken, whether it is a replacement, and the time."""
    state = state_of(states, copy)
    machine = state.machine
    lengths = state.queues["length"]
    action, replaced = replace(action, lengths, machine.position, shaping.guard)
    charged_time, charged_cost = expected_step(action, lengths, machine.position, shaping.tables)
    duration, holding_cost, setup_cost = step(model, state, action)
    observe_shaped(lengths, machine.position, shaping.guard, observation, mask)

    if shaping.sampled_cost:
        charged_time = duration
        charged_cost = holding_cost + setup_cost
    reference_cost, unit = reward_scale
    reward = (reference_cost * charged_time - charged_cost) / unit
    total = machine.setup_cost
    for k in range(len(lengths)):
        total += model.queues[k].holding_cost * state.queues[k].area
    average = total / machine.clock if machine.clock > 0 else 0.0
    return reward, duration, holding_cost, setup_cost, average, action, replaced, machine.clock


@kernel()
def _step_all(
    model: Model,
    states: States,
    shaping: Shaping,
    reward_scale: tuple[float, float],
    actions: Ints,
    limits: tuple[float, int],
    ended: Bools,
    results: Results,
) -> None:
    """Step each copy, or restart it if it had `ended`. The outcomes come filled with zeros."""
    horizon, max_steps = limits
    for copy in range(len(actions)):
        state = state_of(states, copy)
        observation = results.observations[copy]
        mask = results.masks[copy]
        if ended[copy]:
            begin_episode(model, state)
            observe_shaped(state.queues["length"], state.machine.position, shaping.guard, observation, mask)
        else:
            outcome = _step_copy(model, states, shaping, reward_scale, copy, actions[copy], observation, mask)
            for row, figure in enumerate(outcome[:5]):
                results.outcomes[row, copy] = figure
            results.taken[copy] = outcome[5]
            results.replaced[copy] = outcome[6]
        ended[copy] = state.machine.steps >= max_steps or state.machine.clock >= horizon


_STEP_COPY = FixedTypes(_step_copy)
_STEP_ALL = FixedTypes(_step_all)


class SetupQueuesShapedEnv(SetupQueuesEnv):
    """The task of `SetupQueuesEnv`, with the same problems, actions, jobs and costs, shaped for stock algorithms.

    ## Actions

    An action that could let the system run away, or that idles beside jobs in the present queue, is replaced: by
    serving, else by idling, else by a switch to the fullest queue. So every policy is stable, with no masks.
    `info["action"]` is the action taken, and `info["replaced"]` says if it does anything else than the one given.
    The mask leaves out the aliases and the actions that would be replaced.

    ## Observations

    float32 of shape (2N + 1,), from -3 to 10 and free of units: 3 log(1/2 + jobs / batch) for each queue, where a
    batch is about the jobs that make a visit worth its set-up; 3 at the server's position and 0 elsewhere; and ±1.5
    for whether the present queue has jobs.

    ## Rewards

    `(reference_cost × duration − cost) / reward_unit`, in expectation given the state and the action, and with costs
    moved in time to the decisions that cause them. Mean returns rank policies as their long-run costs do. `info`
    holds the true `duration`, `holding_cost` and `setup_cost` of the step, and the episode's `average_cost` so far.

    ## Arguments

    - `problem` and `render_mode`: as for `SetupQueuesEnv`.
    - `reference_cost`: by default a rough figure for the average cost, from formulas.
    - `horizon`: the simulated time at which an episode is truncated, or `math.inf`. By default it is the time of
      2,000 arrivals, or more with large batches or a high load. There is no limit on steps.
    - `sampled_cost`: for ablations. If True, the reward is made from the step's true duration and cost, as they fell.

    ## Attributes

    - `reward_unit`: the cost that a reward of 1 stands for.
    """

    def __init__(
        self,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float | None = None,
        horizon: float | None = None,
        render_mode: str | None = None,
        sampled_cost: bool = False,
    ) -> None:
        problem = load_problem(problem)
        super().__init__(problem, *_defaults(problem, reference_cost, horizon), render_mode)
        self.observation_space = shaped_space(problem.n_queues)
        self.reward_unit = reward_unit(problem)
        self._shaping = _shaping_of(problem, sampled_cost)

    def _observe(self) -> tuple[Singles, Bytes]:
        system = self._system
        return shaped_observations(system.queues["length"], system.machines["position"], self._shaping.guard)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"average_cost": 0.0, "action": 0, "replaced": False}

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        action = self._begin_step(action)
        system = self._system
        observation = np.empty(2 * self._n_queues + 1, np.float32)
        mask = self._blank_mask.copy()
        reward_scale = (float(self.reference_cost), float(self.reward_unit))
        outcome = _STEP_COPY.call(
            system.model, system.states, self._shaping, reward_scale, 0, action, observation, mask
        )
        reward, duration, holding_cost, setup_cost, average_cost, action, replaced, clock = outcome
        info = {
            "action_mask": mask,
            "duration": duration,
            "holding_cost": holding_cost,
            "setup_cost": setup_cost,
            "average_cost": average_cost,
            "action": action,
            "replaced": replaced,
        }
        return observation, reward, False, clock >= self.horizon, info


class SetupQueuesShapedVectorEnv(SetupQueuesVectorEnv):
    """`num_envs` independent copies of `SetupQueuesShapedEnv`, which seed and restart as `SetupQueuesVectorEnv`'s.

    - `reward_unit`: the cost that a reward of 1 stands for.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float | None = None,
        horizon: float | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        sampled_cost: bool = False,
    ) -> None:
        problem = load_problem(problem)
        given = _defaults(problem, reference_cost, horizon)
        super().__init__(num_envs, problem, *given, render_mode, max_episode_steps, autoreset_mode)
        self.single_observation_space = shaped_space(problem.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.reward_unit = reward_unit(problem)
        self._shaping = _shaping_of(problem, sampled_cost)

    def _observe(self) -> tuple[Singles, Bytes]:
        system = self._system
        return shaped_observations(system.queues["length"], system.machines["position"], self._shaping.guard)

    def _no_step(self) -> Fields:
        count = self.num_envs
        costs = dict(zip(_COSTS, np.zeros((len(_COSTS), count)), strict=True))
        return {**costs, "action": np.zeros(count, np.int64), "replaced": np.zeros(count, np.bool_)}

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        system = self._system
        count = self.num_envs
        results = Results(
            observations=np.empty((count, 2 * system.n_queues + 1), np.float32),
            masks=np.empty((count, system.n_queues + 2), np.int8),
            outcomes=np.zeros((1 + len(_COSTS), count)),
            taken=np.zeros(count, np.int64),
            replaced=np.zeros(count, np.bool_),
        )
        reward_scale = (float(self.reference_cost), float(self.reward_unit))
        limits = (float(self.horizon), self._max_steps)
        _STEP_ALL.call(system.model, system.states, self._shaping, reward_scale, actions, limits, self._ended, results)
        costs = dict(zip(_COSTS, results.outcomes[1:], strict=True))
        fields = {"action_mask": results.masks, **costs, "action": results.taken, "replaced": results.replaced}
        return results.observations, results.outcomes[0], fields
