"""The reduced form's programme. A queue's table knows only whether the machine is there, in its family or elsewhere."""

import numpy as np

from setupq_baselines.solver.bound.frame import Frame
from setupq_baselines.solver.bound.grids import grid_for, spline_bends
from setupq_baselines.solver.bound.programme import Terms
from setupq_baselines.solver.bound.steps import Step, crossings, idle_step, service_steps
from setupq_baselines.solver.bound.tables import changes, heights
from setupq_baselines.solver.bound.values import AT, AWAY, NEAR, ReducedValues, Table
from setupq_env.arrays import Floats, Ints
from setupq_env.model.problem import Problem

MOST_ORIGINS = 120  # with more queues, the N² switches would be most of the rows


def least_entries(table: Floats) -> Floats:
    """The least cost or time of a switch into each queue."""
    return np.min(table, axis=0, where=~np.eye(len(table), dtype=np.bool_), initial=np.inf)


class ReducedProgramme(Frame):
    """While the machine is not at a queue, that queue adds at least a rate that depends on the group in service.

    `families` numbers each queue's family from 1, or has 0 where it is alone. Then NEAR is the same as AWAY.
    """

    def __init__(
        self, problem: Problem, lengths: Floats, knots: dict[int, Floats], groups: int, families: Ints
    ) -> None:
        super().__init__(problem, lengths, groups)
        self.knots, self.families, count = knots, families, families.max() + 1
        self._running = self.variables(np.tile(self.costs, (groups + 1, 1)), floor=0)  # [group or none, queue]
        self.require((1, self.slopes[..., None]), (-1, self._running[..., None]))
        self._all_running = self.total((self.rates, self._running), size=self.costs @ self.rates)

        away, near = self.variables(np.tile(self.costs * lengths[self.queues], (2, groups + 1, 1)))
        members = families[self.queues] == np.arange(count)[:, None]
        members[0] = False
        self._away, self._near = away, np.where(members.any(axis=0), near, away)
        # [the machine's family or 0, group or none]: the rate of all the queues, were the machine at none of them
        self._rates = self.total((1, np.where(members[:, None], near, away)), size=self.cost_rate)
        # The least that entering and leaving add: each queue, with its offset, and its share for its family.
        self._doors, self._gates = self.variables(np.full((2, 2, problem.n_queues), self.cost_unit))
        self._family_gates = self.total((members, self._gates[:, None, self.queues]), size=self.cost_unit)

        idle, services = idle_step(problem), service_steps(problem)
        self._splines = {k: self._add_queue(k, idle, services[k]) for k in knots}
        for k in np.flatnonzero(problem.arrival_rates == 0):  # a place to wait at, or to pass through
            self.require_step(idle, 0, (idle.duration, self._rates[families[k], -1]))
            self.require(([[1], [-1]], self.offsets[k]), (-1, self._doors[:, k, None]))
        self._add_switches()

    def _add_queue(self, k: int, idle: Step, service: Step) -> Ints:
        knots, place, family = self.knots[k], self.places[k], self.families[k]
        rate, bends, edges = self.rates[place], spline_bends(knots), np.append(0.0, knots)
        splines = self.variables(np.full((3, len(knots)), self.cost_unit))[[AWAY, AT, NEAR if family else AWAY]]

        arrivals = rate * np.maximum(knots - edges[:, None], 0) @ bends
        holding = edges[:, None], self._running[:, place, None, None]
        for row, leasts in [(AWAY, self._away), (NEAR, self._near)][: 2 if family else 1]:
            self.require((arrivals, splines[row]), holding, (-1, leasts[:, place, None, None]))

        for step, group, lengths in (idle, -1, edges), (service, self.groups[place], np.union1d(knots, edges + 1)):
            least, time, pile = self.variables(self.cost_rate * step.duration), step.duration, step.second_moment / 2
            change = changes(knots, lengths, crossings(step, k, rate, knots[-1])) @ bends
            self.require((change, splines[AT]), (time * lengths[:, None], self.slope(step, k)), (-1, least))
            others = [time, -time], [self._rates[family, group], self._near[group, place]]
            running = [-pile, pile * rate], [self._all_running[group], self._running[group, place]]
            self.require_step(step, 0, (1, least), others, running)

        grid, signs = grid_for(knots), np.array([1, -1])[:, None, None]  # entering and leaving
        jumps = signs * (grid.controls @ heights(knots, grid.nodes) @ bends)
        door = (signs, self.offsets[k]), (-1, self._doors[:, k, None, None])
        self.require((jumps, splines[AT]), (-jumps, splines[NEAR]), *door)
        if family:
            self.require((jumps, splines[NEAR]), (-jumps, splines[AWAY]), (-1, self._gates[:, k, None, None]))
        return splines

    def _add_switches(self) -> None:
        changeovers, n = self.problem.changeovers, self.problem.n_queues
        tables = changeovers.costs, changeovers.times, changeovers.second_moments
        spare = self.total((1, self._rates[:, -1, None]), ([1, -1], [self.rate, self.bound]), size=self.cost_rate)
        pile = self.total(([1, -1], [self.pile, self._all_running[-1]]), size=self.costs @ self.rates)
        entries, exits = self._doors
        if n > MOST_ORIGINS:  # each switch is taken to be the cheapest and shortest into its queue
            costs, times, squares = map(least_entries, tables)
            self.require((1, exits[:, None]), (-1, least_exit := self.variables(self.cost_unit)))
            self.require((float(changeovers.timed), spare))  # so a longer one adds no less
            terms: list[Terms] = [(1, least_exit), (1, entries[:, None]), (times[:, None], spare)]
        else:
            origins, targets = np.nonzero(~np.eye(n, dtype=np.bool_))
            costs, times, squares = (table[origins, targets] for table in tables)
            left, entered = self.families[origins], self.families[targets]
            gates = np.column_stack([self._family_gates[0, entered], self._family_gates[1, left]])
            terms = [
                (1, np.column_stack([exits[origins], entries[targets]])),
                (1.0 * (left != entered)[:, None], gates),
            ]
            terms.append((times[:, None], spare[left * (left == entered), None]))
        self.require(*terms, (squares[:, None] / 2, pile), at_least=-costs)

    def values(self, solution: Floats) -> ReducedValues:
        n = self.problem.n_queues
        tables = {k: Table(own, solution[self._splines[k]] @ spline_bends(own).T) for k, own in self.knots.items()}
        running = np.zeros((n + 1, n))
        running[np.ix_(np.append(self.queues, n), self.queues)] = solution[self._running[np.append(self.groups, -1)]]
        return ReducedValues(*self.quadratic(solution), tables, self.families, running)
