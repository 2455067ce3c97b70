"""The stages of the search for a wheel and for a card. The problem's queues must be in falling order of cμ.

Each `share` is a part of the budget of `tune`. The settings were chosen on the problems that docs/internals/tuning.md
lists as used in development.
"""

from itertools import product

import numpy as np

from setupq_baselines.rules.card_numbers import FIRST, FULLEST, NEXT
from setupq_baselines.rules.families import groupings
from setupq_baselines.rules.tuning.card_space import BREAK_OFF, FAMILY, LEAST, PICK, CardCandidate, CardSpace
from setupq_baselines.rules.tuning.context import TuningContext
from setupq_baselines.rules.tuning.evolution import WORTHWHILE, Evolution
from setupq_baselines.rules.tuning.table_tuner import BUSY_FACTORS, BUSY_TOLERANCE
from setupq_baselines.rules.tuning.wheel_order import short_tours
from setupq_env.arrays import Floats, Ints
from setupq_env.model.fluid import priorities
from setupq_env.model.pricing import typical_entries
from setupq_env.model.routes import routes

WHEEL_SHARE = 0.2  # about what each search spends in all
CARD_SHARE = 0.9
_WHEEL_LEVELS = (0.01, 0.2, 0.4, 0.7, 1.1, 0)  # multiples of the economic batches
_LEAST_LEVELS = (0.5, 1, 1.5)
_FAMILY_LEVELS = (0.01, 0.5, 1.2)
# Pairs of a multiple of the economic batches and an exponent of cμ.
_PICK_STARTS: dict[int, list[tuple[float, float]]] = {
    NEXT: list(product((0.01, 0.3, 0.7), (0.1, 0.5))),
    FIRST: list(product((0.3, 0.7, 1.5), (0.1, 0.5))),
    FULLEST: [(1, 0.1), (1, 0.5), (1, 1)],
}
_BREAK_OFF_FACTORS = (0.4, 1)  # multiples of the heuristic's thresholds, at which classes of urgency are compared
_DEAR_RETURN = 3  # times the median kind's priced set-up cost
_MOST_ORDERS = 4
_MOST_GROUPINGS = 3
_GROUPS_APART = 1.2  # a table's families need not be clear to be tried


def _urgencies(cmu: Floats) -> list[Ints]:
    """Ways to put the kinds in classes of urgency by their cμ, the finest first.

    With few values of cμ these are all the ways. With many, a class spans at most some ratio of cμ.
    """
    values, ranks = np.unique(cmu, return_inverse=True)
    if len(values) <= 4:
        all_cuts = [cuts for cuts in product((1, 0), repeat=len(values) - 1) if any(cuts)]
        return [np.cumsum([1, *cuts])[ranks] for cuts in all_cuts]
    bands = [np.floor(np.log(cmu.max() / cmu) / np.log(ratio)) for ratio in (1.5, 2.5)]
    classes = [ranks, *(np.unique(-band, return_inverse=True)[1] for band in bands)]
    return [each + 1 for each in classes if each.any()]


