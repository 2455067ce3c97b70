"""The order of a wheel: a short tour of the kinds, which is an asymmetric travelling salesman's problem."""

import numpy as np

from setupq_env.arrays import Floats, Ints

_MOST_STARTS = 12
_MOST_WORK = 2e7  # moves that are priced in improving one tour, which bounds the time for hundreds of kinds


def tour_length(lengths: Floats, tour: Ints) -> float:
    return float(lengths[tour, np.roll(tour, -1)].sum())


def _nearest_neighbour_tour(lengths: Floats, start: int) -> Ints:
    tour = [start]
    unvisited = np.arange(len(lengths)) != start
    while unvisited.any():
        nearest = int(np.where(unvisited, lengths[tour[-1]], np.inf).argmin())
        tour.append(nearest)
        unvisited[nearest] = False
    return np.array(tour)


def _best_exchange(lengths: Floats, tour: Ints) -> tuple[float, Ints]:
    """Swap the stretches tour[1 : j + 1] and tour[j + 1 : k + 1], for the j and k that save most.

    This is the one 3-opt move that reverses no stretch, so it suits a table that is not symmetric.
    """
    following = np.roll(tour, -1)
    edges = lengths[tour, following]
    removed = edges[0] + edges[:, None] + edges
    added = lengths[tour[0], following][:, None] + lengths[tour, tour[1]] + lengths[np.ix_(tour, following)]
    savings = np.triu(removed - added, 1)
    savings[0] = 0
    j, k = np.unravel_index(savings.argmax(), savings.shape)
    return savings[j, k], np.concatenate([tour[:1], tour[j + 1 : k + 1], tour[1 : j + 1], tour[k + 1 :]])


def _improved(lengths: Floats, tour: Ints) -> Ints:
    """Exchange stretches, from each kind in turn, until a whole round saves nothing."""
    n = len(tour)
    negligible = 1e-9 * lengths.max()
    failures = 0
    for _ in range(int(_MOST_WORK / n**2)):
        saving, exchanged = _best_exchange(lengths, tour)
        if saving > negligible:
            tour = exchanged
            failures = 0
        else:
            tour = np.roll(tour, -1)
            failures += 1
        if failures == n:
            break
    return tour


def short_tours(lengths: Floats) -> list[Ints]:
    """Different tours that no exchange shortens, the shortest first. Each starts at queue 0.

    Of equally near kinds, the lowest number is taken. So where the order makes no difference, it stays as it is.
    """
    n = len(lengths)
    if n < 3:
        return [np.arange(n)]
    starts = np.unique(np.linspace(0, n - 1, _MOST_STARTS if n <= 100 else 1).astype(np.int64))
    first_tours = [np.arange(n), *(_nearest_neighbour_tour(lengths, start) for start in starts)]
    tours = {}
    for first in first_tours:
        tour = _improved(lengths, first)
        tour = np.roll(tour, -tour.argmin())
        tours[tuple(tour)] = tour
    unit = 1e-9 * lengths.max() or 1  # lengths that differ only by rounding are equal
    return sorted(tours.values(), key=lambda tour: round(tour_length(lengths, tour) / unit))
