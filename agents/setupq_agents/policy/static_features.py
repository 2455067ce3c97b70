"""The static features: figures without units that describe each queue and each switch, whatever the state.

They let one network serve every problem. Each is bounded, and tends to a limit as batches or the number of queues
grow, so that what was learnt on small problems holds on large ones. The shipped weights were fitted to these
definitions, so any change here means training them again.

Some columns are reference lengths: the logarithm of a length that matters, such as an economic batch. The network is
not shown these as they are, but how far the queue's present length is from each.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem
from setupq_env.arrays import Floats, Ints, Singles
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import depends_on_origin, direct_hops, shortest_paths
from setupq_env.model.pricing import mean_work, time_price, typical_entries, waiting_price
from setupq_env.model.scales import economic_batches

# The columns of a queue's row that other code reads.
BINNED_FROM = 0  # the length from which the queue's length is rounded down to a bin
QUEUE_REFERENCES = 3  # how many reference lengths follow that column
POOLING_WEIGHTS = 4  # this and the next are the queue's weights in the network's two means over all queues
QUEUE_WIDTH = 24

# The columns of a switch's row that other code reads.
PAIR_REFERENCES = 3  # how many reference lengths the row starts with
PATH_BATCH = 2  # the last of these: the batch that pays for the shortest path there and back
PATH_SAVING = 3  # what the shortest path saves on the direct switch
SAVING_AS_HOP = 4  # the most that any path saves whose next hop is this switch
NEXT_HOP = 13  # the first queue on the shortest path, or -1 if the direct switch is best
PAIR_WIDTH = 14

_BINNED_FROM = 32  # a bin is then at most 1/16 of the length, and so small a shift of a threshold costs little
_SPARE_TIME_USED = 0.7  # the share of the machine's spare time that set-ups may take at typical batches
NO_REFERENCE = 50.0  # the logarithm of a length that no queue reaches


class Visits(NamedTuple):
    """A typical visit to each queue. Set-up time is turned into money at `time_price`."""

    switch_costs: Floats  # [from, to], with the price of the time
    costs: Floats  # of a typical switch into each queue, with the price of the time
    times: Floats
    batches: Floats
    time_price: float


def typical_visits(problem: Problem) -> Visits:
    """The price of time is the holding cost of the jobs kept waiting, raised until set-ups fit the spare time."""
    changeovers = travel_problem(problem).changeovers
    costs = typical_entries(changeovers.costs)
    times = typical_entries(changeovers.times)

    def spare_time_used(price: float) -> float:
        batches = 1 + economic_batches(problem, 2 * (costs + price * times))
        return float((times / batches) @ (problem.arrival_rates * (1 - problem.loads)) / (1 - problem.load))

    least_price = waiting_price(problem, times.mean())
    price = time_price(spare_time_used, _SPARE_TIME_USED, least_price, 2**0.5, interpolate=True)
    priced_costs = costs + price * times
    return Visits(
        switch_costs=changeovers.costs + price * changeovers.times,
        costs=priced_costs,
        times=times,
        batches=economic_batches(problem, 2 * priced_costs),
        time_price=price,
    )


def squashed(ratio: Floats | float, reach: float = 3.0) -> Floats:
    """From -1 to 1, and about linear in the ratio's logarithm until that nears `reach`."""
    return np.tanh(np.log(np.maximum(ratio, 1e-300)) / reach)


def _pooling_weights(amounts: Floats) -> Floats:
    """Shares that add up to 1, evened out so that a minor queue still counts."""
    roots = np.sqrt(amounts / amounts.sum() + 0.01 / len(amounts))
    return roots / roots.sum()


def queue_features(problem: Problem, visits: Visits) -> Singles:
    """A row for each queue."""
    n = problem.n_queues
    load = problem.load
    loads = problem.loads
    arrivals = problem.arrival_rates
    rates = problem.service_rates
    cmu = priorities(problem)
    batches = visits.batches

    # Cobham's formula gives each queue's length with free set-ups. Queues of similar cμ count partly as ahead.
    load_ahead = (0.5 + 0.5 * squashed(cmu / cmu[:, None], 0.2)) @ loads - loads / 2
    waits = mean_work(problem) * (1 - load) / ((1 - load_ahead) * (1 - load_ahead - loads))
    congestion = arrivals * (waits + 1 / rates)
    cost_rates = problem.holding_costs * (batches + congestion)
    visit_rates = arrivals * (1 - loads) / (1 + batches)
    usual_work = mean_work(problem) + (batches / rates).sum() / 2
    columns = (
        _BINNED_FROM,
        # The reference lengths: a few jobs, a batch, and a share of the usual work.
        np.log(3.0),
        np.log(0.5 + batches),
        np.log(0.5 + rates * usual_work / np.sqrt(n)),
        _pooling_weights(cost_rates),
        _pooling_weights(loads),
        # Batch size, load and priority.
        2 / np.sqrt(1 + batches) - 1,
        3 * load - 2,
        squashed(0.25 / (1 - load), 1.5),
        3 * loads,
        2 * load_ahead - 0.7,
        2 * squashed(cmu / cmu.max()) + 1,
        squashed(cmu / np.exp(loads @ np.log(cmu) / load), 1.5),
        # The kind of problem: its size, variability, preemption and set-up times.
        4 / max(n, 2) - 1,
        squashed(problem.service_second_moments * rates**2 / 2, 1.0),
        float(problem.preemptive),
        float(problem.changeovers.timed) * (0.5 + visit_rates @ visits.times / (1 - load)),
        visits.time_price * visits.times / (visits.costs + 1e-300),
        np.tanh(problem.changeovers.time_scvs) * (visits.times > 0),
        # How the queue compares with the others.
        squashed(visit_rates * cost_rates.sum() / (visit_rates @ cost_rates), 2.0),
        squashed(n * cost_rates / cost_rates.sum(), 2.0),
        squashed(congestion / (0.5 + batches), 2.0),
        squashed(n * arrivals / arrivals.sum(), 2.0),
        squashed(n * arrivals * problem.holding_costs / (arrivals @ problem.holding_costs), 2.0),
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)


