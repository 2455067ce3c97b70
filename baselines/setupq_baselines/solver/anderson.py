"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.pipeline import Pipeline
from setupq_env import kernel
from setupq_env.arrays import Floats, Singles

_SUMS = {"contract", "reassoc"}
_CHUNK = 1024
_RESTART = 25.0  # times the least squared residual so far


class _History(NamedTuple):
    before: Floats  # the last input
    latest: Floats  # the last output
    moves: Singles  # from each output to the next, in units
    residuals: Singles
    unit: float
    roots: bool


@kernel(fastmath=_SUMS)
def _record(history: _History, after: Floats, level: float, slot: int, products: Floats, start: int, stop: int) -> None:
    """Store this output, its move and its residual, and the residual's product with each of the first few stored."""
    scale = 1 / history.unit
    for first in range(start, stop, _CHUNK):
        new, before, latest = after[first : min(stop, first + _CHUNK)], history.before[first:], history.latest[first:]
        residual, move = history.residuals[slot, first:], history.moves[slot, first:]
        for i in range(len(new)):
            output = np.sqrt(np.sqrt(new[i] * (1 / level))) if history.roots else new[i] - level
            residual[i], move[i], latest[i] = (output - before[i]) * scale, (output - latest[i]) * scale, output
        for row in range(len(products)):
            other, total = history.residuals[row, first:], 0.0
            for i in range(len(new)):
                total += np.float64(other[i]) * residual[i]
            products[row] += total


@kernel(fastmath=_SUMS)
def _combine(history: _History, after: Floats, weights: Floats, start: int, stop: int) -> None:
    """Add the weighted moves to the latest output."""
    for first in range(start, stop, _CHUNK):
        new, before, latest = after[first : min(stop, first + _CHUNK)], history.before[first:], history.latest[first:]
        for i in range(len(new)):
            before[i] = latest[i]
        for row in range(len(weights)):
            move, weight = history.moves[row, first:], weights[row] * history.unit
            for i in range(len(new) if weight else 0):
                before[i] += weight * move[i]
        for i in range(len(new)):
            new[i] = (before[i] * before[i]) ** 2 if history.roots else before[i]


class Anderson:
    """Replaces each output of the iteration with the mix of recent outputs whose residual is least.

    Only differences are kept, in single precision, which halves the memory and loses nothing that matters. With
    `roots` it mixes fourth roots, which gives rare states a say and keeps probabilities positive.
    """

    def __init__(self, array: Floats, depth: int, pipeline: Pipeline, unit: float = 1.0, roots: bool = False) -> None:
        self._array, self._width, self._pipeline = array[:-1].reshape(-1), array[0].size, pipeline
        start = np.sqrt(np.sqrt(self._array)) if roots else self._array.copy()
        moves, residuals = np.empty((2, depth, start.size), np.float32)
        self._history = _History(start, start.copy(), moves, residuals, unit, roots)
        self._products = np.zeros((depth, depth))
        self._gains = np.zeros(depth)
        self._depth, self._first, self._count, self._least = depth, 0, 0, np.inf

    def mix(self, level: float, gain: float = 0.0) -> float:
        """Overwrite the array with the next input. `gain` goes with it, and the same mix of gains is returned.

        The array's `level` is taken out first: subtracted, or with `roots` divided.
        """
        history, array, width = self._history, self._array, self._width
        slot, stored = self._count % self._depth, min(self._count + 1, self._depth)

        def record(start: int, stop: int) -> Floats:
            products = np.zeros(stored)
            _record(history, array, level, slot, products, start * width, stop * width)
            return products

        products = np.sum(self._pipeline.split(record), axis=0)
        if self._count > self._first + 1 and products[slot] > _RESTART * self._least:  # the mix made things worse
            self._first, self._least = self._count, np.inf
        self._least = min(self._least, products[slot])
        self._products[slot, :stored] = self._products[:stored, slot] = products
        self._gains[slot] = gain
        self._count += 1

        used = np.arange(max(self._first, self._count - self._depth), self._count) % self._depth  # oldest first
        gram = self._products[used[:, None], used]
        gram.flat[:: len(used) + 1] = gram.diagonal() * (1 + 1e-10) + 1e-60
        shares = np.linalg.solve(gram, np.ones(len(used)))
        shares /= shares.sum()
        # An older output is this one less the moves since, so each move is weighed by the shares before it.
        weights = np.zeros(stored)
        weights[used[1:]] = -shares[:-1].cumsum()
        self._pipeline.split(lambda start, stop: _combine(history, array, weights, start * width, stop * width))
        return float(shares @ self._gains[used])