def _with_dear_kinds_protected(urgencies: list[Ints], costs: Floats) -> list[Ints]:
    """The same, and each again with the kinds that are dear to come back to made most urgent, so never broken off."""
    returns = typical_entries(costs)
    dear = returns > _DEAR_RETURN * np.sort(returns)[(len(returns) - 1) // 2]
    protected = [np.where(dear, urgency.max(), urgency) for urgency in urgencies]
    ranked = (1 + np.unique(urgency, return_inverse=True)[1] for urgency in urgencies + protected)
    return list({tuple(urgency): urgency for urgency in ranked if urgency.max() > 1}.values())


class CardSearch:
    def __init__(self, context: TuningContext) -> None:
        self._problem = context.trials.problem
        self._groupings = groupings(context.problem, _GROUPS_APART)[:_MOST_GROUPINGS]
        self.space = CardSpace(self._problem, context.plan.tunable)
        self._urgencies = _with_dear_kinds_protected(_urgencies(priorities(self._problem)), self.space.priced_costs)
        self.evolution = Evolution(self.space, context.trials, context.plan, context.generator)

    def first_wheel(self) -> CardCandidate:
        """The best of a few levels of batches, and then of a few short tours."""
        closed = routes(self._problem).closed
        # Of equal tours, one with no way round a closed switch is simpler to follow.
        lengths = self.space.priced_costs * np.where(closed, 1.001, 1)
        tours = short_tours(lengths)[:_MOST_ORDERS]
        levels = [level for level in _WHEEL_LEVELS if level or self.space.least == 0]
        wheel = self.evolution.best([self.space.wheel(tours[0], level) for level in levels], share=0.01)
        return self.evolution.best([wheel._replace(order=tour) for tour in tours], share=0.02, tolerance=WORTHWHILE)

    def wheel(self) -> CardCandidate:
        wheel = self.evolution.evolve(self.first_wheel(), share=0.13, begin=0, end=1)
        return self.evolution.polish(wheel, share=0.15)

    def _start(self, wheel: CardCandidate, choose: int, share: float) -> CardCandidate:
        """A card with all columns but the break-offs, each taken in turn as the best of a few."""
        space = self.space
        n = self._problem.n_queues
        card = wheel if choose == NEXT else wheel._replace(order=np.arange(n), choose=choose)
        if n > 2:
            card = space.with_least_batches(card, 1)
            card = self.evolution.best([space.with_picks(card, *each) for each in _PICK_STARTS[choose]], share / 3)
        if self._groupings:
            options = [space.with_families(card, *each) for each in product(self._groupings, _FAMILY_LEVELS)]
            card = self.evolution.best([card, *options], share / 3)
        options = [space.with_least_batches(card, level) for level in _LEAST_LEVELS]
        return self.evolution.best([*options, card], share / 3)

    def _with_first_urgencies(self, card: CardCandidate, share: float) -> CardCandidate:
        options = [self.space.with_break_offs(card, *each) for each in product(self._urgencies, _BREAK_OFF_FACTORS)]
        return self.evolution.shortlisted(options, share, 0)

    def _with_first_break_offs(self, card: CardCandidate, urgency: Ints, share: float) -> CardCandidate:
        options = [self.space.with_break_offs(card, urgency, factor) for factor in BUSY_FACTORS]
        return self.evolution.best([*options, card], share, BUSY_TOLERANCE)

    def _with_best_urgencies(self, card: CardCandidate, share: float) -> CardCandidate:
        """Try the other classes of urgency again, now that the card's other numbers are about right."""
        learnt = card.numbers(BREAK_OFF) / self.space.usual_break_offs(card.urgency)
        factors = np.where(card.used[BREAK_OFF], learnt.clip(0.1, 2), 1)
        all_factors = (factors, np.full(len(factors), 0.6))
        options = [self.space.with_break_offs(card, *each) for each in product(self._urgencies, all_factors)]
        return self.evolution.shortlisted([card, *options], share, WORTHWHILE)

    def _simplest(self, simpler: list[CardCandidate], card: CardCandidate, share: float, loss: float) -> CardCandidate:
        """The first of the simpler cards that loses at most this share of the cost, if it is stable.

        A number that seldom decides anything can still be the one that keeps a long queue from being passed over.
        """
        winner = self.evolution.best([*simpler, card], share, loss)
        return winner if winner is card or self.evolution.is_stable(winner) else card

    def with_fewer_columns(self, card: CardCandidate, share: float, columns: tuple[int, ...]) -> CardCandidate:
        """Drop each column that saves next to nothing."""
        for column in columns:
            if card.used[column].any():
                simpler = card.without(column)
                if column == PICK and card.choose == FULLEST:
                    simpler = simpler._replace(choose=FIRST)
                card = self._simplest([simpler], card, share / len(columns), 2 * WORTHWHILE)
        return card

    def _with_fewer_numbers(self, card: CardCandidate, share: float) -> CardCandidate:
        """Drop single numbers that save next to nothing, from the largest beside its least batch downwards."""
        columns = [BREAK_OFF] if card.choose == FULLEST else [BREAK_OFF, PICK]
        for column in columns:
            kinds = np.flatnonzero(card.used[column])
            sizes = card.numbers(column) / (1 + card.numbers(LEAST))
            kinds = kinds[np.argsort(sizes[kinds])]
            counts = np.unique(np.linspace(0, len(kinds), 5).round().astype(np.int64))[:-1]
            simpler = [card.without(column, kinds[count:]) for count in counts]
            card = self._simplest(simpler, card, share / len(columns), WORTHWHILE / 2)
        return card

    def card(self) -> CardCandidate:
        """Evolve a card for each way to choose. Take the best, simplify it, and evolve it further."""
        evolution = self.evolution
        wheel = self.first_wheel()
        ways = (NEXT, FIRST, FULLEST) if self._problem.n_queues > 2 else (NEXT,)
        cards = [self._start(wheel, choose, share=0.06 / len(ways)) for choose in ways]
        if self._urgencies:
            urgency = self._with_first_urgencies(evolution.best(cards, share=0.01), share=0.05).urgency
            cards = [self._with_first_break_offs(card, urgency, share=0.03 / len(ways)) for card in cards]
        cards = [evolution.evolve(card, share=0.24 / len(ways), begin=0, end=0.3) for card in cards]
        card = evolution.best([wheel, *cards], share=0.07, tolerance=2 * WORTHWHILE)
        card = self._with_best_urgencies(card, share=0.07)
        card = evolution.evolve(card, share=0.12, begin=0.3, end=0.6)
        card = self.with_fewer_columns(card, share=0.06, columns=(BREAK_OFF, FAMILY, PICK))
        card = evolution.evolve(card, share=0.16, begin=0.6, end=1)
        card = self._with_fewer_numbers(card, share=0.06)
        return evolution.polish(card, share=0.3)
