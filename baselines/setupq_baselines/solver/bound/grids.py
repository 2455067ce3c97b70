"""Where a programme puts a table's knots, and the few rows that stand for all the lengths between them."""

import numpy as np

from setupq_env.arrays import Floats

LONGEST = 1e12  # usual length. Whole numbers are exact well beyond it.


def spaced_knots(first: float, last: float, count: int) -> Floats:
    """At most `count` whole lengths from `first` to `last`: every one at the start if need be, then in proportion."""
    knots = [max(1.0, np.floor(first))]
    while knots[-1] < last and len(knots) < count:
        ratio = (last / knots[-1]) ** (1 / (count - len(knots)))
        knots.append(max(knots[-1] + 1, np.round(knots[-1] * ratio)))
    return np.array(knots)


def spline_bends(knots: Floats) -> Floats:
    """[knot, spline]: the bends of the quadratic B-splines, each of which is 0 outside three intervals."""
    edges = np.append([-1.0, 0.0], knots)
    count = len(knots)
    differences = np.zeros((count + 1, count))  # Δf at 0 and at each knot
    differences[:-1] = (np.eye(count, k=1) - np.eye(count)) / ((edges[2:] - edges[:-2]) / 2)[:, None]
    curvatures = np.diff(differences, axis=0) / np.diff(edges[1:])[:, None]
    return np.diff(curvatures, axis=0, append=0.0)


class Grid:
    """Functions of a length that are quadratic between `edges`, and constant after the last.

    Such a function is a weighted mean of its control values (Bernstein's coefficients, for whole numbers), so it is at
    least 0 everywhere if they are. They are `controls @` its values at `nodes`: the edges and the lengths midway.
    """

    def __init__(self, edges: Floats) -> None:
        self.edges = edges
        self.nodes = np.union1d(edges, (edges[:-1] + edges[1:]) // 2)
        self.controls = np.linalg.inv(self.weights(self.nodes))

    def weights(self, lengths: Floats) -> Floats:
        """[length, control value]"""
        weights = np.zeros((len(lengths), len(self.nodes)))
        if len(self.edges) == 1:
            return weights + 1
        lengths, rows = np.clip(lengths, self.edges[0], self.edges[-1]), np.arange(len(lengths))
        piece = np.searchsorted(self.edges[:-1], lengths, side="right") - 1
        low = self.edges[piece]
        high = self.edges[piece + 1]
        past = lengths - low
        left = high - lengths
        width = high - low
        middle = 2 * past * left / np.maximum(width * (width - 1), 1)
        first, last = np.searchsorted(self.nodes, [low, high])
        weights[rows, first + 1] = middle
        weights[rows, first] = left / width - middle / 2
        weights[rows, last] = past / width - middle / 2
        return weights


def grid_for(knots: Floats, served: bool = False, lead: float = 0) -> Grid:
    """For what a step does to a table. Service needs a job and looks one length down, and arrivals look `lead` up."""
    edges = np.concatenate([[served], knots, knots + served, knots - lead])
    return Grid(np.unique(edges[edges >= served]))
