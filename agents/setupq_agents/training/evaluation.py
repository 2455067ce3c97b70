"""Measuring an agent against the rules, the tuned rule and the optimum, on the same jobs."""

import math
from typing import TypeVar

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.records import CurvePoint, Result
from setupq_agents.policy.static_features import typical_visits
from setupq_baselines import RULES, Optimum, Solution, ThresholdRule, stored_optimum
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import find_reference
from setupq_env import Estimate, Evaluation, Problem, evaluate
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import gap_to

_FINAL_PRECISION = 0.005
_CYCLES = 500  # a measurement should cover this many visits to the queues that matter
_MOST_JOBS = 40_000_000
SLOW_JOBS = 10_000_000  # a measurement of this many takes seconds, so it may use all cores
_PLAYOFF_LENGTH = 16  # the playoff takes this many times the jobs of a point on the curve
_QUICK_SOLVE = Budget(max_seconds=10)

Key = TypeVar("Key")


def find_optimum(problem: Problem) -> Optimum | None:
    """A solution if it takes only seconds, since its policy can meet the agent's jobs; else a stored optimum."""
    slow = problem.n_queues > 3 and stored_optimum(problem)
    return find_reference(problem, "stored" if slow else "solve", _QUICK_SOLVE, threads=1).optimum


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


def playoff_jobs(jobs: int) -> int:
    return min(_PLAYOFF_LENGTH * jobs, _MOST_JOBS)


def simulate(problem: Problem, policy: Policy, jobs: int, seed: int) -> Evaluation:
    return evaluate(problem, policy, jobs, seed, threads=1 if jobs < SLOW_JOBS else None)


def cheapest(evaluations: dict[Key, Evaluation]) -> Key:
    """The key of the lowest cost. Of equals, it is the first."""
    return min(evaluations, key=lambda name: math.inf if (cost := evaluations[name].cost) is None else cost)


def beats(one: Evaluation, other: Evaluation, intervals: float = 1.0) -> bool:
    """Whether the first is cheaper by this many paired intervals, or is alone in having a cost."""
    if one.status != "ok" or other.status != "ok":
        return one.status == "ok"
    excess, ci = one.difference(other)
    return excess < -intervals * ci


class Baselines:
    """One set of jobs, and what the baselines cost on it."""

    def __init__(
        self, problem: Problem, optimum: Optimum | None, tuned: ThresholdRule | None, jobs: int, seed: int
    ) -> None:
        self.problem = problem
        self.optimum = optimum
        self.tuned = tuned
        self.jobs = jobs
        self.seed = seed
        rules = {name: rule(problem) for name, rule in RULES.items()} | ({"tuned": tuned} if tuned else {})
        self.rules = {name: self.measure(rule) for name, rule in rules.items()}
        self.costs = {name: evaluation.cost for name, evaluation in self.rules.items()}
        self.optimal = self.measure(optimum.policy) if isinstance(optimum, Solution) else None
        if optimum is not None:  # a stored optimum has no policy to simulate
            self.costs["optimal"] = optimum.cost if self.optimal is None else self.optimal.cost

    def measure(self, policy: Policy) -> Evaluation:
        return simulate(self.problem, policy, self.jobs, self.seed)

    def point(self, policy: Policy, steps: int, total_steps: int) -> CurvePoint:
        evaluation = self.measure(policy)
        return CurvePoint(steps, total_steps, evaluation.status, evaluation.cost, evaluation.ci, dict(self.costs))

    def result(self, agent: Agent, best_steps: int) -> Result:
        """The agent's cost, its gap to the optimum, and the rules that beat it by more than the paired interval."""
        own = self.measure(agent)
        rivals = {name: rule for name, rule in self.rules.items() if rule.status == "ok"}
        differences = {name: own.difference(rule) for name, rule in rivals.items() if own.status == "ok"}
        beaten = [name for name, difference in differences.items() if difference.value > difference.ci]
        gap, gap_ci = self._gap(own)
        return Result(
            **{key: getattr(own, key) for key in ("status", "reason", "cost", "ci", "jobs")},
            gap=gap,
            gap_ci=gap_ci,
            baselines=self.costs,
            differences={name: difference._asdict() for name, difference in differences.items()},
            worse_than=list(rivals) if own.status == "unstable" else beaten,
            steps=agent.steps,
            best_steps=best_steps,
        )

    def _gap(self, own: Evaluation) -> tuple[float | None, float | None]:
        if self.optimum is None or own.cost is None or own.ci is None:
            return None, None
        if self.optimal is not None and self.optimal.status == "ok":  # the two share most of their noise, which cancels
            excess, ci = own.difference(self.optimal)
            return gap_to(Estimate(self.optimum.cost + excess, ci), Estimate(self.optimum.cost, 0.0))
        return gap_to(Estimate(own.cost, own.ci), Estimate(self.optimum.cost, 0.0))


def final_jobs(best: CurvePoint, jobs: int) -> int:
    """Enough jobs for an interval of 0.5%, to judge from a point measured on `jobs`, but no more than the playoff's."""
    shortfall = best.ci / (best.cost * _FINAL_PRECISION) if best.ci and best.cost else 1.0
    return min(playoff_jobs(jobs), round(jobs * max(1.3 * shortfall**2, 2)))
