"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.grid import LANES, singles
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH
from setupq_env import kernel
from setupq_env.arrays import Floats, Singles
from setupq_env.kernels.lanes import cast, lane, lanes_of, row, set_row, square_root

_RESTART = 25.0  # The history is dropped if the squared residual rises to this multiple of its least so far.
_LEAST_SAMPLE = 1000  # Residuals are compared on at least this many blocks.
_LONGEST_STRIDE = 15  # The blocks of that sample are at most this far apart.


class _History(NamedTuple):
    """Arrays are indexed [block, position, lane], after the slot in the history if they have one."""

    output: Singles  # of the sweeps: the changes to the values, or the mass
    roots: Singles  # the fourth roots of the mass before the sweeps; empty for values
    moves: Singles  # from each output to the next
    residuals: Singles  # of every `stride`-th block
    stride: int


@kernel(forceinline=True)
def _residual(history: _History, place: int, level: float) -> Any:
    output = row(history.output, place, LANES)
    if len(history.roots):
        return square_root(square_root(output * (1 / level))) - row(history.roots, place, LANES)
    return output - level


@kernel()
def _record(history: _History, level: float, slot: int, products: Floats) -> None:
    """Store the residual in this slot, and work out its inner product with those in the first few slots."""
    _, blocks, n, _ = history.residuals.shape
    rows = blocks * n
    for block in range(blocks):
        for i in range(n):
            residual = _residual(history, block * history.stride * n + i, level)
            set_row(history.residuals, slot * rows + block * n + i, residual)
    for other in range(len(products)):
        total = 0 * lanes_of(LANES)
        for place in range(rows):
            newest = cast(row(history.residuals, slot * rows + place, LANES), total)
            older = cast(row(history.residuals, other * rows + place, LANES), total)
            total += newest * older
        for k in range(WIDTH):
            products[other] += lane(total, k)


@kernel()
def _combine(
    history: _History, level: float, slot: int, weights: Singles, values: Floats, unit: float, start: int, stop: int
) -> None:
    """Step to the output, and extrapolate from there by the weighted moves. That extrapolation begins the next move."""
    moves = history.moves
    depth, blocks, n, _ = moves.shape
    rows = blocks * n
    next_slot = (slot + 1) % depth
    for place in range(start * n, stop * n):
        residual = _residual(history, place, level)
        set_row(moves, slot * rows + place, row(moves, slot * rows + place, LANES) + residual)
        extrapolation = 0 * residual
        for other in range(len(weights)):
            if weights[other]:
                extrapolation += weights[other] * row(moves, other * rows + place, LANES)
        set_row(moves, next_slot * rows + place, extrapolation)
        if len(history.roots):
            root = row(history.roots, place, LANES) + residual + extrapolation
            set_row(history.roots, place, root)
            set_row(history.output, place, (root * root) * (root * root))
        else:
            value = row(values, place, LANES)
            set_row(values, place, value + unit * cast(residual + extrapolation, value))


class Anderson:
    """Goes on from the mix of the last `depth` outputs whose residual is least. A depth of 1 is no acceleration.

    If `values` are given, the `output` is the change to them, in this `unit`. Otherwise it is probability mass, and is
    overwritten. Its fourth roots are then mixed, which gives rare states some weight and keeps the mass positive.
    Residuals are smooth after a batch of sweeps, so every `stride`-th block is enough to compare them.
    """

    def __init__(
        self, output: Singles, depth: int, pipeline: Pipeline, values: Floats | None = None, unit: float = 1.0
    ) -> None:
        blocks = pipeline.size
        n = output.shape[1]
        self._pipeline = pipeline
        self._values = np.zeros((0, 0, 0)) if values is None else values
        self._unit = unit
        self._depth = depth
        odd_stride = max(0, blocks // _LEAST_SAMPLE - 1) | 1
        self.stride = min(_LONGEST_STRIDE, odd_stride)
        roots = np.sqrt(np.sqrt(output[:blocks])) if values is None else output[:0]
        residuals = singles(depth, len(range(0, blocks, self.stride)), n)
        self._history = _History(output, roots, singles(depth, blocks, n), residuals, self.stride)
        self._products = np.zeros((depth, depth))
        self._count = 0  # of the outputs so far
        self.restart()

    def restart(self) -> None:
        """Forget the outputs so far."""
        self._first = self._count
        self._least = np.inf

    def mix(self, level: float) -> None:
        """The output's `level` is taken out first. Values have it subtracted, and mass is divided by it."""
        slot = self._count % self._depth
        stored = min(self._count + 1, self._depth)
        products = np.zeros(stored)
        _record(self._history, level, slot, products)
        if self._count > self._first + 1 and products[slot] > _RESTART * self._least:
            self.restart()
        self._least = min(self._least, products[slot])
        self._products[slot, :stored] = products
        self._products[:stored, slot] = products
        self._count += 1

        used = np.arange(max(self._first, self._count - self._depth), self._count) % self._depth  # oldest first
        gram = self._products[used[:, None], used]
        np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-10) + 1e-60)
        shares = np.linalg.solve(gram, np.ones(len(used)))
        # An older output is the newest less the moves since, so each move is weighted by the shares before it.
        weights = np.zeros(stored, np.float32)
        weights[used[1:]] = shares[:-1].cumsum() / -shares.sum()

        def combine(start: int, stop: int) -> None:
            _combine(self._history, level, slot, weights, self._values, self._unit, start, stop)

        self._pipeline.split(combine)
