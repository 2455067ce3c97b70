"""Stable-Baselines3's PPO, with its defaults, on the shaped env. `evaluate` sees what the model was trained on.

python stock_ppo.py [STEPS]
"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from setupq_baselines import solve
from setupq_env import evaluate

PROBLEM = "paper-25"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
torch.set_num_threads(1)  # more only slow down a network this small

model = PPO("MlpPolicy", gym.make("SetupQueuesShaped-v0", problem=PROBLEM), seed=0, device="cpu").learn(steps)
result = evaluate(PROBLEM, model)
print(f"cost {result.cost:.2f} ± {result.ci:.2f}, and the optimum is {solve(PROBLEM).cost:.2f}")
