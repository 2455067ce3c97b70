"""The long-run average cost of any policy, by simulation.

Up to 32 independent runs start empty and last the same simulated time, so all policies meet the same jobs. The
first eighth of each is discarded as warm-up. The runs are lengthened by factors of √2 until the interval is narrow
enough, and only a few totals are kept for each, so memory does not grow with the number of jobs.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats, Ints
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import Evaluation, Status, per_time
from setupq_env.evaluation.runs import AREAS, CLOCK, IDLE_TIME, SETUP_COST, SWITCHES, Runs
from setupq_env.evaluation.stability import judge
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import Threads
from setupq_env.model.problem import Problem
from setupq_env.model.scales import visit_batches
from setupq_env.policy import is_compiled

PYTHON_JOB_BUDGET = 5_000_000
_FEWEST_RUNS, _MOST_RUNS = 8, 32
_WARM_UP = 6  # times on the grid from the end of the warm-up to the end of a run: a factor of 8
_RARE_JOBS = 10  # a run must expect this many in each queue that has arrivals
_STEPS_PER_JOB = 5  # a stable policy needs under 2, unless it goes round and round with short set-ups


def _shortest_run(problem: Problem) -> float:
    """Jobs in a run whose warm-up is five relaxation times of one queue like these, and two rounds of batches."""
    arrivals = problem.arrival_rates
    variability = arrivals.sum() * (arrivals @ problem.service_second_moments) / (2 * problem.load**2)
    relaxation = max(1.0, variability) * problem.load / (1 - math.sqrt(problem.load)) ** 2
    return max(40 * max(100.0, relaxation), 16 * visit_batches(problem).sum())


def _rarest(problem: Problem) -> tuple[str, float]:
    """The queue with the fewest arrivals, of those that have any, and its share of them."""
    rates = problem.arrival_rates
    k = int(np.where(rates > 0, rates, np.inf).argmin())
    return problem.names[k], float(rates[k] / rates.sum())


def _warning(problem: Problem, runs: int, jobs: float) -> str:
    """Why the interval from so few jobs may not hold, or nothing."""
    name, share = _rarest(problem)
    if jobs < (needed := runs * _shortest_run(problem) / 4):
        return f"the runs are too short to forget their empty start; simulate over {needed:,.0f} jobs"
    if jobs < (needed := runs * _RARE_JOBS / share):
        return f"{name} had too few arrivals to measure; simulate over {needed:,.0f} jobs"
    return ""


def _schedule(problem: Problem, budget: int, fixed: bool) -> tuple[int, Floats]:
    """The number of runs, and the times at which their totals are noted."""
    shortest = _shortest_run(problem)
    runs = int(min(max(budget / shortest, _FEWEST_RUNS), _MOST_RUNS))
    longest = budget / runs
    if fixed:
        lengths = longest * 2 ** (np.arange(-_WARM_UP, 1) / 2)
    else:  # one grid for every budget, so that any two evaluations can be paired
        last = math.floor(2 * math.log2(longest))
        first = min(last, math.ceil(2 * math.log2(max(shortest, _RARE_JOBS / _rarest(problem)[1]))))
        lengths = 2 ** (np.arange(first - _WARM_UP, last + 1) / 2)
    return runs, lengths / problem.arrival_rates.sum()


def _verdict(problem: Problem, totals: Floats, final: bool) -> tuple[Status, str]:
    """Whether the queues have settled, from `totals[run, time]` after the warm-up."""
    windows = np.diff(totals[:, ::2], axis=1)
    if not windows[..., CLOCK].all():
        return "undetermined", "one step outlasted much of a run; simulate more jobs"
    return judge(problem, windows[..., AREAS:] / windows[..., CLOCK, None], final)


def _averages(problem: Problem, totals: Floats, visits: Ints) -> tuple[dict[str, Any], tuple[Floats, Floats]]:
    """The fields of an `Evaluation`, and each window's cost and duration."""
    windows = np.moveaxis(np.diff(totals, axis=1), -1, 0)
    durations = windows[CLOCK]
    holding = np.tensordot(problem.holding_costs, windows[AREAS:], axes=1)
    costs = holding + windows[SETUP_COST]
    averages: dict[str, Any] = {}
    averages["cost"], averages["ci"] = per_time(costs, durations)
    parts = (holding, windows[SETUP_COST], windows[SWITCHES], windows[IDLE_TIME])
    for name, amounts in zip(("holding_cost", "setup_cost", "switch_rate", "idle_share"), parts, strict=True):
        averages[name], averages[f"{name}_ci"] = per_time(amounts, durations)
    lengths = [per_time(areas, durations) for areas in windows[AREAS:]]
    averages["queue_lengths"], averages["queue_lengths_ci"] = zip(*lengths, strict=True)
    # Little's law gives the time in the system, and all of a queue's jobs are shared among its runs.
    times, runs = [], []
    for rate, length, counts in zip(problem.arrival_rates.tolist(), lengths, np.diff(visits.T, axis=1), strict=True):
        often, ci = per_time(counts.T, durations)
        times.append((length.value / rate, length.ci / rate) if rate else (None, None))
        runs.append((rate / often, rate * ci / often**2) if often else (None, None))
    averages["times_in_system"], averages["times_in_system_ci"] = zip(*times, strict=True)
    averages["run_lengths"], averages["run_lengths_ci"] = zip(*runs, strict=True)
    return averages, (costs, durations)


def evaluate(
    problem: ProblemSource,
    policy: Policy,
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
    default_budget = budget
    for name, given in (("max_jobs", max_jobs), ("jobs", jobs)):
        budget = budget if given is None else whole_number(name, given, 100, 10**15)
    count, times = _schedule(problem, budget, fixed=jobs is not None)
    max_steps = _STEPS_PER_JOB * max(budget, default_budget) // count
    runs = Runs(problem, policy, count, seed, times)
    jobs_by = count * problem.arrival_rates.sum() * times

    reason = "the policy took too many steps for each job; it may be switching round and round"
    result = Evaluation("undetermined", 0, count, seed, reason)
    by_horizon: dict[float, tuple[Floats, Floats]] = {}
    with Threads(None if threads is None else whole_number("threads", threads, 1)) as pool:
        for end in range(len(times)):
            if not runs.advance(end, max_steps, pool):
                if end > _WARM_UP and result.status != "ok":  # the last verdict turns out to be the final one
                    status, reason = _verdict(problem, runs.totals[:, end - 1 - _WARM_UP : end], final=True)
                    result = replace(result, status=status, reason=reason)
                break
            needed = jobs_by[-1]
            if end >= _WARM_UP:
                kept = runs.totals[:, end - _WARM_UP : end + 1]
                status, reason = _verdict(problem, kept, final=end == len(times) - 1)
                averages: dict[str, Any] = {}
                if status == "ok":
                    reason = _warning(problem, count, jobs_by[end])
                    visits = runs.visits[:, end - _WARM_UP : end + 1]
                    averages, by_horizon[float(times[end])] = _averages(problem, kept, visits)
                    shortfall = averages["ci"] / (precision * averages["cost"]) if averages["cost"] else 0.0
                    averages |= {"converged": shortfall <= 1 and not reason, "_by_horizon": by_horizon}
                    needed = min(needed, jobs_by[end] * max(1, shortfall**2))
                result = Evaluation(status, round(jobs_by[end]), count, seed, reason, **averages)
                if result.converged or status == "unstable":
                    break
            if progress:
                progress(float(jobs_by[end] / needed))
    if progress:
        progress(1.0)
    return result
