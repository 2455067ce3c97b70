"""From a problem to a table of thresholds that is cheap, stable, tidy, and measured on fresh jobs."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from setupq_baselines.rules.table import RuleTable
from setupq_baselines.rules.threshold import ThresholdRule
from setupq_baselines.rules.tuning.context import CAUTIONS, TuningContext, rounded
from setupq_baselines.rules.tuning.evolution import WORTHWHILE, Evolution
from setupq_baselines.rules.tuning.starts import (
    Routing,
    Starts,
    cmu_ranks,
    direct_routing,
    shortest_routing,
    typical_batches,
)
from setupq_baselines.rules.tuning.table_space import TableCandidate, TableSpace
from setupq_env import Problem, load_problem
from setupq_env.arrays import Bools, Floats
from setupq_env.files.loading import ProblemSource
from setupq_env.model.routes import routes
from setupq_env.model.scales import round_arrivals

# These were set on the problems that docs/internals/tuning.md lists as used in development.
_CHOICE_LEVELS = (0.7, 1.5, 3)  # the middle column of choices starts at these multiples of the economic batches
_CMU_EXPONENTS = (0.1, 0.5)
# A busy threshold that is never reached has no gradient. So the search starts from the lowest of these multiples of
# the heuristic's thresholds that costs at most 1% more than the best of them.
BUSY_FACTORS = (0.06, 0.15, 0.3, 0.55, 1)
BUSY_TOLERANCE = 0.01


def _search(context: TuningContext, space: TableSpace, routing: Routing) -> TableCandidate:
    """Evolve a few starts, take the best, drop the columns that it does not need, and evolve it further.

    The shares of the budget add up to 1, and polishing takes more for as long as it gains.
    """
    problem = space.problem
    evolution = Evolution(space, context.trials, context.plan, context.generator)
    has_choices = problem.n_queues > 2
    direct = direct_routing(problem)
    routings = [routing] if np.array_equal(routing.next_hops, direct.next_hops) else [routing, direct]
    round_trips = (True, False) if has_choices and direct.costs.any() else (True,)
    contours = list(product(_CHOICE_LEVELS, _CMU_EXPONENTS)) if has_choices else [(1, 0)]
    entrants = list(product([Starts(problem, each) for each in routings], round_trips))

    finalists = []
    for starts, round_trip in entrants:
        options = [space.start(starts, round_trip, level, exponent) for level, exponent in contours]
        candidate = evolution.best(options, share=0.03 / len(entrants))
        options = [space.with_busy_scaled(candidate, factor) for factor in BUSY_FACTORS]
        candidate = evolution.best(options, share=0.03 / len(entrants), tolerance=BUSY_TOLERANCE)
        finalists.append(evolution.evolve(candidate, share=0.32 / len(entrants), begin=0, end=0.3))

    candidate = evolution.best(finalists, share=0.05)
    candidate = evolution.best(space.with_fewer_choices(candidate), share=0.09, tolerance=WORTHWHILE)
    candidate = evolution.evolve(candidate, share=0.46, begin=0.3, end=1)
    uninterrupted = candidate._replace(interrupts=False)
    candidate = evolution.best([uninterrupted, candidate], share=0.02, tolerance=WORTHWHILE / 5)
    return evolution.polish(candidate, share=0.6)


def _tidied(table: RuleTable, barred: Bools) -> RuleTable:
    """Round the numbers, and make the `barred` busy thresholds never.

    A choice can never decide if an earlier column has as low a number in its line, so it becomes a dash.
    """
    busy = np.where(barred, np.inf, rounded(table.busy))
    choices = rounded(table.choices)
    lowest_before = np.minimum.accumulate(choices)[:-1]
    choices[1:][choices[1:] >= lowest_before] = np.inf
    return table._replace(busy=busy, empty=rounded(table.empty), choices=choices)


def _safe_table(problem: Problem) -> RuleTable:
    """Empty each queue, and leave only for batches so large that set-ups take under half the spare time."""
    n = problem.n_queues
    direct = direct_routing(problem)
    batches = np.maximum(2 * round_arrivals(problem), Starts(problem, direct).empty(round_trip=True))
    if routes(problem).closed.any():
        # With the same batches at every queue, the machine does not turn back halfway round for a nearer one.
        longest_round = direct.times.max(axis=0).sum() / (1 - problem.load)
        batches[:] = np.maximum(batches.max(axis=0), 2 * problem.arrival_rates * longest_round)
    return RuleTable(
        busy=np.full((n, n), np.inf),
        empty=np.ceil(batches),
        choices=np.zeros((0, n, n)),
        ranks=np.tile(cmu_ranks(problem), (n, 1)),
        via=direct.next_hops,
        via_jobs=np.zeros((n, n)),
    )


def _bars(table: RuleTable) -> list[Bools]:
    """The interruptions that may have to be barred: none, those that go by way of another queue, or all.

    A table can break off a queue for a path to another, only for the next hop's row to send the machine back.
    """
    interrupts = np.isfinite(table.busy)
    by_a_hop = interrupts & (table.via != np.arange(len(interrupts)))
    bars = (np.zeros_like(interrupts), by_a_hop, interrupts)
    return list({barred.sum(): barred for barred in bars}.values())


def _stable_tables(context: TuningContext, routing: Routing) -> Iterator[RuleTable]:
    """The search's table, with ever higher thresholds, for as long as it passes the check of stability.

    If it fails as it is, barring some interruptions may cost less than higher thresholds do. A race decides.
    """
    space = TableSpace(context.trials.problem, routing, context.plan.tunable)
    candidate = _search(context, space, routing)

    def table(caution: float | Floats, barred: Bools) -> RuleTable:
        return _tidied(space.rule(candidate, caution), barred)

    def is_stable(caution: float, barred: Bools) -> bool:
        return context.trials.drains(table(caution, barred), context.plan.stability_jobs)

    options = []
    for barred in _bars(space.rule(candidate)):
        if caution := next((caution for caution in CAUTIONS if is_stable(caution, barred)), None):
            options.append((caution, barred))
        if caution == 1:
            break
    if not options:
        return
    least_caution, barred = options[0]
    if len(options) > 1:
        costs = context.trials.race([table(*option) for option in options], context.plan.stability_jobs)
        least_caution, barred = options[costs.argmin()]
    for caution in CAUTIONS:
        if caution == least_caution or (caution > least_caution and is_stable(caution, barred)):
            yield table(caution * context.scales, barred)


def _tables_to_try(context: TuningContext, routing: Routing) -> Iterator[RuleTable]:
    """The safe table is made only if none of the search's will do."""
    if context.problem.n_queues > 1:
        yield from _stable_tables(context, routing)
    yield _safe_table(context.problem)


def tune(
    problem: ProblemSource,
    seed: int = 0,
    *,
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> ThresholdRule:
    """Find a threshold rule of low cost, by simulation. It is stable, and its `evaluation` is on fresh jobs.

    - `seed`: fixes the result, whatever the number of threads or the machine's speed.
    - `effort`: scales the jobs simulated, and so the time. 0.02 gives a rough rule at once.
    - `threads`: all cores by default.
    - `progress`: called now and then with the share done.
    """
    problem = load_problem(problem)
    routing = shortest_routing(problem)
    with TuningContext(problem, typical_batches(problem, routing), seed, effort, threads, progress) as context:
        for table in _tables_to_try(context, routing):
            rule = ThresholdRule(problem, *table)
            rule.evaluation = context.evaluate(rule)
            if rule.evaluation.status != "unstable":
                break
    return rule
