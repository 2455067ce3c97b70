"""From a problem to a wheel or a card that is cheap, stable, tidy, and measured on fresh jobs."""

from collections.abc import Callable, Iterator

import numpy as np

from setupq_baselines.rules.card_numbers import BATCHES, CHOOSE, FULLEST, CardNumbers
from setupq_baselines.rules.card_rule import CardRule
from setupq_baselines.rules.families import family_names
from setupq_baselines.rules.travel import travel_problem
from setupq_baselines.rules.tuning.card_search import CARD_SHARE, WHEEL_SHARE, CardSearch
from setupq_baselines.rules.tuning.card_space import CardCandidate
from setupq_baselines.rules.tuning.context import CAUTIONS, Progress, TuningContext, rounded
from setupq_baselines.rules.tuning.starts import direct_routing, typical_batches
from setupq_env import Problem, load_problem
from setupq_env.arrays import Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities
from setupq_env.model.problem import reordered

_ROUND_NUMBERS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])
_SMALLEST_DIVISOR = 10  # larger ones are scaled down to this


def _standard_order(problem: Problem) -> Ints:
    """The queues by falling cμ, then by their other figures and names, so that the file's order makes no difference."""
    changeovers = travel_problem(problem).changeovers
    keys = [-priorities(problem), -problem.arrival_rates, problem.service_rates]
    for table in (changeovers.costs, changeovers.times):
        keys += [np.sort(table, axis=0).sum(axis=0), np.sort(table, axis=1).sum(axis=1)]
    return np.lexsort([problem.names, *reversed(keys)])


def _fewest_urgencies(numbers: CardNumbers) -> Ints:
    """A class in which no kind has a number to break off others can join the class below it."""
    breaking = np.unique(numbers.urgency[np.isfinite(numbers.break_off_batch)])
    return 1 + np.searchsorted(breaking, numbers.urgency, side="right")


def _easy_divisors(picks: Floats) -> Floats:
    """The operator divides by these, so each becomes the nearest round number. Only their ratios matter."""
    picks = np.rint(picks * min(1, _SMALLEST_DIVISOR / picks.min()))
    decades = 10 ** np.floor(np.log10(picks))
    distances = np.abs(np.log(picks / decades)[:, None] - np.log(_ROUND_NUMBERS))
    return np.rint(decades * _ROUND_NUMBERS[distances.argmin(axis=1)])


def _tidied(numbers: CardNumbers) -> CardNumbers:
    batches = {column: rounded(getattr(numbers, column)) for column in BATCHES}
    if numbers.choose == FULLEST:
        batches["pick_batch"] = _easy_divisors(numbers.pick_batch)
    elif np.array_equal(batches["pick_batch"], batches["least_batch"]):
        batches["pick_batch"] = np.full(len(numbers.order), np.inf)
    return numbers._replace(urgency=_fewest_urgencies(numbers), **batches)  # type: ignore[arg-type]


class CardTuner:
    """Searches on the problem with its queues in a standard order, and makes rules for the problem as it was given."""

    def __init__(self, problem: Problem, order: Ints, context: TuningContext) -> None:
        self._problem = problem
        self._order = order
        self.context = context
        self.search = CardSearch(context)

    def rule(self, candidate: CardCandidate, caution: float = 1) -> CardRule:
        numbers = _tidied(self.search.space.rule(candidate, caution * self.context.scales))
        places = np.argsort(self._order)
        names = np.array(family_names(self.context.problem, numbers.family))
        return CardRule(
            self._problem,
            self._order[numbers.order],
            choose=CHOOSE[numbers.choose],
            urgency=None if numbers.urgency_follows_rows else numbers.urgency[places],
            family=names[places].tolist(),
            **{column: getattr(numbers, column)[places] for column in (*BATCHES, "longest_wait")},
        )

    def _stable_rules(self, candidate: CardCandidate) -> Iterator[CardRule]:
        """The card with ever higher numbers, if it passes the check of stability, and then a wheel that cannot fail.

        A wheel empties each kind in each round, so the longer the queues are, the less of its time goes on set-ups.
        """
        for caution in CAUTIONS:
            coarse_card = self.search.space.rule(candidate, caution)
            if self.context.trials.drains(coarse_card, self.context.plan.stability_jobs):
                yield self.rule(candidate, caution)
        yield self.rule(self.search.wheel())

    def finished(self, candidate: CardCandidate) -> CardRule:
        for rule in self._stable_rules(candidate):
            rule.evaluation = self.context.evaluate(rule)
            if rule.evaluation.status != "unstable":
                break
        return rule


def _tuner(
    problem: Problem, share: float, seed: int, effort: float, threads: int | None, progress: Progress | None
) -> CardTuner:
    order = _standard_order(problem)
    standard = reordered(problem, order)
    batches = typical_batches(standard, direct_routing(standard))
    context = TuningContext(standard, batches, seed, effort, threads, progress)
    context.expected_jobs *= share
    return CardTuner(problem, order, context)


def tune_wheel(
    problem: ProblemSource,
    seed: int = 0,
    *,
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> CardRule:
    """Find a product wheel of low cost: the kinds in a good order, with a least batch for each.

    The order of the problem's queues makes no difference. The arguments are those of `tune`.
    """
    tuner = _tuner(load_problem(problem), WHEEL_SHARE, seed, effort, threads, progress)
    with tuner.context:
        rule = tuner.rule(tuner.search.wheel())
        rule.evaluation = tuner.context.evaluate(rule)
    return rule


def tune_card(
    problem: ProblemSource,
    seed: int = 0,
    *,
    effort: float = 1.0,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> CardRule:
    """Find a card of low cost, with one row for each kind and no column that saves next to nothing.

    It is stable, and its `evaluation` is on fresh jobs. The arguments are those of `tune`.
    """
    tuner = _tuner(load_problem(problem), CARD_SHARE, seed, effort, threads, progress)
    with tuner.context:
        return tuner.finished(tuner.search.card())
