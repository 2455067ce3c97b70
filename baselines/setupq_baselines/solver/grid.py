"""A region's states in blocks, as the sweeps read them.

A block is eight states that differ only in the length of the region's longest queue, its axis. They fill the lanes of
a vector, and one job more in any other queue leads to another whole block. Arrays are indexed [block, position, lane].
Blocks are numbered so that an arrival never leads to an earlier one. A neighbour outside the region has the number
after the last, and each array has zeros there.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.region import WIDTH, Region
from setupq_env import Problem
from setupq_env.arrays import Floats, Ints, Singles

LANES = tuple(map(float, range(WIDTH)))
PREFETCH_DISTANCE = 6  # A pass asks the memory for the block that is this far ahead.
MOST_QUEUES = 30
SCRATCH_SIZE = 3 * MOST_QUEUES * WIDTH  # This holds three rows of lanes for every position.
Numbers = NDArray[np.int32]
_Number = TypeVar("_Number", bound=np.generic)


class Grid(NamedTuple):
    """The blocks and their neighbours. The queues are ordered as links, and link 0 is the axis.

    The tuples make numba compile for this number of queues. What a pass needs only until it has met a block's
    neighbours goes in a slot of a ring buffer, which is small enough to stay in the cache.
    """

    corners: Numbers  # [block, queue]: the lengths in lane 0
    up: Numbers  # [block, link]: the block with one job more
    down: Numbers  # [block, link]: the block with one job less
    slots: Numbers  # [block]: its slot in the ring buffer
    up_slots: Numbers  # [block, link]
    down_slots: Numbers
    lost: NDArray[np.floating]  # [block, lane]: the share of arrivals that are lost
    shares: tuple[float, ...]  # [link]: of the arrivals
    links: tuple[int, ...]  # [queue]
    axis: int
    reach: int  # the most blocks from one to its neighbour


def _aligned(shape: tuple[int, ...], dtype: type[_Number]) -> NDArray[_Number]:
    """Zeros with a last axis of lanes, no row of which lies across two lines of the cache."""
    flat = np.zeros((math.prod(shape) + 2) * WIDTH, dtype)
    start = -flat.ctypes.data % 64 // flat.itemsize
    return flat[start : start + len(flat) - 2 * WIDTH].reshape(*shape, WIDTH)


def zeros(*shape: int) -> Floats:
    return _aligned(shape, np.float64)


def singles(*shape: int) -> Singles:
    return _aligned(shape, np.float32)


class Layout:
    """Where each state is in the `grid`. A state's number is its block × 8 + its lane.

    `single_grid` is the same in single precision.
    """

    def __init__(self, region: Region, problem: Problem) -> None:
        self.axis = region.axis
        self._blocks = Region(region.heights // WIDTH, region.axis)  # Its "lengths" count blocks along the axis.
        size = self._blocks.size

        # Blocks are sorted by a key in which the longest of the other queues changes most slowly. That keeps each
        # block near its neighbours.
        order = np.argsort(np.where(np.arange(problem.n_queues) == self.axis, -1, region.caps), kind="stable")
        links = np.argsort(order)
        strides = np.cumprod(np.append(1, self._blocks.caps[order[:-1]] + 1))[links]
        corners = self._blocks.lengths()
        by_key = np.argsort(corners @ strides, kind="stable")
        corners = corners[by_key]
        keys = corners @ strides
        self._numbers = np.empty(size, np.int32)
        self._numbers[by_key] = np.arange(size)

        up, down = np.full((2, size, len(order)), size, np.int32)
        reach = 1
        for link, k in enumerate(order):
            above = np.searchsorted(keys, keys + strides[k]).clip(max=size - 1)
            linked = np.flatnonzero((keys[above] == keys + strides[k]) & (corners[:, k] < self._blocks.caps[k]))
            up[linked, link] = above[linked]
            down[above[linked], link] = linked
            reach = int((above[linked] - linked).max(initial=reach))
        slots = np.append(np.arange(size) % (reach + 1), reach + 1).astype(np.int32)

        shares = problem.arrival_rates[order] / problem.arrival_rates.sum()
        lost = zeros(size)
        lost[:] = np.einsum("ij,j->i", up[:, 1:] == size, shares[1:])[:, None]
        lost[:, -1] += shares[0] * (up[:, 0] == size)
        corners[:, self.axis] *= WIDTH
        self.grid = Grid(
            corners=corners,
            up=up,
            down=down,
            slots=slots,
            up_slots=slots[up],
            down_slots=slots[down],
            lost=lost,
            shares=tuple(shares.tolist()),
            links=tuple(links.tolist()),
            axis=self.axis,
            reach=reach,
        )
        single_lost = singles(size)
        single_lost[:] = lost
        self.single_grid = self.grid._replace(lost=single_lost, shares=tuple(shares.astype(np.float32)))

    def lengths(self, states: Ints) -> Numbers:
        """As `[state, queue]`."""
        lengths = self.grid.corners.take(states // WIDTH, axis=0)
        lengths[:, self.axis] += states % WIDTH
        return lengths

    def states(self, lengths: Numbers) -> Ints:
        """The number of each of `lengths[state, queue]`."""
        along = lengths[:, self.axis]
        places = self._blocks.offsets[np.einsum("ij,j->i", lengths, self._blocks.strides)] + along // WIDTH
        return self._numbers[places].astype(np.int64) * WIDTH + along % WIDTH

    def above(self, states: Ints, queue: int) -> Ints:
        """The states with one job more in this queue. Where that job is lost, it is the state itself."""
        blocks, lanes = np.divmod(states, WIDTH)
        above = self.grid.up[blocks, self.grid.links[queue]].astype(np.int64) * WIDTH + lanes
        if queue == self.axis:
            above = np.where(lanes < WIDTH - 1, states + 1, above - lanes)
        return np.where(above < self.grid.lost.size, above, states)

    def listed(self, array: NDArray[_Number]) -> NDArray[_Number]:
        """From `[block, ..., lane]` to `[state, ...]`, in the order of the region's own list."""
        return np.moveaxis(array.take(self._numbers, axis=0), -1, 1).reshape(-1, *array.shape[1:-1])
