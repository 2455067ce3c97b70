"""An evolution strategy whose candidates meet the same jobs in pairs.

Each generation tries the rule plus and minus some perturbations, and steps against the differences in cost.
A few starts are raced in this way. The best is cut down to the columns that it needs, and goes on.
"""

from itertools import product

import numpy as np

from setupq_baselines.rules.table import RuleTable
from setupq_baselines.rules.tuning.genes import Genes, Space
from setupq_baselines.rules.tuning.plan import PAIRS, Plan
from setupq_baselines.rules.tuning.starts import Starts, Ways, direct_ways
from setupq_baselines.rules.tuning.trials import Trials
from setupq_env.arrays import Floats, Ints

# These were set on the problems that docs/rule-card.md lists as used in development.
_RATE = 0.45  # twice this lets the thresholds that matter little wander off
_FIRST_WIDTH, _LAST_WIDTH = 0.22, 0.1  # of a perturbation, in logarithms
_LEVELS, _FAVOURS = (0.7, 1.5, 3), (0.1, 0.5)  # of the starts' choices
# A busy threshold that is never reached has no slope, so the start takes the lowest factor that costs little more.
_INTERRUPTIONS, _EAGERNESS = (0.06, 0.15, 0.3, 0.55, 1), 0.01
_WORTH = 0.001  # the share of the cost that more columns on the card must save
_POLISHES = 4


class Search:
    def __init__(self, trials: Trials, ways: Ways, plan: Plan, generator: np.random.Generator) -> None:
        self._trials, self._ways, self._plan, self._generator = trials, ways, plan, generator
        self.space = Space(trials.problem, ways, plan.free)

    def _evolve(self, genes: Genes, share: float, begin: float, end: float) -> Genes:
        """Spend this share of the budget, going from `begin` to `end` on a schedule that runs from 0 to 1."""
        if not self._plan.free.any():
            return genes
        generations = max(2, round(share * self._plan.budget / (2 * PAIRS * self._plan.trial)))
        spread, late = 0.0, np.zeros_like(genes.values)
        averaged = max(1, generations // 3)
        for number, done in enumerate(np.linspace(begin, end, generations)):
            width = _FIRST_WIDTH * (_LAST_WIDTH / _FIRST_WIDTH) ** done
            noise = width * self.space.perturbation(self._generator, PAIRS)

            def tables(numbers: Ints, genes: Genes = genes, noise: Floats = noise) -> RuleTable:
                signs = np.where(numbers < PAIRS, 1, -1)[:, None, None, None]
                return self.space.tables(genes._replace(values=genes.values + signs * noise[numbers % PAIRS]))

            plus, minus = self._trials.pairs(tables, self._plan.trial)
            size = 1.25 * np.abs(plus - minus).mean()  # a standard deviation that one bad candidate moves little
            spread = 0.8 * spread + 0.2 * min(size, 3 * spread) if spread else size
            weights = np.clip((minus - plus) / (spread or 1), -2.5, 2.5) / PAIRS
            genes = self.space.moved(genes, _RATE * (1 - 0.8 * done) * np.einsum("c,ckij->kij", weights, noise))
            late += genes.values * (number >= generations - averaged)
        return genes._replace(values=late / averaged)

    def _race(self, candidates: list[Genes], share: float) -> Floats:
        jobs = max(self._plan.trial, share * self._plan.budget / (PAIRS * len(candidates)))
        return self._trials.race(lambda k: self.space.tables(candidates[k]), len(candidates), jobs)

    def _best(self, candidates: list[Genes], share: float, tolerance: float = 0) -> Genes:
        """The first candidate whose cost is within the tolerance of the least."""
        if len(candidates) == 1:
            return candidates[0]
        costs = self._race(candidates, share)
        return candidates[int(np.argmax(costs <= costs.min() + tolerance * abs(costs.min())))]

    def _polish(self, genes: Genes, share: float) -> Genes:
        """Change one threshold at a time, while that clearly pays and leaves time for the work."""
        for _ in range(_POLISHES):
            if not (options := self.space.neighbours(genes)):
                break
            finalists = [options[k] for k in np.argsort(self._race(options, 0.6 * share / _POLISHES))[:3]]
            finalists = [each for each in finalists if self._trials.drains(self.space.tables(each), self._plan.drain)]
            before, genes = genes, self._best([genes, *finalists], 0.4 * share / _POLISHES, 2 * _WORTH)
            if genes is before:
                break
        return genes

    def run(self) -> Genes:
        """The shares of the budget add up to 1, and polishing takes more for as long as it gains."""
        problem = self._trials.problem
        several = problem.n_queues > 2
        all_ways = [self._ways, direct_ways(problem)] if self._ways.has_detours else [self._ways]
        round_trips = (True, False) if several and problem.changeovers.costs.any() else (True,)
        families = list(product([Starts(problem, ways) for ways in all_ways], round_trips))
        shapes = list(product(_LEVELS, _FAVOURS)) if several else [(1, 0)]
        finalists = []
        for starts, round_trip in families:
            options = [self.space.start(starts, round_trip, *shape) for shape in shapes]
            genes = self._best(options, 0.03 / len(families))
            options = [self.space.interrupting_at(genes, factor) for factor in _INTERRUPTIONS]
            genes = self._best(options, 0.03 / len(families), _EAGERNESS)
            finalists.append(self._evolve(genes, 0.32 / len(families), 0, 0.3))
        genes = self._best(finalists, 0.05)
        genes = self._best(self.space.with_fewer_choices(genes), 0.09, _WORTH)
        genes = self._evolve(genes, 0.46, 0.3, 1)
        return self._polish(self._best([genes._replace(interrupts=False), genes], 0.02, _WORTH / 5), 0.6)
