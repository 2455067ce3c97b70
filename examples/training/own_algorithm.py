"""Your own algorithm on our features, masks and differential reward. MaskablePPO stands in for it here.

python own_algorithm.py [STEPS]
"""

import sys

import gymnasium as gym
import torch
from sb3_contrib import MaskablePPO

from setupq_agents import DifferentialReward, QueueFeatures, StableActions
from setupq_env import evaluate

PROBLEM = "paper-25"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
torch.set_num_threads(1)  # more only slow down a network this small

masked = StableActions(gym.make("SetupQueues-v0", problem=PROBLEM))
featured = QueueFeatures(masked)
model = MaskablePPO("MlpPolicy", DifferentialReward(featured), batch_size=256, learning_rate=1e-3, seed=0, device="cpu")
model.learn(steps)


class Trained:
    """`evaluate` passes the env's own observations, so apply the wrappers to them here."""

    def predict(self, observations):
        features, masks = featured.observation(observations), masked.masks_for(observations)
        return model.predict(features, action_masks=masks, deterministic=True)


result = evaluate(PROBLEM, Trained(), jobs=5 * steps)
print(f"cost {result.cost:.2f} ± {result.ci:.2f}" if result.status == "ok" else f"{result.status}: {result.reason}")
