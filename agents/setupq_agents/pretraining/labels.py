"""Small random problems, solved, with the regret of every action in every state. Each is one file."""

import json
import time
from pathlib import Path

import numpy as np
import safetensors.numpy

from setupq_agents.pretraining.problems import Tier
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.region import Outline, Region
from setupq_baselines.solver.regrets import solve_regrets
from setupq_env import Problem
from setupq_env.arrays import Bools, Tensors
from setupq_env.files.storage import write_atomically

_MARGIN = 1.2  # the region's edge distorts values, so a state is trusted only if this many times its lengths is inside


class _TooSlowError(Exception):
    pass


def _well_inside(region: Region) -> Bools:
    lengths = region.lengths()
    stretched = (_MARGIN * lengths).astype(np.int64)
    inside = np.ones(len(lengths), np.bool_)
    for further in np.eye(lengths.shape[1], dtype=np.int64):
        beyond = stretched + further
        heights = region.heights.ravel()[np.minimum(beyond, region.caps) @ region.strides]
        inside &= (beyond <= region.caps).all(axis=1) & (beyond[:, region.axis] < heights)
    return inside


def label(problem: Problem, tier: Tier) -> Tensors:
    """Regrets in units of the optimal cost of one job, or nothing if the problem is too slow to solve."""
    deadline = time.process_time() + tier.seconds

    def watch(states: int, error: float) -> None:
        if time.process_time() > deadline:
            raise _TooSlowError

    if Outline.of(problem).log_size(6) > tier.largest_log_size:
        return {}
    try:
        region, values, cost, error = solve_regrets(problem, Budget(tolerance=tier.tolerance, max_seconds=None), watch)
    except _TooSlowError:
        return {}
    if error > 2 * tier.tolerance:
        return {}
    regrets = np.minimum(values * problem.arrival_rates.sum() / cost, 6e4).astype(np.float16)
    shape = {"heights": np.ascontiguousarray(region.heights), "axis": np.array([region.axis])}
    return shape | {"regrets": regrets, "trusted": _well_inside(region), "cost": np.array([cost])}


def write_label(path: Path, problem: Problem, tier: Tier) -> None:
    """The file holds the problem too. It has no tensors if the solve was too slow, so that a rerun passes over it."""
    tensors = label(problem, tier)
    if tensors:
        tensors["problem"] = np.frombuffer(json.dumps(problem.to_dict()).encode(), np.uint8)
    write_atomically(path, safetensors.numpy.save(tensors))
