"""Reinforcement learning on many random problems at once, most of them too large for the solver."""

import numpy as np
import torch
from numpy.random import Generator

from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.static_features import typical_visits
from setupq_agents.pretraining.large_problems import practice_problem
from setupq_agents.training.advantage import RolloutSamples, compute_samples
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.rollouts import RolloutCollector
from setupq_env import Problem

# For each number of queues: how many problems are practised on at once, and the size of a minibatch.
_GROUPS = {2: (2, 384), 3: (2, 384), 4: (4, 512), 8: (5, 384), 12: (4, 384), 24: (5, 256), 50: (3, 128), 100: (1, 64)}
_COPIES = 4
_N_STEPS = 96  # transitions of each copy in one rollout
_TURNOVER = 0.15  # the chance that a problem gives way to a new one after a rollout
_HARD = 0.15  # the share of new problems that are taken from the hard ones, if any has the right size
_OVERDUE = 0.35  # the share of large problems in which some copies start with a cheap queue overdue


class Practice:
    """`hard` are problems on which a rule is known to beat the network."""

    def __init__(self, policy: ActorCritic, generator: Generator, hard: list[Problem]) -> None:
        self.policy = policy
        self.generator = generator
        self._hard = hard
        self._collectors = {n: [self._new_problem(n) for _ in range(count)] for n, (count, _) in _GROUPS.items()}

    def _new_problem(self, n: int) -> RolloutCollector:
        """A run from empty seldom lasts until a cheap queue is overdue, so some start there."""
        generator = self.generator
        hard = [problem for problem in self._hard if problem.n_queues == n]
        if hard and generator.random() < _HARD:
            problem = hard[generator.integers(len(hard))]
        else:
            problem = practice_problem(n, generator)
        collector = RolloutCollector(problem, scales_of(problem), _COPIES, informed=True)
        if n > 4:
            collector.lengths[:] = typical_visits(problem).batches * generator.random((_COPIES, n))
        if n > 4 and generator.random() < _OVERDUE:
            for lengths in collector.lengths[: _COPIES // 2]:
                cheap = np.argmin(problem.holding_costs * problem.service_rates * generator.exponential(size=n))
                lengths[cheap] = collector.scales.queues["crowded"][cheap] * generator.uniform(0.2, 1.2)
        collector.collect(self.policy.actor.tensors(n), 16 + 2 * n, generator)  # a warm-up, to fill the queues
        return collector

    def _collect(self, n: int) -> RolloutSamples:
        """One rollout in each of the problems with n queues."""
        actor = self.policy.actor.tensors(n)
        collectors = self._collectors[n]
        parts = []
        for index, collector in enumerate(collectors):
            buffer = collector.collect(actor, _N_STEPS, self.generator)
            parts.append(compute_samples(collector, buffer, self.policy.critic))
            if self.generator.random() < _TURNOVER:
                collectors[index] = self._new_problem(n)
        return RolloutSamples(*map(torch.cat, zip(*parts, strict=True)))

    def round(self) -> list[RolloutSamples]:
        """Minibatches from one rollout in every problem, in a random order."""
        batches: list[RolloutSamples] = []
        for n, (_, batch_size) in _GROUPS.items():
            batches += minibatches(self._collect(n), batch_size, self.generator)
        return [batches[index] for index in self.generator.permutation(len(batches))]
