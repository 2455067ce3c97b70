"""Simulating many rules on the same jobs, each from where the last trial left the queues."""

from collections.abc import Callable, Iterable

import numpy as np

from setupq_baselines.rules.table import RuleTable, follow_table
from setupq_env import Problem, kernel
from setupq_env.arrays import Floats, Ints
from setupq_env.kernels import Threads
from setupq_env.model.fluid import fluid_hessian
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.system import System

Rule = RuleTable
Rules = Callable[[Ints], Rule]  # gives the batch of rules for these forks, or one rule for all of them
_COST, _TIME, _LOST_TIME = range(3)  # the columns of a fork's totals; lost time is spent on set-ups or idle
_STEPS_PER_JOB = 5  # as in the evaluator: only a rule that goes round and round takes more
_ENTRIES_AT_ONCE = 200_000  # limits the memory that a thread's tables take
_PRICE_DECAY = 0.8  # the weight that older generations keep in the price of work
_ENDLESS = 2**40  # a queue this long is beyond any threshold, and is never emptied
_MOST_MADE_ENDLESS = 16  # the most queues that the check of stability tries
_SPARE_TIME_USED = 0.95  # the margin is for the noise of a short run


@kernel()
def _run(
    model: Model,
    forks: States,
    setup_times: Floats,
    figures: Floats,
    choices: int,
    span: float,
    max_steps: int,
    totals: Floats,
) -> None:
    """Run each fork for the time `span`, under the rule in its row of `figures`."""
    for fork in range(len(figures)):
        state = state_of(forks, fork)
        queues, machine = state
        rule = figures[fork]
        lengths = queues["length"]
        start = machine.clock
        last_step = machine.steps + max_steps
        cost = 0.0
        lost_time = -machine.idle_time
        while machine.clock < start + span and machine.steps < last_step:
            origin = machine.position
            action = follow_table(lengths, origin, rule, choices)
            _, holding_cost, setup_cost = step(model, state, action)
            cost += holding_cost + setup_cost
            lost_time += setup_times[origin, machine.position]
        totals[fork, _COST] = cost
        totals[fork, _TIME] = machine.clock - start
        totals[fork, _LOST_TIME] = lost_time + machine.idle_time


