"""The full form's programme: a table for each queue and position, and for chosen pairs of queues."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from setupq_baselines.solver.bound.frame import Frame
from setupq_baselines.solver.bound.grids import Grid, grid_for, spline_bends
from setupq_baselines.solver.bound.programme import NoSolutionError, Programme
from setupq_baselines.solver.bound.proof import least_changes
from setupq_baselines.solver.bound.steps import Move, Step, crossings, joint_changes
from setupq_baselines.solver.bound.tables import changes, heights, shifted_heights
from setupq_baselines.solver.bound.values import FullValues, PairTable, Table
from setupq_env.arrays import Floats, Ints
from setupq_env.model.problem import Problem

Pairs = dict[tuple[int, int], tuple[Floats, Floats]]  # each queue's knots in the pair, which are among its own

# A step with more arrivals than this also gets rows for the lengths just below the knots. With fewer, those rows
# raise the bound by under 0.5%.
FEW_ARRIVALS = 0.5
_ONLY_ZERO = Grid(np.zeros(1))


class FullProgramme(Frame):
    """Each of `moves` has a variable for the least of each queue's term.

    A pair's term is bounded by two functions, one of each queue's length, called transfers. Each is then counted in
    its own queue's term.
    """

    def __init__(
        self, problem: Problem, lengths: Floats, knots: dict[int, Floats], moves: list[Move], pairs: Pairs
    ) -> None:
        super().__init__(problem, lengths, groups=len(knots))
        self.knots = knots
        self.moves = moves
        self.pairs = pairs
        self._grids: dict[tuple[bytes, bool, int], Grid] = {}
        self._transfers: dict[tuple[Move, int], dict[tuple[int, int], tuple[Grid, Ints]]] = defaultdict(dict)
        self._pair_splines = {pair: self._add_pair(pair) for pair in pairs}

        splines, leasts, weights = zip(*map(self._add_queue, knots), strict=True)
        self._splines = dict(zip(knots, splines, strict=True))
        for move, least, weight in zip(moves, np.hstack(leasts), np.hstack(weights), strict=True):
            offsets = [1.0, -1.0], self.offsets[[move.target, move.origin]]
            self.require_step(move.step, self.changeovers.costs[move.origin, move.target], (weight, least), offsets)

    def _size(self, move: Move) -> float:
        """The usual size of a term in this move."""
        return self.cost_rate * move.step.duration + self.cost_unit * (move.origin != move.target)

    def _grid(self, knots: Floats, move: Move, queue: int) -> Grid:
        """The lengths of the queue at which this move's term is required to hold."""
        if move.empty and move.target == queue:
            return _ONLY_ZERO
        arrivals = self.problem.queues[queue].arrival_rate * move.step.duration
        lead = math.ceil(arrivals) if move.step.law is not None and arrivals > FEW_ARRIVALS else 0
        key = knots.tobytes(), move.step.served == queue, lead
        if key not in self._grids:
            self._grids[key] = grid_for(knots, *key[1:])
        return self._grids[key]

    def _add_queue(self, k: int) -> tuple[Ints, Ints, Floats]:
        """The queue's splines by position, and for each move the variables and weights that make up its least term."""
        splines = self.variables(np.full((self.problem.n_queues, len(self.knots[k])), self.cost_unit))
        leasts = self._add_leasts(k, splines, self.moves)
        return splines, leasts[:, None], np.ones((len(leasts), 1))

    def _add_leasts(self, k: int, splines: Ints, moves: list[Move]) -> Ints:
        """For each move, a variable that is at most queue k's term at every length."""
        knots = self.knots[k]
        rate = self.rates[self.places[k]]
        bends = spline_bends(knots)

        @cache
        def controls(step: Step, grid: Grid) -> tuple[Floats, Floats]:
            """The control values of each spline's height, and of its expected change over the step."""
            change = changes(knots, grid.nodes, crossings(step, k, rate, knots[-1]))
            return grid.controls @ heights(knots, grid.nodes) @ bends, grid.controls @ change @ bends

        leasts = self.variables([self._size(move) for move in moves])
        for move, least in zip(moves, leasts, strict=True):
            grid = self._grid(knots, move, k)
            height, change = controls(move.step, grid)
            before = splines[move.origin]
            after = splines[move.target]
            same_table = before[0] == after[0]
            tables = [(change, after)] if same_table else [(height + change, after), (-height, before)]
            slope = move.step.duration * grid.controls @ grid.nodes[:, None], self.slope(move.step, k)
            transfers = [
                (-grid.controls @ coarse.weights(grid.nodes), transfer)
                for coarse, transfer in self._transfers.get((move, k), {}).values()
            ]
            self.require(slope, *tables, *transfers, (-1, least))
        return leasts

    def _add_pair(self, pair: tuple[int, int]) -> Ints:
        knots = self.pairs[pair]
        rates = self.problem.arrival_rates[list(pair)]
        splines = self.variables(np.full((self.problem.n_queues, len(knots[0]) * len(knots[1])), self.cost_unit))

        @cache
        def controls(step: Step, *grids: Grid) -> tuple[Floats, Floats]:
            """The control values of each product of two splines, before the step and in expectation after it."""
            chances, _ = joint_changes(step, pair, rates, knots[0][-1] + knots[1][-1] + 2)
            first, second = (
                grid.controls @ shifted_heights(own, grid.nodes, len(chances)) @ spline_bends(own)
                for grid, own in zip(grids, knots, strict=True)
            )
            shape = first.shape[1], second.shape[1], -1
            after = np.einsum("bxi,byj->xyij", np.tensordot(chances, first, (0, 0)), second)
            return np.einsum("xi,yj->xyij", first[1], second[1]).reshape(shape), after.reshape(shape)

        for move in self.moves:
            grids = [self._grid(own, move, k) for k, own in zip(pair, knots, strict=True)]
            first, second = transfers = [self.variables(np.full(len(grid.nodes), self._size(move))) for grid in grids]
            for k, grid, transfer in zip(pair, grids, transfers, strict=True):
                self._transfers[move, k][pair] = grid, transfer
            before, after = controls(move.step, *grids)
            tables = (after, splines[move.target]), (-before, splines[move.origin])
            self.require(*tables, (1, first[:, None, None]), (1, second[:, None]))
        return splines

    def values(self, solution: Floats, deadline: float) -> FullValues:
        tables = {k: Table(own, solution[self._splines[k]] @ spline_bends(own).T) for k, own in self.knots.items()}
        pairs = {}
        for pair, (first, second) in self.pairs.items():
            splines = solution[self._pair_splines[pair]].reshape(-1, len(first), len(second))
            transfers = {}
            for move in self.moves:
                grid, transfer = self._transfers[move, pair[1]][pair]
                transfers[move] = grid.weights(np.arange(second[-1] + 2)) @ solution[transfer]
            pairs[pair] = PairTable((first, second), spline_bends(first) @ splines @ spline_bends(second).T, transfers)
        return self._balanced(FullValues(*self.quadratic(solution), tables, pairs), deadline)

    def _balanced(self, values: FullValues, deadline: float) -> FullValues:
        """A move can fall a little short between the programme's rows. A new b and o spread that over all moves."""
        programme = Programme()
        rates = self.problem.arrival_rates
        costs = self.changeovers.costs
        bound = programme.variables(self.cost_rate)
        offsets = programme.variables(np.full(len(rates), self.cost_unit))
        linear = programme.variables(self.cost_rate / self.problem.service_rates)
        leasts = least_changes(self.problem, values, self.moves)
        for (origin, target, step, _), least in leasts.items():
            drift = step.duration * rates - step.completion * (np.arange(len(rates)) == step.served)
            terms = (drift, linear), ([1.0, -1.0], offsets[[target, origin]]), (-step.duration, bound)
            programme.require(*terms, at_least=-costs[origin, target] - least)
        try:
            shifts, _ = programme.maximise(bound, deadline)
        except NoSolutionError:  # this happens if a cycle of free switches falls short, which no b or o can mend
            return values
        return replace(values, linear=values.linear + shifts[linear], offsets=values.offsets + shifts[offsets])
