"""The part of the programme that both forms share: the bound g, and ½ xᵀHx + b·x + oᵢ."""

import numpy as np

from setupq_baselines.solver.bound.grids import LONGEST
from setupq_baselines.solver.bound.programme import Programme, Terms
from setupq_baselines.solver.bound.steps import Step
from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem


class Frame(Programme):
    """`lengths` are the queues' usual ones. Only the queues that get jobs, `queues`, are given variables.

    They fall into groups of like cμ, and off the diagonal Hₖₗ = h[k's group, l's group] / (μₖμₗ). So the slope of a
    queue's term depends only on the group that is in service. With a group for each queue, H is any symmetric matrix.
    """

    def __init__(self, problem: Problem, lengths: Floats, groups: int) -> None:
        super().__init__()
        self.problem, self.queues = problem, np.flatnonzero(problem.arrival_rates)
        used = self.queues
        rates, speeds, costs = problem.arrival_rates[used], problem.service_rates[used], problem.holding_costs[used]
        self.places = {k: place for place, k in enumerate(used.tolist())}  # in the arrays of variables
        self.groups = np.argsort(np.argsort(costs * speeds)) * groups // len(used)
        self.rates, self.speeds, self.costs = rates, speeds, costs

        self.cost_rate = costs @ lengths[used]
        cycle = lengths[used].sum() / rates.sum()
        self.cost_unit = self.cost_rate * cycle / len(used)
        self.bound = self.variables(self.cost_rate)
        self.offsets = self.variables(np.full(problem.n_queues, self.cost_unit))
        self.linear = self.variables(self.cost_rate / speeds)
        self.diagonal = self.variables(costs / speeds)
        priorities = np.bincount(self.groups, costs * speeds) / np.bincount(self.groups)
        between = self.variables(np.minimum.outer(priorities, priorities))
        self.between = np.minimum(between, between.T)
        self.slopes = self.variables(np.tile(costs, (groups + 1, 1)), floor=0)  # [group in service or none, queue]
        self.own_slopes = self.variables(costs, floor=0)
        # A step's constant has `rate` × its duration, and `pile` × half its second moment.
        self.rate = self.total((rates / 2, self.diagonal), (rates, self.linear), size=self.cost_rate)
        self.pile = self.total((rates, self.slopes[-1]), size=costs @ rates)

        # With nothing in service a slope is c + Hλ. Serving queue j takes μⱼH[j] from it.
        loads, resting = rates / speeds, self.slopes[-1][:, None]
        other_loads = np.bincount(self.groups, loads) - loads[:, None] * np.eye(groups)[self.groups]
        pulls = (-other_loads / speeds[:, None], self.between[self.groups]), (-rates[:, None], self.diagonal[:, None])
        self._holding = self.require((1, resting), *pulls, at_least=costs, exactly=True)
        drains = 1 / speeds[:, None], self.between[:, self.groups, None]
        self.require((1, self.slopes[:-1, :, None]), (-1, resting), drains, exactly=True)
        drain = speeds[:, None], self.diagonal[:, None]
        self.require((1, self.own_slopes[:, None]), (-1, resting), drain, exactly=True)

    def slope(self, step: Step, queue: int) -> int:
        """The variable for what each job in this queue adds in a unit of the step's time."""
        if step.served == queue:
            return self.own_slopes[self.places[queue]]
        return self.slopes[-1 if step.served is None else self.groups[self.places[step.served]], self.places[queue]]

    def require_step(self, step: Step, cost: float, *terms: Terms) -> None:
        """The cost, the terms and the step's constant must come to g × its duration."""
        terms += ((step.duration, self.rate), (-step.duration, self.bound), (step.second_moment / 2, self.pile))
        if step.served is not None:
            j = self.places[step.served]
            terms += ((step.completion / 2, self.diagonal[j]), (-step.completion, self.linear[j]))
            if step.law is not None:
                terms += ((-step.duration, self.slopes[-1, j]),)
                cost += step.duration * self.costs[j]
        self.require(*terms, at_least=-cost)

    def solve(self, deadline: float) -> tuple[Floats, Floats]:
        """All the variables, and the mean lengths that the programme has in mind: g's derivatives by holding costs."""
        solution, prices = self.maximise(self.bound, deadline)
        means = np.full(self.problem.n_queues, 0.5)  # so that a queue that is nearly always empty has a size
        means[self.queues] += np.clip(prices[self._holding], 0, LONGEST)
        return solution, means

    def quadratic(self, solution: Floats) -> tuple[Floats, Floats, Floats]:
        """H, b and o."""
        n = self.problem.n_queues
        hessian, linear = np.zeros((n, n)), np.zeros(n)
        between = solution[self.between[np.ix_(self.groups, self.groups)]]
        hessian[np.ix_(self.queues, self.queues)] = between / np.outer(self.speeds, self.speeds)
        hessian[self.queues, self.queues], linear[self.queues] = solution[self.diagonal], solution[self.linear]
        return hessian, linear, solution[self.offsets]
