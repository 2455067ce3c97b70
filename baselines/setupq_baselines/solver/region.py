"""The finite set of queue lengths that is solved: its shape, its first guess and how it grows.

A box would spend nearly all its states in corners that are never visited. A region is any set that holds, with x,
every smaller x. One queue is its *axis*. For each setting of the other queues there is a *column* of states, and the
region is stored as the heights of these columns.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env import Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.model.routes import ordinary
from setupq_env.model.scales import economic_batches, round_arrivals

WIDTH = 8  # Heights are multiples of this, which is how many numbers a 512-bit vector holds.
Lengths = NDArray[np.integer]  # [state, queue]


def _whole_blocks(heights: NDArray[np.number]) -> Ints:
    return np.ascontiguousarray(np.ceil(heights / WIDTH), dtype=np.int64) * WIDTH


def _heights_below(lengths: Lengths, axis: int) -> Ints:
    """The heights of the least set that holds these states and every smaller one."""
    columns = np.where(np.arange(lengths.shape[1]) == axis, 0, lengths)
    heights: Ints = np.zeros(columns.max(axis=0) + 1, np.int64)
    places = np.ravel_multi_index(tuple(columns.T), heights.shape)
    np.maximum.at(heights.reshape(-1), places, lengths[:, axis].astype(np.int64) + 1)
    for k in range(heights.ndim):
        heights = np.flip(np.maximum.accumulate(np.flip(heights, k), k), k)
    return heights


@dataclass(frozen=True, eq=False)
class Region:
    heights: Ints  # has a dimension for each queue; that of queue `axis` has size 1
    axis: int

    @cached_property
    def size(self) -> int:
        return int(self.heights.sum())

    @cached_property
    def caps(self) -> Ints:
        """The greatest length of each queue."""
        caps = np.array(self.heights.shape) - 1
        caps[self.axis] = self.heights.max() - 1
        return caps

    @cached_property
    def strides(self) -> Ints:
        """`strides @ x` is the place in `heights.flat` of x's column."""
        shape = self.heights.shape
        return np.array([math.prod(shape[k + 1 :]) * (k != self.axis) for k in range(len(shape))])

    @cached_property
    def offsets(self) -> Ints:
        """Where each column starts, when the states are listed column by column."""
        return np.append(0, np.cumsum(self.heights))

    @cached_property
    def index(self) -> Ints:
        """All that a kernel needs to find a state in that list: the axis, caps, strides and offsets, end to end."""
        return np.concatenate([[self.axis], self.caps, self.strides, self.offsets])

    def lengths(self) -> NDArray[np.int32]:
        """The states in that list, as `[state, queue]`."""
        heights = self.heights.ravel()
        filled = np.flatnonzero(heights)
        columns = np.stack(np.unravel_index(filled, self.heights.shape), axis=1).astype(np.int32)
        lengths = np.repeat(columns, heights[filled], axis=0)
        lengths[:, self.axis] = np.arange(self.size) - np.repeat(self.offsets[filled], heights[filled])
        return lengths

    def places(self, lengths: Lengths) -> Ints:
        """The place of each of these states in that list, or −1 if it is outside the region."""
        columns = np.minimum(lengths, self.caps) @ self.strides
        along = lengths[:, self.axis]
        inside = (lengths <= self.caps).all(axis=1) & (along < self.heights.ravel()[columns])
        return np.where(inside, self.offsets[columns] + along, -1)

    def _with_heights(self, heights: Ints) -> "Region":
        """The union of this region and another with the same axis."""
        both = np.zeros(np.maximum(heights.shape, self.heights.shape), np.int64)
        for each in (heights, self.heights):
            corner = both[tuple(map(slice, each.shape))]
            np.maximum(corner, each, out=corner)
        return Region(both, self.axis)

    def including(self, lengths: Lengths) -> "Region":
        """This region, with these states and all that lies below them."""
        return self._with_heights(_whole_blocks(_heights_below(lengths, self.axis)))

    def squared_off(self, queue: int) -> "Region":
        """This region, with as much room for the other queues at every length of this one as at its length 0."""
        if queue == self.axis:
            return Region(np.where(self.heights > 0, self.heights.max(), 0), self.axis)
        return Region(np.repeat(self.heights.take([0], axis=queue), self.heights.shape[queue], axis=queue), self.axis)

    def grown(self, core: Lengths, factors: Floats) -> "Region":
        """This region, with all that lies below the states of the `core` once each queue is stretched by its factor."""
        heights = _heights_below(core, self.axis)
        sources = []  # For each queue and each of its new lengths, this is the length that was stretched to give it.
        for size, old_size, factor in zip(heights.shape, self.heights.shape, factors, strict=True):
            stretched = math.ceil(factor * size) if old_size > 1 else 1
            sources.append((np.arange(stretched) / factor).astype(np.int64).clip(max=size - 1))
        return self._with_heights(_whole_blocks(factors[self.axis] * heights[np.ix_(*sources)]))


