"""The tasks that sweeps and the paper's tables are made of. Each finds one policy's cost on one problem."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NotRequired, TypedDict

from setupq_baselines import ExactCost, evaluate_exactly, load_rule, lower_bound
from setupq_baselines.solver.budget import Budget
from setupq_baselines.solver.reference import find_reference
from setupq_env import Problem, evaluate
from setupq_train.comparison.tuning import fifo_overload, make_policy
from setupq_train.output.files import Json
from setupq_train.policies import FIFO
from setupq_train.tasks.runner import Outcome


class Measurement(TypedDict):
    """`cost` and `ci` are None unless `status` is "ok". `reason` says why, or with "ok" it is a warning."""

    status: str  # "ok", "unstable", "undetermined" or "failed"
    cost: float | None
    ci: float | None  # a 99% half-width if simulated; otherwise the distance to the further bound
    method: str  # "simulated", "solved" or "stored"; empty if it failed
    reason: str
    kept: NotRequired[str]  # for an agent, the winner of its playoff


def _missing(status: str, method: str, reason: str) -> Measurement:
    return Measurement(status=status, cost=None, ci=None, method=method, reason=reason)


def simulated(result: Json) -> Measurement:
    reason = result.get("reason") or ""
    return Measurement(status=result["status"], cost=result["cost"], ci=result["ci"], method="simulated", reason=reason)


def _exact(result: ExactCost, method: str, reason: str = "") -> Measurement:
    return Measurement(status="ok", cost=result.cost, ci=result.error, method=method, reason=reason)


def measured(outcome: Outcome) -> Measurement:
    return _missing("failed", "", outcome.error) if outcome.error else outcome.result


def simulate_rule(problem: Problem, rule: str, seed: int, **budget: Any) -> Measurement:
    if rule == FIFO and (overload := fifo_overload(problem, seed)):
        return simulated(overload.to_dict())
    policy = make_policy(rule, problem, seed)
    return simulated(evaluate(problem, policy, seed=seed, **budget).to_dict())


def simulate_rule_file(problem: Problem, csv: str, seed: int, precision: float) -> Measurement:
    """A rule of the user's own. It comes as the text of its file, since a worker may be on another machine."""
    with TemporaryDirectory() as folder:
        path = Path(folder, "rule.csv")
        path.write_bytes(csv.encode())
        rule = load_rule(path, problem)
    return simulated(evaluate(problem, rule, seed=seed, precision=precision).to_dict())


def solve_rule(problem: Problem, rule: str) -> Measurement:
    """Without simulation noise. Quick for up to three queues."""
    exact = evaluate_exactly(problem, make_policy(rule, problem, 0))
    return _exact(exact, "solved") if exact.converged else _missing("undetermined", "solved", exact.reason)


def find_optimum(problem: Problem, **budget: float) -> Measurement:
    found = find_reference(problem, "auto", Budget(**budget))
    if found.optimum is None:
        return _missing("undetermined", "solved", found.note)
    return _exact(found.optimum, "stored" if found.optimum.stored else "solved", found.note)


def find_bound(problem: Problem) -> Json:
    return lower_bound(problem).to_dict()


def train_agent(problem: Problem, algo: str, seed: int, steps: int | None) -> Measurement:
    from setupq_agents import train

    result = train(problem, seed, algo=algo, steps=steps, optimum=None).result
    measurement = simulated(result)
    measurement["kept"] = result["kept"]
    return measurement
