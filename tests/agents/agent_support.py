"""Problems and untrained agents for the tests of setupq_agents."""

import numpy as np

from closed_forms import make_problem
from setupq_agents import Agent
from setupq_agents.policy.forward import shared_layout
from setupq_agents.policy.scales import pair_scales
from setupq_env import load_problem
from setupq_env.simulator.guard import queue_scales

TIMED = make_problem([0.2, 0.15, 0.25], [0.9, 0.6, 1.1], [4, 2, 1], [3, 0, 9], setup_time=[1.5, 0, 3])
DETOUR = make_problem([0.3, 0.1, 0.3], 1, [1, 1.2, 1], [[0, 1, 100], [1, 0, 1], [100, 1, 0]])


def observations_of(lengths, positions):
    lengths = np.atleast_2d(lengths)
    return np.hstack([lengths, np.eye(lengths.shape[1])[np.atleast_1d(positions)]]).astype(np.float32)


def random_states(n, count=2000, seed=0):
    """Short queues, empty ones, and some far beyond any seen in training."""
    generator = np.random.default_rng(seed)
    longest = generator.choice([2, 6, 30, 2000], size=(count, 1))
    lengths = generator.integers(longest, size=(count, n)) * (generator.random((count, n)) < 0.7)
    return lengths, generator.integers(n, size=count)


def random_agent(problem, seed, spread=1.0):
    """An agent whose last layer is this far from 0. At 0, it follows its prior."""
    problem, generator = load_problem(problem), np.random.default_rng(seed)
    layout = shared_layout(problem.n_queues)
    tensors = {name: generator.normal(size=shape).astype(dtype) for name, (shape, dtype) in layout.items()}
    tensors["last"] *= spread
    return Agent(problem, "informed", tensors | {"queues": queue_scales(problem), "pairs": pair_scales(problem, True)})
