"""The native vector env as Stable-Baselines3 wants it, with an agent's features, masks and rewards.

The informed reward has the same mean as the env's in the long run, and far less noise. It is the step's expected cost
net of the change in the fluid cost, and less the luck of the step: what the critic thinks the arrivals were worth,
beyond those expected. Luck has mean zero whatever the critic thinks, so it adds no bias.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from setupq_agents.policy.features import FEATURES, describe
from setupq_agents.policy.scales import pair_scales
from setupq_env import IDLE, Problem, SetupQueuesVectorEnv
from setupq_env.arrays import Bools, Floats, Ints, Singles
from setupq_env.model.fluid import step_costs
from setupq_env.model.scales import cost_unit
from setupq_env.simulator.guard import action_masks, queue_scales
from setupq_env.simulator.spaces import read_observations


class TrainingEnv(VecEnv):
    """Copies that never end. Rewards are in `cost_unit`s, and `durations` holds those of the latest step."""

    def __init__(self, problem: Problem, copies: int, informed: bool) -> None:
        self.native = SetupQueuesVectorEnv(copies, problem)
        self.n_queues, self.informed = problem.n_queues, informed
        self.queues, self.pairs = queue_scales(problem), pair_scales(problem, informed)
        self.unit = cost_unit(problem)
        self.marginal_values: Callable[[torch.Tensor, torch.Tensor], torch.Tensor] | None = None
        self.lengths = np.zeros((copies, self.n_queues), np.int64)
        self.positions = np.zeros(copies, np.int64)
        self.durations: Floats = np.zeros(copies)
        self._costs, self._times = step_costs(problem), problem.changeovers.times
        self._never_done = np.zeros(copies, np.bool_)
        features = Box(-np.inf, np.inf, (self.n_queues, FEATURES), np.float32)
        super().__init__(copies, features, self.native.single_action_space)

    def features(self, lengths: Ints, positions: Ints) -> Singles:
        return describe(lengths, positions, self.queues, self.pairs)

    def action_masks(self) -> Bools:
        return action_masks(self.lengths, self.positions, self.queues)

    def reset(self) -> Singles:
        """Give each copy new jobs, and leave it in the state that `lengths` and `positions` hold."""
        self.native.reset(seed=self._seeds[0])
        self._reset_seeds()
        for copy, (lengths, position) in enumerate(zip(self.lengths, self.positions, strict=True)):
            chosen = np.arange(self.num_envs) == copy
            self.native.reset(options={"reset_mask": chosen, "queue_lengths": lengths, "position": position})
        return self.features(self.lengths, self.positions)

    def step_async(self, actions: Ints) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, _, _, infos = self.native.step(self._actions)
        before, origins = self.lengths, self.positions
        self.lengths, self.positions = read_observations(observations, self.n_queues)
        if self.informed:
            times = self._times[origins, self.positions]
            rows, units = self._kinds_of_step(before, times), np.where(times > 0, times, 1.0)
            expected = np.einsum("ij,ij->i", self._costs.slopes[rows], before) + self._costs.constants[rows]
            expected = units * expected + self._costs.setup_constants[origins, self.positions]
            rewards = -(expected + infos["setup_cost"]) / self.unit - self._luck(before, rows, units)
            self.durations = units * self._costs.durations[rows]
        else:
            rewards, self.durations = rewards / self.unit, infos["duration"]
        return self.features(self.lengths, self.positions), rewards, self._never_done, []

    def _kinds_of_step(self, before: Ints, setup_times: Floats) -> Ints:
        """Each copy's row of `StepCosts`."""
        n, here = self.n_queues, self.positions
        idled = (self._actions == IDLE) | (before[np.arange(self.num_envs), here] == 0)
        return np.where(setup_times > 0, n + 1, np.where(idled, n, here))

    def _luck(self, before: Ints, rows: Ints, units: Floats) -> Any:
        if self.marginal_values is None:
            return 0.0
        served = before - (rows[:, None] == np.arange(self.n_queues))
        features = (torch.from_numpy(self.features(served + more, self.positions)) for more in (0, 1))
        surprises = self.lengths - before - units[:, None] * self._costs.drifts[rows]
        return np.einsum("ij,ij->i", self.marginal_values(*features).numpy(), surprises)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [getattr(self, method_name)(*args, **kwargs)]  # one result for all copies, which stacks at once

    def has_attr(self, attr_name: str) -> bool:
        return hasattr(self, attr_name)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.native, attr_name)] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.native, attr_name, value)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        self.native.close()
