"""Measuring the baselines and any other policies against the optimum."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from setupq_baselines import RULES, Exhaustive, ProblemTooLargeError, Solution, solve
from setupq_baselines.rules.tuning.wheel_order import short_tours
from setupq_baselines.solver.gap import fine_tolerance
from setupq_baselines.solver.reference import Reference
from setupq_baselines.solver.solution import has_values
from setupq_env import Evaluation, Orders, Problem, SetupqError, evaluate
from setupq_env.evaluation.adapters import Policy, batch_actor, is_compiled
from setupq_env.messages import quoted
from setupq_env.model.paths import depends_on_origin
from setupq_env.model.problem import reordered
from setupq_env.model.routes import ordinary
from setupq_train.comparison.bounds import find_bound
from setupq_train.comparison.history import replay_all
from setupq_train.comparison.result import Standings
from setupq_train.comparison.settings import Settings
from setupq_train.comparison.tuning import fifo_overload, make_policy
from setupq_train.output.progress import Progress, solver_progress
from setupq_train.policies import BASELINES, FIFO, OPTIMAL, RECORDED, SEQUENCE, TUNED, entry, numbered

# A policy near the optimum is simulated again, until its interval is this many times narrower or these jobs are spent.
_CLOSER = 4
_CLOSER_JOBS = 16_000_000
_QUICK_STATES = 200_000  # Solving a problem of this size again, to a finer tolerance, takes about a second.
_FIFO_JOBS = 16_000_000  # FIFO is often near overload, where a narrow interval would take minutes and tell nothing.
_ROUGH_PRECISION = 0.02  # enough to tell whether the order of the rows matters


def check_policies(problem: Problem, policies: Mapping[str, Policy]) -> None:
    if not isinstance(policies, Mapping):
        raise SetupqError("policies must be a dict from names to policies, such as {'mine': policy}.")
    for name, policy in policies.items():
        if not isinstance(name, str) or not name.strip():
            raise SetupqError(f"A policy's name must be some text, not {quoted(name)}.")
        if name.strip().lower() in (*RULES, OPTIMAL):
            raise SetupqError(f"The name {quoted(name)} belongs to a built-in policy. Choose another.")
        batch_actor(policy, problem)


def _solution_for_regrets(
    reference: Reference, may_solve: bool, settings: Settings, progress: Progress
) -> Solution | None:
    """The solver's error is part of each gap's interval, so a small problem that we solved is solved more finely."""
    solution = reference.solution
    if solution is None or not has_values(solution):
        return None
    budget = replace(settings.budget, tolerance=fine_tolerance(solution.problem))
    is_fine = solution.error <= budget.tolerance * solution.cost
    if is_fine or not may_solve or not solution.converged or solution.states > _QUICK_STATES:
        return solution
    try:
        finer = solve(solution.problem, **asdict(budget), progress=solver_progress(budget, progress))
    except ProblemTooLargeError:
        return solution
    return finer if finer.converged and has_values(finer) else solution


def measure(
    problem: Problem,
    own: Mapping[str, Policy],
    tuned: Mapping[str, Policy],
    reference: Reference,
    may_solve: bool,
    settings: Settings,
    progress: Progress,
) -> Standings:
    """Simulate our policies and the caller's `own`, and count their regrets if there is a solution.

    If one of ours has the name of one of the caller's, ours gets a number, as in "tuned-2". `may_solve` allows
    one further quick solve, which makes the regrets more precise.
    """
    ours = {kind: make_policy(kind, problem, settings.seed) for kind in (*BASELINES, FIFO)} | dict(tuned)
    builtin = {kind: numbered(kind, own) for kind in ours}
    policies = {builtin[kind]: policy for kind, policy in ours.items()} | dict(own)
    entries = {builtin[kind]: entry(kind) for kind in ours} | {name: entry(name, own=True) for name in own}
    solution = _solution_for_regrets(reference, may_solve, settings, progress)
    results = {}
    regrets = {}
    for name, policy in policies.items():
        is_fifo = name == builtin[FIFO]
        max_jobs = _FIFO_JOBS if is_fifo else None
        if is_fifo and (overload := fifo_overload(problem, settings.seed)):
            results[name] = overload
        elif solution is None:
            results[name] = settings.simulate(problem, name, policy, progress, max_jobs)
        else:
            regrets[name] = settings.count_regrets(problem, name, policy, solution, progress, max_jobs)
            results[name] = regrets[name].evaluation
    comparison = Standings(
        problem,
        policies,
        results,
        reference,
        settings,
        own=tuple(own),
        entries=entries,
        tuned=builtin.get(TUNED),
        lower_bound=None if reference.optimum else find_bound(problem, progress, settings.budget.max_seconds),
        builtin=builtin,
        regrets=regrets,
        reordered_exhaustive=_reordered_exhaustive(problem, settings),
    )
    closer = replace(settings, precision=settings.precision / _CLOSER)
    for name in [name for name in policies if _deserves_closer_look(comparison, name)]:
        result = closer.simulate(problem, name, policies[name], progress, _CLOSER_JOBS)
        if result.cost and result.ci and result.ci <= settings.precision * result.cost and not result.reason:
            results[name] = replace(result, converged=True)
    return comparison


def with_replays(comparison: Standings, orders: Orders, progress: Progress) -> Standings:
    """The comparison, with every policy replayed on real orders."""
    history = replay_all(comparison.problem, orders, comparison.policies, comparison.practices, progress)
    entries = dict(comparison.entries)
    if history.sequence and history.recorded:
        entries[history.sequence] = entry(SEQUENCE)
        entries[history.recorded] = entry(RECORDED)
    return replace(comparison, history=history, entries=entries)


def _deserves_closer_look(comparison: Standings, name: str) -> bool:
    """Whether the policy's gap to the optimum is lost in its interval, and a narrower one would come cheap."""
    gap = comparison.gap(name)
    result = comparison.results[name]
    if gap is None or comparison.optimal is None or comparison.settings.jobs is not None:
        return False
    if comparison.gap_method(name) == "regret":
        return False
    cheap = is_compiled(comparison.policies[name]) and result.converged and 4 * result.jobs <= _CLOSER_JOBS
    return cheap and gap.value < 3 * gap.ci


def _reordered_exhaustive(problem: Problem, settings: Settings) -> Evaluation | None:
    """The exhaustive rule with the queues in the order of a short round, if their order can matter."""
    changeovers = ordinary(problem).changeovers
    tables = [table / table.max() for table in (changeovers.costs, changeovers.times) if depends_on_origin(table)]
    if not tables or problem.n_queues < 3:
        return None
    in_order = reordered(problem, short_tours(sum(tables[1:], tables[0]))[0])
    precision = max(settings.precision, _ROUGH_PRECISION)
    return evaluate(in_order, Exhaustive(in_order), settings.jobs, settings.seed, precision=precision)
