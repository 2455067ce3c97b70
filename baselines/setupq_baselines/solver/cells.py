"""A region's states merged into cells, and the kernels that carry figures between the two."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.corrections import Advantages
from setupq_baselines.solver.grid import Layout, Numbers
from setupq_baselines.solver.model import Steps
from setupq_baselines.solver.region import WIDTH, Region
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles

# These are the kinds of step. A service either leaves the state in its cell or leads to the cell below.
WAIT, SERVE_WITHIN, SERVE_ACROSS, SET_UP = range(4)
_TINY = 1e-35  # This is added to each weight, so that a cell that is never visited still has transitions.


def cell_starts(cap: int, widest: float, growth: float) -> Ints:
    """The first length in each cell of one queue. Cells are narrow near zero, where values change quickly.

    A cell's width is `growth` times its first length, until it reaches `widest`.
    """
    if widest < 2:
        return np.arange(cap + 1)
    starts = [0]
    while starts[-1] <= cap and growth * starts[-1] < widest:
        starts.append(starts[-1] + max(1, int(growth * starts[-1])))
    return np.append(starts[:-1], np.arange(starts[-1], cap + 1, int(widest)))


def longest_side(starts: list[Ints]) -> int:
    """The queue that has the most cells, or the last such queue."""
    return int(np.argsort([len(own) for own in starts], kind="stable")[-1])


def cross_sections(region: Region, starts: list[Ints]) -> Ints:
    """The number of cells at each place along the longest side. A cell exists if its lowest corner is in the region."""
    columns = [[0] if k == region.axis else own for k, own in enumerate(starts)]
    heights = np.searchsorted(starts[region.axis], region.heights[np.ix_(*columns)])
    longest = longest_side(starts)
    if longest == region.axis:
        return heights.size - np.bincount(heights.ravel()).cumsum()[:-1]
    return np.moveaxis(heights, longest, 0).reshape(heights.shape[longest], -1).sum(axis=1)


class Cells(NamedTuple):
    """Cells are numbered from the top down, with the longest side changing most slowly. The empty state's is last."""

    of_states: Numbers  # [block, lane]
    sizes: Ints  # [cell]: how many states it has
    above: Ints  # [cell, queue]: the next cell that way, or the cell itself if there is none
    below: Ints
    inverse_gaps_up: Floats  # [cell, queue]: 1 / the distance to the centre of the cell above, or 0 if there is none
    inverse_gaps_down: Floats
    offsets: Floats  # [queue, length]: from the centre of its cell
    is_first: Bools  # [queue, length]: whether it is the lowest in its cell
    corners: Numbers  # [block, queue], as in the grid
    has_room: Bools  # [block, queue]: whether there is a block above
    axis: int


def make_cells(layout: Layout, caps: Ints, starts: list[Ints]) -> Cells:
    grid = layout.grid
    n = len(caps)
    counts = np.array([len(own) for own in starts])
    order = np.argsort(counts, kind="stable")
    strides = np.cumprod(np.append(1, counts[order[:-1]]))[np.argsort(order)]

    # Every cell of the bounding box has a key, and those that hold a state are then numbered.
    keys = np.zeros(grid.lost.shape, np.int64)
    offsets = np.zeros((n, caps.max() + 2))
    is_first = np.zeros(offsets.shape, np.bool_)
    centres = []
    for k, own in enumerate(starts):
        widths = np.diff(own, append=caps[k] + 1)
        of_lengths = np.repeat(np.arange(counts[k]), widths)
        centres.append(own + (widths - 1) / 2)
        offsets[k, : caps[k] + 1] = np.arange(caps[k] + 1) - centres[k][of_lengths]
        is_first[k, own] = True
        lanes = np.arange(WIDTH if k == layout.axis else 1)
        keys += strides[k] * of_lengths[grid.corners[:, k, None] + lanes]
    sizes = np.bincount(keys.ravel(), minlength=counts.prod())
    used = np.flatnonzero(sizes)[::-1]
    numbers = np.full(len(sizes), -1, np.int32)
    numbers[used] = np.arange(len(used))

    above, below = np.tile(np.arange(len(used))[:, None], (2, 1, n))
    inverse_gaps_up, inverse_gaps_down = np.zeros((2, len(used), n))
    for k in range(n):
        places = used // strides[k] % counts[k]
        upper = np.flatnonzero(places > 0)
        lower = numbers[used[upper] - strides[k]]
        above[lower, k] = upper
        below[upper, k] = lower
        inverse_gaps = 1 / np.diff(centres[k])[places[upper] - 1]
        inverse_gaps_up[lower, k] = inverse_gaps
        inverse_gaps_down[upper, k] = inverse_gaps
    return Cells(
        of_states=numbers[keys],
        sizes=sizes[used],
        above=above,
        below=below,
        inverse_gaps_up=inverse_gaps_up,
        inverse_gaps_down=inverse_gaps_down,
        offsets=offsets,
        is_first=is_first,
        corners=grid.corners,
        has_room=np.ascontiguousarray(grid.up[:, grid.links] < len(grid.up)),
        axis=layout.axis,
    )


