"""What training needs of an algorithm, and average-reward PPO as one. `stock.py` has Stable-Baselines3's."""

import math
import random
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.pretrained import shipped
from setupq_agents.policy.scales import scales_in, scales_of
from setupq_agents.training.advantage import experience
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.rollouts import Rollouts
from setupq_env import Problem
from setupq_env.arrays import Singles, Tensors
from setupq_env.simulator.guard import action_masks
from setupq_env.simulator.spaces import observations_of, read_observations

_MOST_COPIES, _QUESTIONS, _FEWEST_ROLLOUTS = 64, 64, 32
_WARM_UP = 0.15  # the share of the run over which the actor's rate rises, while the critic is still wrong
_GLOBAL_STATE = threading.RLock()


class _Pace(NamedTuple):
    """These were chosen on the development problems that docs/training.md lists."""

    actor_rate: float
    critic_rate: float
    exploration: float  # the weight of the barrier that keeps every allowed action possible
    epochs: int


_AFRESH, _ONWARD = _Pace(3e-3, 5e-3, 0.004, 2), _Pace(4e-4, 3e-3, 0.001, 1)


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


def state_of(policy: nn.Module, optimizer: torch.optim.Optimizer) -> Tensors:
    state = {f"policy.{name}": tensor for name, tensor in policy.state_dict().items()}
    for number, parameter in enumerate(policy.parameters()):
        zeros = torch.zeros_like(parameter)
        moments = optimizer.state.get(parameter)
        moments = moments or {"step": torch.zeros(()), "exp_avg": zeros, "exp_avg_sq": zeros}
        state |= {f"adam.{number}.{name}": tensor for name, tensor in moments.items()}
    return {name: tensor.detach().numpy().copy() for name, tensor in state.items()}


def restore_state(policy: nn.Module, optimizer: torch.optim.Optimizer, state: Tensors) -> None:
    policy.load_state_dict({name: torch.tensor(state[f"policy.{name}"]) for name in policy.state_dict()})
    for number, parameter in enumerate(policy.parameters()):
        names = ("step", "exp_avg", "exp_avg_sq")
        optimizer.state[parameter] = {name: torch.tensor(state[f"adam.{number}.{name}"]) for name in names}


class Learner(ABC):
    """A `policy` that will learn for `total_steps`: the steps asked for, rounded up to whole rollouts."""

    def __init__(self, policy: nn.Module, optimizer: torch.optim.Optimizer, steps: int, rollout: int) -> None:
        self.policy, self.optimizer = policy, optimizer
        self.steps, self.total_steps = 0, math.ceil(steps / rollout) * rollout

    @abstractmethod
    def agent_tensors(self) -> Tensors:
        """What an `Agent` needs to act as the policy does now."""

    @abstractmethod
    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        """Each action's score for the env's own observations, and whether the action is allowed."""

    @abstractmethod
    def learn(self, between_rollouts: Callable[[], None]) -> None:
        """Take the steps that are left."""

    @abstractmethod
    def reseed(self, seed: int) -> None:
        """Make all that follows depend on `state()` and this seed alone, so that a resumed run is the same run."""

    def doubts(self) -> Singles | None:
        """Observations that the policy reaches and is unsure of, if it can tell."""
        return None

    def state(self) -> Tensors:
        return state_of(self.policy, self.optimizer)

    def restore(self, state: Tensors, kept: Tensors, steps: int) -> None:
        """`kept` is any earlier result of `agent_tensors`."""
        restore_state(self.policy, self.optimizer, state)
        self.steps = steps


class AverageRewardLearner(Learner):
    """Unless it goes `onward` from the pretrained network, an informed one starts as the heuristic."""

    policy: ActorCritic

    def __init__(self, problem: Problem, steps: int, seed: int, informed: bool, onward: bool) -> None:
        torch.manual_seed(seed)
        policy, self._pace = ActorCritic(problem.n_queues), _ONWARD if onward else _AFRESH
        if onward:
            policy.actor.adopt(shipped("actor"))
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
