"""What lets one network serve every problem: figures for each queue and each switch that have no units.

The shipped weights were fitted to these definitions, so a change here means making them again. Each figure is
bounded, and tends to a limit as batches or the number of queues grow, so that what was learnt on small problems holds
on large ones. A *mark* is the logarithm of a length that matters: the network sees how far a queue is from it.
"""

from typing import NamedTuple

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Floats, Ints, Singles
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import depends_on_origin, direct_hops, shortest_paths
from setupq_env.model.pricing import time_price, typical_entries, waiting_price
from setupq_env.model.scales import economic_batches, mean_work

# A queue's row: the length from which it is counted in lots, its marks, its two weights in the context, and the rest.
FIRST_LOT, QUEUE_MARKS, WEIGHTS, QUEUE_WIDTH = 0, 3, 4, 24
# A pair's row: its marks, what the shortest way saves, what its target saves as a stop, the rest, and the first stop.
WAY_MARK, PAIR_MARKS, SAVED, SAVES, STOP, PAIR_WIDTH = 2, 3, 3, 4, 13, 14
_FIRST_LOT = 32  # a lot is then at most 1/16 of the length, and the cost is flat that near a threshold
_SPARE_TIME_USED = 0.7  # by set-ups, at the batches that set the scales
_NO_MARK = 50.0


class Visits(NamedTuple):
    """A typical visit to each queue, with set-up time at a price."""

    priced: Floats  # each switch's cost, [from, to]
    costs: Floats
    times: Floats
    batches: Floats
    price: float


def typical_visits(problem: Problem) -> Visits:
    """The price is the holding cost of the jobs kept waiting, raised until set-ups fit the spare time."""
    changeovers = problem.changeovers
    costs = typical_entries(changeovers.costs)
    times = typical_entries(changeovers.times)

    def spare_time_used(price: float) -> float:
        batches = 1 + economic_batches(problem, 2 * (costs + price * times))
        return float((times / batches) @ (problem.arrival_rates * (1 - problem.loads)) / (1 - problem.load))

    least = waiting_price(problem, times.mean())
    price = time_price(spare_time_used, _SPARE_TIME_USED, least, 2**0.5, interpolate=True)
    costs = costs + price * times
    return Visits(
        changeovers.costs + price * changeovers.times, costs, times, economic_batches(problem, 2 * costs), price
    )


def _squashed(ratio: Floats | float, reach: float = 3.0) -> Floats:
    """From -1 to 1, and about linear in the logarithm until that nears `reach`."""
    return np.tanh(np.log(np.maximum(ratio, 1e-300)) / reach)


def _weights(amounts: Floats) -> Floats:
    """Shares that add up to 1, evened out so that a minor queue still has a say."""
    roots = np.sqrt(amounts / amounts.sum() + 0.01 / len(amounts))
    return roots / roots.sum()


def queue_traits(problem: Problem, visits: Visits) -> Singles:
    n, load, loads, cmu = problem.n_queues, problem.load, problem.loads, priorities(problem)
    arrivals, rates, batches = problem.arrival_rates, problem.service_rates, visits.batches
    ahead = (0.5 + 0.5 * _squashed(cmu / cmu[:, None], 0.2)) @ loads - loads / 2  # the load with a higher cμ
    congestion = arrivals * (mean_work(problem) * (1 - load) / ((1 - ahead) * (1 - ahead - loads)) + 1 / rates)
    stakes = problem.holding_costs * (batches + congestion)
    frequencies = arrivals * (1 - loads) / (1 + batches)  # of visits
    work = mean_work(problem) + (batches / rates).sum() / 2
    columns = (
        _FIRST_LOT,
        np.log(3.0),
        np.log(0.5 + batches),
        np.log(0.5 + rates * work / np.sqrt(n)),
        _weights(stakes),
        _weights(loads),
        2 / np.sqrt(1 + batches) - 1,
        3 * load - 2,
        _squashed(0.25 / (1 - load), 1.5),
        3 * loads,
        2 * ahead - 0.7,
        2 * _squashed(cmu / cmu.max()) + 1,
        _squashed(cmu / np.exp(loads @ np.log(cmu) / load), 1.5),
        4 / max(n, 2) - 1,
        _squashed(problem.service_second_moments * rates**2 / 2, 1.0),
        float(problem.preemptive),
        float(problem.changeovers.timed) * (0.5 + frequencies @ visits.times / (1 - load)),
        visits.price * visits.times / (visits.costs + 1e-300),
        np.tanh(problem.changeovers.time_scvs) * (visits.times > 0),
        _squashed(frequencies * stakes.sum() / (frequencies @ stakes), 2.0),
        _squashed(n * stakes / stakes.sum(), 2.0),
        _squashed(congestion / (0.5 + batches), 2.0),
        _squashed(n * arrivals / arrivals.sum(), 2.0),
        _squashed(n * arrivals * problem.holding_costs / (arrivals @ problem.holding_costs), 2.0),
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)


