"""Simulating many rules on the same jobs, each from where the last trial left the queues."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.card_numbers import CardNumbers, follow_card
from setupq_baselines.rules.table import RuleTable, follow_table
from setupq_baselines.rules.tuning.late_prices import LatePrices
from setupq_env import Problem, kernel
from setupq_env.arrays import Floats, Ints
from setupq_env.kernels import Threads
from setupq_env.model.fluid import fluid_hessian
from setupq_env.model.routes import routes
from setupq_env.simulator.ages import fill_ages
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.system import System
from setupq_env.tally import steps_taken

Rule = RuleTable | CardNumbers
Rules = Callable[[Ints], Rule]  # gives the batch of rules for these forks, or one rule for all of them
# The columns of a fork's totals. Lost time is spent on set-ups or idle. From _LATE on come each queue's late jobs.
_COST, _TIME, _LOST_TIME, _LATE = range(4)
_CARD = -1  # in place of a table's number of choice columns
_STEPS_PER_JOB = 5  # as in the evaluator: only a rule that goes round and round takes more
_ENTRIES_AT_ONCE = 200_000  # limits the memory that a thread's tables take
_PRICE_DECAY = 0.8  # the weight that older generations keep in the price of work
_ENDLESS = 2**40  # a queue this long is beyond any threshold, and is never emptied
_MOST_MADE_ENDLESS = 16  # the most queues that the check of stability tries
_SPARE_TIME_USED = 0.95  # the margin is for the noise of a short run


class _Facts(NamedTuple):
    """What a trial needs of the problem, beyond the model."""

    setup_times: Floats
    next_hops: Floats  # flat, and empty if no switch is closed
    promised_times: Floats  # empty unless late jobs are counted


class _Batch(NamedTuple):
    """Some rules of one kind, and their working space. Each array has a row for each fork."""

    choices: int
    figures: Floats
    memory: Ints
    ages: Floats  # these rows are empty unless late jobs are counted


class _Outcomes(NamedTuple):
    """For each fork, per unit of time."""

    costs: Floats  # with the change in the fluid cost, and the price of any late jobs
    growths: Floats  # of the work in the system
    late_jobs: Floats  # indexed [fork, queue]


@kernel()
def _late_jobs_waiting(lengths: Ints, ages: Floats, promised_times: Floats, k: int) -> float:
    """About how many waiting jobs are late already. Those after the oldest arrived evenly over its age."""
    if ages[k] <= promised_times[k]:
        return 0.0
    return 1 + (lengths[k] - 1) * (1 - promised_times[k] / ages[k])


@kernel()
def _run(
    model: Model, forks: States, facts: _Facts, batch: _Batch, span: float, max_steps: int, totals: Floats
) -> None:
    """Run each fork for the time `span`, under its rule.

    A job counts as late in the trial in which it passes its time, so a rule gains nothing by never finishing it.
    """
    setup_times, next_hops, promised_times = facts
    counts_late = len(promised_times) > 0
    for fork in range(len(totals)):
        state = state_of(forks, fork)
        queues, machine = state
        lengths = queues["length"]
        figures = batch.figures[fork]
        memory = batch.memory[fork]
        ages = batch.ages[fork]
        start = machine.clock
        last_step = machine.steps + max_steps
        cost = 0.0
        lost_time = -machine.idle_time
        if counts_late:
            fill_ages(model, state, ages)
            for k in range(len(queues)):
                totals[fork, _LATE + k] = -_late_jobs_waiting(lengths, ages, promised_times, k)

        while machine.clock < start + span and machine.steps < last_step:
            origin = machine.position
            if batch.choices == _CARD:
                action = follow_card(lengths, origin, ages, memory, figures, next_hops)
            else:
                action = follow_table(lengths, origin, figures, batch.choices)
            _, holding_cost, setup_cost = step(model, state, action)
            cost += holding_cost + setup_cost
            lost_time += setup_times[origin, machine.position]
            if counts_late:
                queue = queues[machine.position]
                if queue.departures > 0 and machine.clock - queue.oldest_arrival > promised_times[machine.position]:
                    totals[fork, _LATE + machine.position] += 1
                fill_ages(model, state, ages)

        totals[fork, _COST] = cost
        totals[fork, _TIME] = machine.clock - start
        totals[fork, _LOST_TIME] = lost_time + machine.idle_time
        for k in range(len(promised_times)):
            totals[fork, _LATE + k] += _late_jobs_waiting(lengths, ages, promised_times, k)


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
        closed, next_hops, _ = routes(problem)
        hops = next_hops.astype(np.float64).ravel() if closed.any() else np.zeros(0)
        self._facts = _Facts(np.array(problem.changeovers.times), hops, np.zeros(0))
        self._arrival_rate = float(problem.arrival_rates.sum())
        self._service_rates = problem.service_rates
        self._prices_work = prices_work
        self._work_price = 0.0
        self._regression_sums = np.zeros(2)
        self._late_prices: LatePrices | None = None

    def price_lateness(self, late_prices: LatePrices) -> None:
        """From now on, late jobs add to the costs, and cards can have longest waits."""
        self._late_prices = late_prices
        self._facts = self._facts._replace(promised_times=late_prices.promised_times)

    def _fluid_costs(self, forks: States) -> Floats:
        """½ xᵀHx for each fork. `einsum` is used because a matrix product would start BLAS's own threads."""
        lengths = forks.queues["length"].astype(np.float64)
        gradients = np.einsum("rj,jk->rk", lengths, self._hessian)
        return np.einsum("rk,rk->r", gradients, lengths) / 2

    def _fork(self, copies: Ints) -> States:
        return _selected(self._system.states, copies)

    def _batch(self, rules: Rules, forks: Ints) -> _Batch:
        rule = rules(forks)
        figures = rule.packed()
        if figures.ndim == 1:
            figures = np.tile(figures, (len(forks), 1))
        choices = rule.choices.shape[-3] if isinstance(rule, RuleTable) else _CARD
        memory = np.zeros((len(forks), 1), np.int64)
        ages = np.zeros((len(forks), len(self._facts.promised_times)))
        return _Batch(choices, figures, memory, ages)

    def _simulate(self, rules: Rules, forks: States, jobs: float) -> Floats:
        """Run the forks in place, and return their totals."""
        count = len(forks.machines)
        totals = np.empty((count, _LATE + len(self._facts.promised_times)))
        at_once = max(1, _ENTRIES_AT_ONCE // self.problem.n_queues**2)
        span = jobs / self._arrival_rate
        max_steps = int(_STEPS_PER_JOB * jobs) + 100
        model = self._system.model

        def run_slice(start: int, stop: int) -> None:
            for first in range(start, stop, at_once):
                some = slice(first, min(stop, first + at_once))
                batch = self._batch(rules, np.arange(count)[some])
                _run(model, _selected(forks, some), self._facts, batch, span, max_steps, totals[some])

        steps_before = forks.machines["steps"].sum()
        self._threads.split(run_slice, count)
        steps_taken(int(forks.machines["steps"].sum() - steps_before))
        self._spend(jobs * count)
        return totals

    def _outcomes(self, rules: Rules, forks: States, jobs: float) -> _Outcomes:
        lengths_before = forks.queues["length"].copy()
        fluid_before = self._fluid_costs(forks)
        totals = self._simulate(rules, forks, jobs)
        costs = totals[:, _COST] + self._fluid_costs(forks) - fluid_before
        growths = ((forks.queues["length"] - lengths_before) / self._service_rates).sum(axis=1)
        late_jobs = totals[:, _LATE:]
        if self._late_prices:
            costs += (late_jobs * self._late_prices.prices).sum(axis=1)
        times = totals[:, _TIME]
        return _Outcomes(costs / times, growths / times, late_jobs / times[:, None])

    def _learn_work_price(self, savings: Floats, growths: Floats) -> None:
        """The price is what a unit of work put off has lately seemed to save: the slope of savings against growths."""
        latest = [(savings * growths).sum(), (growths * growths).sum()]
        self._regression_sums = _PRICE_DECAY * self._regression_sums + latest
        covariance, variance = self._regression_sums
        self._work_price = max(0.0, covariance / (variance or 1))

    def pairs(self, rules: Rules, jobs: float) -> Floats:
        """The costs of two rules on each copy, as two rows. Each copy goes on from where the cheaper one ended."""
        forks = self._fork(np.tile(self._copies, 2))
        outcomes = self._outcomes(rules, forks, jobs)
        costs = outcomes.costs.reshape(2, -1)
        growths = outcomes.growths.reshape(2, -1)
        if self._late_prices:
            self._late_prices.learn(outcomes.late_jobs.mean(axis=0))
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
            costs, growths, _ = self._outcomes(_for_all(rule), forks, jobs)
            mean_costs.append((costs + self._work_price * growths).mean())
            ends.append(forks)
        self._system.states = ends[np.argmin(mean_costs)]
        return np.array(mean_costs)

    def drains(self, rule: Rule, jobs: float) -> bool:
        """Whether the work in the system falls while any one queue is endless, which makes the rule stable.

        It does if set-ups and idling take less than the spare time. A tuned rule ranks the queues alike everywhere
        and interrupts only for a higher rank, so several long queues act as the first of them does alone.
        """
        order = np.argsort(rule.ranks[0]) if isinstance(rule, RuleTable) else rule.order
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
