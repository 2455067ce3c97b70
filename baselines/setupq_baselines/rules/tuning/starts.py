"""Rules to start from, by the economics of batches, and one that is stable whatever the problem."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.heuristic import heuristic_table
from setupq_baselines.rules.table import RuleTable
from setupq_env import Problem
from setupq_env.arrays import Floats, Ints
from setupq_env.model import pricing
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import detours, direct_hops, shortest_paths, sum_along
from setupq_env.model.pricing import typical_entries
from setupq_env.model.scales import economic_batches, round_arrivals

_SPARE_TIME_USED = 0.7  # by set-ups, at the batches that the search starts from
_LEAST_BATCH = 0.5  # so that free set-ups have a logarithm


class Ways(NamedTuple):
    """How each switch is made, indexed [from, to]."""

    stops: Ints  # the first
    costs: Floats
    times: Floats

    @property
    def has_detours(self) -> bool:
        return bool((self.stops != np.arange(len(self.stops))).any())


def line_ranks(problem: Problem) -> Ints:
    """The lines are in order of cμ, which is the best order once all queues are long."""
    return np.argsort(np.argsort(-priorities(problem), kind="stable"))


def time_price(problem: Problem, ways: Ways) -> float:
    """A cost for each unit of set-up time: that of the jobs kept waiting, raised until set-ups fit the spare time."""
    costs = typical_entries(ways.costs)
    times = typical_entries(ways.times)
    visits = problem.arrival_rates * (1 - problem.loads)

    def setup_share(price: float) -> float:
        return float(visits @ (times / economic_batches(problem, 2 * (costs + price * times)).clip(1)))

    limit = _SPARE_TIME_USED * (1 - problem.load)
    return pricing.time_price(setup_share, limit, pricing.waiting_price(problem, times.mean()), 1.1)


def direct_ways(problem: Problem) -> Ways:
    return Ways(direct_hops(problem.n_queues), problem.changeovers.costs, problem.changeovers.times)


def _direct_lengths(problem: Problem) -> Floats:
    """The cost of each direct switch, with time at its price."""
    direct = direct_ways(problem)
    return direct.costs + time_price(problem, direct) * direct.times


def shortest_ways(problem: Problem) -> Ways:
    """The ways of least cost, with time at its price."""
    direct, lengths = direct_ways(problem), _direct_lengths(problem)
    if not detours(lengths).any():
        return direct
    lengths = lengths * (1 + 1e-9) + 1e-9 * lengths.mean()  # of equal ways, the one with the fewest stops
    stops = shortest_paths(lengths).next_hops
    return Ways(stops, sum_along(stops, direct.costs), sum_along(stops, direct.times))


def possible_stops(problem: Problem, ways: Ways) -> Ints:
    """The shortest ways' stops, or else a queue that is cheaper to take in now than from the target."""
    direct, lengths = direct_ways(problem), _direct_lengths(problem)
    savings = lengths[None] - lengths[:, None]  # [at, to, stop]
    savings[lengths.T[None] > lengths[:, :, None]] = 0  # a stop must not lead away from the target
    savings[np.arange(problem.n_queues), :, np.arange(problem.n_queues)] = 0
    return np.where((ways.stops == direct.stops) & (savings.max(axis=2) > 0), savings.argmax(axis=2), ways.stops)


def stop_batches(problem: Problem, stops: Ints) -> Floats:
    """The jobs that a stop needs to repay what it adds to the direct way: none, if it adds nothing."""
    lengths, (at, to) = _direct_lengths(problem), np.indices(stops.shape)
    added = (lengths[at, stops] + lengths[stops, to] - lengths).clip(0)
    batches = economic_batches(problem, np.ones(problem.n_queues))[stops] * np.sqrt(added)
    return np.where(added > 0, batches.clip(1), 0)


def typical_batches(problem: Problem, ways: Ways) -> Floats:
    """About the jobs that a visit finds in each queue."""
    costs = typical_entries(ways.costs) + time_price(problem, ways) * typical_entries(ways.times)
    return economic_batches(problem, 2 * costs).clip(1)


class Starts:
    """Unrounded thresholds for one choice of ways."""

    def __init__(self, problem: Problem, ways: Ways) -> None:
        self.problem, self.ways = problem, ways
        self.busy = heuristic_table(problem).thresholds[1]
        priced = ways.costs + time_price(problem, ways) * ways.times
        self._batches = economic_batches(problem, 2 * priced).clip(_LEAST_BATCH)
        if ways.has_detours:  # the heuristic knows only the direct ways
            around = _direct_lengths(problem)
            saving = (priced + priced.T + 1e-300) / (around + around.T + 1e-300)
            self.busy = (self.busy * saving.clip(1e-9, 1) ** (2 / 3)).clip(1)

    def empty(self, *, round_trip: bool) -> Floats:
        """The heuristic's idle thresholds, for the way there or for there and back."""
        costs = self.ways.costs
        return economic_batches(self.problem, costs + round_trip * costs.T).clip(1)

    def contour(self, favour: float) -> Floats:
        """Lengths at which all queues have the same index, length / batch × (cμ)^favour."""
        cmu = priorities(self.problem)
        return self._batches * (cmu.max() / cmu).clip(max=1e3) ** favour


def safe_table(problem: Problem) -> RuleTable:
    """Empty each queue, and leave only for batches so large that set-ups take under half the spare time."""
    n, ways = problem.n_queues, direct_ways(problem)
    batches = np.maximum(2 * round_arrivals(problem), Starts(problem, ways).empty(round_trip=True))
    never = np.full((n, n), np.inf)
    ranks = np.tile(line_ranks(problem), (n, 1))
    return RuleTable(never, np.ceil(batches), np.zeros((0, n, n)), ranks, ways.stops, np.zeros((n, n)))
