"""Average-reward PPO: sb3-contrib's MaskablePPO with the one recipe that serves every problem."""

from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO

from setupq_agents.training.advantage import AverageRewardBuffer
from setupq_agents.training.network import QueuePolicy
from setupq_agents.training.rollouts import TrainingEnv
from setupq_env import Problem

_MOST_COPIES, _ROLLOUT_STEPS, _FEWEST_ROLLOUTS = 256, 64, 32
_ACTOR_RATE, _CRITIC_RATE = 3e-3, 1e-2
_WARM_UP = 0.15  # the share of the run over which the actor's rate rises, while the critic is still wrong
_EXPLORATION = 0.004  # the weight of the barrier that keeps every allowed action possible


def default_steps(n_queues: int) -> int:
    """More for more queues, up to 20. Past that, fewer, so that the time stays about the same."""
    rollouts = np.clip(12 * n_queues, _FEWEST_ROLLOUTS, 192) * min(1, 20 / n_queues)
    return round(rollouts) * _MOST_COPIES * _ROLLOUT_STEPS


class AverageRewardPPO(MaskablePPO):
    """Sized for a run of `steps`: a short run has fewer copies, so that it still makes enough updates."""

    policy: QueuePolicy

    def __init__(self, problem: Problem, steps: int, seed: int, informed: bool) -> None:
        affordable = min(steps // (_FEWEST_ROLLOUTS * _ROLLOUT_STEPS), 100 * _MOST_COPIES // problem.n_queues)
        copies = int(np.clip(affordable // 16 * 16, 16, _MOST_COPIES))
        self.training_env = env = TrainingEnv(problem, copies, informed)
        super().__init__(
            QueuePolicy,
            env,
            n_steps=_ROLLOUT_STEPS,
            batch_size=max(256, copies * _ROLLOUT_STEPS // 16),
            n_epochs=2,
            gamma=1.0,
            gae_lambda=0.95,
            max_grad_norm=1.0,
            rollout_buffer_class=AverageRewardBuffer,
            rollout_buffer_kwargs={"latest_durations": lambda: env.durations},
            seed=seed,
            device="cpu",
        )
        env.marginal_values = self.policy.critic.marginal_values

    def _update_learning_rate(self, optimizers: Any) -> None:
        """Both rates, and exploration, fade as the run goes on."""
        done = (self.num_timesteps - self.n_envs * self.n_steps) / self._total_timesteps
        actor, critic = optimizers.param_groups
        actor["lr"] = _ACTOR_RATE * (1 - done) * min(1, done / _WARM_UP)
        critic["lr"] = _CRITIC_RATE * (1 - done)
        self.ent_coef = _EXPLORATION * max(0.05, 1 - 1.25 * done)
