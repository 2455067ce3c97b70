"""A warm start: the network learns to copy a teacher.

It learns on the states that the teacher reaches and, as in DAgger (Ross et al., 2011), on those that it reaches itself.
"""

import numpy as np
import torch

from setupq_agents.training.learner import Learner
from setupq_agents.training.network import MASKED_LOGIT
from setupq_env import IDLE, SERVE, SWITCH, Problem, SetupQueuesVectorEnv
from setupq_env.arrays import Ints, Singles
from setupq_env.evaluation.adapters import Policy, actions_in, batch_actor, keeps_state
from setupq_env.simulator.spaces import read_observations

_COPIES = 64
_DEMONSTRATION_STEPS = 512  # in each copy
_UPDATES = 400
_UPDATES_PER_ROUND = 50  # between one DAgger rollout and the next
_BATCH_SIZE = 512
_LABEL_SMOOTHING = 0.02  # the probability left to the other actions, so that the network still explores


def without_aliases(observations: Singles, actions: Ints) -> Ints:
    """A switch to the present queue means serving, and serving an empty queue means idling. Say so directly."""
    lengths, positions = read_observations(observations, observations.shape[1] // 2)
    is_empty = lengths[np.arange(len(actions)), positions] == 0
    actions = np.where(actions == SWITCH + positions, SERVE, actions)
    return np.where((actions == SERVE) & is_empty, IDLE, actions)


def demonstrations(problem: Problem, teacher: Policy, seed: int) -> tuple[Singles, Ints]:
    """The observations on the teacher's own run, and its actions there."""
    env = SetupQueuesVectorEnv(_COPIES, problem)
    act = batch_actor(teacher, problem)
    observation, infos = env.reset(seed=seed)
    observations = []
    actions = []
    for _ in range(_DEMONSTRATION_STEPS):
        action = act(observation, infos["action_mask"])
        observations.append(observation)
        actions.append(action)
        observation, _, _, _, infos = env.step(action)
    all_observations = np.concatenate(observations)
    return all_observations, without_aliases(all_observations, np.concatenate(actions))


def _cross_entropy(learner: Learner, observations: Singles, actions: Ints) -> torch.Tensor:
    """An example whose action the guard forbids counts for nothing."""
    logits, allowed = learner.logits(observations)
    log_probs = logits.masked_fill(~allowed, MASKED_LOGIT).log_softmax(dim=1) * allowed
    labels = torch.from_numpy(actions[:, None])
    on_label = (1 - _LABEL_SMOOTHING) * log_probs.gather(1, labels)[:, 0]
    on_all = _LABEL_SMOOTHING * log_probs.sum(dim=1) / allowed.sum(dim=1)
    label_allowed = allowed.gather(1, labels)[:, 0]
    return -((on_label + on_all) * label_allowed).mean()


def imitate(learner: Learner, problem: Problem, teacher: Policy, seed: int, learning_rate: float = 0.01) -> None:
    observations, actions = demonstrations(problem, teacher, seed)
    can_label_any_state = not keeps_state(teacher, problem)
    optimizer = torch.optim.Adam(learner.policy.parameters())
    generator = np.random.default_rng(seed)
    for update in range(_UPDATES):
        # On long cycles the demonstrations hold few switches. The states in which the network is unsure lie near its
        # thresholds, so the teacher's actions there show which way to move them.
        if can_label_any_state and update % _UPDATES_PER_ROUND == 0:
            uncertain = learner.uncertain_observations()
            if uncertain is not None:
                labels = actions_in(teacher, problem, *read_observations(uncertain, problem.n_queues))
                observations = np.concatenate([observations, uncertain])
                actions = np.concatenate([actions, without_aliases(uncertain, labels)])

        optimizer.param_groups[0]["lr"] = learning_rate * (1 - update / _UPDATES)
        rows = generator.integers(len(actions), size=_BATCH_SIZE)
        loss = _cross_entropy(learner, observations[rows], actions[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
