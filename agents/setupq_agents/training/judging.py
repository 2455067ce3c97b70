"""Measuring an agent against the rules and the optimum, on the same jobs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from setupq_agents.policy.scales import queue_scales
from setupq_baselines import RULES, Optimum, solve, stored_optimum
from setupq_env import Evaluation, Problem, SetupqError, evaluate
from setupq_env.evaluation.estimates import Status

_PRECISION = 0.005
_QUICK_SOLVE_SECONDS = 10


@dataclass(frozen=True)
class CurvePoint:
    """The latest measurement, `steps` into a run of `total_steps`.

    `ci` is a 99% half-width. `baselines` has each rule's cost on the same jobs, or None if it has no cost, and
    "optimal" where there is an optimum.
    """

    steps: int
    total_steps: int
    status: Status
    cost: float | None
    ci: float | None
    baselines: dict[str, float | None]


class Result(BaseModel):
    """An agent's `result`. docs/training.md describes each key."""

    model_config = ConfigDict(allow_inf_nan=False, extra="allow")

    status: Status
    reason: str
    cost: float | None
    ci: float | None
    jobs: int
    gap: float | None
    gap_ci: float | None
    baselines: dict[str, float | None]
    differences: dict[str, dict[str, float]]
    worse_than: list[str]
    steps: int
    best_steps: int


def find_optimum(problem: Problem) -> Optimum | None:
    """A solution if it takes only seconds, since its policy can meet the agent's jobs; else a stored optimum."""
    stored = stored_optimum(problem)
    if stored and problem.n_queues > 3:
        return stored
    try:
        solution = solve(problem, max_seconds=_QUICK_SOLVE_SECONDS, threads=1)
    except SetupqError:
        return stored
    return solution if solution.converged else stored


def curve_jobs(problem: Problem, steps: int) -> int:
    """Jobs for each measurement: a small part of the run's work, but enough for long cycles to settle."""
    jobs = max(50_000, min(steps // 2, 500_000, 2_000_000 // problem.n_queues))
    return int(np.clip(5000 * queue_scales(problem)["batch"].max(), jobs, 20 * jobs))


class Yardstick:
    """One set of jobs, and what the baselines cost on it."""

    def __init__(self, problem: Problem, optimum: Any, jobs: int, seed: int) -> None:
        self.problem, self.optimum, self.jobs, self.seed = problem, optimum, jobs, seed
        self.rules = {name: self.measure(rule(problem)) for name, rule in RULES.items()}
        self.costs = {name: evaluation.cost for name, evaluation in self.rules.items()}
        self.optimal = self.measure(optimum.policy) if hasattr(optimum, "policy") else None
        if optimum is not None:  # a stored optimum has no policy to simulate
            self.costs["optimal"] = optimum.cost if self.optimal is None else self.optimal.cost

    def measure(self, policy: Any) -> Evaluation:
        return evaluate(self.problem, policy, self.jobs, self.seed, threads=1)

    def point(self, policy: Any, steps: int, total_steps: int) -> CurvePoint:
        evaluation = self.measure(policy)
        return CurvePoint(steps, total_steps, evaluation.status, evaluation.cost, evaluation.ci, dict(self.costs))

    def verdict(self, agent: Any, best_steps: int) -> Result:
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
        excess, ci = own.cost - self.optimum.cost, own.ci
        if self.optimal is not None and self.optimal.status == "ok":
            excess, ci = own.difference(self.optimal)
        return excess / self.optimum.cost, ci / self.optimum.cost


def final_jobs(best: CurvePoint, jobs: int) -> int:
    """Enough jobs for an interval of 0.5%, to judge from a point measured on `jobs`, but at most 16 times those."""
    shortfall = best.ci / (best.cost * _PRECISION) if best.ci and best.cost else 1.0
    return round(jobs * float(np.clip(1.3 * shortfall**2, 1, 16)))
