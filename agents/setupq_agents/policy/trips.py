"""More static features, for problems with light loads or with figures that lie far apart.

Those of `static_features.py` give all set-up time one price, and flatten out where figures are a hundred times apart.
These charge each trip the waiting that it would really cause in the other queues, and reach further.
"""

import numpy as np

from setupq_agents.policy.light_traffic import LightTraffic
from setupq_agents.policy.static_features import NO_REFERENCE, Visits, squashed
from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem
from setupq_env.arrays import Floats, Singles
from setupq_env.model.fluid import priorities
from setupq_env.model.pricing import mean_work, typical_entries
from setupq_env.model.scales import economic_batches

# Each kind of row starts with so many reference lengths.
NEED_REFERENCES = 1
NEED_WIDTH = 12
TRIP_REFERENCES = 5
TRIP_WIDTH = 20
TAKES_NO_TIME = 10  # a column of a trip's row


def _trip_losses(problem: Problem, *, and_back: bool) -> Floats:
    """The set-up costs of a trip [from, to], with the waiting that its time causes in all queues but its goal."""
    changeovers = travel_problem(problem).changeovers
    costs = changeovers.costs
    times = changeovers.times
    variances = times**2 * changeovers.time_scvs
    if and_back:
        costs, times, variances = (table + table.T for table in (costs, times, variances))
    cost_growth = problem.holding_costs * problem.arrival_rates
    waits = times * mean_work(problem) + (times**2 + variances) / (2 * (1 - problem.load))
    return costs + (cost_growth.sum() - cost_growth).clip(0) * waits


def _usual_batches(problem: Problem, round_losses: Floats) -> Floats:
    return economic_batches(problem, typical_entries(round_losses))


def _visit_shares(problem: Problem, batches: Floats) -> Floats:
    visit_rates = problem.arrival_rates / batches.clip(1)
    return visit_rates / visit_rates.sum()


def need_features(problem: Problem) -> Singles:
    """A row for each queue."""
    arrivals = problem.arrival_rates
    holding = problem.holding_costs
    rates = problem.service_rates
    cmu = priorities(problem)
    batches = _usual_batches(problem, _trip_losses(problem, and_back=True))
    cost_growth = holding * arrivals
    usual_cost = cost_growth.sum() * (mean_work(problem) + problem.load / arrivals.sum()) + holding @ batches / 2
    columns = (
        # The reference length: the jobs that cost as much to hold as all the queues usually do.
        np.log(0.5 + usual_cost / holding),
        # Loads, and the queue against the others.
        squashed(problem.load / 0.1, 2.5),
        squashed(problem.loads / 0.05),
        2 * squashed(cmu / cmu.max(), 8) + 1,
        2 * squashed(holding / holding.max(), 5) + 1,
        2 * cost_growth / cost_growth.sum() - 1,
        2 * arrivals / arrivals.sum() - 1,
        2 * _visit_shares(problem, batches) - 1,
        # The arrivals during one service and during the usual wait, the variability, and the batch.
        squashed(3 * arrivals.sum() / rates, 2.5),
        squashed(arrivals.sum() * mean_work(problem)),
        squashed(problem.service_second_moments * rates**2 / 2),
        squashed(batches, 2.5),
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)


def _log_interrupting_lengths(problem: Problem, round_times: Floats) -> Floats:
    """The length from which a trip there and back clears holding cost faster than serving at the position does."""
    cmu = priorities(problem)
    gains = 1 - cmu[:, None] / cmu
    lengths = cmu[:, None] * round_times / problem.holding_costs / np.where(gains > 0, gains, 1)
    return np.where(gains > 0, np.log(0.5 + lengths), NO_REFERENCE)


def _parking_gains(problem: Problem, round_losses: Floats) -> Floats:
    """What the next visit would save if an idle machine moved [from, to], against what the move would cost."""
    changeovers = travel_problem(problem).changeovers
    arrivals = problem.arrival_rates
    times = changeovers.times
    batches = _usual_batches(problem, round_losses)
    visit_costs = changeovers.costs + problem.holding_costs * batches.clip(1) * times
    next_visits = visit_costs @ _visit_shares(problem, batches)
    cost_growth = problem.holding_costs @ arrivals
    negligible = 1e-3 * cost_growth * problem.load / arrivals.sum() ** 2
    moving_costs = changeovers.costs + cost_growth * times**2 * (1 + changeovers.time_scvs) / 2 + negligible
    return (next_visits[:, None] - next_visits) / moving_costs


def _loss_input(shares: Floats) -> Floats:
    """From -2 to 2. A loss of 1% of a visit's cost already shows."""
    return 2 * np.tanh(np.arcsinh(shares / 0.01) / 5)


def trip_features(problem: Problem, visits: Visits, light: LightTraffic) -> Singles:
    """A row for each position and target, with the position first."""
    n = problem.n_queues
    changeovers = travel_problem(problem).changeovers
    times = changeovers.times
    rates = problem.service_rates
    all_arrivals = problem.arrival_rates.sum()
    round_losses = _trip_losses(problem, and_back=True)
    batches = economic_batches(problem, round_losses)
    priced = visits.switch_costs + problem.holding_costs / all_arrivals / 4
    elsewhere = np.where(np.eye(n, dtype=np.bool_), priced.max(), priced)
    staying = light.parking.diagonal()[:, None]
    best_parking = light.parking.min(axis=1, keepdims=True)
    direct = light.switch_costs + problem.holding_costs * light.batches * times
    columns = (
        # The reference lengths: a batch for the round trip and for one way, the length that is worth an interruption,
        # the jobs that could be served in the time of the trip, and a batch for the cheapest way in light traffic.
        np.log(0.5 + batches),
        np.log(0.5 + economic_batches(problem, _trip_losses(problem, and_back=False))),
        _log_interrupting_lengths(problem, times + times.T),
        np.log(0.5 + (times + times.T) * rates),
        np.log(0.5 + economic_batches(problem, 2 * light.visit_costs)),
        squashed(batches, 2.5),
        # The time there and the time back, in arrivals and in services. A switch of no time is followed by a wait.
        squashed(3 * all_arrivals * times, 2.5),
        squashed(3 * all_arrivals * times.T, 2.5),
        squashed(times * rates, 2.5),
        squashed(times.T * rates[:, None], 2.5),
        times == 0,
        (changeovers.costs + changeovers.costs.T) / (round_losses + 1e-300),
        np.tanh(np.arcsinh(_parking_gains(problem, round_losses)) / 2),
        # The switch against the cheapest and the dearest way out of the position and into the target.
        squashed(priced / elsewhere.min(axis=1, keepdims=True), 1.5),
        squashed(priced / elsewhere.min(axis=0), 1.5),
        squashed(priced / priced.max(axis=1, keepdims=True), 1.5),
        squashed(priced / priced.max(axis=0), 1.5),
        # In light traffic: what this switch loses against the cheapest way, what it gains an idle machine against
        # staying, and what it loses against the best move.
        _loss_input((direct - light.ways) / light.unit),
        _loss_input((staying - light.parking) / light.unit),
        _loss_input((light.parking - best_parking) / light.unit),
    )
    features = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(np.float32)
    features[np.diag_indices(n)] = np.where(np.arange(TRIP_WIDTH) < TRIP_REFERENCES, NO_REFERENCE, 0)
    np.fill_diagonal(features[..., -1], _loss_input((staying - best_parking)[:, 0] / light.unit))
    return features.reshape(-1, TRIP_WIDTH)
