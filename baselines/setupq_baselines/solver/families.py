"""Seeded families of awkward problems, each with a trait that `random_problem` lacks.

A problem is a function of a list of uniform numbers, so a search for the worst case can move them a little at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from setupq_env import Problem, load_problem
from setupq_env.arrays import Floats

_LIGHT_TAILS: tuple[dict[str, Any], ...] = (
    {},
    {},
    {"service": "deterministic"},
    {"service": "gamma", "service_scv": 0.4},
    {"service": "gamma", "service_scv": 2},
    {"service": "uniform", "service_scv": 0.2},
)


class _Draft:
    """An ordinary problem with n queues, which a family then changes. Each choice uses up some of the `uniforms`."""

    def __init__(self, n: int, uniforms: Floats) -> None:
        self.n = n
        self._uniforms = iter(uniforms)
        self.load = self.evenly(0.2, 0.9 if n == 2 else 0.75)
        self.load_weights = self.each_between(1, 10)
        self.service_rates = self.each_between(0.3, 3)
        self.holding_costs = self.each_between(0.1, 10)
        self.batches = self.each_between(0.2, 6)  # A queue's set-up cost follows from its economic batch.
        self.setup_times = self.each_between(0.05, 3) * self.chance(0.4)
        self.setup_time_scv = self.choice((0, 0, 0.5, 1))
        services = [self.choice(_LIGHT_TAILS) for _ in range(n)]
        self.services = services if self.chance(0.5) else [{}] * n
        self.may_preempt = self.chance(0.3)
        self.odd_queue = self.choice(tuple(range(n)))
        self.cost_factors: Floats | None = None  # [from, to]; an infinite one stands for `huge`
        self.time_factors: Floats | None = None
        self.huge: float | str = "never"
        self.extra_keys: dict[str, Any] = {}

    def uniform(self) -> float:
        return float(next(self._uniforms))

    def chance(self, probability: float) -> bool:
        return self.uniform() < probability

    def choice(self, options: tuple[Any, ...]) -> Any:
        return options[min(int(self.uniform() * len(options)), len(options) - 1)]

    def evenly(self, low: float, high: float) -> float:
        return low + (high - low) * self.uniform()

    def between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return low * (high / low) ** self.uniform()

    def each_between(self, low: float, high: float) -> Floats:
        return np.array([self.between(low, high) for _ in range(self.n)])

    def _table(self, usual: Floats, factors: Floats) -> list[list[float | str]]:
        figures = np.where(np.isinf(factors), 1.0, factors) * usual * (1 - np.eye(self.n))
        table = figures.tolist()
        for origin, target in np.argwhere(np.isinf(factors)):
            table[origin][target] = self.huge
        return table

    def problem(self) -> Problem:
        arrival_rates = self.service_rates * self.load * self.load_weights / self.load_weights.sum()
        setup_costs = self.holding_costs * self.batches**2 / arrival_rates
        source = dict(self.extra_keys)
        columns = {"arrival_rate": arrival_rates, "holding_cost": self.holding_costs}
        if self.cost_factors is None:
            columns["setup_cost"] = setup_costs
        else:
            source["setup_costs"] = self._table(setup_costs, self.cost_factors)
        if self.time_factors is None:
            columns["setup_time"] = self.setup_times
        else:
            source["setup_times"] = self._table(self.setup_times, self.time_factors)

        timed = self.time_factors is not None or self.setup_times.any()
        source["preemptive"] = self.may_preempt and not (timed or any(self.services) or self.extra_keys)
        source["queue"] = []
        for k, service in enumerate(self.services):
            queue = {key: column[k] for key, column in columns.items()} | service
            if "service_samples" not in service:
                queue["service_rate"] = self.service_rates[k]
            if timed:
                queue["setup_time_scv"] = self.setup_time_scv
            source["queue"].append(queue)
        return load_problem(source)


def _light_load(draft: _Draft) -> None:
    """Loads from 0.001 to 0.15, with costs far apart."""
    draft.load = draft.between(0.001, 0.15)
    draft.holding_costs = draft.each_between(0.01, 100)
    draft.batches = draft.each_between(0.03, 10)


def _rare_queue(draft: _Draft) -> None:
    """One queue has from a thirtieth to a three-thousandth of the load, and often a dear set-up beside cheap ones."""
    draft.load_weights[draft.odd_queue] = draft.load_weights.sum() * draft.between(3e-4, 3e-2)
    draft.batches *= draft.between(0.01, 1)
    draft.batches[draft.odd_queue] = draft.between(0.5, 30)


def _costs_far_apart(draft: _Draft) -> None:
    """One queue's holding cost is from a thousand to a million times above or below the others'."""
    draft.holding_costs[draft.odd_queue] *= draft.between(1e3, 1e6) ** draft.choice((-1, 1))
    # A cheap queue's batch must also pay for the way back to the dearest, so that set-up is kept within bounds.
    largest_batch = draft.between(1, 300 if draft.n == 2 else 20)
    limits = largest_batch * np.sqrt(draft.holding_costs.min() / draft.holding_costs)
    draft.batches = np.minimum(draft.batches, limits)
    draft.setup_times = np.minimum(draft.setup_times, draft.setup_times * limits.min())


def _odd_tables(draft: _Draft) -> None:
    """From-to tables with zeros. With more than two queues, some switches are 9999, 1e8 or never."""
    n = draft.n
    draft.setup_times = draft.each_between(0.05, 3)
    draft.huge = draft.choice((9999, 1e8, "never"))
    cost_factors, time_factors = (
        np.array([[draft.between(0.2, 3) * draft.chance(0.7) for _ in range(n)] for _ in range(n)]) for _ in range(2)
    )
    marked = draft.choice((cost_factors, time_factors))
    for origin, target in np.ndindex(n, n):
        keeps_all_in_reach = target in (origin, (origin + 1) % n)
        if draft.chance(0.5) and not keeps_all_in_reach:
            marked[origin, target] = math.inf
    draft.cost_factors = cost_factors
    if draft.chance(0.5) or marked is time_factors:
        draft.time_factors = time_factors
    else:
        draft.setup_times[:] = 0


def _heavy_tail(draft: _Draft) -> None:
    """One queue's service is lognormal or gamma with an scv from 3 to 30, or has one very long time in 200."""
    draft.load = draft.evenly(0.1, 0.7 if draft.n == 2 else 0.5)
    kind = draft.choice(("lognormal", "gamma", "empirical"))
    scv = draft.between(3, 30)
    if kind == "empirical":
        times = np.append(np.linspace(0.5, 1.5, 199), math.sqrt(200 * scv))
        service = {"service_samples": (times / times.mean() / draft.service_rates[draft.odd_queue]).tolist()}
    else:
        service = {"service": kind, "service_scv": scv}
    draft.services[draft.odd_queue] = service


