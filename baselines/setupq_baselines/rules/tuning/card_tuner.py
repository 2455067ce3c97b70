"""From a problem to a wheel or a card that is cheap, stable, tidy, and measured on fresh jobs."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from setupq_baselines.rules.card_numbers import BATCHES, CHOOSE, FULLEST, CardNumbers
from setupq_baselines.rules.card_rule import CardRule
from setupq_baselines.rules.families import family_names
from setupq_baselines.rules.travel import travel_problem
from setupq_baselines.rules.tuning.card_search import CARD_SHARE, WHEEL_SHARE, CardSearch
from setupq_baselines.rules.tuning.card_space import CardCandidate
from setupq_baselines.rules.tuning.context import CAUTIONS, Progress, TuningContext, rounded
from setupq_baselines.rules.tuning.late_prices import promised_times
from setupq_baselines.rules.tuning.promises import PROMISES_SHARE, PromiseSearch, are_kept
from setupq_baselines.rules.tuning.starts import direct_routing, typical_batches
from setupq_env import Problem, load_problem
from setupq_env.arrays import Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities
from setupq_env.model.problem import reordered

_ROUND_NUMBERS = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])
_MOST_CHECKED = 3  # cards that get a final evaluation of their promises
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


def _two_digits(times: Floats) -> Floats:
    return np.array([float(f"{time:.2g}") for time in times])


def _tidied(numbers: CardNumbers) -> CardNumbers:
    least_batch = rounded(numbers.least_batch)
    pick_batch = _easy_divisors(numbers.pick_batch) if numbers.choose == FULLEST else rounded(numbers.pick_batch)
    if numbers.choose != FULLEST and np.array_equal(pick_batch, least_batch):
        pick_batch[:] = np.inf
    return numbers._replace(
        urgency=_fewest_urgencies(numbers),
        least_batch=least_batch,
        pick_batch=pick_batch,
        break_off_batch=rounded(numbers.break_off_batch),
        family_batch=rounded(numbers.family_batch),
        longest_wait=_two_digits(numbers.longest_wait),
    )


class _CardTuner:
    """Searches with the queues in a standard order, and then makes a rule for the problem as it was given."""

    def __init__(
        self, problem: Problem, seed: int, effort: float, threads: int | None, progress: Progress | None
    ) -> None:
        self._given = problem
        self._order = _standard_order(problem)
        self._problem = reordered(problem, self._order)
        batches = typical_batches(self._problem, direct_routing(self._problem))
        self.context = TuningContext(self._problem, batches, seed, effort, threads, progress)
        self._search = CardSearch(self.context)

    def _rule(self, candidate: CardCandidate, *, as_given: bool = False) -> CardRule:
        numbers = _tidied(self._search.space.rule(candidate, self.context.scales))
        names = np.array(family_names(self._problem, numbers.family))
        queues = self._order if as_given else np.arange(len(self._order))  # the number that each queue is to have
        places = np.argsort(queues)
        return CardRule(
            self._given if as_given else self._problem,
            queues[numbers.order],
            choose=CHOOSE[numbers.choose],
            urgency=None if numbers.urgency_follows_rows else numbers.urgency[places],
            family=names[places].tolist(),
            **{column: getattr(numbers, column)[places] for column in (*BATCHES, "longest_wait")},
        )

    def _stable_versions(self, card: CardCandidate) -> Iterator[CardCandidate]:
        """The card with ever higher numbers, if it passes the check of stability, and then a wheel, which cannot fail.

        A wheel empties each kind in each round, so the longer the queues are, the less of its time goes on set-ups.
        """
        for caution in CAUTIONS:
            cautious = card.with_batches_scaled(caution)
            if self._search.evolution.is_stable(cautious):
                yield cautious
        yield self._search.wheel()

    def wheel(self) -> CardRule:
        self.context.expected_jobs *= WHEEL_SHARE
        rule = self._rule(self._search.wheel(), as_given=True)
        rule.evaluation = self.context.evaluate(rule)
        return rule

    def card(self) -> CardRule:
        has_promises = np.isfinite(promised_times(self._problem)).any()
        self.context.expected_jobs *= CARD_SHARE + has_promises * PROMISES_SHARE
        for card in self._stable_versions(self._search.card()):
            rule = self._rule(card, as_given=True)
            rule.evaluation = self.context.evaluate(rule)
            if rule.evaluation.status != "unstable":
                break
        return self._keeping_promises(card, rule) if has_promises else rule

    def _keeping_promises(self, card: CardCandidate, cheapest: CardRule) -> CardRule:
        """The cheapest card found that keeps the promises on fresh jobs too. If there is none, the cheapest of all."""
        promised = np.isfinite(promised_times(self._given))
        search = PromiseSearch(self.context, self._search, self._rule)
        cheapest.evaluation = unconstrained = self.context.lead_times(cheapest, search.jobs, final=True)
        cheapest.keeps_promises = are_kept(unconstrained, promised)
        if are_kept(unconstrained, promised, surely=True):
            cheapest.cost_of_promises = (0.0, 0.0)
            return cheapest
        if self._problem.n_queues > 1:
            for candidate in islice(search.cards(card), _MOST_CHECKED):
                rule = self._rule(candidate, as_given=True)
                rule.evaluation = self.context.lead_times(rule, search.jobs, final=True)
                if are_kept(rule.evaluation, promised):
                    rule.keeps_promises = True
                    rule.cheapest = cheapest
                    if unconstrained.status == "ok":
                        rule.cost_of_promises = rule.evaluation.difference(unconstrained)
                    return rule
        cheapest.cost_of_promises = (0.0, 0.0) if cheapest.keeps_promises else None
        return cheapest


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
    tuner = _CardTuner(load_problem(problem), seed, effort, threads, progress)
    with tuner.context:
        return tuner.wheel()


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

    Where times are promised, it is the cheapest card found that keeps 95% of each kind's jobs on time, and its
    `cost_of_promises` says what that costs. If none was found, it is the cheapest card, and `keeps_promises` is False.
    """
    tuner = _CardTuner(load_problem(problem), seed, effort, threads, progress)
    with tuner.context:
        return tuner.card()
