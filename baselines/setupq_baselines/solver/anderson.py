"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.grid import LANES, singles
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH
from setupq_env import kernel
from setupq_env.arrays import Floats, Singles
from setupq_env.kernels.lanes import cast, lane, lanes_of, row, set_row, square_root

_RESTART = 25.0  # times the least squared residual so far
_SAMPLE = 1000  # blocks, at least, on which residuals are compared
_SPARSEST = 15  # blocks, from one of those to the next


class _History(NamedTuple):
    """Arrays are indexed [block, position, lane], after the slot if they have one."""

    output: Singles  # of the sweeps: the changes to the values, or the mass
    roots: Singles  # of the mass, before the sweeps; empty for values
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
    """Store the residual, and its product with each of the first few stored."""
    _, blocks, n, _ = history.residuals.shape
    for block in range(blocks):
        for i in range(n):
            own = _residual(history, block * history.stride * n + i, level)
            set_row(history.residuals, (slot * blocks + block) * n + i, own)
    for other in range(len(products)):
        total = 0 * lanes_of(LANES)
        for place in range(blocks * n):
            own = cast(row(history.residuals, slot * blocks * n + place, LANES), total)
            total += own * cast(row(history.residuals, other * blocks * n + place, LANES), total)
        for k in range(WIDTH):
            products[other] += lane(total, k)


@kernel()
def _combine(
    history: _History, level: float, slot: int, weights: Singles, values: Floats, unit: float, start: int, stop: int
) -> None:
    """Take the step to the output, and the weighted moves from there. Those begin the next move."""
    moves, (depth, blocks, n, _) = history.moves, history.moves.shape
    following = (slot + 1) % depth
    for place in range(start * n, stop * n):
        residual = _residual(history, place, level)
        set_row(moves, slot * blocks * n + place, row(moves, slot * blocks * n + place, LANES) + residual)
        beyond = 0 * residual
        for other in range(len(weights)):
            if weights[other]:
                beyond += weights[other] * row(moves, other * blocks * n + place, LANES)
        set_row(moves, following * blocks * n + place, beyond)
        if len(history.roots):
            root = row(history.roots, place, LANES) + residual + beyond
            set_row(history.roots, place, root)
            set_row(history.output, place, (root * root) * (root * root))
        else:
            own = row(values, place, LANES)
            set_row(values, place, own + unit * cast(residual + beyond, own))


class Anderson:
    """Goes on from the mix of recent outputs whose residual is least.

    With `values`, the `output` is the change to them, in this `unit`. Without, it is probability, and is overwritten.
    Then fourth roots are mixed, which gives rare states a say and keeps it positive.
    Residuals are smooth after a batch of sweeps, so every `stride`-th block is enough to compare them.
    """

    def __init__(
        self, output: Singles, depth: int, pipeline: Pipeline, values: Floats | None = None, unit: float = 1.0
    ) -> None:
        blocks, n = pipeline.size, output.shape[1]
        self._pipeline, self._values, self._unit = pipeline, np.zeros((0, 0, 0)) if values is None else values, unit
        self.stride = min(_SPARSEST, max(0, blocks // _SAMPLE - 1) | 1)
        roots = np.sqrt(np.sqrt(output[: blocks * (values is None)]))
        residuals = singles(depth, -(-blocks // self.stride), n)
        self._history = _History(output, roots, singles(depth, blocks, n), residuals, self.stride)
        self._products = np.zeros((depth, depth))
        self._depth, self._first, self._count, self._least = depth, 0, 0, np.inf

    def mix(self, level: float) -> None:
        """The output's `level` is taken out first: subtracted, or for probability divided."""
        slot, stored = self._count % self._depth, min(self._count + 1, self._depth)
        products = np.zeros(stored)
        _record(self._history, level, slot, products)
        if self._count > self._first + 1 and products[slot] > _RESTART * self._least:  # the mix made things worse
            self._first, self._least = self._count, np.inf
        self._least = min(self._least, products[slot])
        self._products[slot, :stored] = self._products[:stored, slot] = products
        self._count += 1

        used = np.arange(max(self._first, self._count - self._depth), self._count) % self._depth  # oldest first
        gram = self._products[used[:, None], used]
        gram.flat[:: len(used) + 1] = gram.diagonal() * (1 + 1e-10) + 1e-60
        shares = np.linalg.solve(gram, np.ones(len(used)))
        # An older output is this one less the moves since, so each move is weighed by the shares before it.
        weights = np.zeros(stored, np.float32)
        weights[used[1:]] = shares[:-1].cumsum() / -shares.sum()
        self._pipeline.split(lambda *own: _combine(self._history, level, slot, weights, self._values, self._unit, *own))
