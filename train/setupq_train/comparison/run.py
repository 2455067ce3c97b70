"""Measuring the four rules and any other policies against the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from setupq_baselines import RULES
from setupq_env import Problem, SetupqError, load_problem
from setupq_env.arguments import finite_number, whole_number
from setupq_env.evaluation.adapters import batch_actor, is_compiled
from setupq_env.files.loading import ProblemSource
from setupq_env.messages import quoted
from setupq_train.comparison.reference import Budget, OptimumChoice, Progress, Reference, find_reference
from setupq_train.comparison.result import Comparison, Settings, is_reserved

_CLOSER, _CLOSER_JOBS = 4, 16_000_000  # near the optimum, the interval is this many times narrower, within this budget


def compare(
    problem: ProblemSource,
    policies: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    jobs: int | None = None,
    precision: float = 0.005,
    optimum: OptimumChoice = "auto",
    tolerance: float = 1e-3,
    max_seconds: float = 60,
    max_memory: float = 2e9,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate the four rules and your own `policies` on the same jobs, and measure each against the optimum.

    - `policies`: names, each with anything that `evaluate` takes: an agent, an SB3 model or a function.
    - `seed`, `jobs`, `precision`: as for `evaluate`. A compiled policy near the optimum is simulated for longer.
    - `optimum`: "auto" takes the stored one or else solves, "solve" always solves, and "stored" never does. It can
      also be a `Solution`, or None. With no optimum, gaps are measured from the best policy.
    - `tolerance`, `max_seconds`, `max_memory` (bytes): as for `solve`.
    - `progress(stage, share, note)`: called now and then. `share` is None where it is not known.
    """
    problem = load_problem(problem)
    policies = {} if policies is None else policies
    _check_policies(problem, policies)
    settings = checked_settings(seed, jobs, precision, Budget(tolerance, max_seconds, max_memory))
    progress = progress or unwatched
    return measure(problem, policies, find_reference(problem, optimum, settings.budget, progress), settings, progress)


def unwatched(stage: str, share: float | None, note: str) -> None:
    pass


def checked_settings(seed: int, jobs: int | None, precision: float, budget: Budget) -> Settings:
    """`evaluate` would refuse these too, but only after the solver and the training had run."""
    jobs = None if jobs is None else whole_number("jobs", jobs, 100, 10**15)
    return Settings(whole_number("seed", seed, 0), jobs, finite_number("precision", precision, positive=True), budget)


def _check_policies(problem: Problem, policies: Mapping[str, Any]) -> None:
    if not isinstance(policies, Mapping):
        raise SetupqError("policies must be a dict from names to policies, such as {'mine': policy}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not name.strip():
            raise SetupqError(f"A policy's name must be some text, not {quoted(name)}.")
        if is_reserved(name):
            raise SetupqError(f"The name {quoted(name)} belongs to a built-in policy. Choose another.")
        batch_actor(policy, problem)


def measure(
    problem: Problem, own: Mapping[str, Any], reference: Reference, settings: Settings, progress: Progress
) -> Comparison:
    policies = {**{name: rule(problem) for name, rule in RULES.items()}, **own}
    results = {name: settings.simulate(problem, name, policy, progress) for name, policy in policies.items()}
    comparison = Comparison(problem, policies, results, reference, settings)
    closer = replace(settings, precision=settings.precision / _CLOSER)
    for name in [name for name in policies if _deserves_closer_look(comparison, name)]:
        result = closer.simulate(problem, name, policies[name], progress, _CLOSER_JOBS)
        if result.cost and result.ci and result.ci <= settings.precision * result.cost and not result.reason:
            results[name] = replace(result, converged=True)
    return comparison


def _deserves_closer_look(comparison: Comparison, name: str) -> bool:
    """Whether the policy's gap to the optimum is lost in its interval, and a narrower one would come cheap."""
    gap, result = comparison.gap(name), comparison.results[name]
    if gap is None or comparison.optimal is None or comparison._settings.jobs is not None:
        return False
    cheap = is_compiled(comparison.policies[name]) and result.converged and 4 * result.jobs <= _CLOSER_JOBS
    return cheap and gap.value < 3 * gap.ci
