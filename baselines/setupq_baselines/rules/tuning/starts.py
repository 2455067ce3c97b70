"""Paths and batch sizes to start a search from, by the economics of batches."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.heuristic import heuristic_table
from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.model import pricing
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import detours, direct_hops, shortest_paths, sum_along
from setupq_env.model.pricing import typical_entries
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batches

_SPARE_TIME_USED = 0.7  # the share of the spare time that set-ups take, at the batches that the search starts from
_LEAST_BATCH = 0.5  # so that the batch of a free set-up has a logarithm


class Routing(NamedTuple):
    """The path that is taken between each two queues, indexed [from, to]. Costs and times are the whole path's."""

    next_hops: Ints
    costs: Floats
    times: Floats

    @property
    def has_detours(self) -> bool:
        return bool((self.next_hops != direct_hops(len(self.next_hops))).any())


def cmu_ranks(problem: Problem) -> Ints:
    """Each queue's place in the order of cμ, which is the best order once all queues are long."""
    return np.argsort(np.argsort(-priorities(problem), kind="stable"))


def time_price(problem: Problem, routing: Routing) -> float:
    """A cost for each unit of set-up time: that of the jobs kept waiting, raised until set-ups fit the spare time."""
    costs = typical_entries(routing.costs)
    times = typical_entries(routing.times)
    jobs_found = problem.arrival_rates * (1 - problem.loads)  # the rate of arrivals while the machine is elsewhere

    def setup_share(price: float) -> float:
        batches = economic_batches(problem, 2 * (costs + price * times)).clip(1)
        return float(jobs_found @ (times / batches))

    limit = _SPARE_TIME_USED * (1 - problem.load)
    return pricing.time_price(setup_share, limit, pricing.waiting_price(problem, times.mean()), 1.1)


def priced_costs(problem: Problem, routing: Routing) -> Floats:
    """The cost of each path, with its time at that price."""
    return routing.costs + time_price(problem, routing) * routing.times


def direct_routing(problem: Problem) -> Routing:
    """Every switch is made directly, unless it is closed."""
    changeovers = travel_problem(problem).changeovers
    return Routing(routes(problem).next_hops, changeovers.costs, changeovers.times)


def shortest_routing(problem: Problem) -> Routing:
    """The paths of least priced cost."""
    direct = direct_routing(problem)
    lengths = priced_costs(problem, direct)
    if not detours(lengths).any():
        return direct
    lengths = lengths * (1 + 1e-9) + 1e-9 * lengths.mean()  # of equal paths, this favours the one with the fewest hops
    next_hops = shortest_paths(lengths).next_hops
    open_hops = np.take_along_axis(direct.next_hops, next_hops, axis=1)
    return Routing(open_hops, sum_along(next_hops, direct.costs), sum_along(next_hops, direct.times))


def optional_hops(problem: Problem, routing: Routing) -> Ints:
    """For each switch, a queue that may be worth taking in on the way.

    That is the path's next hop if it has one. Otherwise it is the queue that is cheapest to enter now, compared with
    entering it from the target.
    """
    queues = np.arange(problem.n_queues)
    lengths = priced_costs(problem, direct_routing(problem))
    closed = routes(problem).closed
    savings = lengths[None] - lengths[:, None]  # [at, to, hop]
    leads_away = lengths.T[None] > lengths[:, :, None]
    savings[leads_away | closed[:, None, :]] = 0
    savings[queues, :, queues] = 0
    is_direct = routing.next_hops == queues
    return np.where(is_direct & (savings.max(axis=2) > 0), savings.argmax(axis=2), routing.next_hops)


def hop_batches(problem: Problem, hops: Ints) -> Floats:
    """The jobs that each hop needs to repay what it adds to the direct switch, or 0 if it adds nothing."""
    lengths = priced_costs(problem, direct_routing(problem))
    at, to = np.indices(hops.shape)
    added = (lengths[at, hops] + lengths[hops, to] - lengths).clip(0)
    batches = economic_batches(problem, np.ones(problem.n_queues))[hops] * np.sqrt(added)
    return np.where(added > 0, batches.clip(1), 0)


def typical_batches(problem: Problem, routing: Routing) -> Floats:
    """About the jobs that a visit finds in each queue."""
    costs = typical_entries(routing.costs) + time_price(problem, routing) * typical_entries(routing.times)
    return economic_batches(problem, 2 * costs).clip(1)


class Starts:
    """Unrounded thresholds for one routing, indexed [at, to]."""

    def __init__(self, problem: Problem, routing: Routing) -> None:
        self.problem = problem
        self.routing = routing
        self.busy = heuristic_table(problem).thresholds[1]
        priced = priced_costs(problem, routing)
        self.batches = economic_batches(problem, 2 * priced).clip(_LEAST_BATCH)
        if routing.has_detours:
            # The heuristic's thresholds are for direct switches, and grow as a round trip's cost to the power 2/3.
            direct = priced_costs(problem, direct_routing(problem))
            cost_ratio = (priced + priced.T + 1e-300) / (direct + direct.T + 1e-300)
            self.busy = (self.busy * cost_ratio.clip(1e-9, 1) ** (2 / 3)).clip(1)

    def empty(self, *, round_trip: bool) -> Floats:
        """The heuristic's idle thresholds, for the cost of going there, or of going there and back."""
        costs = self.routing.costs
        return economic_batches(self.problem, costs + round_trip * costs.T).clip(1)

    def contour(self, cmu_exponent: float) -> Floats:
        """Lengths at which all queues have the same index, length / batch × (cμ)^exponent."""
        cmu = priorities(self.problem)
        return self.batches * (cmu.max() / cmu).clip(max=1e3) ** cmu_exponent
