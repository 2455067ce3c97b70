"""The cheapest card that keeps 95% of each kind's jobs within their promised time.

The search goes on from the cheapest card, with longest waits added and a price on each late job. Its result is only
near the limit, so the longest waits are then adjusted against measured percentiles.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.card_numbers import FIRST
from setupq_baselines.rules.card_rule import CardRule
from setupq_baselines.rules.tuning.card_search import CardSearch
from setupq_baselines.rules.tuning.card_space import BREAK_OFF, FAMILY, LEAST, PICK, WAIT, CardCandidate
from setupq_baselines.rules.tuning.context import TuningContext
from setupq_baselines.rules.tuning.late_prices import MOST_LATE, LatePrices, promised_times
from setupq_env import Evaluation
from setupq_env.arrays import Bools, Floats

PROMISES_SHARE = 0.9  # about what this search spends, as a part of the budget of `tune`
_WAIT_FRACTIONS = (0.8, 0.6, 0.35, 0.05)  # of the promised time, at which longest waits start
_BATCH_FRACTIONS = (np.inf, 0.5, 0.2, 0)  # of the arrivals in the promised time, above which batches are cut
_NEW_WAIT = 0.65  # these two are fractions of the promised time too
_SHORTEST_WAIT = 0.01
_ADJUSTMENTS = 3
_REFINEMENTS = 3
_JOBS_OF_THE_RAREST = 10_000  # with these, a share of 5% is measured to about a tenth of itself


def _by_kind(values: tuple[float | None, ...] | None) -> Floats:
    """A field of an evaluation, with NaN where it has no value."""
    return np.array(values, np.float64)


def are_kept(evaluation: Evaluation, promised: Bools, *, surely: bool = False) -> bool:
    """Whether few enough of each kind's jobs were late. With `surely`, that must hold over the whole interval."""
    if evaluation.status != "ok":
        return False
    shares = _by_kind(evaluation.late_shares) + surely * _by_kind(evaluation.late_shares_ci)
    return bool((shares[promised] <= MOST_LATE).all())


class _Measured(NamedTuple):
    excess: float  # how far the highest interval of a late share reaches past the limit, or 0
    cost: float
    card: CardCandidate
    late_shares: Floats


def _merit(version: _Measured) -> tuple[float, float]:
    """The lower, the better."""
    return version.excess, version.cost