class Trials:
    """A few independent copies of the system. Each trial forks them, so that its rules meet the same jobs.

    A short trial would favour a rule that puts work off. So a fork also pays the fluid cost of the jobs that it leaves
    behind. With `prices_work` it pays a price for each unit of that work as well, for the set-ups that it has put off.
    """

    def __init__(
        self,
        problem: Problem,
        copies: int,
        generator: np.random.Generator,
        threads: Threads,
        spend: Callable[[float], None],
        prices_work: bool = False,
    ) -> None:
        self.problem = problem
        self._copies = np.arange(copies)
        self._threads = threads
        self._spend = spend
        self._system = System(problem, copies)
        self._system.seed(generator)
        self._system.reset()
        self._hessian = fluid_hessian(problem)
        self._setup_times = np.array(problem.changeovers.times)
        self._arrival_rate = float(problem.arrival_rates.sum())
        self._service_rates = problem.service_rates
        self._prices_work = prices_work
        self._work_price = 0.0
        self._regression_sums = np.zeros(2)

    def _fluid_costs(self, forks: States) -> Floats:
        """½ xᵀHx for each fork. `einsum` is used because a matrix product would start BLAS's own threads."""
        lengths = forks.queues["length"].astype(np.float64)
        gradients = np.einsum("rj,jk->rk", lengths, self._hessian)
        return np.einsum("rk,rk->r", gradients, lengths) / 2

    def _fork(self, copies: Ints) -> States:
        return _selected(self._system.states, copies)

    def _simulate(self, rules: Rules, forks: States, jobs: float) -> Floats:
        """Run the forks in place, and return their totals."""
        count = len(forks.machines)
        totals = np.empty((count, 3))
        at_once = max(1, _ENTRIES_AT_ONCE // self.problem.n_queues**2)
        span = jobs / self._arrival_rate
        max_steps = int(_STEPS_PER_JOB * jobs) + 100
        model = self._system.model

        def run_slice(start: int, stop: int) -> None:
            for first in range(start, stop, at_once):
                some = slice(first, min(stop, first + at_once))
                numbers = np.arange(count)[some]
                batch = rules(numbers)
                figures = batch.packed()
                if figures.ndim == 1:
                    figures = np.tile(figures, (len(numbers), 1))
                choices = batch.choices.shape[-3]
                _run(model, _selected(forks, some), self._setup_times, figures, choices, span, max_steps, totals[some])

        self._threads.split(run_slice, count)
        self._spend(jobs * count)
        return totals

    def _outcomes(self, rules: Rules, forks: States, jobs: float) -> tuple[Floats, Floats]:
        """Each fork's cost, with the change in its fluid cost, and its growth of work. Both are per unit of time."""
        lengths_before = forks.queues["length"].copy()
        fluid_before = self._fluid_costs(forks)
        totals = self._simulate(rules, forks, jobs)
        costs = totals[:, _COST] + self._fluid_costs(forks) - fluid_before
        growths = ((forks.queues["length"] - lengths_before) / self._service_rates).sum(axis=1)
        return costs / totals[:, _TIME], growths / totals[:, _TIME]

    def _learn_work_price(self, savings: Floats, growths: Floats) -> None:
        """The price is what a unit of work put off has lately seemed to save: the slope of savings against growths."""
        latest = [(savings * growths).sum(), (growths * growths).sum()]
        self._regression_sums = _PRICE_DECAY * self._regression_sums + latest
        covariance, variance = self._regression_sums
        self._work_price = max(0.0, covariance / (variance or 1))

    def pairs(self, rules: Rules, jobs: float) -> Floats:
        """The costs of two rules on each copy, as two rows. Each copy goes on from where the cheaper one ended."""
        forks = self._fork(np.tile(self._copies, 2))
        costs, growths = np.reshape(self._outcomes(rules, forks, jobs), (2, 2, -1))
        if self._prices_work:
            self._learn_work_price(costs[1] - costs[0], growths[0] - growths[1])
        costs += self._work_price * growths
        cheaper = costs.argmin(axis=0) * len(self._copies) + self._copies
        self._system.states = _selected(forks, cheaper)
        return costs

    def race(self, rules: Iterable[Rule], jobs: float) -> Floats:
        """Each rule's mean cost over this many jobs of every copy. The copies go on from where the cheapest ended."""
        mean_costs = []
        ends = []
        for rule in rules:
            forks = self._fork(self._copies)
            costs, growths = self._outcomes(_for_all(rule), forks, jobs)
            mean_costs.append((costs + self._work_price * growths).mean())
            ends.append(forks)
        self._system.states = ends[np.argmin(mean_costs)]
        return np.array(mean_costs)

    def drains(self, rule: Rule, jobs: float) -> bool:
        """Whether the work in the system falls while any one queue is endless, which makes the rule stable.

        It does if set-ups and idling take less than the spare time. A tuned rule ranks the queues alike everywhere
        and interrupts only for a higher rank, so several long queues act as the first of them does alone.
        """
        order = np.argsort(rule.ranks[0])
        order = order[self.problem.arrival_rates[order] > 0]
        count = min(len(order), _MOST_MADE_ENDLESS)
        endless = order[np.linspace(0, len(order) - 1, count).round().astype(np.int64)]
        forks = self._fork(np.arange(count) % len(self._copies))
        forks.queues["length"][np.arange(count), endless] = _ENDLESS
        totals = self._simulate(_for_all(rule), forks, jobs)
        allowed = _SPARE_TIME_USED * (1 - self.problem.load) * totals[:, _TIME]
        return bool((totals[:, _LOST_TIME] < allowed).all())


def _selected(states: States, which: Ints | slice) -> States:
    """Copies of these states if `which` lists them, and views if it is a slice."""
    return States(states.queues[which], states.machines[which])


def _for_all(rule: Rule) -> Rules:
    return lambda forks: rule
