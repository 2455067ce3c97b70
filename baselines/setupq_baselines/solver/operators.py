"""The one-arrival operator A, and polynomials in it, applied a block at a time without building a matrix.

(Av)(x) = Σₖ pₖ v(x + eₖ), where an arrival that would leave the region is lost. With the neighbours below in place
of those above, the same kernels apply A's transpose, which moves probability instead of value. A is triangular, so
a pass that meets neighbours first sums any polynomial in it, and whole geometric series.
"""

from typing import Any

import numpy as np

from setupq_baselines.solver.grid import LANES
from setupq_baselines.solver.model import Laws, Reals
from setupq_env import kernel
from setupq_env.kernels.lanes import cast, if_less, lane, lanes_of, row, set_row, shifted

# For parts that only kernels call. Their wrappers for Python would take longer to compile than they do.
inlined = kernel(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
# The neighbours' places in an array, the shares of arrivals, the share lost in each lane, and whether to look up.
Around = tuple[tuple[int, ...], tuple[float, ...], Any, bool]


@inlined
def along(own: Any, neighbour: Any, upward: bool) -> Any:
    """The values one job up or down the axis, given those of the next block that way."""
    return shifted(own, neighbour, 1) if upward else shifted(neighbour, own, 7)


@inlined
def arrive(total: Any, array: Reals, entry: int, own: Any, around: Around) -> Any:
    """`total` plus A applied to `array[:, entry]`, which is `own` in this block."""
    places, shares, blocked, upward = around
    for k in range(1, len(shares)):
        total += shares[k] * row(array, places[k] * array.shape[1] + entry, LANES)
    return total + blocked * own + shares[0] * along(own, row(array, places[0] * array.shape[1] + entry, LANES), upward)


@inlined
def sum_series(array: Reals, entry: int, start: Any, ratio: float, around: Around) -> Any:
    """Solve y = start + ratio × A y in this block. Along the axis, each step doubles the lanes that are summed."""
    places, shares, blocked, upward = around
    # Lanes are turned round and masked, since shifting in zeros compiles to an instruction that stalls AMD's cores.
    away = cast(7 - lanes_of(LANES) if upward else lanes_of(LANES), start)  # from the next block along the axis
    nearest = lane(row(array, places[0] * array.shape[1] + entry, LANES), 0 if upward else 7)
    others = if_less(0, away, 0, shares[0]) * nearest
    for k in range(1, len(shares)):
        others += shares[k] * row(array, places[k] * array.shape[1] + entry, LANES)
    total, repeats = start + ratio * others, 1 / (1 - ratio * blocked)
    step = ratio * shares[0] * lane(repeats, 0)  # only the last lane repeats differently
    if upward:
        total *= repeats
    total += if_less(0, away, step, 0) * along(total, total, upward)
    step *= step
    total += if_less(1, away, step, 0) * (shifted(total, total, 2) if upward else shifted(total, total, 6))
    total += if_less(3, away, step * step, 0) * shifted(total, total, 4)
    return total if upward else total * repeats


@kernel(inline="always")
def narrowed(ring: Reals, laws: Laws, count: int, fresh: bool) -> Reals:
    """The ring with rows for only the first laws, which keeps it in the cache. A `fresh` pass clears its last slot.

    It takes the precision of the laws.
    """
    slots, rows = len(ring), np.int64(laws.starts[2 * count])
    narrow = ring.reshape(-1).view(laws.weights.dtype)[: slots * rows * len(LANES)].reshape((slots, rows, len(LANES)))
    for entry in range(rows * fresh):
        set_row(narrow, (slots - 1) * rows + entry, 0 * lanes_of(LANES))
    return narrow


@inlined
def apply_law(laws: Laws, law: int, base: Any, ring: Reals, slot: int, around: Around) -> Any:
    """Σₙ P(n) Aⁿ base in this block: the series, then the head by Horner's rule. Each takes a row of the ring."""
    first, middle, last = laws.starts[2 * law], laws.starts[2 * law + 1], laws.starts[2 * law + 2]
    own = slot * ring.shape[1]
    total = sum_series(ring, first, laws.weights[first] * base, laws.ratios[first], around)
    set_row(ring, own + first, total)
    for entry in range(first + 1, middle):
        series = sum_series(ring, entry, laws.weights[entry] * base, laws.ratios[entry], around)
        set_row(ring, own + entry, series)
        total += series
    for entry in range(middle, last):
        set_row(ring, own + entry, total)
        total = arrive(laws.weights[entry] * base, ring, entry, total, around)
    return total
