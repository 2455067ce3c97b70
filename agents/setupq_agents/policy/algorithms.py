"""The algorithms on offer. `learners.py` builds each, and only that needs torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

from setupq_agents.policy import forward
from setupq_env import SetupqError


class Algorithm(NamedTuple):
    description: str
    decide: Any
    layout: Callable[[int], forward.Layout]


_ALGORITHMS = {
    "informed": Algorithm(
        "average-reward PPO that uses the model: expected costs, and the heuristic as its starting point",
        forward.shared_action,
        forward.shared_layout,
    ),
    "model-free": Algorithm(
        "average-reward PPO from sampled rewards alone", forward.shared_action, forward.shared_layout
    ),
    "ppo": Algorithm("Stable-Baselines3's stock PPO on the plain env", forward.tanh_action, forward.plain_layout),
    "dqn": Algorithm("Stable-Baselines3's stock DQN on the plain env", forward.relu_action, forward.plain_layout),
}
ALGORITHMS = {name: algorithm.description for name, algorithm in _ALGORITHMS.items()}


def find_algorithm(name: Any) -> Algorithm:
    if not isinstance(name, str) or name not in _ALGORITHMS:
        raise SetupqError(f"Unknown algorithm {name!r}. Use one of {', '.join(ALGORITHMS)}.")
    return _ALGORITHMS[name]
