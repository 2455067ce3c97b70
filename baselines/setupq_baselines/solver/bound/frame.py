"""The part of the programme that both forms share: the bound g, and ½ xᵀHx + b·x + oᵢ."""

from dataclasses import replace

import numpy as np

from setupq_baselines.solver.bound.grids import LONGEST
from setupq_baselines.solver.bound.programme import Programme, Terms
from setupq_baselines.solver.bound.steps import Step
from setupq_env.arrays import Floats, Ints
from setupq_env.model.changeovers import Changeovers
from setupq_env.model.problem import Problem
from setupq_env.model.routes import routes

NO_SERVICE = -1  # the row of `slopes` for a step that serves no queue
_FAR_BEYOND = 1000  # cycles, or the holding cost of so many. A programme takes no closed switch to be worse than this.


def _capped(problem: Problem, extra_cost: float, extra_time: float) -> Changeovers:
    """The changeovers, with no closed switch more than this beyond its way round, unless it is marked never.

    A figure such as 1e12 would swamp the others in the programme. The proof takes the true figures.
    """
    changeovers = problem.changeovers
    closed, _, ordinary = routes(problem)
    capped = closed & ~changeovers.never
    costs = np.minimum(changeovers.costs, ordinary.changeovers.costs + extra_cost)
    times = np.minimum(changeovers.times, ordinary.changeovers.times + extra_time)
    return replace(
        changeovers, costs=np.where(capped, costs, changeovers.costs), times=np.where(capped, times, changeovers.times)
    )


class Frame(Programme):
    """`lengths` are the queues' usual ones. Only the queues that get jobs, `queues`, are given variables.

    They fall into groups of like cμ, and off the diagonal Hₖₗ = h[k's group, l's group] / (μₖμₗ). So the slope of a
    queue's term depends only on the group that is in service. With a group for each queue, H is any symmetric matrix.
    """

    def __init__(self, problem: Problem, lengths: Floats, groups: int) -> None:
        super().__init__()
        self.problem = problem
        self.queues = used = np.flatnonzero(problem.arrival_rates)
        self.places = {k: place for place, k in enumerate(used.tolist())}  # in the arrays of variables
        self.rates = rates = problem.arrival_rates[used]
        self.speeds = speeds = problem.service_rates[used]
        self.costs = costs = problem.holding_costs[used]
        ranks = np.argsort(np.argsort(costs * speeds))
        self.groups = ranks * groups // len(used)

        # The usual sizes of a cost per unit of time, and of one queue's cost in a cycle.
        self.cost_rate = costs @ lengths[used]
        cycle = lengths[used].sum() / rates.sum()
        self.cost_unit = self.cost_rate * cycle / len(used)
        self.changeovers = _capped(problem, _FAR_BEYOND * self.cost_rate * cycle, _FAR_BEYOND * cycle)

        self.bound = self.variables(self.cost_rate)
        self.offsets = self.variables(np.full(problem.n_queues, self.cost_unit))
        self.linear = self.variables(self.cost_rate / speeds)
        self.diagonal = self.variables(costs / speeds)
        priorities = np.bincount(self.groups, costs * speeds) / np.bincount(self.groups)
        between = self.variables(np.minimum.outer(priorities, priorities))
        self.between = np.minimum(between, between.T)  # h is symmetric, so each two groups share one variable
        self.slopes = self.variables(np.tile(costs, (groups + 1, 1)), floor=0)  # [group in service or none, queue]
        self.own_slopes = self.variables(costs, floor=0)  # of the queue in service

        # A step adds `rate` × its duration and, for the jobs that arrive, `arrival_cost` × half its second moment.
        self.rate = self.total((rates / 2, self.diagonal), (rates, self.linear), size=self.cost_rate)
        self.arrival_cost = self.total((rates, self.slopes[NO_SERVICE]), size=costs @ rates)
        self._holding_rows = self._define_slopes()

    def _define_slopes(self) -> Ints:
        """With nothing in service a slope is c + Hλ, and serving queue j takes μⱼH[j] off. Returns the rows with c."""
        speeds = self.speeds[:, None]
        diagonal = self.diagonal[:, None]
        resting = self.slopes[NO_SERVICE][:, None]
        loads = self.rates / self.speeds
        in_group = np.eye(len(self.between))[self.groups]
        other_loads = np.bincount(self.groups, loads) - loads[:, None] * in_group  # [queue, group]

        others_arrivals = -other_loads / speeds, self.between[self.groups]
        own_arrivals = -self.rates[:, None], diagonal
        rows = self.require((1, resting), others_arrivals, own_arrivals, at_least=self.costs, exactly=True)
        others_service = 1 / speeds, self.between[:, self.groups, None]
        self.require((1, self.slopes[:NO_SERVICE, :, None]), (-1, resting), others_service, exactly=True)
        self.require((1, self.own_slopes[:, None]), (-1, resting), (speeds, diagonal), exactly=True)
        return rows

    def slope(self, step: Step, queue: int) -> int:
        """The variable for what each job in this queue adds in a unit of the step's time."""
        if step.served == queue:
            return self.own_slopes[self.places[queue]]
        group = NO_SERVICE if step.served is None else self.groups[self.places[step.served]]
        return self.slopes[group, self.places[queue]]

    def require_step(self, step: Step, cost: float, *terms: Terms) -> None:
        """The cost, the terms and the part that depends on no length must come to at least g × the step's duration."""
        terms += ((step.duration, self.rate), (-step.duration, self.bound), (step.second_moment / 2, self.arrival_cost))
        if step.served is not None:
            j = self.places[step.served]
            terms += ((step.completion / 2, self.diagonal[j]), (-step.completion, self.linear[j]))
            if step.law is not None:  # jobs arrive in the same step as this one leaves
                terms += ((-step.duration, self.slopes[NO_SERVICE, j]),)
                cost += step.duration * self.costs[j]
        self.require(*terms, at_least=-cost)

    def solve(self, deadline: float) -> tuple[Floats, Floats]:
        """The variables' values, and estimates of the mean lengths, which are g's derivatives by the holding costs."""
        solution, prices = self.maximise(self.bound, deadline)
        means = np.full(self.problem.n_queues, 0.5)  # so that a queue that is nearly always empty has a size
        means[self.queues] += np.clip(prices[self._holding_rows], 0, LONGEST)
        return solution, means

    def quadratic(self, solution: Floats) -> tuple[Floats, Floats, Floats]:
        """H, b and o."""
        n = self.problem.n_queues
        hessian = np.zeros((n, n))
        linear = np.zeros(n)
        between = solution[self.between[np.ix_(self.groups, self.groups)]]
        hessian[np.ix_(self.queues, self.queues)] = between / np.outer(self.speeds, self.speeds)
        hessian[self.queues, self.queues] = solution[self.diagonal]
        linear[self.queues] = solution[self.linear]
        return hessian, linear, solution[self.offsets]
