"""Measuring an agent against the rules, the tuned rule and the optimum, on the same jobs.

Where the problem is solved, a policy's cost is taken to be the optimum plus its regrets, which have far less noise than
the simulated cost. The regrets only measure and choose: no network learns from them.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.records import CurvePoint, Result
from setupq_agents.policy.static_features import typical_visits
from setupq_baselines import RULES, Optimum, Solution, ThresholdRule
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.gap import fine_tolerance, measure_regret
from setupq_baselines.solver.reference import find_reference
from setupq_baselines.solver.solution import has_values
from setupq_env import Estimate, Evaluation, Problem, evaluate
from setupq_env.evaluation.adapters import Policy

_CYCLES = 500  # a measurement should cover this many visits to the queues that matter
_MOST_JOBS = 40_000_000
SLOW_JOBS = 10_000_000  # a measurement of this many takes seconds, so it may use all cores
_SOLVING_SECONDS = 10
# The intervals, as shares of the cost, that the playoff and the result aim for.
PLAYOFF_PRECISION = 0.0002
FINAL_PRECISION = 0.005

Key = TypeVar("Key")


def find_optimum(problem: Problem) -> Optimum | None:
    """A solution if it takes only seconds, or else a stored optimum if there is one."""
    budget = Budget(fine_tolerance(problem), _SOLVING_SECONDS)
    return find_reference(problem, "solve", budget, threads=1).optimum


def curve_jobs(problem: Problem, steps: int) -> int:
    """Jobs for each measurement: a small part of the run's work, but enough for long cycles to settle."""
    usual_jobs = max(50_000, min(2 * steps, 500_000, 2_000_000 // problem.n_queues))
    batches = typical_visits(problem).batches
    rates = problem.arrival_rates
    # The mean time between two visits to a queue, where each queue is weighted by the holding cost of its batch.
    weighted_times = problem.holding_costs @ (batches**2 / np.where(rates > 0, rates, 1))
    total_weight = (problem.holding_costs * batches).sum() or 1
    jobs_per_cycle = rates.sum() * weighted_times / total_weight
    affordable_jobs = min(_MOST_JOBS, max(20 * steps, 1000 * batches.max()))
    return int(max(usual_jobs, min(_CYCLES * jobs_per_cycle, affordable_jobs)))


def jobs_for(precision: float, point: CurvePoint, jobs: int, affordable: int) -> int:
    """Enough jobs for this precision, to judge from a point that was measured on `jobs`: 2 to 16 times as many."""
    shortfall = point.ci / (point.cost * precision) if point.ci and point.cost else math.inf
    factor = np.clip(min(1.3 * shortfall**2, affordable / jobs), 2, 16)
    return min(round(factor * jobs), _MOST_JOBS)


class Measurement(NamedTuple):
    """A policy's plain averages, and the best estimate of its cost, which is None unless their status is "ok"."""

    evaluation: Evaluation
    estimate: Estimate | None

    @property
    def cost(self) -> float | None:
        return None if self.estimate is None else self.estimate.value

    @property
    def ci(self) -> float | None:
        return None if self.estimate is None else self.estimate.ci

    def difference(self, other: "Measurement") -> Estimate:
        """This cost less the other's: from the two estimates, or from the paired averages if those are more precise."""
        paired = self.evaluation.difference(other.evaluation)
        assert self.estimate is not None and other.estimate is not None
        ci = math.hypot(self.estimate.ci, other.estimate.ci)
        return Estimate(self.estimate.value - other.estimate.value, ci) if ci < paired.ci else paired

    def beats(self, other: "Measurement", intervals: float = 1.0) -> bool:
        """Whether this is cheaper by so many intervals, or is alone in having a cost."""
        if self.estimate is None or other.estimate is None:
            return self.estimate is not None
        excess, ci = self.difference(other)
        return excess < -intervals * ci


def cheapest(measurements: dict[Key, Measurement]) -> Key:
    """The key of the lowest cost. Of equals, it is the first."""
    return min(measurements, key=lambda key: math.inf if (cost := measurements[key].cost) is None else cost)


class JobSet:
    """One set of jobs, on which policies are measured."""

    def __init__(self, problem: Problem, optimum: Optimum | None, jobs: int, seed: int) -> None:
        self.problem = problem
        self.optimum = optimum
        self.jobs = jobs
        self.seed = seed
        self._threads = 1 if jobs < SLOW_JOBS else None
        self._optimal = self._evaluate(optimum.policy) if isinstance(optimum, Solution) else None

    def _evaluate(self, policy: Policy) -> Evaluation:
        return evaluate(self.problem, policy, self.jobs, self.seed, threads=self._threads)

    def measure(self, policy: Policy) -> Measurement:
        """With a solution, there are two ways to add the policy's excess to the optimum, and the more precise is taken.

        Regrets are best, unless the policy often goes beyond the solved states. The other way is its difference from
        the optimal policy on the same jobs. With no solution, there is only the plain cost.
        """
        solution = self.optimum
        estimates = []
        if isinstance(solution, Solution) and has_values(solution):
            regret = measure_regret(self.problem, policy, self.jobs, self.seed, solution, None, threads=self._threads)
            evaluation = regret.evaluation
            if regret.gap is not None and regret.ci is not None and regret.method == "regret":
                estimates.append(Estimate(solution.cost * (1 + regret.gap), solution.cost * regret.ci))
        else:
            evaluation = self._evaluate(policy)
        if evaluation.cost is None or evaluation.ci is None:
            return Measurement(evaluation, None)

        if solution is not None and self._optimal is not None and self._optimal.status == "ok":
            excess, ci = evaluation.difference(self._optimal)
            estimates.append(Estimate(solution.cost + excess, ci + solution.error))
        plain = Estimate(evaluation.cost, evaluation.ci)
        return Measurement(evaluation, min(estimates, key=lambda estimate: estimate.ci, default=plain))


class Baselines(JobSet):
    """One set of jobs, and what the rules cost on it."""

    def __init__(
        self, problem: Problem, optimum: Optimum | None, tuned: ThresholdRule | None, jobs: int, seed: int
    ) -> None:
        super().__init__(problem, optimum, jobs, seed)
        self.tuned = tuned
        self.rules = {name: self.measure(rule(problem)) for name, rule in RULES.items()}
        if tuned is not None:
            self.rules["tuned"] = self.measure(tuned)
        self.costs = {name: measurement.cost for name, measurement in self.rules.items()}
        if optimum is not None:
            self.costs["optimal"] = optimum.cost

    def point(self, policy: Policy, steps: int, total_steps: int) -> CurvePoint:
        own = self.measure(policy)
        return CurvePoint(steps, total_steps, own.evaluation.status, own.cost, own.ci, dict(self.costs))

    def result(self, agent: Agent, best_steps: int) -> Result:
        """The agent's cost, its gap to the optimum, and the rules that beat it by more than the interval."""
        own = self.measure(agent)
        rivals = {name: rule for name, rule in self.rules.items() if rule.estimate is not None}
        differences = {}
        gap = gap_ci = None
        if own.estimate is not None:
            differences = {name: own.difference(rule) for name, rule in rivals.items()}
            if self.optimum is not None:
                gap = own.estimate.value / self.optimum.cost - 1
                gap_ci = own.estimate.ci / self.optimum.cost
        worse_than = [name for name, difference in differences.items() if difference.value > difference.ci]
        if own.evaluation.status == "unstable":
            worse_than = list(rivals)
        return Result(
            status=own.evaluation.status,
            reason=own.evaluation.reason,
            cost=own.cost,
            ci=own.ci,
            jobs=own.evaluation.jobs,
            gap=gap,
            gap_ci=gap_ci,
            baselines=self.costs,
            differences={name: difference._asdict() for name, difference in differences.items()},
            worse_than=worse_than,
            steps=agent.steps,
            best_steps=best_steps,
        )
