"""The full form, made small enough for tens of queues with a from-to table.

The full form has rows for every queue and every move, so about N³ of them. Here each queue sorts the positions into a
few classes, by how far they are from it, and has one table for each class. Moves that look alike to a queue then share
their rows. The classes follow groups within groups, rings and one-way tables alike.
"""

import math
from collections import defaultdict

import numpy as np

from setupq_baselines.solver.bound.full import FullProgramme
from setupq_baselines.solver.bound.steps import Move, Step, timed_step
from setupq_env.arrays import Floats, Ints
from setupq_env.model.changeovers import setup_law
from setupq_env.model.problem import Problem

_BAND_RATIO = 2.0  # the longest set-up time in a band is at most this many times the shortest


class MoveKinds:
    """To a queue, two moves are of one kind if they take the same step between the same classes of positions."""

    def __init__(self, moves: list[Move]) -> None:
        numbers: dict[tuple[Step, bool], int] = {}
        self._steps = np.array([numbers.setdefault((move.step, move.empty), len(numbers)) for move in moves])
        self._origins = np.array([move.origin for move in moves])
        self._targets = np.array([move.target for move in moves])

    def given(self, classes: Ints) -> tuple[Ints, Ints]:
        """The index of the first move of each kind, and the kind of each move."""
        count = classes.max() + 1
        keys = (self._steps * count + classes[self._origins]) * count + classes[self._targets]
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        return firsts, kinds


def stand_ins(problem: Problem, moves: list[Move]) -> tuple[list[Move], Floats]:
    """Two moves in turn for each one given, and the weights [move, 2] with which their terms are about its own.

    A set-up time is interpolated between the shortest and the longest in its band, so that a table of measured times,
    no two of them equal, still has few kinds of move. Any other move stands in for itself.
    """
    scvs = problem.changeovers.time_scvs
    times = problem.changeovers.times
    shortest = times[times > 0].min(initial=np.inf)
    bands = {}
    band_times: dict[tuple[float, int], list[float]] = defaultdict(list)
    for move in moves:
        if time := times[move.origin, move.target]:
            bands[move] = scvs[move.target], math.floor(math.log(time / shortest, _BAND_RATIO) + 1e-6)
            band_times[bands[move]].append(time)
    band_ends = {band: (min(own), max(own)) for band, own in band_times.items()}

    substitutes = []
    shares = np.zeros(len(moves))  # of the second stand-in
    for index, move in enumerate(moves):
        if move not in bands:
            substitutes += [move, move]
            continue
        low, high = band_ends[bands[move]]
        substitutes += [move._replace(step=timed_step(setup_law(time, scvs[move.target]))) for time in (low, high)]
        if high > low:
            shares[index] = (times[move.origin, move.target] - low) / (high - low)
    return substitutes, np.column_stack([1 - shares, shares])


class GroupedProgramme(FullProgramme):
    """`classes[queue, position]` numbers the classes from 0. A queue's own position must be alone in its class."""

    def __init__(
        self, problem: Problem, lengths: Floats, knots: dict[int, Floats], moves: list[Move], classes: Ints
    ) -> None:
        self._classes = classes
        self._stand_ins, self._weights = stand_ins(problem, moves)
        self._kinds = MoveKinds(self._stand_ins)
        super().__init__(problem, lengths, knots, moves, pairs={})

    def _add_queue(self, k: int) -> tuple[Ints, Ints, Floats]:
        classes = self._classes[k]
        splines = self.variables(np.full((classes.max() + 1, len(self.knots[k])), self.cost_unit))[classes]
        firsts, kinds = self._kinds.given(classes)
        leasts = self._add_leasts(k, splines, [self._stand_ins[first] for first in firsts])
        return splines, leasts[kinds].reshape(-1, 2), self._weights