@kernel(inline="always")
def _length(cells: Cells, block: int, lane: int, queue: int) -> int:
    return cells.corners[block, queue] + lane * (queue == cells.axis)


@kernel()
def tally_steps(cells: Cells, steps: Steps, actions: Bytes, weights: Singles, tallies: Floats) -> None:
    """Add each decision's weight to `tallies[cell, position, target, kind of step]`."""
    blocks, n, _ = actions.shape
    for block in range(blocks):
        for i in range(n):
            for lane in range(WIDTH):
                action = actions[block, i, lane]
                j = action - SWITCH if action >= SWITCH else i
                cell = cells.of_states[block, lane]
                weight = weights[block, i, lane] + _TINY
                length = _length(cells, block, lane, j)
                if steps.switch_laws[i * n + j] >= 0 and not steps.joined[i * n + j]:
                    tallies[cell, i, j, SET_UP] += weight
                elif action == IDLE or length == 0:
                    tallies[cell, i, j, WAIT] += weight
                else:
                    kind = SERVE_ACROSS if cells.is_first[j, length] else SERVE_WITHIN
                    tallies[cell, i, j, kind] += weight * (1 - steps.interruptions[j])
                    tallies[cell, i, j, WAIT] += weight * steps.interruptions[j]


@kernel()
def tally_arrivals(cells: Cells, weights: Floats, totals: Floats, crossings: Floats) -> None:
    """Add each state's weight to `totals[cell]`, and to `crossings[cell, queue]` if an arrival leaves the cell."""
    blocks, n = cells.corners.shape
    for block in range(blocks):
        for lane in range(WIDTH):
            cell = cells.of_states[block, lane]
            weight = weights[block, lane] + _TINY
            totals[cell] += weight
            for k in range(n):
                has_room = cells.has_room[block, k] or (k == cells.axis and lane < WIDTH - 1)
                if has_room and cells.is_first[k, _length(cells, block, lane, k) + 1]:
                    crossings[cell, k] += weight


@kernel()
def sum_residuals(cells: Cells, advantages: Advantages, actions: Bytes, sums: Floats) -> None:
    """Add the advantage of each state's own action to `sums[cell, position]`."""
    blocks, n, _ = actions.shape
    for block in range(blocks):
        for i in range(n):
            for lane in range(WIDTH):
                action = actions[block, i, lane]
                j = action - SWITCH if action >= SWITCH else i
                residual = (
                    advantages.idling[block, i, lane] if action == IDLE else advantages.entering[block, i, j, lane]
                )
                sums[cells.of_states[block, lane], i] += residual


@kernel()
def interpolate(cells: Cells, coarse: Floats, slopes: Floats, fine: Singles) -> None:
    """Fill in `fine` from `coarse[cell, position]` and `slopes[downward or upward, cell, queue, position]`."""
    blocks, n = cells.corners.shape
    for block in range(blocks):
        for lane in range(WIDTH):
            cell = cells.of_states[block, lane]
            for i in range(n):
                total = coarse[cell, i]
                for k in range(n):
                    offset = cells.offsets[k, _length(cells, block, lane, k)]
                    total += offset * slopes[int(offset > 0), cell, k, i]
                fine[block, i, lane] = total


@kernel()
def sum_mass(cells: Cells, mass: Singles, sums: Floats) -> None:
    """Add each state's mass to `sums[cell, position]`."""
    for block in range(len(cells.corners)):
        for i in range(mass.shape[1]):
            for lane in range(WIDTH):
                sums[cells.of_states[block, lane], i] += mass[block, i, lane] + _TINY


@kernel()
def scale_mass(cells: Cells, factors: Floats, mass: Singles) -> None:
    """Multiply each state's mass by `factors[cell, position]`."""
    for block in range(len(cells.corners)):
        for i in range(mass.shape[1]):
            for lane in range(WIDTH):
                scaled = (mass[block, i, lane] + _TINY) * factors[cells.of_states[block, lane], i]
                mass[block, i, lane] = max(scaled, 1e-28)
