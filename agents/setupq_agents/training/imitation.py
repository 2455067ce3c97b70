"""A warm start: the network learns to copy a teacher, on the teacher's states and on its own doubts."""

import numpy as np
import torch

from setupq_agents.training.learner import Learner
from setupq_env import IDLE, SERVE, SWITCH, Problem, SetupQueuesVectorEnv
from setupq_env.arrays import Ints, Singles
from setupq_env.evaluation.adapters import Policy, actions_in, batch_actor, keeps_state
from setupq_env.simulator.spaces import read_observations

_COPIES, _STEPS = 64, 512
_UPDATES, _ROUND, _BATCH = 400, 50, 512
_DOUBT = 0.02  # the probability left to the other actions, so that the pupil still explores


def _demonstrations(problem: Problem, teacher: Policy, seed: int) -> tuple[Singles, Ints]:
    """Observations, and the teacher's actions."""
    env, act = SetupQueuesVectorEnv(_COPIES, problem), batch_actor(teacher, problem)
    observation, infos = env.reset(seed=seed)
    seen, done = [], []
    for _ in range(_STEPS):
        seen.append(observation)
        done.append(act(observation, infos["action_mask"]))
        observation, _, _, _, infos = env.step(done[-1])
    return np.concatenate(seen), np.concatenate(done)


def _without_aliases(observations: Singles, actions: Ints) -> tuple[Singles, Ints]:
    lengths, positions = read_observations(observations, observations.shape[1] // 2)
    actions[actions == SWITCH + positions] = SERVE
    actions[(actions == SERVE) & (lengths[np.arange(len(actions)), positions] == 0)] = IDLE
    return observations, actions


def imitate(learner: Learner, problem: Problem, teacher: Policy, seed: int, rate: float = 0.01) -> None:
    observations, actions = _without_aliases(*_demonstrations(problem, teacher, seed))
    has_memory = keeps_state(teacher, problem)
    optimizer = torch.optim.Adam(learner.policy.parameters())
    generator = np.random.default_rng(seed)
    for update in range(_UPDATES):
        # On long cycles the demonstrations hold few switches, and the pupil's doubts show where its thresholds are.
        if update % _ROUND == 0 and not has_memory and (doubts := learner.doubts()) is not None:
            answers = actions_in(teacher, problem, *read_observations(doubts, problem.n_queues))
            observations = np.concatenate([observations, doubts])
            actions = np.concatenate([actions, _without_aliases(doubts, answers)[1]])
        optimizer.param_groups[0]["lr"] = rate * (1 - update / _UPDATES)
        rows = generator.integers(len(actions), size=_BATCH)
        logits, allowed = learner.logits(observations[rows])
        logs = logits.masked_fill(~allowed, -1e8).log_softmax(dim=1) * allowed
        taught = torch.from_numpy(actions[rows, None])
        likelihood = (1 - _DOUBT) * logs.gather(1, taught)[:, 0] + _DOUBT * logs.sum(dim=1) / allowed.sum(dim=1)
        loss = -(likelihood * allowed.gather(1, taught)[:, 0]).mean()  # a lesson that the masks forbid is skipped
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
