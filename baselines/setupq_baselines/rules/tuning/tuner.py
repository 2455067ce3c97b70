"""From a problem to a tuned rule that is stable, tidy, and measured on fresh jobs."""

from collections.abc import Callable, Iterator

import numpy as np

from setupq_baselines.rules.table import RuleTable
from setupq_baselines.rules.threshold import ThresholdRule
from setupq_baselines.rules.tuning.lots import in_lots, lot_sizes
from setupq_baselines.rules.tuning.plan import PAIRS, make_plan
from setupq_baselines.rules.tuning.search import Search
from setupq_baselines.rules.tuning.starts import safe_table, shortest_ways, typical_batches
from setupq_baselines.rules.tuning.trials import Trials
from setupq_env import evaluate, load_problem
from setupq_env.arguments import finite_number, whole_number
from setupq_env.arrays import Floats
from setupq_env.files.loading import ProblemSource
from setupq_env.kernels import Threads

_STREAM = 13  # keeps the search's jobs apart from those of `evaluate` with the same seed
_SEARCH_SHARE = 0.9  # of the progress
_CAUTIONS = (1, 1.5, 2.5, 4)  # factors on the thresholds, for a rule whose set-ups leave too little time


def _rounded(thresholds: Floats) -> Floats:
    """Large numbers end in zeros. None moves by over 2.5%, which changes a batch's cost by 0.03%."""
    unit = 10 ** np.floor(np.log10(thresholds.clip(20, 1e300) / 20))
    return np.rint(thresholds / unit) * unit


def _tidied(table: RuleTable) -> RuleTable:
    """A choice can never decide if an earlier column has as low a number in its line, so it becomes a dash."""
    choices = _rounded(table.choices)
    choices[1:][choices[1:] >= np.minimum.accumulate(choices)[:-1]] = np.inf
    return table._replace(busy=_rounded(table.busy), empty=_rounded(table.empty), choices=choices)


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
    seed, effort = whole_number("seed", seed, 0), finite_number("effort", effort, positive=True)
    threads = None if threads is None else whole_number("threads", threads, 1)
    ways = shortest_ways(problem)
    batches = typical_batches(problem, ways)
    lots = lot_sizes(problem, batches)
    coarse = in_lots(problem, lots)
    plan, spent = make_plan(coarse, batches / lots, effort), 0.0

    def spend(jobs: float) -> None:
        nonlocal spent
        spent += jobs
        if progress:
            progress(_SEARCH_SHARE * min(1, spent / plan.budget))

    def stable_tables(pool: Threads) -> Iterator[RuleTable]:
        if problem.n_queues > 1:
            generator = np.random.default_rng([_STREAM, seed])
            trials = Trials(coarse, PAIRS, generator, pool, spend, plan.lopsided)
            search = Search(trials, ways, plan, generator)
            genes = search.run()
            for caution in _CAUTIONS:
                if trials.drains(_tidied(search.space.tables(genes, caution)), plan.drain):
                    yield _tidied(search.space.tables(genes, caution * lots))
        yield safe_table(problem)

    jobs_in_a_lot = problem.arrival_rates.sum() / coarse.arrival_rates.sum()
    long_enough = min(effort, 1) * min(64 * plan.settled * jobs_in_a_lot, 2 * plan.ceiling)
    max_jobs = int(max(100_000, min(plan.budget / 5, 1e12), long_enough))
    with Threads(threads) as pool:
        for table in stable_tables(pool):
            rule = ThresholdRule(problem, *table)
            rule.evaluation = evaluate(problem, rule, seed=seed, max_jobs=max_jobs, threads=threads)
            if rule.evaluation.status != "unstable":
                break
    if progress:
        progress(1.0)
    return rule
