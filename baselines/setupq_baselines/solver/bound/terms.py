"""The least that a move can add through one queue's table, over every length, or through a pair's."""

from collections.abc import Sequence

import numpy as np

from setupq_baselines.solver.bound.steps import Crossings, Move, Step, crossings, joint_changes
from setupq_baselines.solver.bound.tables import changes, heights, kinks, shifted_heights
from setupq_baselines.solver.bound.values import PairTable, Table, lengths_to_check
from setupq_env.arrays import Floats

ROUNDING = 1e-13  # is taken off each sum, times the size of what was added: 450 times a double's precision


class QueueTerms:
    """A move's term for one queue is  slope × x + E[f(x after, target)] − f(x, origin),  with a slope of at least 0.

    It is worked out at `lengths`. Between two of them it lies above a parabola, and after the last it only rises.
    """

    def __init__(self, queue: int, table: Table, rate: float, every: float = 0) -> None:
        self.queue = queue
        self.table = table
        self.rate = rate
        self.lengths = lengths_to_check(table.knots, every)
        self._heights = heights(table.knots, self.lengths)
        self._differences = np.maximum(table.knots - self.lengths[:, None], 0)
        self._steps: dict[Step, tuple[Crossings, Floats, Floats]] = {}
        self._rows = [row.tobytes() for row in table.bends]
        self._leasts: dict[tuple[bytes, bytes, Step, bool, float], float] = {}

    def least(self, move: Move, slope: float, shares: Sequence[Floats] = ()) -> float:
        """The least of the term plus `shares`. Each of those is indexed by length, and is constant after its end."""
        if shares:
            return self._least(move, slope, shares)
        # In the grouped form many positions have the same table, so many moves have the same term.
        needs_empty = move.empty and move.target == self.queue
        key = self._rows[move.origin], self._rows[move.target], move.step, needs_empty, slope
        if key not in self._leasts:
            self._leasts[key] = self._least(move, slope, ())
        return self._leasts[key]

    def _least(self, move: Move, slope: float, shares: Sequence[Floats]) -> float:
        knots, bends = self.table
        lengths = self.lengths
        if move.step not in self._steps:
            step = crossings(move.step, self.queue, self.rate, knots[-1])
            self._steps[move.step] = step, changes(knots, lengths, step), kinks(knots, lengths, step)
        step, changed, kinked = self._steps[move.step]
        after = bends[move.target]
        jump = bends[move.target] - bends[move.origin]

        terms = slope * (1 - ROUNDING) * lengths + changed @ after + self._heights @ jump
        size = (self.rate * move.step.duration + step.down) * abs(after) @ (knots + 1) + abs(jump) @ knots**2
        for share in shares:
            terms += share[np.minimum(lengths, len(share) - 1).astype(np.int64)]
            size += abs(share).max()

        # A share t of the way across an interval, the term is at most sag × t(1 − t) below the chord.
        widths = np.diff(lengths)
        rises = np.diff(terms)
        curvatures = -((knots > lengths[:-1, None]) @ jump)
        sags = (widths > 1) * widths * (widths / 2 * np.maximum(curvatures, 0) + kinked @ np.maximum(after, 0))
        dips = np.divide(np.maximum(sags - abs(rises), 0) ** 2, 4 * sags, out=np.zeros_like(sags), where=sags > 0)
        allowed = move.open_at(self.queue, lengths)
        between = (np.minimum(terms[:-1], terms[1:]) - dips)[allowed[:-1] & allowed[1:]]
        worst_arrival = np.min(self._differences @ after)
        return np.append(terms[allowed], between).min() + step.untabulated * worst_arrival - ROUNDING * size

    def least_rates(self, row: int, slopes: Floats) -> Floats:
        """The least of  λ Δf(x) + slope × x  for each slope. It is linear between knots."""
        knots = self.table.knots
        bends = self.table.bends[row]
        edges = np.append(0.0, knots)
        rates = self.rate * (np.maximum(knots - edges[:, None], 0) @ bends - ROUNDING * knots @ abs(bends))
        return (rates + np.outer(slopes * (1 - ROUNDING), edges)).min(axis=1)


class PairTerms:
    """A move's term for a pair, at every two lengths up to `reaches`. It is 0 where either length is at its reach."""

    def __init__(self, pair: tuple[int, int], table: PairTable, rates: Floats) -> None:
        self.pair = pair
        self.table = table
        self.rates = rates[list(pair)]
        self.reaches = {k: knots[-1] + 1 for k, knots in zip(pair, table.knots, strict=True)}
        self._steps: dict[Step, tuple[Floats, Floats, float]] = {}

    def shares(self, move: Move) -> dict[int, Floats]:
        """A function of each queue's length. Their sum is nowhere above the term."""
        first, second = self.table.knots
        bends = self.table.bends
        rows, columns = (np.arange(self.reaches[k] + 1) for k in self.pair)
        if move.step not in self._steps:
            chances, untabulated = joint_changes(move.step, self.pair, self.rates, sum(self.reaches.values()))
            mixed = np.tensordot(chances, shifted_heights(first, rows, len(chances)), (0, 0))
            self._steps[move.step] = mixed, shifted_heights(second, columns, len(chances)), untabulated
        mixed, shifted, untabulated = self._steps[move.step]
        terms = np.tensordot(mixed @ bends[move.target], shifted, ((0, 2), (0, 2)))
        terms -= heights(first, rows) @ bends[move.origin] @ heights(second, columns).T

        # Any transfer gives a true bound, so a move that the programme left out can take none.
        transfer = self.table.transfers.get(move, np.zeros(len(columns)))[: len(columns)]
        size = first**2 @ (abs(bends[move.origin]) + abs(bends[move.target])) @ second**2
        share = (terms + transfer)[:, move.open_at(self.pair[1], columns)].min(axis=1)
        return {self.pair[0]: share - (untabulated + ROUNDING) * size, self.pair[1]: -transfer}
