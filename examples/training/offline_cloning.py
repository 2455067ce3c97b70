"""Offline RL: record a Minari dataset from the optimal policy with some noise, clone it, and give the clone's regret.

pip install 'setupq[offline]'
python offline_cloning.py [STEPS]

The dataset goes where Minari keeps its own, or to the folder in MINARI_DATASETS_PATH. A second run reuses it.
"""

import sys
import warnings

import gymnasium as gym
import minari
import numpy as np
import torch
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import PPO

from setupq_baselines import regret, solve

PROBLEM = "paper-25"
NOISE = 0.05  # the share of steps that take a random action
UPDATES = 600
BATCH_SIZE = 256
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
dataset_id = f"setupq/{PROBLEM}/noisy-optimal-{steps}-v0"
torch.set_num_threads(1)  # more only slow down a network this small
warnings.filterwarnings("ignore", module="minari")  # it asks for an author, as for a dataset that will be published
generator = np.random.default_rng(0)

env = gym.make("SetupQueuesShaped-v0", problem=PROBLEM)
solution = solve(PROBLEM, tolerance=1e-5)


def noisy_optimal_action():
    """The optimal policy reads queue lengths, which the shaped env's own observation does not show."""
    if generator.random() < NOISE:
        return generator.integers(env.action_space.n)
    action, _ = solution.policy.predict(env.unwrapped.plain_observation())
    return action


def record_episode(seed):
    """Minari's own `DataCollector` would do this too, but it needs JAX."""
    observation, _ = env.reset(seed=seed)
    episode = EpisodeBuffer(seed=seed, observations=[observation], actions=[])
    truncated = False
    while not truncated:
        observation, reward, terminated, truncated, info = env.step(noisy_optimal_action())
        episode.observations.append(observation)
        episode.actions.append(info["action"])  # the one taken, since the env replaces some
        episode.rewards.append(reward)
        episode.terminations.append(terminated)
        episode.truncations.append(truncated)
    return episode


if dataset_id not in minari.list_local_datasets():
    episodes = []
    while sum(len(episode.actions) for episode in episodes) < steps:
        episodes.append(record_episode(seed=len(episodes)))
    minari.create_dataset_from_buffers(
        dataset_id,
        episodes,
        env=env,
        eval_env=env,
        algorithm_name="The optimal policy",
        description=f"{PROBLEM} under the optimal policy, with a random action at {NOISE:.0%} of the steps.",
    )
dataset = minari.load_dataset(dataset_id)
observations = torch.from_numpy(np.concatenate([episode.observations[:-1] for episode in dataset]))
actions = torch.from_numpy(np.concatenate([episode.actions for episode in dataset]))

# The clone is a Stable-Baselines3 policy, so `clone.learn` could go on from here with PPO.
clone = PPO("MlpPolicy", env, seed=0, device="cpu")
optimizer = torch.optim.Adam(clone.policy.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.LinearLR(optimizer, start_factor=1, end_factor=0, total_iters=UPDATES)
for _ in range(UPDATES):
    rows = torch.randint(len(actions), (BATCH_SIZE,))
    loss = -clone.policy.get_distribution(observations[rows]).log_prob(actions[rows]).mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

print(f"Cloned from {dataset.total_steps:,} steps in {dataset_id}:")
print(regret(PROBLEM, clone, jobs=500_000, solution=solution))
