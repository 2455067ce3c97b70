"""The shaped environment, single and vector: the same task, in a form that stock algorithms can learn."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv
from setupq_env.files.loading import ProblemSource
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.model.problem import Problem
from setupq_env.simulator.dynamics import Model, States, begin_episode, state_of
from setupq_env.simulator.rewards import potential
from setupq_env.simulator.shaping import (
    Outcome,
    Settings,
    Shaping,
    observe_shaped,
    shaped_observations,
    shaped_space,
    shaped_step,
)
from setupq_env.vector import Fields, SetupQueuesVectorEnv, over_copies

_COSTS = ("duration", "holding_cost", "setup_cost", "average_cost")


class Results(NamedTuple):
    """What a step of all the copies fills in. The rows of `outcomes` are the reward and the `_COSTS`."""

    observations: Singles
    masks: Bytes
    outcomes: Floats
    taken: Ints
    replaced: Bools

    @classmethod
    def blank(cls, copies: int, observation_size: int, actions: int) -> "Results":
        return cls(
            observations=np.empty((copies, observation_size), np.float32),
            masks=np.empty((copies, actions), np.int8),
            outcomes=np.empty((1 + len(_COSTS), copies)),
            taken=np.empty(copies, np.int64),
            replaced=np.empty(copies, np.bool_),
        )

    def unpacked(self) -> tuple[Singles, Floats, Fields]:
        """The observations, the rewards, and the fields of the infos."""
        costs = dict(zip(_COSTS, self.outcomes[1:], strict=True))
        fields = {"action_mask": self.masks, **costs, "action": self.taken, "replaced": self.replaced}
        return self.observations, self.outcomes[0], fields


@kernel(inline="always")
def note_outcome(results: Results, copy: int, outcome: Outcome) -> None:
    for row, figure in enumerate(outcome[:5]):
        results.outcomes[row, copy] = figure
    results.taken[copy] = outcome[5]
    results.replaced[copy] = outcome[6]


NO_STEP = (0.0, 0.0, 0.0, 0.0, 0.0, 0, False)  # the outcome of a restart


@kernel(nogil=False)
def _step_one(
    model: Model,
    states: States,
    shaping: Shaping,
    scale: tuple[float, float],
    action: int,
    observation: Singles,
    mask: Bytes,
) -> tuple[Outcome, float]:
    state = state_of(states, 0)
    outcome = shaped_step(model, state, shaping, scale, action)
    observe_shaped(state.queues["length"], state.machine.position, shaping.guard, observation, mask)
    return outcome, state.machine.clock


@kernel()
def _step_all(
    model: Model,
    states: States,
    shaping: Shaping,
    scale: tuple[float, float],
    actions: Ints,
    limits: tuple[float, int],
    ended: Bools,
    results: Results,
    start: int,
    stop: int,
) -> None:
    """Step these copies, or restart those that had `ended`."""
    horizon, max_steps = limits
    for copy in range(start, stop):
        state = state_of(states, copy)
        machine = state.machine
        if ended[copy]:
            begin_episode(model, state)
            note_outcome(results, copy, NO_STEP)
        else:
            note_outcome(results, copy, shaped_step(model, state, shaping, scale, actions[copy]))
        lengths = state.queues["length"]
        observe_shaped(lengths, machine.position, shaping.guard, results.observations[copy], results.masks[copy])
        ended[copy] = machine.steps >= max_steps or machine.clock >= horizon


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

    def potential(self, observations: ArrayLike) -> Floats:
        """Ψ in money, for one observation of the plain env or a batch. A critic learns the true values less this."""
        return potential(self.problem, self._shaping.tables, observations)

    def _observations(self, lengths: Ints, positions: Ints) -> tuple[Singles, Bytes]:
        """The observation and the action mask in each of a batch of states."""
        return shaped_observations(lengths, positions, self._shaping.guard)

    def _observe(self) -> tuple[Singles, Bytes]:
        return self._observations(self._system.queues["length"], self._system.machines["position"])

    def _advance(
        self, action: int, scale: tuple[float, float], observation: Singles, mask: Bytes
    ) -> tuple[Outcome, float]:
        return _STEP_ONE.call(self._system.model, self._system.states, self._shaping, scale, action, observation, mask)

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

    def _observe(self) -> tuple[Singles, Bytes]:
        system = self._system
        return shaped_observations(system.queues["length"], system.machines["position"], self._shaping.guard)

    def potential(self, observations: ArrayLike) -> Floats:
        """Ψ in money, for one observation of the plain env or a batch. A critic learns the true values less this."""
        return potential(self.problem, self._shaping.tables, observations)

    def _no_step(self) -> Fields:
        count = self.num_envs
        costs = dict(zip(_COSTS, np.zeros((len(_COSTS), count)), strict=True))
        return {**costs, "action": np.zeros(count, np.int64), "replaced": np.zeros(count, np.bool_)}

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        system = self._system
        results = Results.blank(self.num_envs, 2 * system.n_queues + 1, system.n_queues + 2)
        scale = (float(self.reference_cost), float(self.reward_unit))
        limits = (float(self.horizon), self._max_steps)
        arguments = (system.model, system.states, self._shaping, scale, actions, limits, self._ended, results)
        over_copies(_STEP_ALL.call, self.num_envs, *arguments)
        return results.unpacked()