class PromiseSearch:
    """`rule` turns a candidate into a rule for the context's problem."""

    def __init__(self, context: TuningContext, search: CardSearch, rule: Callable[[CardCandidate], CardRule]) -> None:
        self._context = context
        self._search = search
        self._rule = rule
        self._times = promised_times(context.problem)
        self._promised = np.isfinite(self._times)
        rates = context.problem.arrival_rates
        self.jobs = _JOBS_OF_THE_RAREST * rates.sum() / rates[self._promised].min()

    def _measure(self, candidate: CardCandidate) -> Evaluation:
        """Its lead times, on jobs that are always the same, and are not those of the final evaluation."""
        return self._context.lead_times(self._rule(candidate), self.jobs, final=False)

    def _with_waits(self, card: CardCandidate, waits: Floats, used: Bools) -> CardCandidate:
        waits = np.maximum(waits, _SHORTEST_WAIT * self._times)
        return card.with_column(WAIT, np.where(used, waits, 1), used)

    def _with_batches_cut(self, card: CardCandidate, fraction: float, columns: tuple[int, ...]) -> CardCandidate:
        if np.isinf(fraction):
            return card
        arrivals = self._context.trials.problem.arrival_rates * np.where(self._promised, self._times, 0)
        largest = np.where(self._promised, np.maximum(1, fraction * arrivals), np.inf)
        for column in columns:
            card = card.with_column(column, np.minimum(card.numbers(column), largest), card.used[column])
        return card

    def _by_promise(self, cheapest: CardCandidate, late: Bools) -> CardCandidate | None:
        """A list with the tightest promise first, in which the kinds that are late may break off those below them.

        A longest wait never cuts a long run of another kind short, so only such a card can keep a very tight promise.
        """
        urgency = 1 + np.unique(-self._times, return_inverse=True)[1]
        breaking = late & (urgency > 1)
        if not breaking.any():
            return None
        card = cheapest._replace(order=np.argsort(-urgency, kind="stable"), choose=FIRST, urgency=urgency)
        card = self._search.space.with_picks(card, 0.7, 0.1).without(FAMILY)
        arrivals = self._context.trials.problem.arrival_rates * np.where(breaking, self._times, 0)
        return card.with_column(BREAK_OFF, np.maximum(1, 0.7 * arrivals), breaking)

    def _starts(self, cheapest: CardCandidate, late: Bools) -> Iterator[tuple[CardCandidate, tuple[int, ...]]]:
        """Each card to go on from, with its columns that may have to be cut."""
        yield cheapest, (LEAST, BREAK_OFF)
        if (listed := self._by_promise(cheapest, late)) is not None:
            yield listed, (LEAST, PICK, BREAK_OFF)
        if cheapest.used[[PICK, BREAK_OFF, FAMILY]].any():  # a plain wheel spreads the waiting most evenly
            yield self._search.first_wheel(), (LEAST,)

    def _evolved(self, card: CardCandidate, columns: tuple[int, ...], late: Bools, share: float) -> CardCandidate:
        evolution = self._search.evolution
        options = [self._with_waits(card, fraction * self._times, late) for fraction in _WAIT_FRACTIONS]
        card = evolution.best([*options, card], share=0.06 * share)
        options = [self._with_batches_cut(card, fraction, columns) for fraction in _BATCH_FRACTIONS]
        card = evolution.best(options, share=0.06 * share)
        card = evolution.evolve(card, share=0.78 * share, begin=0.2, end=1)
        return self._search.with_fewer_columns(card, share=0.1 * share, columns=(WAIT, BREAK_OFF, FAMILY, PICK))

    def _with_waits_moved(self, card: CardCandidate, slack: Floats) -> CardCandidate:
        """Move each longest wait by its kind's slack. A late kind gets one, and one that needs none loses it."""
        waits = card.numbers(WAIT)
        moved = np.where(card.used[WAIT], np.maximum(waits + slack, waits / 2), _NEW_WAIT * self._times)
        used = (card.used[WAIT] | (slack < 0)) & (moved < 1.5 * self._times)
        return self._with_waits(card, moved, used)

    def _adjusted(self, card: CardCandidate) -> list[_Measured]:
        """The card, and then versions whose longest waits bring each kind's 95th percentile to its promised time."""
        versions: list[_Measured] = []
        for _ in range(_ADJUSTMENTS):
            result = self._measure(card)
            if result.cost is None:
                break
            highest_shares = _by_kind(result.late_shares) + _by_kind(result.late_shares_ci)
            excess = np.nan_to_num(highest_shares[self._promised], nan=1).max() - MOST_LATE
            versions.append(_Measured(max(0, excess), result.cost, card, _by_kind(result.late_shares)))

            highest_times = _by_kind(result.times_in_system_p95) + 1.5 * _by_kind(result.times_in_system_p95_ci)
            slack = np.nan_to_num(np.where(self._promised, self._times - highest_times, 0))
            if excess <= 0 and (slack < 0.02 * self._times)[card.used[WAIT]].all():
                break
            card = self._with_waits_moved(card, slack)
        return versions

    def _refined(self, versions: list[_Measured], prices: LatePrices) -> list[_Measured]:
        """Evolve the first version further, with the prices' aims corrected by what was measured of it.

        The search sees the late shares of perturbed cards, which differ from those of the card itself.
        """
        self._context.trials.price_lateness(prices)
        found = []
        for _ in range(_REFINEMENTS):
            if not versions:
                break
            prices.correct_aims(versions[0].late_shares)
            versions = self._adjusted(self._search.evolution.evolve(versions[0].card, share=0.12, begin=0.7, end=1))
            found += versions
        return found

    def cards(self, cheapest: CardCandidate) -> Iterator[CardCandidate]:
        """Stable cards that kept the promises when they were measured. The cheapest that surely did comes first."""
        trials = self._context.trials
        measured = self._measure(cheapest)
        late = self._promised & ~(_by_kind(measured.late_shares) <= MOST_LATE / 2)
        starts = list(self._starts(cheapest, late))
        outcomes = []
        for card, columns in starts:
            prices = LatePrices(trials.problem, measured.cost or 1.0)
            trials.price_lateness(prices)
            versions = self._adjusted(self._evolved(card, columns, late, share=0.45 / len(starts)))
            if versions:
                outcomes.append((versions, prices))
        if not outcomes:
            return
        found = [version for versions, _ in outcomes for version in versions]
        found += self._refined(*min(outcomes, key=lambda outcome: min(map(_merit, outcome[0]))))
        for version in sorted(found, key=_merit):
            kept = (version.late_shares[self._promised] <= MOST_LATE).all()
            if kept and self._search.evolution.is_stable(version.card):
                yield version.card
