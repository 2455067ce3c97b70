"""Simulating many rules on the same jobs, each from where the last trial left the queues."""

from collections.abc import Callable

import numpy as np

from setupq_baselines.rules.table import RuleTable, follow
from setupq_env import Problem, kernel
from setupq_env.arrays import Floats, Ints, Records
from setupq_env.kernels import Threads
from setupq_env.model.fluid import fluid_hessian
from setupq_env.simulator.dynamics import Model, States, state_of, step
from setupq_env.simulator.system import System

Tables = Callable[[Ints], RuleTable]  # from the numbers of some candidates to the batch of their tables
_COST, _TIME, _LOST_TIME = range(3)
_STEPS_PER_JOB = 5  # as in the evaluator: only a rule that goes round and round takes more
_PAIRS_AT_ONCE = 200_000  # of queues, over the candidates whose tables a thread holds
_MEMORY = 0.8  # of the price of work, from one generation to the next
_SATURATED = 2**40  # jobs: beyond any threshold, and never used up
_MOST_SATURATED = 16  # queues that are tried
_SPARE_TIME_USED = 0.95  # the margin is for the noise of a short run


@kernel()
def _run(
    model: Model,
    states: States,
    times: Floats,
    figures: Floats,
    choices: int,
    span: float,
    max_steps: int,
    totals: Floats,
) -> None:
    """Take each copy on by `span` under its row of `figures`."""
    for copy in range(len(figures)):
        state = state_of(states, copy)
        own, machine = state
        rule = figures[copy]
        lengths, start, last_step = own["length"], machine.clock, machine.steps + max_steps
        cost, lost = 0.0, -machine.idle_time
        while machine.clock < start + span and machine.steps < last_step:
            origin = machine.position
            action = follow(lengths, origin, rule, choices)
            _, holding_cost, setup_cost = step(model, state, action)
            cost += holding_cost + setup_cost
            lost += times[origin, machine.position]
        totals[copy, _COST], totals[copy, _TIME] = cost, machine.clock - start
        totals[copy, _LOST_TIME] = lost + machine.idle_time


class Trials:
    """A few independent copies of the system. Each trial forks them, so that its rules meet the same jobs."""

    def __init__(
        self,
        problem: Problem,
        copies: int,
        generator: np.random.Generator,
        threads: Threads,
        spent: Callable[[float], None],
        prices_work: bool = False,
    ) -> None:
        self.problem, self.copies, self._threads, self._spent = problem, copies, threads, spent
        self._system = System(problem, copies)
        self._system.seed(generator)
        self._system.reset()
        self._hessian, self._times = fluid_hessian(problem), np.array(problem.changeovers.times)
        self._rate, self._service_rates = float(problem.arrival_rates.sum()), problem.service_rates
        self._prices_work, self._work_price, self._products = prices_work, 0.0, np.zeros(2)

    def _fluid_costs(self, queues: Records) -> Floats:
        lengths = queues["length"].astype(np.float64)
        return np.einsum("rk,rk->r", np.einsum("rj,jk->rk", lengths, self._hessian), lengths) / 2  # BLAS has threads

    def _forks(self, copies: Ints) -> tuple[Records, Records]:
        return self._system.queues[copies], self._system.machines[copies]

    def _simulate(self, tables: Tables, queues: Records, machines: Records, jobs: float) -> Floats:
        candidates, totals = np.arange(len(machines)), np.empty((len(machines), 3))
        at_once = max(1, _PAIRS_AT_ONCE // self.problem.n_queues**2)
        limits = (jobs / self._rate, int(_STEPS_PER_JOB * jobs) + 100)

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, at_once):
                some = slice(first, min(stop, first + at_once))
                batch = tables(candidates[some])
                arrays = (self._system.model, States(queues[some], machines[some]))
                _run(*arrays, self._times, batch.packed(), batch.choices.shape[1], *limits, totals[some])

        self._threads.split(work, len(candidates))
        self._spent(jobs * len(candidates))
        return totals

    def _outcomes(self, tables: Tables, queues: Records, machines: Records, jobs: float) -> tuple[Floats, Floats]:
        """Each fork's cost and growth of work per unit of time. It pays for the jobs that it leaves at fluid cost."""
        lengths, before = queues["length"].copy(), self._fluid_costs(queues)
        totals = self._simulate(tables, queues, machines, jobs)
        growth = ((queues["length"] - lengths) / self._service_rates).sum(axis=1)
        return (totals[:, _COST] + self._fluid_costs(queues) - before) / totals[:, _TIME], growth / totals[:, _TIME]

    def _learn_price(self, savings: Floats, growths: Floats) -> None:
        """Work that is put off saves set-ups only for now. Its price is what it has lately seemed to save."""
        self._products = _MEMORY * self._products + [(savings * growths).sum(), (growths * growths).sum()]
        self._work_price = max(0.0, self._products[0] / (self._products[1] or 1))

    def pairs(self, tables: Tables, jobs: float) -> Floats:
        """The costs of two candidates on each copy, as two rows. A copy goes on from the end of the cheaper."""
        copies = np.arange(self.copies)
        queues, machines = self._forks(np.tile(copies, 2))
        costs, growths = np.reshape(self._outcomes(tables, queues, machines, jobs), (2, 2, -1))
        if self._prices_work:
            self._learn_price(costs[1] - costs[0], growths[0] - growths[1])
        costs += self._work_price * growths
        kept = costs.argmin(axis=0) * self.copies + copies
        self._system.states = States(queues[kept], machines[kept])
        return costs

    def race(self, table: Callable[[int], RuleTable], count: int, jobs: float) -> Floats:
        """The cost of each of `count` tables, over this many jobs of every copy."""
        costs, ends = [], []
        for number in range(count):
            queues, machines = self._forks(np.arange(self.copies))
            own, growths = self._outcomes(_repeated(table(number)), queues, machines, jobs)
            costs.append((own + self._work_price * growths).mean())
            ends.append((queues, machines))
        self._system.states = States(*ends[np.argmin(costs)])
        return np.array(costs)

    def drains(self, table: RuleTable, jobs: float) -> bool:
        """Whether the work in the system falls while any one queue is endless, which makes the rule stable.

        It does if set-ups and idling take less than the spare time. A tuned rule ranks the queues alike everywhere
        and interrupts only for a higher rank, so several long queues act as the first of them does alone.
        """
        order = np.argsort(table.ranks[0])
        order = order[self.problem.arrival_rates[order] > 0]
        tried = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_SATURATED)).round().astype(np.int64)]
        queues, machines = self._forks(np.arange(len(tried)) % self.copies)
        queues["length"][np.arange(len(tried)), tried] = _SATURATED
        totals = self._simulate(_repeated(table), queues, machines, jobs)
        return bool((totals[:, _LOST_TIME] < _SPARE_TIME_USED * (1 - self.problem.load) * totals[:, _TIME]).all())


def _repeated(table: RuleTable) -> Tables:
    return lambda numbers: table._replace(choices=np.broadcast_to(table.choices, (len(numbers), *table.choices.shape)))
