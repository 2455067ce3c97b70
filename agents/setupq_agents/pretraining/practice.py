"""Reinforcement learning on many random problems at once, most of them too large for the solver."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from numpy.random import Generator

from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.traits import typical_visits
from setupq_agents.pretraining.problems import practice_problem
from setupq_agents.training.advantage import Experience, experience
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.rollouts import Rollouts

# For each number of queues, the problems in play and the rows in a minibatch.
_GROUPS = {2: (3, 512), 3: (3, 512), 4: (4, 512), 6: (4, 512), 10: (6, 384), 20: (4, 256), 50: (2, 128), 100: (1, 64)}
_COPIES, _QUESTIONS = 4, 96
_TURNOVER = 0.15  # the chance that a problem gives way to a new one after a rollout


class Practice:
    """A run from empty seldom lasts until a cheap queue is overdue. With `long_cycles`, some copies start there."""

    def __init__(self, policy: ActorCritic, generator: Generator, long_cycles: bool) -> None:
        self.policy, self.generator, self._long_cycles = policy, generator, long_cycles
        self._playing = {n: [self._begin(n) for _ in range(count)] for n, (count, _) in _GROUPS.items()}

    def _begin(self, n: int) -> Rollouts:
        problem = practice_problem(n, self.generator, self._long_cycles)
        rollouts = Rollouts(problem, scales_of(problem), _COPIES, informed=True)
        if self._long_cycles and n > 4:
            rollouts.lengths[:] = typical_visits(problem).batches * self.generator.random((_COPIES, n))
            for lengths in rollouts.lengths[: _COPIES // 2]:
                cheap = np.argmin(problem.holding_costs * problem.service_rates * self.generator.exponential(size=n))
                lengths[cheap] = rollouts.scales.queues["crowded"][cheap] * self.generator.uniform(0.2, 1.2)
        rollouts.collect(self.policy.actor.tensors(n), 16 + 2 * n, self.generator)  # to fill the queues
        return rollouts

    def _play(self, n: int) -> Experience:
        network, parts = self.policy.actor.tensors(n), []
        for place, rollouts in enumerate(self._playing[n]):
            part = experience(rollouts, rollouts.collect(network, _QUESTIONS, self.generator), self.policy.critic)
            parts.append(part)
            if self.generator.random() < _TURNOVER:
                self._playing[n][place] = self._begin(n)
        return Experience(*map(torch.cat, zip(*parts, strict=True)))

    def round(self) -> Iterator[Experience]:
        """Minibatches from one rollout in every problem, in a random order."""
        groups = (minibatches(self._play(n), size, self.generator) for n, (_, size) in _GROUPS.items())
        batches = list(itertools.chain.from_iterable(groups))
        return (batches[place] for place in self.generator.permutation(len(batches)))
