"""Your own algorithm, in plain torch on the shaped vector env. A small actor-critic stands in for it here.

python own_algorithm.py [STEPS]
"""

import math
import sys

import gymnasium as gym
import torch
from torch import nn

from setupq_baselines import solve
from setupq_env import as_policy, evaluate

PROBLEM = "paper-25"
COPIES = 32
N_STEPS = 16  # of each copy in one rollout
GAMMA = 0.99
GAE_LAMBDA = 0.9
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
torch.set_num_threads(1)  # more only slow down a network this small
torch.manual_seed(0)

envs = gym.make_vec("SetupQueuesShaped-v0", COPIES, problem=PROBLEM, horizon=math.inf)  # no episode ever ends


class Network(nn.Sequential):
    def __init__(self, outputs):
        inputs = envs.single_observation_space.shape[0]
        super().__init__(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))

    @torch.no_grad()
    def predict(self, observations):
        """As in Stable-Baselines3: the actions for a batch, and no state."""
        return self(torch.from_numpy(observations)).argmax(dim=1).numpy(), None


actor = Network(envs.single_action_space.n)
critic = Network(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=2e-3)
observations = torch.from_numpy(envs.reset(seed=0)[0])

for _ in range(steps // (COPIES * N_STEPS)):
    states = [observations]
    log_probs = []
    rewards = []
    for _ in range(N_STEPS):
        distribution = torch.distributions.Categorical(logits=actor(observations))
        actions = distribution.sample()
        observations, reward, _, _, _ = envs.step(actions.numpy())
        observations = torch.from_numpy(observations)
        states.append(observations)
        log_probs.append(distribution.log_prob(actions))
        rewards.append(torch.from_numpy(reward).float())

    values = critic(torch.stack(states))[..., 0]
    advantages = (torch.stack(rewards) + GAMMA * values[1:] - values[:-1]).detach()
    for step in reversed(range(N_STEPS - 1)):
        advantages[step] += GAMMA * GAE_LAMBDA * advantages[step + 1]
    returns = values[:-1].detach() + advantages
    actor_loss = -(torch.stack(log_probs) * (advantages - advantages.mean()) / advantages.std()).mean()
    critic_loss = nn.functional.mse_loss(values[:-1], returns)
    optimizer.zero_grad()
    (actor_loss + critic_loss).backward()
    optimizer.step()

result = evaluate(PROBLEM, as_policy(actor, envs))
print(f"cost {result.cost:.2f} ± {result.ci:.2f}, and the optimum is {solve(PROBLEM).cost:.2f}")
