"""Measuring the baselines and any other policies against the optimum."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name

from setupq_baselines.solver.reference import Reference
from setupq_env import Problem, SetupqError
from setupq_env.evaluation.adapters import Policy, batch_actor, is_compiled
from setupq_env.messages import quoted
from setupq_train.comparison.result import Settings, Standings
from setupq_train.output.progress import Progress
from setupq_train.policies import BASELINES, OPTIMAL

# Near the optimum, the interval is this many times narrower, within this many jobs: about a second of simulation.
_CLOSER, _CLOSER_JOBS = 4, 16_000_000


def check_policies(problem: Problem, policies: Mapping[str, Policy]) -> None:
    if not isinstance(policies, Mapping):
        raise SetupqError("policies must be a dict from names to policies, such as {'mine': policy}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not name.strip():
            raise SetupqError(f"A policy's name must be some text, not {quoted(name)}.")
        if name.strip().lower() in (*BASELINES, OPTIMAL):
            raise SetupqError(f"The name {quoted(name)} belongs to a built-in policy. Choose another.")
        batch_actor(policy, problem)


def measure(
    problem: Problem, own: Mapping[str, Policy], reference: Reference, settings: Settings, progress: Progress
) -> Standings:
    policies = {**{name: resolve_name(each.maker)(problem) for name, each in BASELINES.items()}, **own}
    results = {name: settings.simulate(problem, name, policy, progress) for name, policy in policies.items()}
    comparison = Standings(problem, policies, results, reference, settings, tuple(own))
    closer = replace(settings, precision=settings.precision / _CLOSER)
    for name in [name for name in policies if _deserves_closer_look(comparison, name)]:
        result = closer.simulate(problem, name, policies[name], progress, _CLOSER_JOBS)
        if result.cost and result.ci and result.ci <= settings.precision * result.cost and not result.reason:
            results[name] = replace(result, converged=True)
    return comparison


def _deserves_closer_look(comparison: Standings, name: str) -> bool:
    """Whether the policy's gap to the optimum is lost in its interval, and a narrower one would come cheap."""
    gap, result = comparison.gap(name), comparison.results[name]
    if gap is None or comparison.optimal is None or comparison.settings.jobs is not None:
        return False
    cheap = is_compiled(comparison.policies[name]) and result.converged and 4 * result.jobs <= _CLOSER_JOBS
    return cheap and gap.value < 3 * gap.ci
