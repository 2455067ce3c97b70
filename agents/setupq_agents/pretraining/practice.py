"""Reinforcement learning on many random problems at once, most of them too large for the solver."""

import itertools
from collections.abc import Iterator

import torch
from numpy.random import Generator

from setupq_agents.policy.scales import scales_of
from setupq_agents.pretraining.labels import FIRST_SEED
from setupq_agents.training.advantage import Experience, experience
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.questions import typical_hold
from setupq_agents.training.rollouts import Rollouts
from setupq_env import Problem, random_problem

# For each number of queues, the problems in play and the rows in a minibatch.
_GROUPS = {2: (3, 512), 3: (3, 512), 4: (4, 512), 6: (4, 512), 10: (6, 384), 20: (4, 256), 50: (1, 128), 100: (1, 64)}
_COPIES, _QUESTIONS = 4, 96
_TURNOVER = 0.15  # the chance that a problem gives way to a new one after a rollout
_LONGEST_HOLD = 150  # longer batches look the same to the network, and only take longer to simulate


def _practice_problem(n: int, generator: Generator) -> Problem:
    """Among few queues, those that the solver is slow on. Among many, a third have only set-up costs."""
    while True:
        seed, fraction = 2 * FIRST_SEED + int(generator.integers(10**9)), generator.random()
        if n <= 4:
            problem = random_problem(n, seed, batch=2 * 100**fraction) if fraction < 0.6 else random_problem(n, seed)
        elif fraction < 0.33:
            problem = random_problem(n, seed, changeovers="costs", batch=0.7 + 8 * fraction)
        else:
            problem = random_problem(n, seed)
        if typical_hold(problem) <= _LONGEST_HOLD * n**0.5:
            return problem


class Practice:
    def __init__(self, policy: ActorCritic, generator: Generator) -> None:
        self.policy, self.generator = policy, generator
        self._playing = {n: [self._begin(n) for _ in range(count)] for n, (count, _) in _GROUPS.items()}

    def _begin(self, n: int) -> Rollouts:
        problem = _practice_problem(n, self.generator)
        rollouts = Rollouts(problem, scales_of(problem), _COPIES, informed=True)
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
