"""The shaped environment, single and vector: the same task, in a form that stock algorithms can learn."""

import math
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import kernel
from setupq_env.model.problem import Problem
from setupq_env.simulator.dynamics import begin_episode, step
from setupq_env.simulator.rewards import (
    RewardTables,
    episode_time,
    expected_step,
    reward_tables,
    reward_unit,
    rough_cost,
)
from setupq_env.simulator.shaping import observe_shaped, replace, shaped_observations, shaped_scales, shaped_space
from setupq_env.simulator.system import SystemArrays
from setupq_env.vector import Fields, SetupQueuesVectorEnv

_COSTS = ("duration", "holding_cost", "setup_cost", "average_cost")
# The guard's scales, the reward's tables, g and the unit.
Shaping = tuple[Records, RewardTables, float, float]


def _defaults(problem: Problem, reference_cost: float | None, horizon: float | None) -> tuple[float, float | None]:
    """The plain env's arguments, for which no horizon is None."""
    end = episode_time(problem) if horizon is None else None if horizon == math.inf else horizon
    return rough_cost(problem) if reference_cost is None else reference_cost, end


@kernel(nogil=False, forceinline=True)
def _step_copy(
    arrays: SystemArrays, shaping: Shaping, copy: int, action: int, observation: Singles, mask: Bytes
) -> tuple[float, float, float, float, float, int, bool, float]:
    """Returns the reward, the `_COSTS`, the action taken, whether it is a replacement, and the time."""
    parameters, setups, samples, queues, machines = arrays
    scales, tables, reference_cost, unit = shaping
    own, machine = queues[copy], machines[copy]
    lengths = own["length"]
    action, replaced = replace(action, lengths, machine.position, scales)
    mean_duration, mean_cost = expected_step(action, lengths, machine.position, tables)
    duration, holding_cost, setup_cost = step(parameters, setups, samples, own, machine, action)
    observe_shaped(lengths, machine.position, scales, observation, mask)
    total = machine.setup_cost
    for k in range(len(own)):
        total += parameters[k].holding_cost * own[k].area
    reward = (reference_cost * mean_duration - mean_cost) / unit
    average = total / machine.clock if machine.clock > 0 else 0.0
    return reward, duration, holding_cost, setup_cost, average, action, replaced, machine.clock


@kernel()
def _step_all(
    arrays: SystemArrays,
    shaping: Shaping,
    actions: Ints,
    limits: tuple[float, int],
    ended: Bools,
    results: tuple[Singles, Bytes, Floats, Ints, Bools],
) -> None:
    """Step each copy, or restart it if it had `ended`. The outcomes come filled with zeros."""
    parameters, _, _, queues, machines = arrays
    observations, masks, outcomes, taken, replaced = results
    horizon, max_steps = limits
    for copy in range(len(machines)):
        machine = machines[copy]
        if ended[copy]:
            begin_episode(parameters, queues[copy], machine)
            observe_shaped(queues[copy]["length"], machine.position, shaping[0], observations[copy], masks[copy])
        else:
            outcome = _step_copy(arrays, shaping, copy, actions[copy], observations[copy], masks[copy])
            outcomes[0, copy], outcomes[1, copy], outcomes[2, copy], outcomes[3, copy], outcomes[4, copy] = outcome[:5]
            taken[copy], replaced[copy] = outcome[5:7]
        ended[copy] = machine.steps >= max_steps or machine.clock >= horizon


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

    `(reference_cost × duration − cost) / reward_unit`, less the step's luck, and with costs moved in time to the
    decisions that cause them. Mean returns rank policies as their long-run costs do. `info` holds the true
    `duration`, `holding_cost` and `setup_cost` of the step, and the episode's `average_cost` so far.

    ## Arguments

    - `problem` and `render_mode`: as for `SetupQueuesEnv`.
    - `reference_cost`: by default a rough figure for the average cost, from formulas.
    - `horizon`: the simulated time at which an episode is truncated, or `math.inf`. By default it is the time of
      2,000 arrivals, or more with large batches or a high load. There is no limit on steps.

    ## Attributes

    - `reward_unit`: the cost that a reward of 1 stands for.
    """

    def __init__(
        self,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float | None = None,
        horizon: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        problem = load_problem(problem)
        super().__init__(problem, *_defaults(problem, reference_cost, horizon), render_mode)
        self.observation_space = shaped_space(problem.n_queues)
        self.reward_unit = reward_unit(problem)
        self._scales, self._tables = shaped_scales(problem), reward_tables(problem)

    def _observe(self) -> tuple[Singles, Bytes]:
        return shaped_observations(self._system.queues["length"], self._system.machines["position"], self._scales)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | {"average_cost": 0.0, "action": 0, "replaced": False}

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        action, n = self._begin_step(action), self._n_queues
        observation, mask = np.empty(2 * n + 1, np.float32), np.empty(n + 2, np.int8)
        shaping = (self._scales, self._tables, self.reference_cost, self.reward_unit)
        outcome = _step_copy(self._system.arrays, shaping, 0, action, observation, mask)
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
    ) -> None:
        problem = load_problem(problem)
        given = _defaults(problem, reference_cost, horizon)
        super().__init__(num_envs, problem, *given, render_mode, max_episode_steps, autoreset_mode)
        self.single_observation_space = shaped_space(problem.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.reward_unit = reward_unit(problem)
        self._scales, self._tables = shaped_scales(problem), reward_tables(problem)

    def _observe(self) -> tuple[Singles, Bytes]:
        return shaped_observations(self._system.queues["length"], self._system.machines["position"], self._scales)

    def _no_step(self) -> Fields:
        count = self.num_envs
        costs = dict(zip(_COSTS, np.zeros((len(_COSTS), count)), strict=True))
        return {**costs, "action": np.zeros(count, np.int64), "replaced": np.zeros(count, np.bool_)}

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        count, n = self.num_envs, self._system.n_queues
        observations, masks = np.empty((count, 2 * n + 1), np.float32), np.empty((count, n + 2), np.int8)
        outcomes, taken, replaced = np.zeros((5, count)), np.zeros(count, np.int64), np.zeros(count, np.bool_)
        shaping = (self._scales, self._tables, self.reference_cost, self.reward_unit)
        results = (observations, masks, outcomes, taken, replaced)
        _step_all(self._system.arrays, shaping, actions, (self.horizon, self._max_steps), self._ended, results)
        costs = dict(zip(_COSTS, outcomes[1:], strict=True))
        return observations, outcomes[0], {"action_mask": masks, **costs, "action": taken, "replaced": replaced}
