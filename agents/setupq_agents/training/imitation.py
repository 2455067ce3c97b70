"""A warm start: the network learns to copy a teacher, on the states that the teacher visits."""

import numpy as np
import torch

from setupq_agents.training.learners import Learner
from setupq_env import IDLE, SERVE, SWITCH, Problem, SetupQueuesVectorEnv
from setupq_env.arrays import Ints, Singles
from setupq_env.evaluation.adapters import Policy, batch_actor
from setupq_env.simulator.spaces import read_observations

_COPIES, _STEPS = 64, 512
_UPDATES, _BATCH = 400, 512
_DOUBT = 0.02  # the probability left to the other actions, so that the pupil still explores


def _demonstrations(problem: Problem, teacher: Policy, seed: int) -> tuple[Singles, Ints]:
    """Observations, and the teacher's actions with each alias replaced by the action that it stands for."""
    env, act = SetupQueuesVectorEnv(_COPIES, problem), batch_actor(teacher, problem)
    observation, infos = env.reset(seed=seed)
    seen, done = [], []
    for _ in range(_STEPS):
        seen.append(observation)
        done.append(act(observation, infos["action_mask"]))
        observation, _, _, _, infos = env.step(done[-1])
    observations, actions = np.concatenate(seen), np.concatenate(done)
    lengths, positions = read_observations(observations, problem.n_queues)
    actions[actions == SWITCH + positions] = SERVE
    actions[(actions == SERVE) & (lengths[np.arange(len(actions)), positions] == 0)] = IDLE
    return observations, actions


def imitate(learner: Learner, problem: Problem, teacher: Policy, seed: int) -> None:
    observations, actions = _demonstrations(problem, teacher, seed)
    optimizer = torch.optim.Adam(learner.model.policy.parameters())
    generator = np.random.default_rng(seed)
    for update in range(_UPDATES):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - update / _UPDATES)
        rows = generator.integers(len(actions), size=_BATCH)
        logits, allowed = learner.logits(observations[rows])
        logs = logits.masked_fill(~allowed, -1e8).log_softmax(dim=1) * allowed
        taught = torch.from_numpy(actions[rows, None])
        likelihood = (1 - _DOUBT) * logs.gather(1, taught)[:, 0] + _DOUBT * logs.sum(dim=1) / allowed.sum(dim=1)
        loss = -(likelihood * allowed.gather(1, taught)[:, 0]).mean()  # a lesson that the masks forbid is skipped
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
