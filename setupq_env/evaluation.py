"""The long-run average cost of any policy, by simulation.

Up to 32 independent runs start empty and last the same simulated time, so all policies meet the same jobs. The
first eighth of each is discarded as warm-up. The runs are lengthened by factors of √2 until the interval is narrow
enough, and only a few totals are kept for each, so memory does not grow with the number of jobs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from setupq_env.actors import is_compiled
from setupq_env.estimates import Evaluation, per_time
from setupq_env.kernels import Threads
from setupq_env.loading import ProblemSource, load_problem
from setupq_env.problem import Floats, Problem
from setupq_env.simulation import AREAS, CLOCK, IDLE_TIME, SETUP_COST, SWITCHES, Runs
from setupq_env.stability import judge
from setupq_env.system import finite_number, whole_number

PYTHON_JOB_BUDGET = 5_000_000
_FEWEST_RUNS, _MOST_RUNS = 8, 32
_WARM_UP = 6  # times on the grid from the end of the warm-up to the end of a run: a factor of 8
_STEPS_PER_JOB = 20  # a stable policy needs under 2, unless it goes round and round with short set-ups


def _shortest_run(problem: Problem) -> float:
    """Jobs in a run whose warm-up is five relaxation times of a single queue with this load and variability."""
    arrivals = problem.arrival_rates
    variability = arrivals.sum() * (arrivals @ problem.service_second_moments) / (2 * problem.load**2)
    relaxation = max(1.0, variability) * problem.load / (1 - math.sqrt(problem.load)) ** 2
    return 40 * max(100.0, relaxation)


def _schedule(problem: Problem, budget: int, fixed: bool) -> tuple[int, Floats]:
    """The number of runs, and the times at which their totals are noted."""
    shortest = _shortest_run(problem)
    runs = int(min(max(budget / shortest, _FEWEST_RUNS), _MOST_RUNS))
    longest = budget / runs
    if fixed:
        lengths = longest * 2 ** (np.arange(-_WARM_UP, 1) / 2)
    else:  # one grid for every budget, so that any two evaluations can be paired
        last = math.floor(2 * math.log2(longest))
        first = min(last, math.ceil(2 * math.log2(shortest)))
        lengths = 2 ** (np.arange(first - _WARM_UP, last + 1) / 2)
    return runs, lengths / problem.arrival_rates.sum()


def _window_means(totals: Floats, end: int) -> Floats:
    windows = np.diff(totals[:, end - _WARM_UP : end + 1 : 2], axis=1)
    return windows[..., AREAS:] / np.maximum(windows[..., CLOCK, None], np.finfo(float).tiny)


def _averages(problem: Problem, kept: Floats) -> tuple[dict[str, Any], Floats]:
    """The fields of an `Evaluation`, and each run's cost, from each run's totals after the warm-up."""
    holding = kept[:, AREAS:] @ problem.holding_costs
    costs = holding + kept[:, SETUP_COST]
    averages: dict[str, Any] = {}
    averages["cost"], averages["ci"] = per_time(costs, kept[:, CLOCK])
    parts = (holding, kept[:, SETUP_COST], kept[:, SWITCHES], kept[:, IDLE_TIME])
    for name, amounts in zip(("holding_cost", "setup_cost", "switch_rate", "idle_share"), parts, strict=True):
        averages[name], averages[f"{name}_ci"] = per_time(amounts, kept[:, CLOCK])
    lengths = [per_time(areas, kept[:, CLOCK]) for areas in kept[:, AREAS:].T]
    averages["queue_lengths"], averages["queue_lengths_ci"] = zip(*lengths, strict=True)
    return averages, costs


def evaluate(
    problem: ProblemSource,
    policy: Any,
    jobs: int | None = None,
    seed: int = 0,
    *,
    precision: float = 0.005,
    max_jobs: int | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Evaluation:
    """Simulate a policy and return its long-run averages, each with a 99% interval.

    - `policy`: a rule, a solution's policy, an agent, anything with Stable-Baselines3's `predict`, or a function
      from one observation to an action. Runs are interleaved, so a function must depend on the observation alone.
    - `jobs`: simulate this many, in all runs together. By default, go on until `ci / cost` is within `precision`
      or `max_jobs` are spent: 200 million for a rule, and 5 million for a policy in Python.
    - `seed`: fixes the jobs. Two results with one seed have a paired `difference`.
    - `threads`: for a compiled policy; all cores by default. The result does not depend on it.
    - `progress`: called now and then with an estimate of the share done.
    """
    problem = load_problem(problem)
    seed = whole_number("seed", seed, 0)
    precision = finite_number("precision", precision, positive=True)
    budget = policy.job_budget if is_compiled(policy) else PYTHON_JOB_BUDGET
    step_budget = 5 * budget
    for name, given in (("max_jobs", max_jobs), ("jobs", jobs)):
        budget = budget if given is None else whole_number(name, given, 100, 10**15)
    count, times = _schedule(problem, budget, fixed=jobs is not None)
    max_steps = max(step_budget, _STEPS_PER_JOB * budget) // count
    runs = Runs(problem, policy, count, seed, times)
    jobs_by = count * problem.arrival_rates.sum() * times

    reason = "the policy took too many steps for each job; it may be switching round and round"
    result = Evaluation("undetermined", 0, count, seed, reason)
    by_horizon: dict[float, tuple[Floats, Floats]] = {}
    with Threads(None if threads is None else whole_number("threads", threads, 1)) as pool:
        for end in range(len(times)):
            if not runs.advance(end, max_steps, pool):
                break
            needed = jobs_by[-1]
            if end >= _WARM_UP:
                status, reason = judge(problem, _window_means(runs.totals, end), final=end == len(times) - 1)
                kept = runs.totals[:, end] - runs.totals[:, end - _WARM_UP]
                if not kept[:, CLOCK].all():
                    status, reason = "undetermined", "one step outlasted a whole run; simulate more jobs"
                averages: dict[str, Any] = {}
                if status == "ok":
                    averages, costs = _averages(problem, kept)
                    by_horizon[float(times[end])] = (costs, kept[:, CLOCK])
                    shortfall = averages["ci"] / (precision * averages["cost"]) if averages["cost"] else 0.0
                    averages |= {"converged": shortfall <= 1, "_by_horizon": by_horizon}
                    needed = min(needed, jobs_by[end] * max(1, shortfall**2))
                result = Evaluation(status, round(jobs_by[end]), count, seed, reason, **averages)
                if result.converged or status == "unstable":
                    break
            if progress:
                progress(float(jobs_by[end] / needed))
    if progress:
        progress(1.0)
    return result