def _shortest_ways(priced: Floats, floors: Floats) -> tuple[Floats, Floats, Floats, Ints]:
    """For each switch: its least cost, the share saved, the most that it saves as a first stop, and its own, or -1.

    Every stop is charged its floor, so that none is made for nothing.
    """
    n = len(priced)
    direct = priced + floors
    ways, stops = shortest_paths(direct, 1e-9) if depends_on_origin(priced) else (direct, direct_hops(n))
    saved, saves = 1 - ways / direct, np.zeros((n, n))
    np.maximum.at(saves, (np.arange(n)[:, None], stops), saved)
    return (ways - floors).clip(0), saved, saves, np.where(stops == np.arange(n), -1, stops)


def pair_traits(problem: Problem, visits: Visits, informed: bool) -> Singles:
    """Flat, with the position first. If `informed`, the second mark is the heuristic's eq. 4.12, unrounded."""
    priced, cmu, mu = visits.priced, priorities(problem), problem.service_rates
    floors = problem.holding_costs / problem.arrival_rates.sum() / 4  # a set-up that costs less is as good as free
    usual, gains = visits.costs + floors, cmu - cmu[:, None]
    y = (priced + priced.T) * (1 - problem.loads) * mu * mu[:, None] / np.where(gains > 0, gains, 1)
    interrupting = np.log(0.5 + np.cbrt(y) ** 2 * np.cbrt(problem.arrival_rates / mu[:, None]))
    ways, saved, saves, stops = _shortest_ways(priced, floors)
    # From where the machine waits: what the next switch will cost, and the holding cost that its time will cause.
    times, arrivals = problem.changeovers.times, problem.arrival_rates
    frequencies, urgencies = arrivals / (1 + visits.batches), arrivals * problem.holding_costs
    onward, delays = priced @ frequencies / frequencies.sum(), times @ urgencies / arrivals.sum()
    moving = problem.changeovers.costs + times**2 * urgencies.sum() / 2 + floors / 10
    columns = (
        np.log(0.5 + economic_batches(problem, priced + priced.T)),
        np.where((gains > 0) & informed, interrupting, _NO_MARK),
        np.log(0.5 + economic_batches(problem, ways + ways.T)),
        2 * saved,
        2 * saves,
        _squashed((priced + floors) / usual, 1.5),
        _squashed((priced.T + floors[:, None]) / usual[:, None], 1.5),
        _squashed(usual[:, None] / usual),
        _squashed(cmu / cmu[:, None]),
        np.tanh((onward[:, None] - onward) / (priced + floors)),
        np.tanh(np.arcsinh((delays[:, None] - delays) / moving) / 2),
        np.tanh(np.log1p(3 * times * frequencies.sum())),
        priced <= 0,
        stops,
    )
    traits = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)
    traits[np.diag_indices(problem.n_queues)] = [_NO_MARK] * PAIR_MARKS + [0] * (STOP - PAIR_MARKS) + [-1]
    return traits.reshape(-1, PAIR_WIDTH)
