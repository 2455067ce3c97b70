"""The long-run average cost of any policy, by simulation.

Up to 32 independent runs start empty and last the same simulated time, so all policies meet the same jobs. The
first eighth of each is discarded as warm-up. The runs are lengthened by factors of √2 until the interval is narrow
enough, and only a few totals are kept for each, so memory does not grow with the number of jobs.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats, Ints
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import Evaluation, per_time
from setupq_env.evaluation.lead_times import LeadTimes
from setupq_env.evaluation.runs import AREAS, CLOCK, EXCESS_SQUARES, IDLE_TIME, SETUP_COST, SWITCHES, Runs, Trace
from setupq_env.evaluation.stability import Verdict, drains_when_long, judge, still_growing
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import Threads
from setupq_env.model.problem import Problem
from setupq_env.model.scales import visit_batches
from setupq_env.policy import is_compiled

PYTHON_JOB_BUDGET = 5_000_000
_PRECISION = 0.005
_FEWEST_RUNS = 8
_MOST_RUNS = 32
_WARM_UP = 6  # times on the grid from the end of the warm-up to the end of a run: a factor of 8
_RARE_JOBS = 10  # a run must expect this many in each queue that has arrivals
_STEPS_PER_JOB = 5  # a stable policy needs under 2, unless it goes round and round with short set-ups
_TOO_MANY_STEPS = "the policy took too many steps for each job; it may be switching round and round"
_RARE_LONG_TIMES = "rare long times carry much of the cost, and the runs drew too few of them; simulate more jobs"


class Observer(Protocol):
    """Sees every decision of a simulation, and says when it has seen enough."""

    def watch(self, trace: Trace, threads: Threads) -> None: ...

    def shortfall(self, windows: range, totals: Floats) -> float:
        """Its interval over these windows, as a multiple of the one wanted. `totals` is indexed [run, window]."""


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


def _schedule(problem: Problem, budget: int, fixed: bool, most_runs: int) -> tuple[int, Floats]:
    """The number of runs, and the times at which their totals are noted."""
    shortest = _shortest_run(problem)
    runs = int(min(max(budget / shortest, _FEWEST_RUNS), most_runs))
    longest = budget / runs
    if fixed:
        lengths = longest * 2 ** (np.arange(-_WARM_UP, 1) / 2)
    else:  # one grid for every budget, so that any two evaluations can be paired
        last = math.floor(2 * math.log2(longest))
        first = min(last, math.ceil(2 * math.log2(max(shortest, _RARE_JOBS / _rarest(problem)[1]))))
        lengths = 2 ** (np.arange(first - _WARM_UP, last + 1) / 2)
    return runs, lengths / problem.arrival_rates.sum()


def unseen_squares(windows: Floats) -> float:
    """By how much the squares of the drawn times clearly fell short of their laws', for each unit of time.

    Waiting grows with the mean square of the service and set-up times. If rare long times carry that, most runs draw
    too few of them, and then agree with each other on a cost that is too low. `windows` is indexed [run, window].
    """
    excess, ci = per_time(windows[..., EXCESS_SQUARES], windows[..., CLOCK])
    return -excess if -excess > ci / 2 else 0.0


def _unseen_cost(problem: Problem, windows: Floats, lengths: Floats) -> float:
    """About the holding cost that the missing long times would add.

    Pollaczek and Khinchine's formula gives the waiting work that they cause. It is taken to lie in the queues as the
    work that was seen does, with a margin of a half because a policy may share a large backlog differently.
    """
    work = float(lengths @ (1 / problem.service_rates))
    if work == 0:
        return 0.0
    unseen_work = unseen_squares(windows) * problem.load / (2 * (1 - problem.load))
    return 1.5 * unseen_work * float(lengths @ problem.holding_costs) / work


def _averages(problem: Problem, windows: Floats, visits: Ints) -> tuple[dict[str, Any], Floats]:
    """The fields of an `Evaluation`, and each window's cost. Both arrays are indexed [run, window]."""
    durations = windows[..., CLOCK]
    areas = np.moveaxis(windows[..., AREAS:], -1, 0)
    holding = np.tensordot(problem.holding_costs, areas, axes=1)
    costs = holding + windows[..., SETUP_COST]
    amounts = {
        "holding_cost": holding,
        "setup_cost": windows[..., SETUP_COST],
        "switch_rate": windows[..., SWITCHES],
        "idle_share": windows[..., IDLE_TIME],
    }
    averages: dict[str, Any] = {}
    averages["cost"], averages["ci"] = per_time(costs, durations)
    for name, amount in amounts.items():
        averages[name], averages[f"{name}_ci"] = per_time(amount, durations)

    # Little's law gives the time in the system, and all of a queue's jobs are shared among its runs.
    lengths = [per_time(area, durations) for area in areas]
    times = []
    run_lengths = []
    for k, rate in enumerate(problem.arrival_rates.tolist()):
        frequency, ci = per_time(visits[..., k].astype(np.float64), durations)
        times.append((lengths[k].value / rate, lengths[k].ci / rate) if rate else (None, None))
        run_lengths.append((rate / frequency, rate * ci / frequency**2) if frequency else (None, None))
    averages["queue_lengths"], averages["queue_lengths_ci"] = zip(*lengths, strict=True)
    averages["times_in_system"], averages["times_in_system_ci"] = zip(*times, strict=True)
    averages["run_lengths"], averages["run_lengths_ci"] = zip(*run_lengths, strict=True)
    return averages, costs


