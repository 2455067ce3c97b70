"""Functions of one queue's length that take few figures however long the queue gets.

A table is f(x) = −Σ bend × u(u + 1)/2 over its knots, with u = max(knot − x, 0). So Δf(x) = Σ bend × u is linear
between knots, and f is 0 from the last knot on. With a knot at every length it is any table at all.
"""

import numpy as np

from setupq_baselines.solver.bound.steps import Crossings
from setupq_env.arrays import Floats


def heights(knots: Floats, lengths: Floats) -> Floats:
    """[length, knot]: f for a bend of 1."""
    gaps = np.maximum(knots - lengths[:, None], 0)
    return -gaps * (gaps + 1) / 2


def _running(sums: Floats, counts: Floats) -> Floats:
    return sums[np.clip(counts, 0, len(sums) - 1).astype(np.int64)]


def changes(knots: Floats, lengths: Floats, step: Crossings) -> Floats:
    """[length, knot]: the expected change of f over a step, for a bend of 1."""
    gaps = knots - lengths[:, None]
    masses = np.append(0.0, np.cumsum(step.ups))
    moments = np.append(0.0, np.cumsum(step.ups * np.arange(len(step.ups))))
    return gaps * _running(masses, gaps) - _running(moments, gaps) - step.down * np.maximum(gaps + 1, 0)


def kinks(knots: Floats, lengths: Floats, step: Crossings) -> Floats:
    """[interval, knot]: how much the slope of `changes` rises strictly between neighbouring lengths.

    No knot + 1 may lie there, since that is where `down` bends it.
    """
    masses = np.append(0.0, np.cumsum(step.ups))
    return _running(masses, knots - lengths[:-1, None]) - _running(masses, knots - lengths[1:, None] + 1)


def shifted_heights(knots: Floats, lengths: Floats, count: int) -> Floats:
    """[shift, length, knot]: `heights` at each length − 1, at the length itself, and so on."""
    return heights(knots, (np.arange(-1, count - 1)[:, None] + lengths).ravel()).reshape(count, len(lengths), -1)
