"""The one-arrival operator A, and polynomials in it, applied without building a matrix.

(Av)(x) = Σₖ pₖ v(x + eₖ), where an arrival that would leave the region is lost. With the neighbours below in place
of those above, the same kernels apply A's transpose, which moves probability instead of value.
"""

from typing import Any

import numpy as np

from setupq_env.kernels import kernel
from setupq_env.problem import Floats

FAST = {"contract"}  # fused multiply-add, and no other liberty with floating point


@kernel(inline="always")
def over_neighbours(values: Floats, neighbours: Any, shares: Any, state: Any) -> float:
    """Σₖ shares[k] × the value at neighbour k. Spelling out the first four terms makes a sweep much faster."""
    n, beside = len(shares), neighbours[state]
    total = shares[0] * values[beside[0]]
    if n > 1:
        total += shares[1] * values[beside[1]]
    if n > 2:
        total += shares[2] * values[beside[2]]
    if n > 3:
        total += shares[3] * values[beside[3]]
        for k in range(4, n):
            total += shares[k] * values[beside[k]]
    return total


@kernel(fastmath=FAST)
def _add_arrival(out: Floats, weight: float, base: Floats, links: Any, shares: Any) -> None:
    """out ← weight × base + A out: a step of Horner's rule. Each state is replaced before its neighbours are."""
    neighbours, blocked, first, direction = links
    for count in range(len(blocked)):
        state = np.uint64(first + direction * count)
        moved = over_neighbours(out, neighbours, shares, state)
        out[state] = weight * base[state] + moved + blocked[state] * out[state]


@kernel(fastmath=FAST)
def _geometric(out: Floats, weight: float, ratio: float, base: Floats, links: Any, shares: Any) -> None:
    """out ← weight (1 − ratio) Σₙ (ratio A)ⁿ base. A is triangular, so one pass, neighbours first, solves it."""
    neighbours, blocked, first, direction = links
    last = first + direction * (len(blocked) - 1)
    weight *= 1 - ratio
    for count in range(len(blocked)):
        state = np.uint64(last - direction * count)
        moved = over_neighbours(out, neighbours, shares, state)
        out[state] = (weight * base[state] + ratio * moved) / (1 - ratio * blocked[state])


@kernel()
def apply_law(out: Floats, spare: Floats, base: Floats, laws: Any, law: int, links: Any, shares: Any) -> None:
    """out ← Σₙ P(n) Aⁿ base. `links` is (neighbours, blocked, the first state, +1 or −1 towards the neighbours)."""
    first, stop = laws.starts[law, 1], laws.starts[law + 1, 1]
    _geometric(out, laws.weights[first], laws.ratios[first], base, links, shares)
    for series in range(first + 1, stop):
        _geometric(spare, laws.weights[series], laws.ratios[series], base, links, shares)
        for state in range(len(out)):
            out[state] += spare[state]
    for term in range(laws.starts[law + 1, 0] - 1, laws.starts[law, 0] - 1, -1):
        _add_arrival(out, laws.heads[term], base, links, shares)


@kernel(inline="always")
def has_law(laws: Any, law: int) -> bool:
    return bool(laws.starts[law + 1, 1] > laws.starts[law, 1])
