"""Problems and untrained agents for the tests of setupq_agents."""

import math

import numpy as np

from closed_forms import make_problem
from setupq_agents import Agent
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import shared_layout
from setupq_env import load_problem

TIMED = make_problem([0.2, 0.15, 0.25], [0.9, 0.6, 1.1], [4, 2, 1], [3, 0, 9], setup_time=[1.5, 0, 3])
DETOUR = make_problem([0.3, 0.1, 0.3], 1, [1, 1.2, 1], [[0, 1, 100], [1, 0, 1], [100, 1, 0]])


def with_times(problem, times):
    return problem.model_copy(update={"from_to_times": tuple(map(tuple, np.asarray(times, float).tolist()))})


def ring(n, figure=math.inf):
    """The machine can only go on to the next queue, which takes half a service time."""
    origins, targets = np.indices((n, n))
    times = np.select([origins == targets, (origins + 1) % n == targets], [0, 0.5], figure)
    return with_times(make_problem([0.6 / n] * n, 1, [1 + k % 3 for k in range(n)], 2), times)


def observations_of(lengths, positions):
    lengths = np.atleast_2d(lengths)
    return np.hstack([lengths, np.eye(lengths.shape[1])[np.atleast_1d(positions)]]).astype(np.float32)


def random_states(n, count=2000, seed=0):
    """Short queues, empty ones, and some far beyond any seen in training."""
    generator = np.random.default_rng(seed)
    longest = generator.choice([2, 6, 30, 2000], size=(count, 1))
    lengths = generator.integers(longest, size=(count, n)) * (generator.random((count, n)) < 0.7)
    return lengths, generator.integers(n, size=count)


def binned(lengths):
    """Each length with all but its five leading bits cleared."""
    shifts = np.maximum(np.frexp(lengths)[1] - 5, 0)
    return lengths >> shifts << shifts


def random_tensors(problem, seed, spread=1.0):
    """A network whose last layer is this far from 0. At 0, it follows its prior."""
    generator = np.random.default_rng(seed)
    layout = shared_layout(problem.n_queues)
    tensors = {name: generator.normal(size=shape).astype(dtype) for name, (shape, dtype) in layout.items()}
    tensors["last"] *= spread
    return tensors | scales_of(problem, prior=True).tensors()


def random_agent(problem, seed, spread=1.0):
    return Agent(problem, "informed", random_tensors(load_problem(problem), seed, spread))
