"""How large a programme a problem gets: its knots, groups and pairs. The clock is never read, so results repeat."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setupq_baselines.solver.bound.full import FEW_ARRIVALS, Pairs
from setupq_baselines.solver.bound.grids import LONGEST, spaced_knots
from setupq_baselines.solver.bound.grouped import MoveKinds, stand_ins
from setupq_baselines.solver.bound.reduced import MOST_ORIGINS, least_entries
from setupq_baselines.solver.bound.steps import MOST_ARRIVALS, Move, moves
from setupq_env.arrays import Floats, Ints
from setupq_env.model.paths import depends_on_origin, shortest_paths
from setupq_env.model.pricing import mean_work, time_price, waiting_price
from setupq_env.model.problem import Problem
from setupq_env.model.routes import PROHIBITIVE, ordinary, routes
from setupq_env.model.scales import economic_batches

Knots = dict[int, Floats]

MOST_FULL = 60  # With more queues, no budget is enough for the full or the grouped form.
_FULL_KNOTS = 12  # twice as many gained about 0.1% on a sample of the paper's examples
_PAIR_KNOTS = np.array([0.3, 1, 2.5, 6])  # times a queue's mean length. Three knots lose 1%.
_PAIR_REACH = 300  # the proof visits every two lengths of a pair up to its last knots
_GROUPED_SIZES = (12, 12), (8, 9), (6, 7), (4, 6), (3, 5), (2, 5)  # classes of positions, and knots


def _dearest_entries(table: Floats) -> Floats:
    """The cost or time of reaching each queue by the shortest path, from the queue that is furthest from it."""
    if not depends_on_origin(table):
        return table.max(axis=0)
    if len(table) > MOST_ORIGINS:  # the programme then knows only the cheapest
        return least_entries(table)
    return shortest_paths(table).lengths.max(axis=0)


def _cycle_time_price(problem: Problem, times: Floats) -> float:
    """The price of set-up time at which economic cycles just fit in the spare time, if set-ups cost nothing else."""
    weights = problem.holding_costs * problem.arrival_rates * (1 - problem.loads)
    share_at_unit_price = np.sqrt(times * weights / 2).sum()
    negligible = waiting_price(problem, 0.0) / 1000
    return time_price(
        lambda price: share_at_unit_price / price**0.5, 1 - problem.load, negligible, 1.02, interpolate=True
    )


def rough_lengths(problem: Problem) -> Floats:
    """A generous length for each queue: its congestion, a batch, and the arrivals in the longest set-up."""
    rates = problem.arrival_rates
    changeovers = ordinary(problem).changeovers
    costs = (rates > 0) * _dearest_entries(changeovers.costs)
    times = (rates > 0) * _dearest_entries(changeovers.times)
    cost_growth = problem.holding_costs @ (rates * (1 - problem.loads))
    visit_costs = costs + _cycle_time_price(problem, times) * times + cost_growth * times**2 / 2
    batches = economic_batches(problem, 2 * (visit_costs + visit_costs.mean()))
    congestion = np.minimum(problem.service_rates, rates / (1 - problem.load)) * mean_work(problem)
    return np.minimum(1 + congestion + batches + rates * times.max(), LONGEST)


def modelled_moves(problem: Problem, lengths: Floats) -> list[Move]:
    """The moves that get rows in the full and grouped forms. The proof checks all the others too.

    A closed switch is left out if the jobs that arrive during it would cost far more than a whole cycle does. No useful
    V falls short there, and so many arrivals might be too many to tabulate.
    """
    rates = problem.arrival_rates
    cycle_cost = (problem.holding_costs @ lengths) * lengths.sum() / rates.sum()
    arrival_costs = problem.holding_costs @ rates * problem.changeovers.times**2 / 2
    needless = routes(problem).closed & (arrival_costs > PROHIBITIVE * cycle_cost)
    return [move for move in moves(problem) if not needless[move.origin, move.target]]


def families(problem: Problem) -> Ints:
    """Clusters of queues with cheap or short switches between them, as `ReducedProgramme` takes them."""
    n = problem.n_queues
    if not (problem.changeovers.from_to and 3 <= n <= MOST_ORIGINS):
        return np.zeros(n, np.int64)
    from scipy.cluster.hierarchy import fcluster, linkage

    changeovers = ordinary(problem).changeovers
    distances = np.zeros((n, n))
    for table in changeovers.costs, changeovers.times:
        dearest = _dearest_entries(table)
        distances += np.minimum(table / np.where(dearest > 0, dearest, 1), 1) * (dearest > 0)
    tree = linkage((distances + distances.T)[np.triu_indices(n, 1)], "average")
    merge_distances = tree[:, 2]
    labels = fcluster(tree, merge_distances[np.diff(merge_distances).argmax()], "distance")  # cut at the widest gap
    labels[np.bincount(labels)[labels] == 1] = 0  # a queue that is alone has no family
    _, numbers = np.unique(np.append(0, labels), return_inverse=True)
    return numbers[1:]


def position_classes(problem: Problem, count: int) -> Ints:
    """For each queue, class 0 is its own position. The others fall into at most `count` classes.

    They are clustered by the cost of their shortest path to the queue and, with half the weight, of the path back.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    n = problem.n_queues
    changeovers = ordinary(problem).changeovers
    times = (problem.arrival_rates > 0) * _dearest_entries(changeovers.times)
    price = max(_cycle_time_price(problem, times), waiting_price(problem, times.mean()))
    distances = np.sqrt(shortest_paths(changeovers.costs + price * changeovers.times).lengths)
    distances = (distances / (distances.max() or 1)).round(9)  # so that ties stay ties in any units
    classes = np.zeros((n, n), np.int64)
    for k in range(n):
        others = np.arange(n) != k
        points = np.column_stack([distances[others, k], 0.5 * distances[k, others]])
        classes[k, others] = fcluster(linkage(points, "ward"), count, "maxclust")
    return classes


