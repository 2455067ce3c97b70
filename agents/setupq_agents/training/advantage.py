"""The advantage estimate for the average reward per unit of time.

With steps of duration τ, the temporal difference is δ = r − g·τ + V(s′) − V(s). The reward rate g is the one that
makes a rollout's δ add up to zero. If V is right, that is the policy's true rate even while the queues are still
filling, and it stops V from drifting, though nothing is discounted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer

from setupq_env.arrays import Floats


class AverageRewardBuffer(MaskableRolloutBuffer):
    """For copies that never end. `latest_durations()` gives the durations of the step that is being added."""

    def __init__(self, *args: Any, latest_durations: Callable[[], Floats], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.latest_durations = latest_durations
        self.durations = np.zeros((self.buffer_size, self.n_envs))
        self.reward_rate = 0.0

    def add(self, *args: Any, **kwargs: Any) -> None:
        self.durations[self.pos] = self.latest_durations()
        super().add(*args, **kwargs)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Any) -> None:
        following = np.vstack([self.values[1:], last_values.numpy().flatten()])
        differences = self.rewards + self.gamma * following - self.values
        self.reward_rate = float(differences.sum(dtype=np.float64) / self.durations.sum())
        self.rewards -= self.reward_rate * self.durations
        super().compute_returns_and_advantage(last_values, dones)
