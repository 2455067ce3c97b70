"""Average-reward PPO as a learner, and the choice among learners. `stock.py` has Stable-Baselines3's."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from setupq_agents.policy.features import network_inputs
from setupq_agents.policy.packing import actions_taken
from setupq_agents.policy.pretrained import shipped
from setupq_agents.policy.scales import Scales, scales_of
from setupq_agents.policy.scoring import choice_masks
from setupq_agents.training.advantage import compute_samples
from setupq_agents.training.learner import Learner
from setupq_agents.training.network import MASKED_LOGIT
from setupq_agents.training.ppo import ActorCritic, minibatches
from setupq_agents.training.rollouts import RolloutBuffer, RolloutCollector
from setupq_env import Problem
from setupq_env.arrays import Singles, Tensors
from setupq_env.simulator.guard import action_masks
from setupq_env.simulator.spaces import observations_of, read_observations

_N_STEPS = 64  # transitions of each copy in one rollout
_MOST_COPIES = 64
_FEWEST_ROLLOUTS = 32
_WARM_UP = 0.15  # the share of the run over which the actor's learning rate rises, while the critic is still wrong
_SOFTENING = 0.4  # multiplies the pretrained logits, which are otherwise too sure to explore where they are wrong
_GLOBAL_STATE = threading.RLock()


class _Hyperparameters(NamedTuple):
    """These were chosen on the development problems that docs/internals/training.md lists."""

    actor_lr: float
    critic_lr: float
    barrier_coef: float
    n_epochs: int


_FROM_SCRATCH = _Hyperparameters(actor_lr=3e-3, critic_lr=5e-3, barrier_coef=0.004, n_epochs=2)
_FINE_TUNING = _Hyperparameters(actor_lr=1.2e-3, critic_lr=3e-3, barrier_coef=0.003, n_epochs=1)


@contextmanager
def borrowed_globals() -> Iterator[None]:
    """Torch and Stable-Baselines3 use the global generators. Take them and one thread, and put all back after."""
    with _GLOBAL_STATE, torch.random.fork_rng(devices=[]), torch.enable_grad():
        threads = torch.get_num_threads()
        python_state = random.getstate()
        numpy_state = np.random.get_state()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)


class AverageRewardLearner(Learner):
    """With `fine_tune`, it starts as the pretrained network. Otherwise an informed one starts as the heuristic."""

    policy: ActorCritic

    def __init__(self, problem: Problem, steps: int, seed: int, informed: bool, fine_tune: bool) -> None:
        torch.manual_seed(seed)
        policy = ActorCritic(problem.n_queues)
        if fine_tune:
            actor = shipped("actor")
            policy.actor.load_matrices(actor | {"last": _SOFTENING * actor["last"]})
            policy.critic.load_matrices(shipped("critic"))
        # A short run has fewer copies, in multiples of 16, so that it still makes enough updates.
        copies = steps // (_FEWEST_ROLLOUTS * _N_STEPS) // 16 * 16
        copies = int(np.clip(copies, 16, _MOST_COPIES))
        scales = scales_of(problem, prior=informed and not fine_tune, informed=informed)
        self.collector = RolloutCollector(problem, scales, copies, informed)
        self._hyperparameters = _FINE_TUNING if fine_tune else _FROM_SCRATCH
        self._generator = np.random.default_rng(seed)
        self._n_queues = problem.n_queues
        super().__init__(policy, policy.optimizer, steps, copies * _N_STEPS)

    def _collect_rollout(self) -> RolloutBuffer:
        return self.collector.collect(self.policy.actor.tensors(self._n_queues), _N_STEPS, self._generator)

    def _update(self, buffer: RolloutBuffer) -> None:
        """The learning rates and the barrier all fall linearly over the run."""
        policy = self.policy
        settings = self._hyperparameters
        progress = self.steps / self.total_steps
        actor_lr = settings.actor_lr * (1 - progress) * min(1, progress / _WARM_UP)
        critic_lr = settings.critic_lr * (1 - progress)
        barrier_coef = settings.barrier_coef * max(0.05, 1 - 1.25 * progress)
        policy.set_learning_rates(actor_lr, critic_lr)

        samples = compute_samples(self.collector, buffer, policy.critic)
        batch_size = max(256, buffer.actions.size // 8)
        for _ in range(settings.n_epochs):
            for batch in minibatches(samples, batch_size, self._generator):
                loss = policy.actor_loss(batch, barrier_coef) + policy.critic_loss(batch)
                policy.gradient_step(loss)

    def learn(self, between_rollouts: Callable[[], None]) -> None:
        while self.steps < self.total_steps:
            between_rollouts()
            buffer = self._collect_rollout()
            self._update(buffer)
            self.steps = min(self.steps + buffer.actions.size, self.total_steps)

    def agent_tensors(self) -> Tensors:
        return self.collector.scales.tensors() | self.policy.actor.tensors(self._n_queues)

    def logits(self, observations: Singles) -> tuple[torch.Tensor, torch.Tensor]:
        lengths, positions = read_observations(observations, self._n_queues)
        scales = self.collector.scales
        next_hops = self.collector.next_hops
        logits = self.policy.actor(torch.from_numpy(network_inputs(lengths, positions, scales)))
        if next_hops.size:  # several choices lead to the same next hop, which gets the best of their logits
            may_choose = torch.from_numpy(choice_masks(lengths, positions, scales.queues, next_hops))
            choices = logits.masked_fill(~may_choose, MASKED_LOGIT)
            actions = torch.from_numpy(actions_taken(next_hops[positions]))
            logits = torch.full_like(choices, MASKED_LOGIT).scatter_reduce(1, actions, choices, "amax")
        return logits, torch.from_numpy(action_masks(lengths, positions, scales.queues, next_hops))

    def uncertain_observations(self) -> Singles:
        buffer = self._collect_rollout()
        return observations_of(buffer.binned_lengths, buffer.positions).reshape(-1, 2 * self._n_queues)

    def reseed(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def state(self) -> Tensors:
        """Checkpoints hold the damping under the name "rarities"."""
        collector = self.collector
        own = {"lengths": collector.lengths, "positions": collector.positions, "rarities": collector.damping}
        return super().state() | own

    def restore(self, state: Tensors, agent_tensors: Tensors, steps: int) -> None:
        super().restore(state, agent_tensors, steps)
        self.collector.lengths = state["lengths"].clip(0)
        self.collector.positions = state["positions"] % self._n_queues
        self.collector.damping = state["rarities"].clip(1)
        self.collector.scales = Scales.from_tensors(agent_tensors)


def make_learner(algo: str, problem: Problem, steps: int, seed: int, fine_tune: bool = False) -> Learner:
    if algo in ("informed", "model-free"):
        return AverageRewardLearner(problem, steps, seed, algo == "informed", fine_tune)
    from setupq_agents.training.stock import StockLearner  # Stable-Baselines3 is slow to import

    return StockLearner(problem, steps, seed, algo)
