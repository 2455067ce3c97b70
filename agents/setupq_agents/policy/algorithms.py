"""The algorithms on offer, and how each one's network acts. `training/learners.py` builds them, with torch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from setupq_agents.policy import forward
from setupq_agents.policy.packing import pack
from setupq_agents.policy.scoring import cache_size, shared_layout
from setupq_env import CompiledPolicy, Problem, SetupqError
from setupq_env.arrays import Ints, Tensors
from setupq_env.files.tensors import MAX_FILE_SIZE, Layout
from setupq_env.model.scales import visit_batches
from setupq_env.simulator.guard import guard_hops, queue_scales

_TABLE_SIZE = 2**23  # the most states whose actions an agent stores
_MOST_TABLED_QUEUES = 8


class Algorithm(NamedTuple):
    description: str
    decide: Any  # the kernel by which a trained agent acts
    layout: Callable[[int], Layout]  # its tensors, for a number of queues


_ALGORITHMS = {
    "informed": Algorithm(
        "average-reward PPO that uses the model's expected costs, and starts from the best policy at hand",
        forward.shared_action,
        shared_layout,
    ),
    "model-free": Algorithm("average-reward PPO from sampled rewards alone", forward.shared_action, shared_layout),
    "ppo": Algorithm("Stable-Baselines3's stock PPO on the plain env", forward.tanh_action, forward.plain_layout),
    "dqn": Algorithm("Stable-Baselines3's stock DQN on the plain env", forward.relu_action, forward.plain_layout),
}
ALGORITHMS = {name: algorithm.description for name, algorithm in _ALGORITHMS.items()}
STARTS = {"pretrained": "the pretrained agent", "tuned": "the tuned rule", "heuristic": "the heuristic"}


def find_algorithm(name: Any) -> Algorithm:
    if not isinstance(name, str) or name not in _ALGORITHMS:
        raise SetupqError(f"Unknown algorithm {name!r}. Use one of {', '.join(ALGORITHMS)}.")
    return _ALGORITHMS[name]


def largest_file(n_queues: int) -> int:
    """In bytes. A checkpoint holds two copies of the figures for each pair of queues."""
    tensors = shared_layout(n_queues).values()
    return MAX_FILE_SIZE + 2 * sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in tensors)


def _box(problem: Problem) -> Ints:
    """The sides of the box of states whose actions are stored. With many queues, states seldom come again."""
    n = problem.n_queues
    if n > _MOST_TABLED_QUEUES:
        return np.zeros(n, np.int64)
    scales = queue_scales(problem)
    sides = np.sqrt(scales["batch"] * scales["usual"] / scales["priority"].clip(0.01) ** 0.5)
    sides = sides.clip(max=sides.min() * 20)
    sides *= (_TABLE_SIZE / n / sides.prod()) ** (1 / n)
    return np.minimum(sides, 4 * scales["far"]).astype(np.int64)


def _job_budget(problem: Problem, tensors: Tensors) -> int:
    """A network is slower than a rule, so it gets fewer jobs. With long batches, it runs seldom and can take more."""
    n = problem.n_queues
    batch = visit_batches(problem) @ problem.arrival_rates / problem.arrival_rates.sum()
    budget = 50_000_000 if n <= 4 else 80_000_000 // (n + 4)
    if n > 4 and "route_map" in tensors and tensors["route_map"].any():  # an arrival changes many queues' inputs
        budget //= 3
    return int(min(budget * max(1, batch / 100), CompiledPolicy.job_budget))


class NetworkPolicy(CompiledPolicy):
    """A network that takes its best action."""

    def __init__(self, problem: Problem, algo: str, tensors: Tensors) -> None:
        super().__init__(problem)
        n = problem.n_queues
        sides = _box(problem)
        self._algo = algo
        self.figures = np.concatenate([sides, pack(guard_hops(problem), tensors, find_algorithm(algo).layout(n))])
        self.table = np.zeros(n * math.prod(sides.tolist()), np.int8)
        self.notes_size = cache_size(n)
        self.job_budget = _job_budget(problem, tensors)

    @property
    def decide(self) -> Any:
        return find_algorithm(self._algo).decide
