"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

from setupq_env import kernel
from setupq_env.arrays import Floats, Singles

_SUMS = {"contract", "reassoc"}
_CHUNK = 1024
_RESTART = 25.0  # times the least squared residual so far


@kernel(fastmath=_SUMS)
def _record(before: Floats, after: Floats, unit: float, residuals: Singles, slot: int, products: Floats) -> None:
    """Store this residual, and its inner product with each of the first `len(products)` stored."""
    for first in range(0, len(after), _CHUNK):
        new, old, residual = after[first : first + _CHUNK], before[first:], residuals[slot, first:]
        for i in range(len(new)):
            residual[i] = (new[i] - old[i]) / unit
        for row in range(len(products)):
            other, total = residuals[row, first:], 0.0
            for i in range(len(new)):
                total += np.float64(other[i]) * residual[i]
            products[row] += total


@kernel(fastmath=_SUMS)
def _combine(
    after: Floats, latest: Floats, unit: float, moves: Singles, slot: int, weights: Floats, before: Floats
) -> None:
    """Store the move from the `latest` output to this one, then add the weighted moves to this one."""
    for first in range(0, len(after), _CHUNK):
        new, old, move = after[first : first + _CHUNK], latest[first:], moves[slot, first:]
        for i in range(len(new)):
            move[i] = (new[i] - old[i]) / unit
            old[i] = new[i]
        for row in range(len(weights)):
            other, weight = moves[row, first:], weights[row] * unit
            for i in range(len(new)):
                new[i] += weight * other[i]
        start = before[first:]
        for i in range(len(new)):
            start[i] = new[i]


class Anderson:
    """Replaces each output of the iteration with the mix of recent outputs whose residual is least.

    Only differences are kept, in single precision, which halves the memory and loses nothing that matters.
    """

    def __init__(self, start: Floats, depth: int, unit: float) -> None:
        self._before, self._latest = start.ravel().copy(), start.ravel().copy()
        self._moves, self._residuals = np.zeros((2, depth, start.size), np.float32)
        self._products = np.zeros((depth, depth))
        self._gains = np.zeros(depth)
        self._depth, self._unit = depth, unit
        self._count = 0
        self._least = np.inf

    def mix(self, output: Floats, gain: float = 0.0) -> float:
        """Overwrite `output` with the next input. `gain` goes with it, and the same mix of gains is returned."""
        after = output.reshape(-1)
        slot, used = self._count % self._depth, min(self._count + 1, self._depth)
        products = np.zeros(used)
        _record(self._before, after, self._unit, self._residuals, slot, products)
        if self._count > 1 and products[slot] > _RESTART * self._least:  # the mix made things worse: start again
            self._count, self._least = 0, np.inf
            return self.mix(output, gain)
        self._least = min(self._least, products[slot])
        self._products[slot, :used] = self._products[:used, slot] = products
        self._gains[slot] = gain
        self._count += 1

        gram = self._products[:used, :used]
        gram = gram + np.diag(1e-10 * np.diag(gram) + 1e-60)
        shares = np.linalg.solve(gram, np.ones(used))
        shares /= shares.sum()
        # An older output is this one less the moves since, so each move is weighed by the shares before it.
        oldest_first = (slot + 1 + np.arange(used)) % used
        weights = np.zeros(used)
        weights[oldest_first[1:]] = -np.cumsum(shares[oldest_first[:-1]])
        _combine(after, self._latest, self._unit, self._moves, slot, weights, self._before)
        return float(shares @ self._gains[:used])