class Simulation:
    """The runs of one evaluation. `evaluate` describes the arguments.

    The runs go on until the `observer` has seen enough too. If `precision` is None, they end as soon as it has.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        jobs: int | None,
        seed: int,
        *,
        precision: float | None,
        max_jobs: int | None = None,
        lead_times: bool = False,
        observer: Observer | None = None,
        most_runs: int = _MOST_RUNS,
    ) -> None:
        self._problem = problem
        self._seed = whole_number("seed", seed, 0)
        self._precision = _PRECISION if precision is None else finite_number("precision", precision, positive=True)
        self._cost_matters = precision is not None
        self._observer = observer
        default_budget = policy.job_budget if is_compiled(policy) else PYTHON_JOB_BUDGET
        budget = default_budget
        if max_jobs is not None:
            budget = whole_number("max_jobs", max_jobs, 100, 10**15)
        if jobs is not None:
            budget = whole_number("jobs", jobs, 100, 10**15)
        self._count, self._times = _schedule(problem, budget, fixed=jobs is not None, most_runs=most_runs)
        self._max_steps = _STEPS_PER_JOB * max(budget, default_budget) // self._count
        self._jobs_by = self._count * problem.arrival_rates.sum() * self._times
        self._lead_times = LeadTimes(problem, self._count, _WARM_UP) if lead_times else None
        histograms = self._lead_times.histograms if self._lead_times else None
        watch = observer.watch if observer else None
        self._runs = Runs(problem, policy, self._count, self._seed, self._times, histograms, watch)
        self._by_horizon: dict[float, tuple[Floats, Floats]] = {}

    def _verdict(self, end: int, final: bool, threads: Threads) -> Verdict:
        """Whether the queues have settled after the warm-up, in runs that stop at the time numbered `end`."""
        windows = np.diff(self._runs.totals[:, end - _WARM_UP : end + 1 : 2], axis=1)
        if not windows[..., CLOCK].all():
            return Verdict("undetermined", "one step outlasted much of a run; simulate more jobs")
        verdict = judge(self._problem, windows[..., AREAS:] / windows[..., CLOCK, None], final)
        if verdict.growing is not None:
            duration = self._times[end] / 4
            if drains_when_long(self._problem, self._runs.policy, verdict.growing, duration, self._max_steps, threads):
                return still_growing(self._problem.names[int(verdict.growing.argmax())])
        return verdict

    def _measure(self, end: int) -> tuple[Evaluation, float]:
        """The averages of settled runs, and their interval as a multiple of the one wanted."""
        kept = slice(end - _WARM_UP, end + 1)
        windows = np.diff(self._runs.totals[:, kept], axis=1)
        averages, costs = _averages(self._problem, windows, np.diff(self._runs.visits[:, kept], axis=1))
        self._by_horizon[float(self._times[end])] = (costs, windows[..., CLOCK])
        reason = _warning(self._problem, self._count, self._jobs_by[end])
        wanted = self._precision * averages["cost"]

        unseen = _unseen_cost(self._problem, windows, np.array(averages["queue_lengths"]))
        if unseen > averages["ci"] / 2:
            averages["ci"] += unseen
            averages["holding_cost_ci"] += unseen
            if averages["ci"] > wanted:
                reason = reason or _RARE_LONG_TIMES

        shortfall = averages["ci"] / wanted if wanted else 0.0
        averages["converged"] = shortfall <= 1 and not reason
        if self._observer:
            own = self._observer.shortfall(range(kept.start + 1, kept.stop), windows)
            shortfall = max(shortfall, own) if self._cost_matters else own
        jobs = round(self._jobs_by[end])
        result = Evaluation("ok", jobs, self._count, self._seed, reason, _by_horizon=self._by_horizon, **averages)
        return result, shortfall

    def run(self, threads: int | None = None, progress: Callable[[float], None] | None = None) -> Evaluation:
        """Lengthen the runs until the interval is narrow enough, the policy is unstable or the budget is spent."""
        result = Evaluation("undetermined", 0, self._count, self._seed, _TOO_MANY_STEPS)
        with Threads(None if threads is None else whole_number("threads", threads, 1)) as pool:
            for end, jobs in enumerate(self._jobs_by):
                if not self._runs.advance(end, self._max_steps, pool):
                    if end > _WARM_UP and result.status != "ok":  # the last verdict turns out to be the final one
                        verdict = self._verdict(end - 1, True, pool)
                        result = replace(result, status=verdict.status, reason=verdict.reason)
                    break
                if self._lead_times:
                    self._lead_times.end_window()
                jobs_needed = self._jobs_by[-1]
                if end >= _WARM_UP:
                    verdict = self._verdict(end, end == len(self._times) - 1, pool)
                    result = Evaluation(verdict.status, round(jobs), self._count, self._seed, verdict.reason)
                    if verdict.status == "unstable":
                        break
                    if verdict.status == "ok":
                        result, shortfall = self._measure(end)
                        if shortfall <= 1 and not result.reason:
                            break
                        jobs_needed = min(jobs_needed, jobs * max(1, shortfall**2))
                if progress:
                    progress(float(jobs / jobs_needed))
        if progress:
            progress(1.0)
        if self._lead_times and result.status == "ok":
            return replace(result, **self._lead_times.fields())
        return result


def evaluate(
    problem: ProblemSource,
    policy: Policy,
    jobs: int | None = None,
    seed: int = 0,
    *,
    precision: float = _PRECISION,
    max_jobs: int | None = None,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
    lead_times: bool = False,
) -> Evaluation:
    """Simulate a policy and return its long-run averages, each with a 99% interval.

    - `policy`: a rule, a solution's policy, an agent, anything with Stable-Baselines3's `predict`, or a function
      from one observation to an action. Runs are interleaved, so a function must depend on the observation alone.
    - `jobs`: simulate this many, in all runs together. By default, go on until `ci / cost` is within `precision`
      or `max_jobs` are spent: 200 million for a rule, and 5 million for a policy in Python.
    - `seed`: fixes the jobs. Two results with one seed have a paired `difference`.
    - `threads`: for a compiled policy; all cores by default. The result does not depend on it.
    - `progress`: called now and then with an estimate of the share done.
    - `lead_times`: also measure percentiles of each queue's time in the system, and the share of late jobs.
    """
    problem = load_problem(problem)
    simulation = Simulation(problem, policy, jobs, seed, precision=precision, max_jobs=max_jobs, lead_times=lead_times)
    return simulation.run(threads, progress)
