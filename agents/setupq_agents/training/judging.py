"""Measuring an agent against the rules and the optimum, on the same jobs."""

import numpy as np

from setupq_agents.policy.agent import Agent
from setupq_agents.policy.records import CurvePoint, Result
from setupq_baselines import RULES, Optimum, Solution, stored_optimum
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import find_reference
from setupq_env import Estimate, Evaluation, Problem, evaluate
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import gap_to
from setupq_env.model.scales import visit_batches

_PRECISION = 0.005
_QUICK_SOLVE = Budget(max_seconds=10)


def find_optimum(problem: Problem) -> Optimum | None:
    """A solution if it takes only seconds, since its policy can meet the agent's jobs; else a stored optimum."""
    slow = problem.n_queues > 3 and stored_optimum(problem)
    return find_reference(problem, "stored" if slow else "solve", _QUICK_SOLVE, threads=1).optimum


def curve_jobs(problem: Problem, steps: int) -> int:
    """Jobs for each measurement: a small part of the run's work, but enough for long cycles to settle."""
    jobs = max(50_000, min(steps // 2, 500_000, 2_000_000 // problem.n_queues))
    return int(np.clip(5000 * visit_batches(problem).max(), jobs, 20 * jobs))


class Baselines:
    """One set of jobs, and what the baselines cost on it."""

    def __init__(self, problem: Problem, optimum: Optimum | None, jobs: int, seed: int) -> None:
        self.problem, self.optimum, self.jobs, self.seed = problem, optimum, jobs, seed
        self.rules = {name: self.measure(rule(problem)) for name, rule in RULES.items()}
        self.costs = {name: evaluation.cost for name, evaluation in self.rules.items()}
        self.optimal = self.measure(optimum.policy) if isinstance(optimum, Solution) else None
        if optimum is not None:  # a stored optimum has no policy to simulate
            self.costs["optimal"] = optimum.cost if self.optimal is None else self.optimal.cost

    def measure(self, policy: Policy) -> Evaluation:
        return evaluate(self.problem, policy, self.jobs, self.seed, threads=1)

    def point(self, policy: Policy, steps: int, total_steps: int) -> CurvePoint:
        evaluation = self.measure(policy)
        return CurvePoint(steps, total_steps, evaluation.status, evaluation.cost, evaluation.ci, dict(self.costs))

    def verdict(self, agent: Agent, best_steps: int) -> Result:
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
        if self.optimal is not None and self.optimal.status == "ok":  # pairing takes out the luck of the jobs
            excess, ci = own.difference(self.optimal)
            return gap_to(Estimate(self.optimum.cost + excess, ci), Estimate(self.optimum.cost, 0.0))
        return gap_to(Estimate(own.cost, own.ci), Estimate(self.optimum.cost, 0.0))


def final_jobs(best: CurvePoint, jobs: int) -> int:
    """Enough jobs for an interval of 0.5%, to judge from a point measured on `jobs`, but at most 16 times those."""
    shortfall = best.ci / (best.cost * _PRECISION) if best.ci and best.cost else 1.0
    return round(jobs * float(np.clip(1.3 * shortfall**2, 1, 16)))
