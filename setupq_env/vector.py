"""The native vector environment: all copies step in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv, read_arguments
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import kernel
from setupq_env.rendering import render
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import begin_episode, observe, step
from setupq_env.simulator.system import System, read_start


@kernel()
def _step_all(
    parameters: Records,
    setups: Records,
    samples: Floats,
    queues: Records,
    machines: Records,
    actions: Ints,
    limits: tuple[float, float, int],
    ended: Bools,
    observations: Singles,
    masks: Bytes,
    outcomes: Floats,
) -> int:
    """Step each copy, or restart it if it had `ended`. Returns how many have ended now."""
    reference_cost, horizon, max_steps = limits
    count = 0
    for copy in range(len(machines)):
        own, machine = queues[copy], machines[copy]
        if ended[copy]:
            begin_episode(parameters, own, machine)
            duration = holding_cost = setup_cost = 0.0
        else:
            duration, holding_cost, setup_cost = step(parameters, setups, samples, own, machine, actions[copy])
        observe(own, machine, observations[copy], masks[copy])
        outcomes[0, copy] = reference_cost * duration - holding_cost - setup_cost
        outcomes[1, copy], outcomes[2, copy], outcomes[3, copy] = duration, holding_cost, setup_cost
        ended[copy] = machine.steps >= max_steps or machine.clock >= horizon
        count += ended[copy]
    return count


def _infos(masks: Bytes, costs: Floats, present: Bools) -> dict[str, Any]:
    """Gymnasium's vector infos: an array for each key, and under `_key` the copies that have it."""
    return {
        "action_mask": masks,
        "duration": costs[0],
        "holding_cost": costs[1],
        "setup_cost": costs[2],
        "_action_mask": present.copy(),
        "_duration": present.copy(),
        "_holding_cost": present.copy(),
        "_setup_cost": present.copy(),
    }


class SetupQueuesVectorEnv(VectorEnv):
    """`num_envs` independent copies of `SetupQueuesEnv`, which describes the task and the other arguments.

    `autoreset_mode` is any of Gymnasium's three. With `Disabled`, restart copies with
    `reset(options={"reset_mask": mask})`. An automatic restart is empty, at queue 0.

    With one seed, copy 0 meets the jobs of a single env with that seed, and no copy meets those of another seed.
    With a list of seeds, each copy meets the jobs of a single env with its own.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float = 0.0,
        horizon: float | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.problem = load_problem(problem)
        self.reference_cost, self._horizon = read_arguments(reference_cost, horizon, render_mode)
        unlimited = max_episode_steps in (None, -1)
        self._max_steps = 2**62 if unlimited else whole_number("max_episode_steps", max_episode_steps, 1, 2**62)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            known = ", ".join(repr(mode.value) for mode in AutoresetMode)
            raise SetupqError(f"Unknown autoreset_mode {autoreset_mode!r}. Use one of {known}.") from None
        self.metadata = {**SetupQueuesEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.single_observation_space = spaces.observation_space(self.problem.n_queues)
        self.single_action_space = spaces.action_space(self.problem.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._system = System(self.problem, self.num_envs)
        self._ended = np.zeros(self.num_envs, np.bool_)
        self._all = np.ones(self.num_envs, np.bool_)
        self._started = False

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        options = dict(options or {})
        chosen = np.array(options.pop("reset_mask", self._all))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise SetupqError(f"reset_mask must be an array of {self.num_envs} booleans, one for each copy.")
        if not (self._started or chosen.all()):
            raise gym.error.ResetNeeded("Reset all the copies once before you use reset_mask.")
        start = read_start(options, self._system.n_queues)
        self._seed(seed, chosen)
        self._system.reset(start, chosen)
        self._ended[chosen] = False
        self._started = True
        observations, masks = self._system.observe()
        return observations, _infos(masks, np.zeros((3, self.num_envs)), chosen)

    def _seed(self, seed: Any, chosen: Bools) -> None:
        if isinstance(seed, str) or not np.iterable(seed):
            common, own = None if seed is None else whole_number("seed", seed, 0), []
        else:
            common, own = None, [None if each is None else whole_number("seed", each, 0) for each in seed]
            if len(own) != self.num_envs:
                raise SetupqError(f"Give one seed, or a list of {self.num_envs}, not of {len(own)}.")
        super().reset(seed=common)
        if common is not None or not self._started:
            running = self._system.machines[~chosen]
            self._system.seed(self.np_random)
            self._system.machines[~chosen] = running
        for copy, each in enumerate(own):
            if each is not None and chosen[copy]:
                self._system.seed(np.random.default_rng(each), slice(copy, copy + 1))

    def step(self, actions: Any) -> tuple[Singles, Floats, Bools, Bools, dict[str, Any]]:
        count, n = self.num_envs, self._system.n_queues
        actions = spaces.read_actions(actions, count, n)
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("A copy's episode has ended. Call reset(options={'reset_mask': truncated}).")
        observations, masks = np.empty((count, 2 * n), np.float32), np.empty((count, n + 2), np.int8)
        outcomes = np.empty((4, count))
        limits = (self.reference_cost, self._horizon, self._max_steps)
        ended = _step_all(*self._system.arrays, actions, limits, self._ended, observations, masks, outcomes)
        truncated = self._ended.copy()
        if ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, infos = self._restart(observations, masks, outcomes[1:], truncated)
        else:
            infos = _infos(masks, outcomes[1:], self._all)
        return observations, outcomes[0], np.zeros(count, np.bool_), truncated, infos

    def _restart(
        self, final_observations: Singles, final_masks: Bytes, costs: Floats, ended: Bools
    ) -> tuple[Singles, dict[str, Any]]:
        """Restart the copies that have just ended, and move their last step to `final_obs` and `final_info`."""
        self._system.reset(chosen=ended)
        self._ended[:] = False
        observations, masks = self._system.observe()
        infos = _infos(masks, costs * ~ended, self._all)
        infos["final_obs"] = np.full(self.num_envs, None, dtype=object)
        for copy in np.flatnonzero(ended):
            infos["final_obs"][copy] = final_observations[copy]
        infos["final_info"] = _infos(final_masks * ended[:, None], costs * ended, ended)
        infos["_final_obs"], infos["_final_info"] = ended.copy(), ended.copy()
        return observations, infos

    def action_masks(self) -> Bytes:
        """Each copy's action mask, one to a row."""
        return self._system.observe()[1]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.problem, self._system, copy, self.render_mode) for copy in range(self.num_envs))
