"""Tuned rules as teachers, on tables too large for the solver. Each teaches only while it beats the network."""

import math
from pathlib import Path

import numpy as np
from numpy.random import Generator

from setupq_agents.policy.algorithms import NetworkPolicy
from setupq_agents.policy.packing import actions_taken
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import choice_masks
from setupq_agents.pretraining.large_problems import table_problem
from setupq_agents.pretraining.lessons import Lessons, lessons_from
from setupq_agents.training.imitation import demonstrations, without_aliases
from setupq_agents.training.network import Actor
from setupq_agents.training.rollouts import RolloutCollector
from setupq_baselines import load_rule, tune, tune_card
from setupq_env import CompiledPolicy, Problem, evaluate
from setupq_env.evaluation.adapters import actions_in
from setupq_env.model.routes import routes
from setupq_env.simulator.spaces import observations_of, read_observations

_SIZES = (8, 12, 16, 24, 30, 12, 20)
_EFFORT = 0.03  # a rule is then within a few percent of its best, and takes about a second
_RACE_JOBS = 30_000
_LEAD = 0.01  # by which a rule must beat the network
_REGRET = 0.1  # a rule gives no regrets, so each other choice is charged this share of a job's cost
_COPIES = 8
_TRANSITIONS = 100  # of each copy in a round


def _cost(rule: CompiledPolicy) -> float:
    """On the same jobs for every policy. A run that has not settled still shows which of two policies is the worse."""
    result = evaluate(rule.problem, rule, _RACE_JOBS, threads=1)
    return math.inf if result.cost is None else result.cost


def _problem(number: int) -> Problem:
    return table_problem(_SIZES[number % len(_SIZES)], np.random.default_rng([number, 1]))


def write_teacher(path: Path, number: int) -> None:
    """Save the better of the full table and the card. A wheel is one of the forms that the card's tuner tries."""
    problem = _problem(number)
    table = tune(problem, effort=_EFFORT, threads=1)
    card = tune_card(problem, effort=_EFFORT, threads=1)
    (table if _cost(table) < _cost(card) else card).save(path)


class Teacher:
    def __init__(self, path: Path, number: int) -> None:
        self.problem = _problem(number)
        self.lead = math.inf  # the share by which the network cost more, when they last raced
        self._rule = load_rule(path, self.problem)
        self._cost = _cost(self._rule)
        self._collector = RolloutCollector(self.problem, scales_of(self.problem), _COPIES, informed=True)
        observations, _ = demonstrations(self.problem, self._rule, number)
        self._own_states = observations[len(observations) // 2 :: 5]

    def race(self, actor: Actor) -> None:
        tensors = self._collector.scales.tensors() | actor.tensors(self.problem.n_queues)
        self.lead = _cost(NetworkPolicy(self.problem, "informed", tensors)) / self._cost - 1

    @property
    def is_ahead(self) -> bool:
        return math.isfinite(self._cost) and self.lead > _LEAD

    def lessons(self, actor: Actor, generator: Generator) -> Lessons:
        """Half are in states that the rule reaches, and half in those that the network reaches from there."""
        n = self.problem.n_queues
        collector = self._collector
        own = generator.choice(self._own_states, _COPIES * _TRANSITIONS)
        collector.lengths, collector.positions = read_observations(own[:_COPIES], n)
        buffer = collector.collect(actor.tensors(n), _TRANSITIONS, generator)
        reached = observations_of(buffer.lengths, buffer.positions).reshape(-1, 2 * n)
        observations = np.concatenate([own, reached])
        lengths, positions = read_observations(observations, n)

        actions = without_aliases(observations, actions_in(self._rule, self.problem, lengths, positions))
        outcomes = actions_taken(routes(self.problem).next_hops[positions])
        regrets = np.where(outcomes == actions[:, None], 0, _REGRET).astype(np.float32)
        regrets[~choice_masks(lengths, positions, collector.scales.queues, collector.next_hops)] = np.inf
        return lessons_from(lengths, positions, regrets, collector.scales)
