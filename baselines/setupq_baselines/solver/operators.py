"""The one-arrival operator A, and polynomials in it, applied without building a matrix.

(Av)(x) = Σₖ pₖ v(x + eₖ), where an arrival that would leave the region is lost. With the neighbours below in place
of those above, the same kernels apply A's transpose, which moves probability instead of value.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.model import Laws
from setupq_env import kernel
from setupq_env.arrays import Floats
from setupq_env.kernels.lanes import row, set_row

Links = tuple[NDArray[np.uint32], Floats, int, int]  # neighbours, blocked, the first state, ±1 towards the neighbours


@kernel(forceinline=True)
def over_neighbours(values: Floats, neighbours: NDArray[np.uint32], shares: tuple[float, ...], state: np.uint64) -> Any:
    """Σₖ shares[k] × the values at neighbour k."""
    total = shares[0] * row(values, neighbours[state, 0], shares)
    for k in range(1, len(shares)):
        total += shares[k] * row(values, neighbours[state, k], shares)
    return total


@kernel()
def _add_arrival(out: Floats, heads: Floats, term: int, base: Floats, links: Links, shares: tuple[float, ...]) -> None:
    """out ← heads[term] × base + A out: a step of Horner's rule. Each state is replaced before its neighbours are."""
    neighbours, blocked, first, direction = links
    weight = row(heads, term, shares)
    for count in range(len(blocked)):
        state = np.uint64(first + direction * count)
        moved = over_neighbours(out, neighbours, shares, state) + blocked[state] * row(out, state, shares)
        set_row(out, state, weight * row(base, state, shares) + moved)


@kernel()
def _geometric(out: Floats, laws: Laws, series: int, base: Floats, links: Links, shares: tuple[float, ...]) -> None:
    """out ← weight (1 − ratio) Σₙ (ratio A)ⁿ base. A is triangular, so one pass, neighbours first, solves it."""
    neighbours, blocked, first, direction = links
    last = first + direction * (len(blocked) - 1)
    ratio = row(laws.ratios, series, shares)
    weight = row(laws.weights, series, shares) * (1 - ratio)
    for count in range(len(blocked)):
        state = np.uint64(last - direction * count)
        moved = over_neighbours(out, neighbours, shares, state)
        set_row(out, state, (weight * row(base, state, shares) + ratio * moved) / (1 - ratio * blocked[state]))


@kernel()
def apply_laws(
    out: Floats, spare: Floats, base: Floats, laws: Laws, layer: int, links: Links, shares: tuple[float, ...]
) -> None:
    """out ← Σₙ P(n) Aⁿ base, each position with its own law. With no laws, `out` is left alone."""
    first = laws.starts[layer, 1]
    for series in range(first, laws.starts[layer + 1, 1]):
        _geometric(spare if series > first else out, laws, series, base, links, shares)
        for state in range(len(out) if series > first else 0):
            set_row(out, state, row(out, state, shares) + row(spare, state, shares))
    for term in range(laws.starts[layer + 1, 0] - 1, laws.starts[layer, 0] - 1, -1):
        _add_arrival(out, laws.heads, term, base, links, shares)
