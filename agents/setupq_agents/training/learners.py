"""Each algorithm as a Stable-Baselines3 model, with what training needs of it: its tensors, and a state to resume."""

import math
import random
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from setupq_agents.training.ppo import AverageRewardPPO, default_steps
from setupq_env import Problem
from setupq_env.arrays import Singles, Tensors
from setupq_env.simulator.guard import action_masks
from setupq_env.simulator.spaces import read_observations

_GLOBAL_STATE = threading.RLock()


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Stable-Baselines3 seeds and uses the global generators. Take them and one thread, and put all back after."""
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]), torch.enable_grad():
        threads, python_state, numpy_state = torch.get_num_threads(), random.getstate(), np.random.get_state()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _matrix(layer: Any) -> Singles:
    return torch.vstack([layer.weight.T, layer.bias]).detach().numpy()


class _BetweenRollouts(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self.action = action

    def _on_rollout_start(self) -> None:
        self.action()

    def _on_step(self) -> bool:
        return True


class Learner(ABC):
    """A model that will take `total_steps`: the steps asked for, rounded up to whole rollouts."""

    def __init__(self, model: Any, steps: int, rollout: int) -> None:
        self.model = model
        self.total_steps = math.ceil(steps / rollout) * rollout
        model.set_logger(Logger(None, []))

    @abstractmethod
    def agent_tensors(self) -> Tensors:
        """What `policy/forward.py` needs to act as the model does now."""

    @abstractmethod
    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        """Each action's score for the env's own observations, and whether the action is allowed."""

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def learn(self, between_rollouts: Callable[[], None]) -> None:
        callback = _BetweenRollouts(between_rollouts)
        self.model.learn(self.total_steps - self.steps, callback, log_interval=None, reset_num_timesteps=False)

    def reseed(self, seed: int) -> None:
        """Make all that follows depend on `state()` and this seed alone, so that a resumed run is the same run."""
        self.model.set_random_seed(seed)
        self.model._last_obs = self.model.env.reset()
        self.model._last_episode_starts = np.ones(self.model.n_envs, np.bool_)

    def state(self) -> Tensors:
        policy = self.model.policy
        state = {f"policy.{name}": tensor for name, tensor in policy.state_dict().items()}
        for number, parameter in enumerate(policy.parameters()):
            zeros = torch.zeros_like(parameter)
            moments = policy.optimizer.state.get(parameter)
            moments = moments or {"step": torch.zeros(()), "exp_avg": zeros, "exp_avg_sq": zeros}
            state |= {f"adam.{number}.{name}": tensor for name, tensor in moments.items()}
        return {name: tensor.detach().numpy().copy() for name, tensor in state.items()}

    def restore(self, state: Tensors, steps: int) -> None:
        policy = self.model.policy
        policy.load_state_dict({name: torch.tensor(state[f"policy.{name}"]) for name in policy.state_dict()})
        for number, parameter in enumerate(policy.parameters()):
            names = ("step", "exp_avg", "exp_avg_sq")
            policy.optimizer.state[parameter] = {name: torch.tensor(state[f"adam.{number}.{name}"]) for name in names}
        self.model.num_timesteps = steps


class AverageRewardLearner(Learner):
    def __init__(self, problem: Problem, steps: int | None, seed: int, informed: bool) -> None:
        steps = steps or default_steps(problem.n_queues)
        model = AverageRewardPPO(problem, steps, seed, informed)
        self.env = model.training_env
        super().__init__(model, steps, rollout=model.n_envs * model.n_steps)

    def agent_tensors(self) -> Tensors:
        actor = self.model.policy.actor
        scales = {"queues": self.env.queues, "pairs": self.env.pairs}
        tensors = {name: records.view(np.float64).reshape(len(records), -1) for name, records in scales.items()}
        tensors["identities"] = actor.identities.detach().numpy().copy()
        return tensors | {name: _matrix(getattr(actor, name)) for name in ("embed", "first", "second", "last")}

    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        states = read_observations(observations, self.env.n_queues)
        logits = self.model.policy.actor(torch.from_numpy(self.env.features(*states)))
        return logits, torch.from_numpy(action_masks(*states, self.env.queues))

    def state(self) -> Tensors:
        return super().state() | {"lengths": self.env.lengths, "positions": self.env.positions}

    def restore(self, state: Tensors, steps: int) -> None:
        super().restore(state, steps)
        self.env.lengths, self.env.positions = state["lengths"], state["positions"]


class StockLearner(Learner):
    """PPO or DQN exactly as Stable-Baselines3 ships it, on the env that `gym.make` returns."""

    DEFAULT_STEPS = 200_000

    def __init__(self, problem: Problem, steps: int | None, seed: int, algo: str) -> None:
        env = gym.make("SetupQueues-v0", problem=problem)
        model: Any
        if algo == "ppo":
            model = PPO("MlpPolicy", env, seed=seed, device="cpu")
            self.network = torch.nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)
            rollout = model.n_steps
        else:
            model = DQN("MlpPolicy", env, seed=seed, device="cpu")
            self.network = model.q_net.q_net
            rollout = model.train_freq.frequency
        super().__init__(model, steps or self.DEFAULT_STEPS, rollout)

    def agent_tensors(self) -> Tensors:
        return dict(zip(("first", "second", "last"), map(_matrix, list(self.network)[::2]), strict=True))

    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        logits = self.network(torch.from_numpy(observations))
        return logits, torch.ones_like(logits, dtype=torch.bool)


def make_learner(algo: str, problem: Problem, steps: int | None, seed: int) -> Learner:
    if algo in ("ppo", "dqn"):
        return StockLearner(problem, steps, seed, algo)
    return AverageRewardLearner(problem, steps, seed, informed=algo == "informed")
