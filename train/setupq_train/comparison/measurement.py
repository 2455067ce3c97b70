"""Measuring the baselines and any other policies against the optimum."""

from collections.abc import Container, Mapping
from dataclasses import replace
from itertools import chain, count
from pkgutil import resolve_name

from setupq_baselines import RULES, ThresholdRule
from setupq_baselines.solver.reference import Reference
from setupq_env import Problem, SetupqError
from setupq_env.evaluation.adapters import Policy, batch_actor, is_compiled
from setupq_env.messages import quoted
from setupq_train.comparison.bounds import find_bound
from setupq_train.comparison.result import Settings, Standings
from setupq_train.output.progress import Progress
from setupq_train.policies import BASELINES, OPTIMAL, TUNED, entry

# A policy near the optimum is simulated again, until its interval is this many times narrower or these jobs are spent.
_CLOSER = 4
_CLOSER_JOBS = 16_000_000


def check_policies(problem: Problem, policies: Mapping[str, Policy]) -> None:
    if not isinstance(policies, Mapping):
        raise SetupqError("policies must be a dict from names to policies, such as {'mine': policy}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not name.strip():
            raise SetupqError(f"A policy's name must be some text, not {quoted(name)}.")
        if name.strip().lower() in (*RULES, OPTIMAL):
            raise SetupqError(f"The name {quoted(name)} belongs to a built-in policy. Choose another.")
        batch_actor(policy, problem)


def numbered(name: str, taken: Container[str]) -> str:
    """The first of name, name-2, name-3 and so on that is free."""
    return next(each for each in chain([name], (f"{name}-{k}" for k in count(2))) if each not in taken)


def measure(
    problem: Problem,
    own: Mapping[str, Policy],
    tuned: ThresholdRule | None,
    reference: Reference,
    settings: Settings,
    progress: Progress,
) -> Standings:
    """Simulate our policies and the caller's `own`. If two share a name, ours gets a number, as in "tuned-2"."""
    ours = {kind: resolve_name(each.maker)(problem) for kind, each in BASELINES.items()}
    ours |= {TUNED: tuned} if tuned else {}
    names = {kind: numbered(kind, own) for kind in ours}
    policies = {**{names[kind]: policy for kind, policy in ours.items()}, **own}
    entries = {names[kind]: entry(kind) for kind in ours} | {name: entry(name, own=True) for name in own}
    results = {name: settings.simulate(problem, name, policy, progress) for name, policy in policies.items()}
    bound = None if reference.optimum else find_bound(problem, progress, settings.budget.max_seconds)
    comparison = Standings(
        problem, policies, results, reference, settings, tuple(own), entries, names.get(TUNED), bound
    )
    closer = replace(settings, precision=settings.precision / _CLOSER)
    for name in [name for name in policies if _deserves_closer_look(comparison, name)]:
        result = closer.simulate(problem, name, policies[name], progress, _CLOSER_JOBS)
        if result.cost and result.ci and result.ci <= settings.precision * result.cost and not result.reason:
            results[name] = replace(result, converged=True)
    return comparison


def _deserves_closer_look(comparison: Standings, name: str) -> bool:
    """Whether the policy's gap to the optimum is lost in its interval, and a narrower one would come cheap."""
    gap = comparison.gap(name)
    result = comparison.results[name]
    if gap is None or comparison.optimal is None or comparison.settings.jobs is not None:
        return False
    cheap = is_compiled(comparison.policies[name]) and result.converged and 4 * result.jobs <= _CLOSER_JOBS
    return cheap and gap.value < 3 * gap.ci
