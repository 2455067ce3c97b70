"""The tasks that sweeps and the paper's tables are made of. Each finds one policy's cost on one problem."""

from typing import Any, TypedDict

from setupq_baselines import RULES, ProblemTooLargeError, evaluate_exactly, solve, stored_optimum
from setupq_env import Problem, evaluate
from setupq_train.comparison.reference import error_of
from setupq_train.output.text import TITLES
from setupq_train.tasks.runner import Outcome


def policy_title(policy: str) -> str:
    """A policy's name in a table or a legend."""
    return "Optimum" if policy == "optimal" else TITLES.get(policy, f"Agent ({policy})")


class Measurement(TypedDict):
    """`cost` and `ci` are None unless `status` is "ok". `reason` says why, or with "ok" it is a warning."""

    status: str  # "ok", "unstable", "undetermined" or "failed"
    cost: float | None
    ci: float | None  # a 99% half-width if simulated; otherwise the distance to the further bound
    method: str  # "simulated", "solved" or "stored"; empty if it failed
    reason: str


def _missing(status: str, method: str, reason: str) -> Measurement:
    return Measurement(status=status, cost=None, ci=None, method=method, reason=reason)


def simulated(result: dict[str, Any]) -> Measurement:
    reason = result.get("reason") or ""
    return Measurement(status=result["status"], cost=result["cost"], ci=result["ci"], method="simulated", reason=reason)


def _bounded(result: Any, method: str) -> Measurement:
    """From anything with a `cost` between a `lower` and an `upper`."""
    return Measurement(status="ok", cost=result.cost, ci=error_of(result), method=method, reason="")


def measured(outcome: Outcome) -> Measurement:
    return _missing("failed", "", outcome.error) if outcome.error else outcome.result


def simulate_rule(problem: Problem, rule: str, seed: int, **budget: Any) -> Measurement:
    return simulated(evaluate(problem, RULES[rule](problem), seed=seed, **budget).to_dict())


def solve_rule(problem: Problem, rule: str) -> Measurement:
    """Without simulation noise. Quick for up to three queues."""
    exact = evaluate_exactly(problem, RULES[rule](problem))
    return _bounded(exact, "solved") if exact.converged else _missing("undetermined", "solved", exact.reason)


def find_optimum(problem: Problem, **budget: Any) -> Measurement:
    """The stored optimum if there is one, or else a solved one."""
    stored = stored_optimum(problem)
    if stored is not None:
        return _bounded(stored, "stored")
    try:
        solution = solve(problem, **budget)
    except ProblemTooLargeError as error:
        return _missing("undetermined", "solved", str(error))
    return _bounded(solution, "solved") if solution.converged else _missing("undetermined", "solved", solution.reason)


def train_agent(problem: Problem, algo: str, seed: int, steps: int | None) -> Measurement:
    from setupq_agents import train

    return simulated(train(problem, seed, algo=algo, steps=steps, optimum=None).result)
