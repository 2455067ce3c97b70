"""PPO and DQN exactly as Stable-Baselines3 ships them, on the env that `gym.make` returns."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from setupq_agents.training.learner import Learner
from setupq_agents.training.network import matrix_of
from setupq_env import Problem
from setupq_env.arrays import Singles, Tensors


class _BetweenRollouts(BaseCallback):
    def __init__(self, learner: Learner, between_rollouts: Callable[[], None]) -> None:
        super().__init__()
        self.learner = learner
        self.between_rollouts = between_rollouts

    def _on_rollout_start(self) -> None:
        self.learner.steps = self.model.num_timesteps
        self.between_rollouts()

    def _on_step(self) -> bool:
        return True


class StockLearner(Learner):
    def __init__(self, problem: Problem, steps: int, seed: int, algo: str) -> None:
        env = gym.make("SetupQueues-v0", problem=problem)
        model: Any
        if algo == "ppo":
            model = PPO("MlpPolicy", env, seed=seed, device="cpu")
            self.network = torch.nn.Sequential(*model.policy.mlp_extractor.policy_net, model.policy.action_net)
            rollout_size = model.n_steps
        else:
            model = DQN("MlpPolicy", env, seed=seed, device="cpu")
            self.network = model.q_net.q_net
            rollout_size = model.train_freq.frequency
        model.set_logger(Logger(None, []))
        self.model = model
        super().__init__(model.policy, model.policy.optimizer, steps, rollout_size)

    def agent_tensors(self) -> Tensors:
        first, _, second, _, last = self.network  # the activations lie between the layers
        return {"first": matrix_of(first), "second": matrix_of(second), "last": matrix_of(last)}

    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        logits = self.network(torch.from_numpy(observations))
        return logits, torch.ones_like(logits, dtype=torch.bool)

    def learn(self, between_rollouts: Callable[[], None]) -> None:
        self.model.num_timesteps = self.steps
        callback = _BetweenRollouts(self, between_rollouts)
        self.model.learn(self.total_steps - self.steps, callback, log_interval=None, reset_num_timesteps=False)
        self.steps = self.model.num_timesteps

    def reseed(self, seed: int) -> None:
        self.model.set_random_seed(seed)
        self.model._last_obs = self.model.env.reset()
        self.model._last_episode_starts = np.ones(self.model.n_envs, np.bool_)
