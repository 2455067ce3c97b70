"""Small random problems, solved, with the regret of every action in every state. Each is one file."""

import time
from pathlib import Path

import numpy as np
import safetensors.numpy

from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.region import Outline, Region
from setupq_baselines.solver.regrets import solve_regrets
from setupq_env import Problem, random_problem
from setupq_env.arrays import Bools, Tensors
from setupq_env.files.storage import write_atomically

FIRST_SEED = 1_000_000  # tests and benchmarks draw their problems with seeds below this
_QUEUES = (2, 3, 4, 3, 4, 5, 2, 3, 4)
_BUDGET = Budget(tolerance=0.01, max_seconds=None)
# The network errs on kinds of problem that it has not seen, far more than on states, so many quick solves beat a few
# slow ones. Only the first problems may take longer, for their heavy loads and long batches.
_PATIENT = 2400
_MARGIN = 1.2  # the edge distorts the values of a state that, stretched by this, is outside


class _TooSlowError(Exception):
    pass


def small_problem(number: int) -> Problem:
    """Every fourth of the first has only set-up costs and short batches, the commonest kind in the literature."""
    n, seed = _QUEUES[number % len(_QUEUES)], FIRST_SEED + number
    if number % 4 or number >= _PATIENT:
        return random_problem(n, seed)
    return random_problem(n, seed, changeovers="costs", batch=0.6 * 8 ** np.random.default_rng(seed).random())


def _well_inside(region: Region) -> Bools:
    lengths = region.lengths()
    stretched, inside = (_MARGIN * lengths).astype(np.int64), np.ones(len(lengths), np.bool_)
    for further in np.eye(lengths.shape[1], dtype=np.int64):
        beyond = stretched + further
        heights = region.heights.ravel()[np.minimum(beyond, region.caps) @ region.strides]
        inside &= (beyond <= region.caps).all(axis=1) & (beyond[:, region.axis] < heights)
    return inside


def label(problem: Problem, patient: bool = True) -> Tensors:
    """Regrets in units of the optimal cost of one job, or nothing if the problem is too slow to solve."""
    seconds, largest_log_size = (1.5 if problem.n_queues == 2 else 0.8, 9.3) if patient else (0.25, 7.6)
    deadline = time.process_time() + seconds

    def watch(states: int, error: float) -> None:
        if time.process_time() > deadline:
            raise _TooSlowError

    if Outline.of(problem).log_size(6) > largest_log_size:
        return {}
    try:
        region, values, cost, error = solve_regrets(problem, _BUDGET, watch)
    except _TooSlowError:
        return {}
    if error > 2 * _BUDGET.tolerance:
        return {}
    regrets = np.minimum(values * problem.arrival_rates.sum() / cost, 1e4).astype(np.float16)
    shape = {"heights": np.ascontiguousarray(region.heights), "axis": np.array([region.axis])}
    return shape | {"regrets": regrets, "trusted": _well_inside(region), "cost": np.array([cost])}


def write_label(folder: Path, number: int) -> None:
    """Label this problem, unless an earlier run has."""
    path = folder / f"{number}.safetensors"
    if not path.exists():
        write_atomically(path, safetensors.numpy.save(label(small_problem(number), number < _PATIENT)))
