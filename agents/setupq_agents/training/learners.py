"""Average-reward PPO as a learner, and the choice among learners. `stock.py` has Stable-Baselines3's."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.pretrained import shipped
from setupq_agents.policy.scales import scales_in, scales_of
from setupq_agents.training.advantage import experience
from setupq_agents.training.learner import Learner
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.rollouts import Rollouts
from setupq_env import Problem
from setupq_env.arrays import Singles, Tensors
from setupq_env.simulator.guard import action_masks
from setupq_env.simulator.spaces import observations_of, read_observations

_MOST_COPIES, _QUESTIONS, _FEWEST_ROLLOUTS = 64, 64, 32
_WARM_UP = 0.15  # the share of the run over which the actor's rate rises, while the critic is still wrong
_SOFTENING = 0.4  # on the pretrained logits, which are too sure to explore where they are wrong
_GLOBAL_STATE = threading.RLock()


class _Pace(NamedTuple):
    """These were chosen on the development problems that docs/training.md lists."""

    actor_rate: float
    critic_rate: float
    exploration: float  # the weight of the barrier that keeps every allowed action possible
    epochs: int


_AFRESH, _ONWARD = _Pace(3e-3, 5e-3, 0.004, 2), _Pace(1.2e-3, 3e-3, 0.003, 1)


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Torch and Stable-Baselines3 use the global generators. Take them and one thread, and put all back after."""
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]), torch.enable_grad():
        threads, python_state, numpy_state = torch.get_num_threads(), random.getstate(), np.random.get_state()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)


class AverageRewardLearner(Learner):
    """Unless it goes `onward` from the pretrained network, an informed one starts as the heuristic."""

    policy: ActorCritic

    def __init__(self, problem: Problem, steps: int, seed: int, informed: bool, onward: bool) -> None:
        torch.manual_seed(seed)
        policy, self._pace = ActorCritic(problem.n_queues), _ONWARD if onward else _AFRESH
        if onward:
            policy.actor.adopt(shipped("actor") | {"last": _SOFTENING * shipped("actor")["last"]})
            policy.critic.adopt(shipped("critic"))
        # A short run has fewer copies, so that it still makes enough updates.
        copies = int(np.clip(steps // (_FEWEST_ROLLOUTS * _QUESTIONS) // 16 * 16, 16, _MOST_COPIES))
        scales = scales_of(problem, prior=informed and not onward, informed=informed)
        self.rollouts, self._generator = Rollouts(problem, scales, copies, informed), np.random.default_rng(seed)
        self._n = problem.n_queues
        super().__init__(policy, policy.optimizer, steps, copies * _QUESTIONS)

    def agent_tensors(self) -> Tensors:
        return self.rollouts.scales.tensors() | self.policy.actor.tensors(self._n)

    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        states, scales = read_observations(observations, self._n), self.rollouts.scales
        logits = self.policy.actor(torch.from_numpy(network_inputs(*states, scales)))
        return logits, torch.from_numpy(action_masks(*states, scales.queues))

    def doubts(self) -> Singles:
        trail = self.rollouts.collect(self.policy.actor.tensors(self._n), _QUESTIONS, self._generator)
        return observations_of(trail.seen, trail.positions).reshape(-1, 2 * self._n)

    def learn(self, between_rollouts: Callable[[], None]) -> None:
        policy, pace = self.policy, self._pace
        while self.steps < self.total_steps:
            between_rollouts()
            trail = self.rollouts.collect(policy.actor.tensors(self._n), _QUESTIONS, self._generator)
            whole = experience(self.rollouts, trail, policy.critic)
            done = self.steps / self.total_steps  # both rates, and exploration, fade
            policy.set_rates(pace.actor_rate * (1 - done) * min(1, done / _WARM_UP), pace.critic_rate * (1 - done))
            exploration = pace.exploration * max(0.05, 1 - 1.25 * done)
            for _ in range(pace.epochs):
                for batch in minibatches(whole, max(256, trail.actions.size // 8), self._generator):
                    policy.descend(policy.actor_loss(batch, exploration) + policy.critic_loss(batch))
            self.steps = min(self.steps + trail.actions.size, self.total_steps)

    def reseed(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def state(self) -> Tensors:
        return super().state() | {name: getattr(self.rollouts, name) for name in ("lengths", "positions", "rarities")}

    def restore(self, state: Tensors, kept: Tensors, steps: int) -> None:
        super().restore(state, kept, steps)
        self.rollouts.lengths, self.rollouts.positions = state["lengths"].clip(0), state["positions"] % self._n
        self.rollouts.rarities, self.rollouts.scales = state["rarities"].clip(1), scales_in(kept)


def make_learner(algo: str, problem: Problem, steps: int, seed: int, onward: bool = False) -> Learner:
    if algo in ("ppo", "dqn"):
        from setupq_agents.training.stock import StockLearner

        return StockLearner(problem, steps, seed, algo)
    return AverageRewardLearner(problem, steps, seed, algo == "informed", onward)
