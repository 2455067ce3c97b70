"""The shaped environment, single and vector: the same task, in a form that stock algorithms can learn."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv
from setupq_env.files.loading import ProblemSource
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.kernels.hints import unsigned
from setupq_env.model.problem import Problem
from setupq_env.simulator.dynamics import Model, States, begin_episode, state_of
from setupq_env.simulator.passes import (
    COSTS,
    GROUP,
    Results,
    Span,
    charge,
    charge_sampled_cost,
    choose,
    finish,
    move,
    note_restart,
)
from setupq_env.simulator.rewards import potential
from setupq_env.simulator.shaping import (
    Outcome,
    Scale,
    Settings,
    Shaping,
    length_features,
    observe_shaped,
    shaped_observations,
    shaped_space,
    shaped_step,
)
from setupq_env.simulator.system import EVERY_COPY, Copies
from setupq_env.vector import Fields, SetupQueuesVectorEnv, over_copies


@kernel(nogil=False)
def _step_one(
    model: Model,
    states: States,
    shaping: Shaping,
    features: Singles,
    scale: Scale,
    action: int,
    observation: Singles,
    mask: Bytes,
) -> tuple[Outcome, float]:
    state = state_of(states, 0)
    outcome = shaped_step(model, state, shaping, scale, action)
    observe_shaped(state.queues["length"], state.machine.position, shaping, features, observation, mask)
    return outcome, state.machine.clock


@kernel()
def _decide_all(states: States, shaping: Shaping, scale: Scale, actions: Ints, results: Results, copies: Span) -> None:
    guard, guard_table, tables, _ = shaping
    for each in range(*copies):
        copy = unsigned(each)
        choose(state_of(states, copy), guard, guard_table, actions[copy], results, copy)
    for each in range(*copies):
        copy = unsigned(each)
        charge(state_of(states, copy), tables, scale, results, copy)


@kernel()
def _move_all(model: Model, states: States, ended: Bools, results: Results, copies: Span) -> None:
    for each in range(*copies):
        copy = unsigned(each)
        state = state_of(states, copy)
        if ended[copy]:
            begin_episode(model, state)
            note_restart(results, copy)
        else:
            move(model, state, results, copy)


@kernel()
def _look_at_all(
    parameters: Records,
    states: States,
    shaping: Shaping,
    features: Singles,
    limits: tuple[float, int],
    ended: Bools,
    results: Results,
    copies: Span,
) -> None:
    for each in range(*copies):
        copy = unsigned(each)
        state = state_of(states, copy)
        position = unsigned(state.machine.position)
        observation = results.observations[copy]
        observe_shaped(state.queues["length"], position, shaping, features, observation, results.masks[copy])
        ended[copy] = finish(parameters, state, limits, results, copy)


@kernel()
def _step_all(
    model: Model,
    states: States,
    shaping: Shaping,
    features: Singles,
    scale: Scale,
    actions: Ints,
    limits: tuple[float, int],
    ended: Bools,
    results: Results,
    start: int,
    stop: int,
) -> None:
    """Step these copies, or restart those that had `ended`."""
    for first in range(start, stop, GROUP):
        copies = (first, min(first + GROUP, stop))
        _decide_all(states, shaping, scale, actions, results, copies)
        _move_all(model, states, ended, results, copies)
        _look_at_all(model.queues, states, shaping, features, limits, ended, results, copies)
    if shaping.sampled_cost:
        for copy in range(start, stop):
            charge_sampled_cost(scale, results, copy)


_STEP_ONE = FixedTypes(_step_one)
_STEP_ALL = FixedTypes(_step_all)


# Here and below, Gymnasium's class is named as a base too, since skrl knows an env only by its direct bases.
class SetupQueuesShapedEnv(SetupQueuesEnv, gym.Env[Singles, Any]):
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
        self._settings = Settings(reference_cost, horizon, sampled_cost).checked()
        super().__init__(problem, render_mode=render_mode)
        self.observation_space = shaped_space(self.problem.n_queues)
        self._blank_observation = np.zeros(2 * self.problem.n_queues + 1, np.float32)

    def _use(self, problem: Problem) -> None:
        scales = self._settings.applied_to(problem)
        super()._use(problem)
        self._shaping, self.reference_cost, self.horizon, self.reward_unit = scales
        self._features = length_features(self._shaping.guard)

    def potential(self, observations: ArrayLike) -> Floats:
        """Ψ in money, for one observation of the plain env or a batch. A critic learns the true values less this."""
        return potential(self.problem, self._shaping.tables, observations)

    def _observations(self, lengths: Ints, positions: Ints) -> tuple[Singles, Bytes]:
        """The observation and the action mask in each of a batch of states."""
        return shaped_observations(lengths, positions, self._shaping, self._features)

    def _observe(self) -> tuple[Singles, Bytes]:
        return self._observations(self._system.queues["length"], self._system.machines["position"])

    def _advance(self, action: int, scale: Scale, observation: Singles, mask: Bytes) -> tuple[Outcome, float]:
        return _STEP_ONE.call(
            self._system.model, self._system.states, self._shaping, self._features, scale, action, observation, mask
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"average_cost": 0.0, "action": 0, "replaced": False}

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        action = self._begin_step(action)
        observation = self._blank_observation.copy()
        mask = self._blank_mask.copy()
        scale = (float(self.reference_cost), float(self.reward_unit))
        outcome, clock = self._advance(action, scale, observation, mask)
        reward, duration, holding_cost, setup_cost, average_cost, action, replaced = outcome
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


class SetupQueuesShapedVectorEnv(SetupQueuesVectorEnv, VectorEnv):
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
        *,
        disable_env_checker: bool | None = None,
    ) -> None:
        self._settings = Settings(reference_cost, horizon, sampled_cost).checked()
        super().__init__(num_envs, problem, 0.0, None, render_mode, max_episode_steps, autoreset_mode)
        self.single_observation_space = shaped_space(self.problem.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def _use(self, problem: Problem) -> None:
        scales = self._settings.applied_to(problem)
        super()._use(problem)
        self._shaping, self.reference_cost, self.horizon, self.reward_unit = scales
        self._features = length_features(self._shaping.guard)

    def _observe(self, copies: Copies = EVERY_COPY) -> tuple[Singles, Bytes]:
        lengths = self._system.queues["length"][copies]
        positions = self._system.machines["position"][copies]
        return shaped_observations(lengths, positions, self._shaping, self._features)

    def potential(self, observations: ArrayLike) -> Floats:
        """Ψ in money, for one observation of the plain env or a batch. A critic learns the true values less this."""
        return potential(self.problem, self._shaping.tables, observations)

    def _no_step(self) -> Fields:
        count = self.num_envs
        costs = dict(zip(COSTS, np.zeros((len(COSTS), count)), strict=True))
        return {**costs, "action": np.zeros(count, np.int64), "replaced": np.zeros(count, np.bool_)}

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        system = self._system
        results = Results.blank(self.num_envs, 2 * system.n_queues + 1, system.n_queues + 2)
        scale = (float(self.reference_cost), float(self.reward_unit))
        limits = (float(self.horizon), self._max_steps)
        task = (system.model, system.states, self._shaping, self._features, scale)
        over_copies(_STEP_ALL.call, self.num_envs, *task, actions, limits, self._ended, results)
        return results.unpacked()
