"""How large a programme a problem gets: its knots, groups and pairs. The clock is never read, so results repeat."""

from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from setupq_baselines.solver.bound.full import FEW_ARRIVALS, Pairs
from setupq_baselines.solver.bound.grids import LONGEST, spaced_knots
from setupq_baselines.solver.bound.reduced import MOST_ORIGINS, least_entries
from setupq_baselines.solver.bound.steps import MOST_ARRIVALS, moves
from setupq_env.arrays import Floats, Ints
from setupq_env.model.changeovers import depends_on_origin
from setupq_env.model.problem import Problem
from setupq_env.model.scales import economic_batches, mean_work

Knots = dict[int, Floats]

_MOST_FULL = 40  # queues. No budget reaches further.
_FULL_KNOTS = 12  # twice as many gained about 0.1% on a sample of the paper's examples
_PAIR_KNOTS = np.array([0.3, 1, 2.5, 6])  # times a queue's mean length. Three knots lose 1%.
_PAIR_REACH = 300  # the proof visits every two lengths of a pair up to its last knots


def _typical_entries(table: Floats) -> Floats:
    """A switch's cost or time into each queue. A way round stands in for a switch that a huge figure forbids."""
    if not depends_on_origin(table):
        return table.max(axis=0)
    if len(table) > MOST_ORIGINS:
        return least_entries(table)
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    return shortest_path(csgraph_from_dense(table, null_value=np.inf)).max(axis=0)


def rough_lengths(problem: Problem) -> Floats:
    """A generous length for each queue. Set-up time is priced so that the economic cycles just fit."""
    rates, spare = problem.arrival_rates, 1 - problem.load
    used = rates > 0
    costs, times = (used * _typical_entries(table) for table in (problem.changeovers.costs, problem.changeovers.times))
    weights = problem.holding_costs * rates * (1 - problem.loads)
    price = (np.sqrt(times * weights / 2).sum() / spare) ** 2
    visits = costs + price * times + weights.sum() * times**2 / 2
    batches = economic_batches(problem, 2 * (visits + visits.mean()))
    congestion = np.minimum(problem.service_rates, rates / spare) * mean_work(problem)
    return np.minimum(1 + congestion + batches + rates * times.max(), LONGEST)


def families(problem: Problem) -> Ints:
    """Clusters of queues with cheap or short switches between them, as `ReducedProgramme` takes them."""
    changeovers, n = problem.changeovers, problem.n_queues
    if not (changeovers.from_to and 3 <= n <= MOST_ORIGINS):
        return np.zeros(n, np.int64)
    from scipy.cluster.hierarchy import fcluster, linkage

    distances = np.zeros((n, n))
    for table in changeovers.costs, changeovers.times:
        usual = _typical_entries(table)
        distances += np.minimum(table / np.where(usual > 0, usual, 1), 1) * (usual > 0)
    tree = linkage((distances + distances.T)[np.triu_indices(n, 1)], "average")
    labels = fcluster(tree, tree[np.diff(tree[:, 2]).argmax(), 2], "distance")  # cut at the widest gap
    shared = np.bincount(labels)[labels] > 1
    return np.unique(np.append(0, labels * shared), return_inverse=True)[1][1:]


def _law_seconds(problem: Problem) -> float:
    """About the time to tabulate one queue's arrivals in each service. Measured and lognormal times are long sums."""
    return 3e-6 * sum(len(queue.service_samples) + 1000 * (queue.service == "lognormal") for queue in problem.queues)


def reduced_size(problem: Problem, seconds: float) -> tuple[int, int] | None:
    """The most knots and groups that fit in this time, if any do."""
    n, used = problem.n_queues, int(np.count_nonzero(problem.arrival_rates))
    for knots, groups in (20, 30), (16, 12), (12, 8), (8, 4), (6, 3), (4, 2):
        groups = min(groups, used)
        rows = used * (groups + 9) * knots
        rows += 2 * n if n > MOST_ORIGINS else n * n + rows * problem.changeovers.from_to
        if (rows / 18_000) ** 1.2 + used / 600 <= seconds:  # fitted to runs from 20 to 1,000 queues
            return knots, groups
    return None


def reduced_knots(problem: Problem, lengths: Floats, count: int) -> Knots:
    """With few knots, the range is narrower."""
    used = np.flatnonzero(problem.arrival_rates).tolist()
    return {k: spaced_knots(lengths[k] / count**1.5, (1 + count / 5) * lengths[k] + 2, count) for k in used}


def full_knots(problem: Problem, means: Floats, lengths: Floats) -> Knots:
    """Around the mean lengths of the last programme, with a few far out, since a queue's tables agree from there on."""
    knots = {}
    for k in np.flatnonzero(problem.arrival_rates).tolist():
        near = spaced_knots(means[k] / 5, 6 * means[k], _FULL_KNOTS - 3)
        knots[k] = np.union1d(near, spaced_knots(near[-1], max(5 * near[-1], 2 * lengths[k]), 4))
    return knots


def full_seconds(problem: Problem, knots: Knots, pairs: ArrayLike = 0) -> Floats:
    """About the time that the full form takes with this many pairs. Fitted to runs from 2 to 10 queues."""
    if problem.n_queues > _MOST_FULL:
        return np.full(np.shape(pairs), np.inf)
    steps, rates = [move.step for move in moves(problem)], problem.arrival_rates[list(knots)]
    if any(rates.max() * step.second_moment > step.duration * MOST_ARRIVALS / 4 for step in steps):
        return np.full(np.shape(pairs), np.inf)  # too many arrivals in one step to tabulate
    arrivals = np.outer([step.duration for step in steps], rates)
    weight = (1 + 0.5 * (arrivals > 0) + (arrivals > FEW_ARRIVALS)).mean(axis=1).sum()
    rows = weight * (1.6 * sum(map(len, knots.values())) + 110 * np.asarray(pairs))
    return (rows / 15_000) ** 1.5 + _law_seconds(problem) * (len(knots) + np.asarray(pairs))


def chosen_pairs(problem: Problem, knots: Knots, means: Floats, seconds: float) -> Pairs:
    """As many pairs as fit in this time. Those of two busy queues, whose waiting costs much, come first."""
    coarse = {}
    for k, own in knots.items():
        nearest = own[abs(np.log(own / (means[k] * _PAIR_KNOTS[:, None]))).argmin(axis=1)]
        if nearest[1] <= _PAIR_REACH / 2:
            coarse[k] = np.unique(nearest[nearest <= _PAIR_REACH])
    delays = np.outer(problem.loads, problem.holding_costs * means)
    ranked = sorted(combinations(coarse, 2), key=lambda pair: -delays[pair] - delays[pair[::-1]])
    count = np.count_nonzero(full_seconds(problem, knots, np.arange(1, len(ranked) + 1)) <= seconds)
    if count < len(ranked) / 4:  # so few gained 0.5% at most, on 8 and 10 queues
        return {}
    return {(k, j): (coarse[k], coarse[j]) for k, j in ranked[:count]}
