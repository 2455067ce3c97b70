"""The reduced form's programme. A queue's table knows only whether the machine is there, in its family or elsewhere."""

import numpy as np

from setupq_baselines.solver.bound.frame import NO_SERVICE, Frame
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

    A switch is taken in stages. The machine leaves a queue (AT to NEAR) and perhaps its family (NEAR to AWAY), the
    set-up time passes, and then it enters a family and a queue. Each stage has a variable for the least that it adds.

    `families` numbers each queue's family from 1, or has 0 where it is alone. Then NEAR is the same as AWAY.
    """

    def __init__(
        self, problem: Problem, lengths: Floats, knots: dict[int, Floats], groups: int, families: Ints
    ) -> None:
        super().__init__(problem, lengths, groups)
        self.knots = knots
        self.families = families
        count = families.max() + 1
        # The part of each slope that is charged arrival by arrival, indexed [group in service or none, queue].
        self._running = self.variables(np.tile(self.costs, (groups + 1, 1)), floor=0)
        self.require((1, self.slopes[..., None]), (-1, self._running[..., None]))
        self._all_running = self.total((self.rates, self._running), size=self.costs @ self.rates)

        # The least that each queue adds in a unit of time, indexed [group in service or none, queue].
        away, near = self.variables(np.tile(self.costs * lengths[self.queues], (2, groups + 1, 1)))
        members = families[self.queues] == np.arange(count)[:, None]
        members[0] = False
        self._away = away
        self._near = np.where(members.any(axis=0), near, away)
        # Their sums, indexed [the machine's family or 0, group or none]. These count the machine's own queue as NEAR.
        self._rates = self.total((1, np.where(members[:, None], near, away)), size=self.cost_rate)

        # Indexed [entering or leaving, queue]: the least that a queue's table adds when the machine enters or leaves
        # that queue (with its offset), and when it enters or leaves that queue's family.
        self._queue_jumps = self.variables(np.full((2, problem.n_queues), self.cost_unit))
        self._member_jumps = self.variables(np.full((2, problem.n_queues), self.cost_unit))
        self._family_jumps = self.total((members, self._member_jumps[:, None, self.queues]), size=self.cost_unit)

        idle = idle_step(problem)
        services = service_steps(problem)
        self._splines = {k: self._add_queue(k, idle, services[k]) for k in knots}
        for k in np.flatnonzero(problem.arrival_rates == 0):  # a place to wait at, or to pass through
            self.require_step(idle, 0, (idle.duration, self._rates[families[k], NO_SERVICE]))
            self.require(([[1], [-1]], self.offsets[k]), (-1, self._queue_jumps[:, k, None]))
        self._add_switches()

    def _add_queue(self, k: int, idle: Step, service: Step) -> Ints:
        knots = self.knots[k]
        place = self.places[k]
        family = self.families[k]
        rate = self.rates[place]
        bends = spline_bends(knots)
        edges = np.append(0.0, knots)
        splines = self.variables(np.full((3, len(knots)), self.cost_unit))[[AWAY, AT, NEAR if family else AWAY]]

        # While the machine is elsewhere, the rate is linear between knots, so the knots are enough.
        arrivals = rate * np.maximum(knots - edges[:, None], 0) @ bends
        holding = edges[:, None], self._running[:, place, None, None]
        self.require((arrivals, splines[AWAY]), holding, (-1, self._away[:, place, None, None]))
        if family:
            self.require((arrivals, splines[NEAR]), holding, (-1, self._near[:, place, None, None]))

        # Idling at this queue, and serving it.
        for step, group, lengths in (
            (idle, NO_SERVICE, edges),
            (service, self.groups[place], np.union1d(knots, edges + 1)),
        ):
            least = self.variables(self.cost_rate * step.duration)
            time = step.duration
            half_moment = step.second_moment / 2
            change = changes(knots, lengths, crossings(step, k, rate, knots[-1])) @ bends
            self.require((change, splines[AT]), (time * lengths[:, None], self.slope(step, k)), (-1, least))
            others = [time, -time], [self._rates[family, group], self._near[group, place]]
            # The other queues' rates already include the running part of the cost of their arrivals.
            running = [self._all_running[group], self._running[group, place]]
            counted_twice = [-half_moment, half_moment * rate], running
            self.require_step(step, 0, (1, least), others, counted_twice)

        # Entering and leaving.
        grid = grid_for(knots)
        signs = np.array([1, -1])[:, None, None]
        jumps = signs * (grid.controls @ heights(knots, grid.nodes) @ bends)
        offset_and_least = (signs, self.offsets[k]), (-1, self._queue_jumps[:, k, None, None])
        self.require((jumps, splines[AT]), (-jumps, splines[NEAR]), *offset_and_least)
        if family:
            self.require((jumps, splines[NEAR]), (-jumps, splines[AWAY]), (-1, self._member_jumps[:, k, None, None]))
        return splines

    def _add_switches(self) -> None:
        changeovers = self.changeovers
        n = self.problem.n_queues
        tables = changeovers.costs, changeovers.times, changeovers.second_moments
        entries, exits = self._queue_jumps
        # What a set-up adds beyond g for each unit of its time, by the family that it stays within, or 0.
        net_rates = self.total(
            (1, self._rates[:, NO_SERVICE, None]), ([1, -1], [self.rate, self.bound]), size=self.cost_rate
        )
        net_arrival_cost = self.total(
            ([1, -1], [self.arrival_cost, self._all_running[NO_SERVICE]]), size=self.costs @ self.rates
        )

        terms: list[Terms]
        if n > MOST_ORIGINS:  # each switch is taken to be the cheapest and shortest into its queue
            costs, times, second_moments = map(least_entries, tables)
            least_exit = self.variables(self.cost_unit)
            self.require((1, exits[:, None]), (-1, least_exit))
            self.require((float(changeovers.timed), net_rates))  # so that a longer set-up adds no less
            terms = [(1, least_exit), (1, entries[:, None]), (times[:, None], net_rates)]
        else:
            origins, targets = np.nonzero(~np.eye(n, dtype=np.bool_) & ~changeovers.never)
            costs, times, second_moments = (table[origins, targets] for table in tables)
            left = self.families[origins]
            entered = self.families[targets]
            changes_family = left != entered
            queue_jumps = np.column_stack([exits[origins], entries[targets]])
            family_jumps = np.column_stack([self._family_jumps[0, entered], self._family_jumps[1, left]])
            terms = [
                (1, queue_jumps),
                (1.0 * changes_family[:, None], family_jumps),
                (times[:, None], net_rates[np.where(changes_family, 0, left), None]),
            ]
        self.require(*terms, (second_moments[:, None] / 2, net_arrival_cost), at_least=-costs)

    def values(self, solution: Floats) -> ReducedValues:
        n = self.problem.n_queues
        tables = {k: Table(own, solution[self._splines[k]] @ spline_bends(own).T) for k, own in self.knots.items()}
        running = np.zeros((n + 1, n))
        running[np.ix_(np.append(self.queues, n), self.queues)] = solution[
            self._running[np.append(self.groups, NO_SERVICE)]
        ]
        return ReducedValues(*self.quadratic(solution), tables, self.families, running)
