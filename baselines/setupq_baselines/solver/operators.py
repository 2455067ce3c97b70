"""The one-arrival operator A, and polynomials in it, applied a block at a time without building a matrix.

(Av)(x) = Σₖ pₖ v(x + eₖ), where pₖ is queue k's share of the arrivals, and an arrival that would leave the region is
lost. With the neighbours below in place of those above, the same kernels apply A's transpose, which moves probability
instead of value. A is triangular, so one pass that meets a block's neighbours before the block itself can sum any
polynomial in A, and even a whole geometric series.
"""

from typing import Any

import numpy as np

from setupq_baselines.solver.grid import LANES
from setupq_baselines.solver.model import Laws, Reals
from setupq_env import kernel
from setupq_env.kernels.lanes import cast, if_less, lane, lanes_of, row, set_row, shifted

# This marks functions that only kernels call. Their wrappers for Python would take longer to compile than they do.
inlined = kernel(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

# A block's neighbours: their places in an array, each queue's share of the arrivals, the share that is lost in each
# lane, and whether they are the neighbours above.
Neighbours = tuple[tuple[int, ...], tuple[float, ...], Any, bool]


@inlined
def entry_of(array: Reals, block: int, entry: int) -> Any:
    """The lanes of `array[block, entry]`."""
    return row(array, block * array.shape[1] + entry, LANES)


@inlined
def set_entry(array: Reals, block: int, entry: int, lanes: Any) -> None:
    set_row(array, block * array.shape[1] + entry, lanes)


@inlined
def along_axis(own: Any, neighbour: Any, upward: bool) -> Any:
    """The values one job up or down the axis, given those of this block and of the next block that way."""
    return shifted(own, neighbour, 1) if upward else shifted(neighbour, own, 7)


@inlined
def add_arrival(total: Any, array: Reals, entry: int, own: Any, neighbours: Neighbours) -> Any:
    """`total` plus A applied to `array[:, entry]`, whose lanes in this block are `own`."""
    places, shares, lost, upward = neighbours
    for k in range(1, len(shares)):
        total += shares[k] * entry_of(array, places[k], entry)
    next_on_axis = along_axis(own, entry_of(array, places[0], entry), upward)
    return total + lost * own + shares[0] * next_on_axis


@inlined
def sum_series(array: Reals, entry: int, start: Any, ratio: float, neighbours: Neighbours) -> Any:
    """Solve y = start + ratio × A y in this block, given y in the neighbouring blocks as `array[:, entry]`."""
    places, shares, lost, upward = neighbours
    # This is each lane's distance from the next block along the axis.
    distance = cast(7 - lanes_of(LANES) if upward else lanes_of(LANES), start)
    nearest = lane(entry_of(array, places[0], entry), 0 if upward else 7)
    from_neighbours = if_less(0, distance, 0, shares[0]) * nearest
    for k in range(1, len(shares)):
        from_neighbours += shares[k] * entry_of(array, places[k], entry)
    total = start + ratio * from_neighbours

    # A lost arrival leaves the state as it is, any number of times. Only the last lane loses a different share.
    repeats = 1 / (1 - ratio * lost)
    factor = ratio * shares[0] * lane(repeats, 0)
    if upward:
        total *= repeats

    # Within the block this is a prefix sum, in three steps that reach 1, 2 and 4 lanes. The lanes are rotated and
    # masked, since shifting in zeros compiles to an instruction that stalls AMD's cores.
    total += if_less(0, distance, factor, 0) * along_axis(total, total, upward)
    factor *= factor
    total += if_less(1, distance, factor, 0) * (shifted(total, total, 2) if upward else shifted(total, total, 6))
    factor *= factor
    total += if_less(3, distance, factor, 0) * shifted(total, total, 4)
    return total if upward else total * repeats


@kernel(inline="always")
def narrowed(ring: Reals, laws: Laws, count: int, fresh: bool) -> Reals:
    """A view of the ring buffer with rows for only the first `count` laws, so that it stays in the cache.

    It has the precision of the laws. Its last slot stands for the states outside the region, and a `fresh` pass
    fills that with zeros.
    """
    slots = len(ring)
    rows = np.int64(laws.starts[2 * count])
    numbers = ring.reshape(-1).view(laws.weights.dtype)
    narrow = numbers[: slots * rows * len(LANES)].reshape((slots, rows, len(LANES)))
    for entry in range(rows * fresh):
        set_entry(narrow, slots - 1, entry, 0 * lanes_of(LANES))
    return narrow


@inlined
def apply_law(laws: Laws, law: int, base: Any, ring: Reals, slot: int, neighbours: Neighbours) -> Any:
    """Σₙ P(n) Aⁿ base in this block. Each term leaves a row in the ring buffer, for the blocks that come later."""
    first_series = laws.starts[2 * law]
    first_of_head = laws.starts[2 * law + 1]
    end = laws.starts[2 * law + 2]
    total = sum_series(ring, first_series, laws.weights[first_series] * base, laws.ratios[first_series], neighbours)
    set_entry(ring, slot, first_series, total)
    for entry in range(first_series + 1, first_of_head):
        series = sum_series(ring, entry, laws.weights[entry] * base, laws.ratios[entry], neighbours)
        set_entry(ring, slot, entry, series)
        total += series
    for entry in range(first_of_head, end):  # This is Horner's rule.
        set_entry(ring, slot, entry, total)
        total = add_arrival(laws.weights[entry] * base, ring, entry, total, neighbours)
    return total