def _law_seconds(problem: Problem) -> float:
    """About the time to tabulate one queue's arrivals in each service. Measured and lognormal times are long sums."""
    return 3e-6 * sum(len(queue.service_samples) + 1000 * (queue.service == "lognormal") for queue in problem.queues)


def reduced_size(problem: Problem, seconds: float) -> tuple[int, int] | None:
    """The most knots and groups that fit in this time, if any do."""
    n = problem.n_queues
    used = int(np.count_nonzero(problem.arrival_rates))
    for knots, groups in (20, 30), (16, 12), (12, 8), (8, 4), (6, 3), (4, 2):
        groups = min(groups, used)
        rows = used * (groups + 9) * knots
        if n > MOST_ORIGINS:
            rows += 2 * n
        else:  # families double the rows for the queues, and each switch has one
            rows += rows * problem.changeovers.from_to + n * n
        if (rows / 18_000) ** 1.2 + used / 600 <= seconds:  # fitted to runs from 20 to 1,000 queues
            return knots, groups
    return None


def reduced_knots(problem: Problem, lengths: Floats, count: int) -> Knots:
    """With few knots, the range is narrower."""
    used = np.flatnonzero(problem.arrival_rates).tolist()
    return {k: spaced_knots(lengths[k] / count**1.5, (1 + count / 5) * lengths[k] + 2, count) for k in used}


def full_knots(problem: Problem, means: Floats, lengths: Floats, count: int = _FULL_KNOTS) -> Knots:
    """Most lie around the queue's mean length. A few lie far out, since all its tables are 0 from the last one on."""
    far_count = count // 4
    knots = {}
    for k in np.flatnonzero(problem.arrival_rates).tolist():
        near = spaced_knots(means[k] / 5, 6 * means[k], count - far_count)
        far = spaced_knots(near[-1], max(5 * near[-1], 2 * lengths[k]), far_count + 1)
        knots[k] = np.union1d(near, far)
    return knots