def _stiff(draft: _Draft) -> None:
    """One queue's jobs take about a hundred times as long as the others', and are that much rarer."""
    draft.load = draft.evenly(0.2, 0.8 if draft.n == 2 else 0.55)
    draft.service_rates = draft.each_between(0.7, 1.4)
    draft.service_rates[draft.odd_queue] /= 100
    draft.batches = draft.each_between(0.2, 3)
    draft.batches[draft.odd_queue] /= 10


def _breakdowns(draft: _Draft) -> None:
    """Repairs take from 1% to 20% as long as the work does, and each lasts from a third of a job to ten jobs."""
    downtime = draft.between(0.01, 0.2)
    repair_time = draft.between(0.3, 10)
    draft.load /= 1 + downtime
    draft.extra_keys = {
        "mean_time_between_failures": repair_time / downtime,
        "mean_repair_time": repair_time,
        "repair_time_scv": draft.choice((0, 1, 2)),
    }


# A new family goes at the end, so that each seed keeps its problem.
FAMILIES: dict[str, Callable[[_Draft], None]] = {
    "light load": _light_load,
    "rare queue": _rare_queue,
    "costs far apart": _costs_far_apart,
    "odd tables": _odd_tables,
    "heavy tail": _heavy_tail,
    "stiff": _stiff,
    "breakdowns": _breakdowns,
}


def family_uniforms(family: str, n_queues: int, seed: int) -> Floats:
    """As many uniform numbers as any family needs."""
    random = np.random.default_rng([seed, n_queues, list(FAMILIES).index(family)])
    return random.random(20 + 10 * n_queues + 5 * n_queues**2)


def problem_from(family: str, n_queues: int, uniforms: Floats) -> Problem:
    draft = _Draft(n_queues, uniforms)
    FAMILIES[family](draft)
    return draft.problem()


def family_problem(family: str, n_queues: int, seed: int) -> Problem:
    """The same arguments always give the same problem. It may have any number of queues from 2 up."""
    return problem_from(family, n_queues, family_uniforms(family, n_queues, seed))
