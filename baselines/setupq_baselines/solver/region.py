"""The finite set of queue lengths that is solved: its shape, its first guess and how it grows.

A box would spend nearly all its states in corners that are never visited. A region is any set that holds, with x,
every smaller x. It is stored as heights: for each setting of the other queues, how many lengths one queue can take.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env import Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.model.scales import economic_batches, round_arrivals

WIDTH = 8  # the solver's heights are multiples of this: the numbers in a 512-bit vector


def _whole_blocks(heights: NDArray[np.floating]) -> Ints:
    return np.ascontiguousarray(np.ceil(heights / WIDTH), dtype=np.int64) * WIDTH


@dataclass(frozen=True, eq=False)
class Region:
    heights: Ints  # has an axis for each queue; that of queue `axis` has size 1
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

    def lengths(self) -> NDArray[np.int32]:
        """The states in that list, as `[state, queue]`."""
        heights = self.heights.ravel()
        filled = np.flatnonzero(heights)
        columns = np.stack(np.unravel_index(filled, self.heights.shape), axis=1).astype(np.int32)
        lengths = np.repeat(columns, heights[filled], axis=0)
        lengths[:, self.axis] = np.arange(self.size) - np.repeat(self.offsets[filled], heights[filled])
        return lengths

    def places(self, lengths: NDArray[np.int32]) -> Ints:
        """The place, in that list, of each state in `lengths[state, queue]`."""
        return self.offsets[lengths @ self.strides] + lengths[:, self.axis]

    def grown(self, core: NDArray[np.int32], factors: Floats) -> "Region":
        """This region, and all that lies below the states `core[state, queue]` stretched by `factors[queue]`."""
        heights: Ints = np.zeros(self.heights.size, np.int64)
        np.maximum.at(heights, core @ self.strides, core[:, self.axis].astype(np.int64) + 1)
        heights = heights.reshape(self.heights.shape)
        for k in range(heights.ndim):
            heights = np.flip(np.maximum.accumulate(np.flip(heights, k), k), k)
        sources = []
        for k, (size, factor) in enumerate(zip(self.heights.shape, factors, strict=True)):
            stretched = math.ceil(factor * (core[:, k].max() + 1)) if size > 1 else 1
            sources.append((np.arange(stretched) / factor).astype(np.int64))
        heights = _whole_blocks(factors[self.axis] * heights[np.ix_(*sources)])
        both = np.zeros(np.maximum(heights.shape, self.heights.shape), np.int64)
        for each in (heights, self.heights):
            corner = both[tuple(map(slice, each.shape))]
            np.maximum(corner, each, out=corner)
        return Region(both, self.axis)


class Outline(NamedTuple):
    """A guess at a region: each queue may hold its batch, and they share room for congestion on top of that."""

    batches: Floats
    congestion: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Outline":
        """`congestion` is about the rise in a queue's length that makes a state e times rarer."""
        rates, costs = problem.arrival_rates, problem.changeovers.costs
        others = ~np.eye(len(rates), dtype=bool)
        round_trip = np.min(costs + costs.T, axis=0, where=others, initial=(costs + costs.T).max())
        batches = economic_batches(problem, round_trip) + (1 - problem.loads) * round_arrivals(problem)
        work = rates @ problem.service_second_moments / 2
        # Work piles up in the queues that are served last.
        priorities = problem.holding_costs * problem.service_rates
        ahead = (priorities > priorities[:, None]) @ problem.loads
        congestion = rates * work / ((1 - ahead) * (1 - ahead - problem.loads))
        return cls(batches, (congestion + 0.5) * (rates > 0))

    def log_size(self, depth: float) -> float:
        """The logarithm of about how many states `region(depth)` has."""
        terms = np.zeros(1)  # by the number of queues that are past their batch
        for batch, room in zip(self.batches, self.congestion * depth, strict=True):
            if room > 0:
                inside, past = math.log(batch + 1), math.log(room)
                terms = np.logaddexp(np.append(terms + inside, -np.inf), np.append(-np.inf, terms + past))
        return float(np.logaddexp.reduce(terms - [math.lgamma(m + 1) for m in range(len(terms))]))

    def caps(self, depth: float) -> Floats:
        return np.floor(self.batches + self.congestion * depth)

    def region(self, depth: float) -> Region:
        caps = self.caps(depth)
        axis = int(caps.argmax())
        used = [
            np.maximum(np.arange(1 if k == axis else cap + 1) - self.batches[k], 0) / max(self.congestion[k], 0.5)
            for k, cap in enumerate(caps)
        ]
        left = depth - reduce(np.add.outer, used)
        heights = np.where(left >= -1e-9, self.batches[axis] + self.congestion[axis] * left + 1, 0)
        return Region(_whole_blocks(np.floor(heights)), axis)