def _row_weights(problem: Problem, moves: list[Move]) -> Floats:
    """How many rows each [move, queue] needs, against a move that takes no time. It is infinite if none would do."""
    rates = problem.arrival_rates[problem.arrival_rates > 0]
    durations = np.array([move.step.duration for move in moves])
    second_moments = np.array([move.step.second_moment for move in moves])
    arrivals = np.outer(durations, rates)
    weights = 1 + 0.5 * (arrivals > 0) + (arrivals > FEW_ARRIVALS)
    weights[rates.max() * second_moments > durations * MOST_ARRIVALS / 4] = np.inf  # too many arrivals to tabulate
    return weights


def _solving_seconds(rows: Floats | float) -> Floats:
    """Fitted to runs of the full form with 2 to 10 queues."""
    return (np.asarray(rows) / 15_000) ** 1.5


def full_seconds(problem: Problem, knots: Knots, moves: list[Move], pairs: ArrayLike = 0) -> Floats:
    """About the time that the full form takes with this many pairs."""
    pairs = np.asarray(pairs)
    weight = _row_weights(problem, moves).mean(axis=1).sum()
    rows = weight * (1.6 * sum(map(len, knots.values())) + 110 * pairs)
    return _solving_seconds(rows) + _law_seconds(problem) * (len(knots) + pairs)


class GroupedSize(NamedTuple):
    classes: Ints
    knots: Knots


def grouped_size(
    problem: Problem, means: Floats, lengths: Floats, moves: list[Move], seconds: float
) -> GroupedSize | None:
    """The most classes and knots that fit in this time. With no from-to table, the reduced form does nearly as well."""
    used = np.count_nonzero(problem.arrival_rates)
    seconds -= (1e-5 * len(moves) + _law_seconds(problem)) * used  # the proof looks at every move for every queue
    if not problem.changeovers.from_to or problem.n_queues < 3 or seconds <= 0:
        return None
    substitutes, _ = stand_ins(problem, moves)
    weights = _row_weights(problem, substitutes)
    programme_kinds = MoveKinds(substitutes)
    proof_kinds = MoveKinds(moves)
    for class_count, knot_count in _GROUPED_SIZES:
        classes = position_classes(problem, class_count)
        knots = full_knots(problem, means, lengths, knot_count)
        rows = 0.0
        proof_terms = 0
        for place, k in enumerate(knots):
            firsts, _ = programme_kinds.given(classes[k])
            rows += 1.6 * len(knots[k]) * weights[firsts, place].sum()
            proof_terms += len(proof_kinds.given(classes[k])[0])
        if _solving_seconds(rows) + 1e-4 * proof_terms <= seconds:
            return GroupedSize(classes, knots)
    return None


def chosen_pairs(problem: Problem, knots: Knots, moves: list[Move], means: Floats, seconds: float) -> Pairs:
    """As many pairs as fit in this time. Those of two busy queues, whose waiting costs much, come first."""
    coarse = {}
    for k, own in knots.items():
        nearest = own[abs(np.log(own / (means[k] * _PAIR_KNOTS[:, None]))).argmin(axis=1)]
        if nearest[1] <= _PAIR_REACH / 2:
            coarse[k] = np.unique(nearest[nearest <= _PAIR_REACH])
    delays = np.outer(problem.loads, problem.holding_costs * means)
    ranked = sorted(combinations(coarse, 2), key=lambda pair: -delays[pair] - delays[pair[::-1]])
    count = np.count_nonzero(full_seconds(problem, knots, moves, np.arange(1, len(ranked) + 1)) <= seconds)
    if count < len(ranked) / 4:  # so few gained 0.5% at most, on 8 and 10 queues
        return {}
    return {(k, j): (coarse[k], coarse[j]) for k, j in ranked[:count]}
