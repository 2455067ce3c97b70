"""Stable-Baselines3's PPO on the plain env, with no wrapper. It can end unstable, and `evaluate` then says so.

python stock_ppo.py [STEPS]
"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from setupq_env import evaluate

PROBLEM = "paper-4"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
torch.set_num_threads(1)  # more only slow down a network this small

model = PPO("MlpPolicy", gym.make("SetupQueues-v0", problem=PROBLEM), seed=0, device="cpu").learn(steps)
result = evaluate(PROBLEM, model, jobs=5 * steps)
print(f"cost {result.cost:.2f} ± {result.ci:.2f}" if result.status == "ok" else f"{result.status}: {result.reason}")