class _Detours(NamedTuple):
    """Each is indexed [from, to]. Savings are shares of the direct switch's cost."""

    path_costs: Floats
    savings: Floats
    savings_as_hop: Floats
    next_hops: Ints  # -1 where the direct switch is best


def _detours(costs: Floats, stop_costs: Floats) -> _Detours:
    """The shortest paths, if each queue on the way is also charged its `stop_costs`, so that no stop is needless."""
    n = len(costs)
    direct = costs + stop_costs
    if depends_on_origin(costs):
        lengths, next_hops = shortest_paths(direct, 1e-9)
    else:
        lengths = direct
        next_hops = direct_hops(n)
    savings = 1 - lengths / direct
    savings_as_hop = np.zeros((n, n))
    np.maximum.at(savings_as_hop, (np.arange(n)[:, None], next_hops), savings)
    is_direct = next_hops == np.arange(n)
    return _Detours((lengths - stop_costs).clip(0), savings, savings_as_hop, np.where(is_direct, -1, next_hops))


def _log_interrupting_lengths(problem: Problem, costs: Floats) -> Floats:
    """The heuristic's threshold for leaving jobs behind (the paper's eq. 4.12), unrounded, as a reference length."""
    cmu = priorities(problem)
    rates = problem.service_rates
    gains = cmu - cmu[:, None]
    y = (costs + costs.T) * (1 - problem.loads) * rates * rates[:, None] / np.where(gains > 0, gains, 1)
    thresholds = np.cbrt(y) ** 2 * np.cbrt(problem.arrival_rates / rates[:, None])
    return np.where(gains > 0, np.log(0.5 + thresholds), NO_REFERENCE)


def pair_features(problem: Problem, visits: Visits, informed: bool) -> Singles:
    """A row for each position and target, with the position first. Only if `informed` does it draw on the heuristic."""
    changeovers = travel_problem(problem).changeovers
    arrivals = problem.arrival_rates
    cmu = priorities(problem)
    costs = visits.switch_costs
    negligible = problem.holding_costs / arrivals.sum() / 4  # a set-up that costs less is as good as free
    usual_costs = visits.costs + negligible
    detours = _detours(costs, negligible)

    # How good each queue is as a place to wait: the cost of the next switch, and the waiting that its time will cause.
    visit_rates = arrivals / (1 + visits.batches)
    cost_growth = arrivals * problem.holding_costs
    onward_costs = costs @ visit_rates / visit_rates.sum()
    onward_delays = changeovers.times @ cost_growth / arrivals.sum()
    moving_costs = changeovers.costs + changeovers.times**2 * cost_growth.sum() / 2 + negligible / 10
    columns = (
        # The reference lengths: a batch for the round trip, the heuristic's threshold, and a batch for the paths.
        np.log(0.5 + economic_batches(problem, costs + costs.T)),
        _log_interrupting_lengths(problem, costs) if informed else NO_REFERENCE,
        np.log(0.5 + economic_batches(problem, detours.path_costs + detours.path_costs.T)),
        2 * detours.savings,
        2 * detours.savings_as_hop,
        # The switch and the way back against usual ones, and the target against the position.
        squashed((costs + negligible) / usual_costs, 1.5),
        squashed((costs.T + negligible[:, None]) / usual_costs[:, None], 1.5),
        squashed(usual_costs[:, None] / usual_costs),
        squashed(cmu / cmu[:, None]),
        # What the machine gains by waiting at the target, and how long it takes to get there.
        np.tanh((onward_costs[:, None] - onward_costs) / (costs + negligible)),
        np.tanh(np.arcsinh((onward_delays[:, None] - onward_delays) / moving_costs) / 2),
        np.tanh(np.log1p(3 * changeovers.times * visit_rates.sum())),
        costs <= 0,
        detours.next_hops,
    )
    features = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)
    staying = np.zeros(PAIR_WIDTH)
    staying[:PAIR_REFERENCES] = NO_REFERENCE
    staying[NEXT_HOP] = -1
    features[np.diag_indices(problem.n_queues)] = staying
    return features.reshape(-1, PAIR_WIDTH)
