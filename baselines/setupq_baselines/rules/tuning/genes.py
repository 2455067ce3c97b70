"""The space that the search moves in: logarithms of thresholds, in which one step suits every problem.

Genes are indexed [kind, at, to]. A perturbation moves whole tables, rows and columns as well as single entries, so
what many entries have in common is learnt from all of them at once.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.table import RuleTable
from setupq_baselines.rules.tuning.starts import Starts, Ways, line_ranks, possible_stops, stop_batches
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats
from setupq_env.model.fluid import priorities

# Of the choices, the middle column and the logarithm of the gap between columns. A detour is taken if positive, and
# the higher it is, the fewer jobs a stop that lengthens the way must have.
BUSY, EMPTY, MIDDLE, GAP, DETOUR = KINDS = range(5)
# These figures were set on the problems that docs/rule-card.md lists as used in development.
_GAP = 0.45  # at the start
# The columns of choices that a card may have, from the simplest up, each by its distance in gaps from the middle.
_COLUMNS = ((), (0,), (1, -1), (1.5, 0, -1.5), (2, 1, 0, -1, -2))
_MOST_SEPARATE = 30  # queues that each get a table of their own, unless changeovers are from-to
_SMALL, _MOST_POLISHED = 3, 5  # jobs and queues; with more of either, one job in one threshold matters little
_SPREADS = np.array([1, 1, 1.5, 0.4, 1])[:, None, None]  # of each kind
_REACH = np.array([4, 4, 4, 1.5, 1])[:, None, None]  # how far from its start a gene may go


class Genes(NamedTuple):
    """A rule, and where its search began."""

    values: Floats
    origin: Floats
    columns: tuple[float, ...]
    interrupts: bool = True  # or else every busy threshold is never


def _unit(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-9)


class Space:
    """The rules for one problem. `free` marks the queues whose thresholds a trial is long enough to judge."""

    def __init__(self, problem: Problem, ways: Ways, free: Bools) -> None:
        n, cmu = problem.n_queues, priorities(problem)
        self.problem, self._free = problem, free
        self._stops = possible_stops(problem, ways) if n <= _MOST_SEPARATE else ways.stops
        self._stop_batches = stop_batches(problem, self._stops) * (self._stops != ways.stops)
        self._ranks = np.tile(line_ranks(problem), (n, 1))
        self._rows = n if n <= _MOST_SEPARATE or problem.changeovers.from_to else 1
        self._upward = (self._ranks < self._ranks.T) & (cmu > cmu.min()) if self._rows == 1 else cmu > cmu[:, None]
        self._least = 0 if problem.changeovers.timed or ways.has_detours else 1  # else the paper's Theorem 2 holds
        priced = np.log1p(ways.costs / (ways.costs.mean() + 1e-300) + ways.times / (ways.times.mean() + 1e-300))
        traits = [np.ones(n), _unit(np.log(cmu)), _unit(np.log(problem.loads + 1e-3 / n)), _unit(priced.mean(axis=0))]
        traits += [_unit(priced - priced.mean(axis=0))] * problem.changeovers.from_to
        self._traits = np.stack([np.broadcast_to(trait, (self._rows, n)) for trait in traits])

    def start(self, starts: Starts, round_trip: bool, level: float, favour: float) -> Genes:
        n = self.problem.n_queues
        values = np.empty((len(KINDS), n, n))
        values[BUSY] = np.log1p(np.where(np.isfinite(starts.busy), starts.busy, 1))
        values[EMPTY] = np.log1p(starts.empty(round_trip=round_trip))
        values[MIDDLE] = np.log(level * starts.contour(favour))
        values[GAP] = np.log(_GAP)
        values[DETOUR] = np.where(starts.ways.stops != np.arange(n), 0.3, -0.3)
        if self._rows == 1:
            known = np.stack([np.isfinite(starts.busy), *[~np.eye(n, dtype=np.bool_)] * (len(KINDS) - 1)])
            values = (values * known).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
        return Genes(values, values, _COLUMNS[-1] if n > 2 else ())

    def interrupting_at(self, genes: Genes, factor: float) -> Genes:
        values = genes.values.copy()
        values[BUSY] = np.log1p((factor * np.expm1(values[BUSY])).clip(1))
        return genes._replace(values=values)

    def with_fewer_choices(self, genes: Genes) -> list[Genes]:
        return [genes._replace(columns=columns) for columns in _COLUMNS if len(columns) <= len(genes.columns)]

    def neighbours(self, genes: Genes) -> list[Genes]:
        """Each small threshold with one job more, or one fewer. A perturbation is too narrow to take such a step."""
        table, options = self.tables(genes), []
        for kind, numbers, least in ((BUSY, table.busy, 1), (EMPTY, table.empty, self._least)):
            for at, to in np.argwhere((numbers <= _SMALL) & self._free & (self.problem.n_queues <= _MOST_POLISHED)):
                for number in (numbers[at, to] + 1, numbers[at, to] - 1)[: 1 + int(numbers[at, to] > least)]:
                    options.append(genes._replace(values=genes.values.copy()))
                    options[-1].values[kind, at, to] = np.log1p(number)
        return options

    def perturbation(self, generator: np.random.Generator, count: int) -> Floats:
        """The more queues, the less a trial says about any one, so the less weight the finer parts get."""
        n, kinds = self.problem.n_queues, len(KINDS)
        noise = 0.25 * np.einsum(
            "ckt,tij->ckij", generator.standard_normal((count, kinds, len(self._traits))), self._traits
        )
        noise += min(0.7, (10 / n) ** 0.5) * generator.standard_normal((count, kinds, 1, n))
        if n <= _MOST_SEPARATE:
            noise += 0.3 * generator.standard_normal((count, kinds, n, 1))
            noise += min(1, 4 / n) * generator.standard_normal((count, kinds, n, n))
        return noise * _SPREADS * self._free

    def moved(self, genes: Genes, change: Floats) -> Genes:
        """A gene is kept near where it makes a difference, so that it can come back."""
        values = np.clip(genes.values + change, genes.origin - _REACH, genes.origin + _REACH)
        values[BUSY], values[EMPTY] = values[BUSY].clip(np.log(1.8)), values[EMPTY].clip(np.log(self._least + 0.9))
        return genes._replace(values=values)

    def tables(self, genes: Genes, lots: Floats | float = 1.0) -> RuleTable:
        """The rule for these genes, or a batch for a batch, counted in jobs if the search was in these lots."""
        n = self.problem.n_queues
        busy, empty, middle, gap, detour = np.moveaxis(genes.values, -3, 0)
        others = ~np.eye(n, dtype=np.bool_)
        idle = np.rint(np.expm1(empty) * lots).clip(self._least, np.where(self.problem.arrival_rates > 0, np.inf, 1))
        steps = np.reshape(genes.columns, (-1, 1, 1)) * np.exp(gap)[..., None, :, :]
        choices = np.rint(np.exp(middle[..., None, :, :] + steps) * lots).clip(1)
        return RuleTable(
            np.where(self._upward & genes.interrupts, np.rint(np.expm1(busy) * lots).clip(1), np.inf),
            np.where(others, idle, np.inf),
            np.where(others, choices, np.inf),
            self._ranks,
            np.where(detour > 0, self._stops, np.arange(n)),
            np.rint(self._stop_batches * np.exp(-detour.clip(0)) * lots).clip(self._stop_batches > 0),
        )