def _home(problem: Problem) -> tuple[int, Floats]:
    """The queue at which it is cheapest to wait, and each other queue's part of the cost of a trip from there.

    One trip can visit several queues. They share its cost as they do the cost of waiting for it.
    """
    inflows = problem.holding_costs * problem.arrival_rates * ~np.eye(problem.n_queues, dtype=bool)  # [home, queue]
    shares = inflows / np.maximum(inflows.sum(axis=1, keepdims=True), 1e-300)
    changeovers = ordinary(problem).changeovers
    times = changeovers.times + changeovers.times.T
    waiting = problem.holding_costs @ problem.arrival_rates * times**2 / (2 * (1 - problem.load))
    trips = shares * (changeovers.costs + changeovers.costs.T + waiting)
    home = int((economic_batches(problem, trips) @ problem.holding_costs).argmin())
    return home, trips[home]


class Outline(NamedTuple):
    """A guess at a region. Each queue may hold its batch, and they share room for congestion on top of that.

    A queue's `congestion` is about the rise in its length that makes a state e times rarer. So the states at the edge
    of the region of some *depth* are about exp(depth) times rarer than the usual ones.
    """

    batches: Floats
    congestion: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        rates = problem.arrival_rates
        costs = ordinary(problem).changeovers.costs
        round_trips = costs + costs.T
        others = ~np.eye(len(rates), dtype=bool)
        cheapest_trips = np.min(round_trips, axis=0, where=others, initial=round_trips.max())
        batches = economic_batches(problem, cheapest_trips) + (1 - problem.loads) * round_arrivals(problem)

        # This is Cobham's formula for a priority queue. Work piles up in the queues that are served last.
        residual_work = rates @ problem.service_second_moments / 2
        priorities = problem.holding_costs * problem.service_rates
        load_ahead = (priorities > priorities[:, None]) @ problem.loads
        waiting = rates * residual_work / ((1 - load_ahead) * (1 - load_ahead - problem.loads))
        return cls(batches, (waiting + 0.5) * (rates > 0))

    def with_trips_from_home(self, problem: Problem) -> "Outline":
        """The batches of `of` suppose the cheapest round trips. These allow for where the machine waits."""
        home, trips = _home(problem)
        batches = np.maximum(self.batches, economic_batches(problem, trips))

        # Jobs gather at home while the others' batches are served, or until they cost as much as those batches do.
        away = math.sqrt(2) * np.where(np.arange(problem.n_queues) == home, 0, batches)
        while_away = problem.arrival_rates[home] * (away / problem.service_rates).sum() / (1 - problem.load)
        at_equal_cost = problem.holding_costs @ away / problem.holding_costs[home]
        in_a_round = (1 - problem.loads[home]) * round_arrivals(problem)[home]
        batches[home] = min(self.batches[home], max(while_away, at_equal_cost) + in_a_round)
        return self._replace(batches=batches)

    def log_size(self, depth: float) -> float:
        """The logarithm of about how many states `region(depth)` has."""
        # Term m is for the states in which m queues are past their batch. Those queues span a simplex.
        terms = np.zeros(1)
        for batch, room in zip(self.batches, self.congestion * depth, strict=True):
            if room > 0:
                within_batch = np.append(terms + math.log(batch + 1), -np.inf)
                past_batch = np.append(-np.inf, terms + math.log(room))
                terms = np.logaddexp(within_batch, past_batch)
        return float(np.logaddexp.reduce(terms - [math.lgamma(m + 1) for m in range(len(terms))]))

    def caps(self, depth: float) -> Floats:
        return np.floor(self.batches + self.congestion * depth)

    def region(self, depth: float) -> Region:
        caps = self.caps(depth)
        axis = int(caps.argmax())
        depths_used = []
        for k, cap in enumerate(caps):
            lengths = np.arange(1 if k == axis else cap + 1)
            depths_used.append(np.maximum(lengths - self.batches[k], 0) / max(self.congestion[k], 0.5))
        depth_left = depth - reduce(np.add.outer, depths_used)
        heights = np.where(depth_left >= -1e-9, self.batches[axis] + self.congestion[axis] * depth_left + 1, 0)
        return Region(_whole_blocks(np.floor(heights)), axis)
