"""Shortest paths through a from-to table. All matrices are indexed [from, to], and infinity means no direct switch."""

import math
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.kernels import kernel


class Paths(NamedTuple):
    lengths: Floats
    next_hops: Ints  # the first queue on the path, which is the target itself if the direct switch is best


def direct_hops(n_queues: int) -> Ints:
    return np.tile(np.arange(n_queues), (n_queues, 1))


def depends_on_origin(table: Floats) -> bool:
    """Whether any queue is dearer to enter from one queue than from another."""
    return bool(((table != table.max(axis=0)) & ~np.eye(len(table), dtype=np.bool_)).any())


def shortest_paths(table: Floats, tolerance: float = 0.0) -> Paths:
    """Floyd and Warshall's method. A next hop changes only for a path that is shorter by the share `tolerance`.

    scipy has no such tolerance, and takes longer to import than this takes for a few hundred queues.
    """
    lengths = np.array(table, np.float64)
    next_hops = direct_hops(len(table))
    for stop in range(len(table)):
        through = lengths[:, [stop]] + lengths[stop]
        shorter = through < lengths * (1 - tolerance)
        np.copyto(next_hops, next_hops[:, [stop]], where=shorter)
        np.minimum(lengths, through, out=lengths)
    return Paths(lengths, next_hops)


def sum_along(next_hops: Ints, table: Floats) -> Floats:
    """The total of a table over the switches of each path."""
    targets = direct_hops(len(table))
    here = targets.T
    total = np.zeros(table.shape)
    while (here != targets).any():
        onward = next_hops[here, targets]
        total += table[here, onward]
        here = onward
    return total


def detours(table: Floats) -> Bools:
    """Whether the column's queue is the next hop on a path from the row's that is shorter than the direct switch."""
    others = ~np.eye(len(table), dtype=np.bool_)
    if not depends_on_origin(table):
        return np.zeros_like(others)
    shorter = np.zeros_like(others)
    for stop, onward in enumerate(shortest_paths(table).lengths):
        shorter[:, stop] = (table[:, [stop]] + onward < table * (1 - 1e-12)).any(axis=1)
    return shorter & others


@kernel()
def has_detour(table: Floats, n: int) -> bool:
    """Whether any path among the first n queues is shorter than its direct switch. If so, one with a single stop is."""
    for origin in range(n):
        for stop in range(n):
            found = False
            for target in range(n):
                found |= table[origin, stop] + table[stop, target] < table[origin, target] * (1 - 1e-12)
            if found:
                return True
    return False


@kernel()
def short_round(table: Floats, n: int, unvisited: Ints) -> float:
    """The shortest of a few rounds of the first n queues that always go to the nearest next.

    `unvisited` is room to work in.
    """
    shortest = math.inf
    for start in range(0, n, 1 + n // 8):
        for k in range(n):
            unvisited[k] = k
        length = 0.0
        here = start
        place = start
        for left in range(n - 1, 0, -1):
            for k in range(place, left):  # take this queue out, and keep the others in their order
                unvisited[k] = unvisited[k + 1]
            place = 0
            for k in range(left):
                if table[here, unvisited[k]] < table[here, unvisited[place]]:
                    place = k
            length += table[here, unvisited[place]]
            here = unvisited[place]
        shortest = min(shortest, length + table[here, start])
    return shortest


def unreachable_pair(possible: Bools) -> tuple[int, int] | None:
    """Two queues, of which the second cannot be reached from the first by these switches, if there are any such."""
    for forwards in (True, False):
        switches = possible if forwards else possible.T
        reached = np.arange(len(possible)) == 0
        newest = reached.copy()
        while newest.any():
            newest = switches[newest].any(axis=0) & ~reached
            reached |= newest
        if not reached.all():
            missed = int(reached.argmin())
            return (0, missed) if forwards else (missed, 0)
    return None
