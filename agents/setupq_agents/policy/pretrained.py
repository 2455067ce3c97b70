"""The shipped network, which acts on any problem without being trained on it. `pretraining/` makes it."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import safetensors.numpy

from setupq_agents.policy.algorithms import NetworkPolicy
from setupq_agents.policy.layers import HIDDEN
from setupq_agents.policy.scales import scales_of
from setupq_agents.policy.scoring import LAYERS
from setupq_env import CompiledPolicy, Problem, load_problem
from setupq_env.arrays import Tensors
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities

WEIGHTS_PATH = Path(__file__).parents[1] / "data" / "pretrained.safetensors"


@cache
def shipped(network: str) -> Tensors:
    """The layers of the "actor" or the "critic"."""
    tensors = safetensors.numpy.load_file(WEIGHTS_PATH)
    return {name: tensors[f"{network}.{name}"] for name in LAYERS}


def _unfamiliar_figures(problem: Problem) -> list[str]:
    """A phrase for each figure that is beyond those of the lessons, which ranged furthest with up to four queues."""
    small = problem.n_queues <= 4
    holding = problem.holding_costs
    rates = problem.service_rates
    cmu = priorities(problem)
    variability = max(*(problem.service_second_moments * rates**2 - 1), *problem.changeovers.time_scvs)
    figures = (
        (problem.n_queues, 300, "it has {:,.0f} queues"),
        (problem.load, 0.985, "its load is {:.4g}"),
        (holding.max() / holding.min(), 1e8 if small else 1e4, "its holding costs are {:,.0f} times apart"),
        (cmu.max() / cmu.min(), 1e9 if small else 1e5, "its holding costs times service rates are {:,.0f} times apart"),
        (rates.max() / rates.min(), 300 if small else 200, "its service rates are {:,.0f} times apart"),
        (variability, 40 if small else 12, "one of its times has a variance / mean² of {:,.0f}"),
    )
    return [words.format(value) for value, limit, words in figures if value > limit]


def pretrained_tensors(problem: Problem) -> Tensors:
    identities = np.zeros((problem.n_queues, HIDDEN), np.float32)
    return scales_of(problem).tensors() | {"identities": identities} | shipped("actor")


def pretrained(problem: ProblemSource) -> CompiledPolicy:
    """A policy for any problem, at once and without torch: one network, taught by the solver on random problems.

    It is stable on every problem. It warns of one that is far from those that it was taught on.
    """
    problem = load_problem(problem)
    if reasons := _unfamiliar_figures(problem):
        warnings.warn(
            f"This problem is far from those that the pretrained agent learnt on: {', and '.join(reasons)}. The agent "
            "is stable, but may be poor. Compare it with the rules, or train an agent on this problem.",
            stacklevel=2,
        )
    return NetworkPolicy(problem, "informed", pretrained_tensors(problem))
