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
AHEAD = 6  # blocks, that a pass asks the memory for in advance
MOST_QUEUES = 30
ROOM = 3 * MOST_QUEUES * WIDTH  # for three of a block's rows at every position
Numbers = NDArray[np.int32]
_Number = TypeVar("_Number", bound=np.generic)


class Grid(NamedTuple):
    """Link 0 is the axis. The tuples make numba compile for this number of queues.

    What a pass needs only until it has met a block's neighbours goes in a ring of slots, which stays in the cache.
    """

    corners: Numbers  # [block, queue]: the lengths in lane 0
    up: Numbers  # [block, link]: the block with one job more
    down: Numbers
    slots: Numbers  # [block]
    up_slots: Numbers  # [block, link]
    down_slots: Numbers
    blocked: NDArray[np.floating]  # [block, lane]: the share of arrivals that are lost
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
        self.axis, self._blocks = region.axis, Region(region.heights // WIDTH, region.axis)
        corners, size = self._blocks.lengths(), self._blocks.size
        # The longest of the other queues changes most slowly, which keeps neighbours near.
        order = np.argsort(np.where(np.arange(problem.n_queues) == self.axis, -1, region.caps), kind="stable")
        strides = np.cumprod(np.append(1, self._blocks.caps[order[:-1]] + 1))[np.argsort(order)]
        keys = corners @ strides
        listed = np.argsort(keys, kind="stable")
        corners, keys = corners[listed], keys[listed]
        self._numbers = np.empty(size, np.int32)
        self._numbers[listed] = np.arange(size)

        up, down = np.full((2, size, len(order)), size, np.int32)
        reach = 1
        for link, k in enumerate(order):
            above = np.searchsorted(keys, keys + strides[k]).clip(max=size - 1)
            linked = np.flatnonzero((keys[above] == keys + strides[k]) & (corners[:, k] < self._blocks.caps[k]))
            up[linked, link], down[above[linked], link] = above[linked], linked
            reach = int((above[linked] - linked).max(initial=reach))
        slots = np.append(np.arange(size) % (reach + 1), reach + 1).astype(np.int32)
        shares = problem.arrival_rates[order] / problem.arrival_rates.sum()
        blocked = zeros(size)
        blocked[:] = np.einsum("ij,j->i", up[:, 1:] == size, shares[1:])[:, None]
        blocked[:, -1] += shares[0] * (up[:, 0] == size)
        corners[:, self.axis] *= WIDTH
        tuples = tuple(shares.tolist()), tuple(np.argsort(order).tolist())
        self.grid = Grid(corners, up, down, slots, slots[up], slots[down], blocked, *tuples, self.axis, reach)
        rough = singles(size)
        rough[:] = blocked
        self.single_grid = self.grid._replace(blocked=rough, shares=tuple(shares.astype(np.float32)))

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
        return np.where(above < self.grid.blocked.size, above, states)

    def listed(self, array: NDArray[_Number]) -> NDArray[_Number]:
        """From `[block, ..., lane]` to `[state, ...]`, in the order of the region's own list."""
        return np.moveaxis(array.take(self._numbers, axis=0), -1, 1).reshape(-1, *array.shape[1:-1])
