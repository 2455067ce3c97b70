"""The algorithms on offer. `learners.py` builds each, and only that needs torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

from setupq_agents import acting
from setupq_env.errors import SetupqError


class Algorithm(NamedTuple):
    description: str
    decide: Any
    layout: Callable[[int], acting.Layout]


_ALGORITHMS = {
    "informed": Algorithm(
        "average-reward PPO that uses the model: expected costs, and the heuristic as its starting point",
        acting.shared_action,
        acting.shared_layout,
    ),
    "model-free": Algorithm(
        "average-reward PPO from sampled rewards alone", acting.shared_action, acting.shared_layout
    ),
    "ppo": Algorithm("Stable-Baselines3's stock PPO on the plain env", acting.tanh_action, acting.plain_layout),
    "dqn": Algorithm("Stable-Baselines3's stock DQN on the plain env", acting.relu_action, acting.plain_layout),
}
ALGORITHMS = {name: algorithm.description for name, algorithm in _ALGORITHMS.items()}


def find_algorithm(name: Any) -> Algorithm:
    if not isinstance(name, str) or name not in _ALGORITHMS:
        raise SetupqError(f"Unknown algorithm {name!r}. Use one of {', '.join(ALGORITHMS)}.")
    return _ALGORITHMS[name]
