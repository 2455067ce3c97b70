"""The agents' features and reward as Gymnasium wrappers, for use with any algorithm."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from setupq_agents.policy.features import FEATURES, describe
from setupq_agents.policy.scales import pair_scales
from setupq_env import Problem, SetupqError, SetupQueuesEnv, SetupQueuesShapedEnv
from setupq_env.arguments import whole_number
from setupq_env.arrays import Bytes, Singles
from setupq_env.model.scales import cost_unit
from setupq_env.simulator.guard import action_masks, guard_hops, queue_scales
from setupq_env.simulator.spaces import read_observations


def _problem_of(env: Any, plain: bool = True) -> Problem:
    if not isinstance(getattr(env, "unwrapped", None), SetupQueuesEnv):
        raise SetupqError("This wrapper takes one env from gym.make('SetupQueues-v0'). In a vector env, wrap each.")
    if plain and isinstance(env.unwrapped, SetupQueuesShapedEnv):
        raise SetupqError("This wrapper reads queue lengths, so it needs SetupQueues-v0. The shaped env needs none.")
    return env.unwrapped.problem


class QueueFeatures(gym.ObservationWrapper[Singles, Any, Singles], RecordConstructorArgs):
    """Observe 12 bounded features of each queue, free of the problem's units, in one flat array.

    With `prior=True`, one of them says how near the paper's heuristic is to switching there; otherwise it is 0.
    """

    _takes_batches = True  # for as_policy

    def __init__(self, env: gym.Env[Any, Any], prior: bool = False) -> None:
        RecordConstructorArgs.__init__(self, prior=prior)
        super().__init__(env)
        self._prior = prior
        self._bound = np.inf
        self._use(_problem_of(env))
        self._bound = np.ceil(
            max(4, (2 * self._queues["far"] / self._queues["batch"]).max(), self._pairs["cost"].max())
        )
        self.observation_space = gym.spaces.Box(-2, self._bound, (len(self._queues) * FEATURES,), np.float32)

    def _use(self, problem: Problem) -> None:
        """Take this problem's scales, if its features fit the observation space."""
        queues = queue_scales(problem)
        pairs = pair_scales(problem, self._prior)
        far = queues["far"]
        largest = max(np.log1p(2 * far / queues["batch"]).max(), (far / queues["usual"]).max(), pairs["cost"].max())
        if largest > self._bound:
            raise SetupqError(
                f"This problem's features reach {largest:.3g}, but the observation space of QueueFeatures, which was "
                f"made for the first problem, ends at {self._bound:g}. Make the env with this problem first."
            )
        self._problem = problem
        self._queues = queues
        self._pairs = pairs

    def observation(self, observation: Singles) -> Singles:
        """The features of one of the env's own observations, or of a batch."""
        if (problem := _problem_of(self)) is not self._problem:
            self._use(problem)
        lengths, positions = read_observations(observation, len(self._queues))
        features = describe(lengths, positions, self._queues, self._pairs)
        return features.reshape(*np.shape(observation)[:-1], -1)


class StableActions(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Narrow `action_masks()` and `info["action_mask"]` to the agents' masks. Any policy that obeys them is stable.

    It reads the env's own observation, so put it inside `QueueFeatures`.
    """

    _takes_batches = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._use(_problem_of(env))
        if env.observation_space != env.unwrapped.observation_space:
            raise SetupqError("StableActions needs the env's own observation. Use QueueFeatures(StableActions(env)).")

    def _use(self, problem: Problem) -> None:
        self._problem = problem
        self._queues = queue_scales(problem)
        self._next_hops = guard_hops(problem)

    def masks_for(self, observation: Singles) -> Bytes:
        """The mask for one of the env's own observations, or the masks for a batch."""
        if (problem := _problem_of(self)) is not self._problem:
            self._use(problem)
        lengths, positions = read_observations(observation, len(self._queues))
        masks = action_masks(lengths, positions, self._queues, self._next_hops)
        return masks.astype(np.int8).reshape(*np.shape(observation)[:-1], -1)

    def action_masks(self) -> Bytes:
        """The mask in the present state."""
        env: Any = self.unwrapped
        if env._seeded_by is None:
            raise gym.error.ResetNeeded("Call reset() before action_masks().")
        return self.masks_for(env._observe()[0][0])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"action_mask": self.action_masks()}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"action_mask": self.action_masks()}


class DifferentialReward(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Reward `(average_cost × duration − cost) / unit`, so that a step gains nothing by being short.

    `average_cost` is the cost per unit of time over about the last `window` steps. It lasts across episodes, and
    starts afresh when `reset` is given a seed or the problem changes. `unit` is about the cost that one decision puts
    at stake.
    """

    _takes_batches = True

    def __init__(self, env: gym.Env[Any, Any], window: int = 5000) -> None:
        RecordConstructorArgs.__init__(self, window=window)
        super().__init__(env)
        self._problem = _problem_of(env, plain=False)
        self.unit = cost_unit(self._problem)
        self._decay = 1 - 1 / whole_number("window", window, 2)
        self._cost = self._time = 0.0

    @property
    def average_cost(self) -> float:
        """The cost per unit of time over about the last `window` steps."""
        return self._cost / self._time if self._time else 0.0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        problem = _problem_of(self, plain=False)
        has_changed = problem != self._problem
        if has_changed:
            self._problem = problem
            self.unit = cost_unit(problem)
        if has_changed or seed is not None:
            self._cost = self._time = 0.0
        return observation, info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        cost = info["holding_cost"] + info["setup_cost"]
        self._cost = self._decay * self._cost + cost
        self._time = self._decay * self._time + info["duration"]
        reward = (self.average_cost * info["duration"] - cost) / self.unit
        return observation, reward, terminated, truncated, info
