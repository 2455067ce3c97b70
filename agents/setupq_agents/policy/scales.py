"""What an agent knows of its problem: sizes of batches, limits and thresholds, all free of the user's units."""

import numpy as np
from numpy.typing import NDArray

from setupq_baselines import PaperHeuristic
from setupq_env.evaluation.stability import usual_lengths
from setupq_env.model.fluid import priorities
from setupq_env.model.problem import Floats, Problem

TRAITS = 4
# One for each queue.
QUEUE_SCALES = np.dtype(
    [
        ("batch", "f8"),  # about the jobs that make a visit worth its set-up
        ("usual", "f8"),  # a generous length
        ("crowded", "f8"),  # from this length on, the machine may not idle
        ("far", "f8"),  # from this length on, the guard holds
        ("interrupting", "f8"),  # a queue that interrupts others with fewer jobs than this uses up all spare time
        ("keeps_server", "f8"),  # 1 where Theorem 1 says to empty the queue
        ("visit_empty", "f8"),  # 1 where Theorem 2 can fail
        ("timed", "f8"),  # 1 if any queue has a set-up time
        ("priority", "f8"),  # cμ, as a share of the largest
        ("traits", "f8", (TRAITS,)),
    ]
)
# One for each position and target. The last three make the prior, at an empty and at a non-empty queue.
PAIR_SCALES = np.dtype(
    [
        ("cost", "f8"),
        ("gain", "f8"),  # in cμ
        ("threshold", "f8", (2,)),  # the heuristic's
        ("charge", "f8", (2,)),  # the heuristic's
        ("floor", "f8", (2,)),  # higher for a switch that the heuristic never makes, but that is worth trying
    ]
)
NEVER = 1e30  # in place of an infinite threshold, so that a saved agent holds only finite numbers


def _round_trips(problem: Problem) -> Floats:
    """The cost of going from the row's queue to the column's and back, with the waiting that set-up times cause."""
    away = (problem.setup_times + problem.setup_times[:, None]) * (1 - np.eye(problem.n_queues))
    waiting = problem.holding_costs @ problem.arrival_rates * away**2 / (2 * (1 - problem.load))
    return problem.setup_matrix + problem.setup_matrix.T + waiting


def _batches(problem: Problem, trips: Floats) -> Floats:
    """The economic batch for these costs of a visit, and the arrivals during a round of set-ups."""
    economic = np.sqrt(problem.arrival_rates * (1 - problem.loads) * trips / problem.holding_costs)
    return 1 + economic + problem.arrival_rates * problem.setup_times.sum() / (1 - problem.load)


def cost_unit(problem: Problem) -> float:
    """About the cost that one decision puts at stake: a switch, and a job's holding cost."""
    arrivals = problem.arrival_rates
    wait = arrivals @ problem.service_second_moments / (2 * (1 - problem.load))
    per_job = (arrivals * problem.holding_costs) @ (wait + 1 / problem.service_rates) / arrivals.sum()
    return float(_round_trips(problem).sum() / (2 * max(1, problem.n_queues * (problem.n_queues - 1))) + per_job)


def _detours(problem: Problem) -> NDArray[np.bool_]:
    """Whether the column's queue is the first stop on a way from the row's that is cheaper than the direct one."""
    costs = problem.setup_matrix
    first_stops = np.zeros(costs.shape, np.bool_)
    if problem.setup_costs is not None:
        cheapest = costs
        for via in range(len(costs)):
            cheapest = np.minimum(cheapest, cheapest[:, [via]] + cheapest[via])
        for stop in range(len(costs)):
            first_stops[:, stop] = (costs[:, [stop]] + cheapest[stop] < costs * (1 - 1e-12)).any(axis=1)
    return first_stops & ~np.eye(len(costs), dtype=np.bool_)


def _centred_log(values: Floats) -> Floats:
    logs = np.log(values)
    return np.clip(logs - logs.mean(), -3, 3) / 2


def queue_scales(problem: Problem) -> NDArray[np.void]:
    n, trips, cmu = problem.n_queues, _round_trips(problem), priorities(problem)
    timed, from_to = problem.setup_times.any(), problem.setup_costs is not None
    scales = np.zeros(n, QUEUE_SCALES)
    scales["batch"] = batch = _batches(problem, trips.sum(axis=0) / max(1, n - 1))
    scales["usual"] = usual = np.maximum(usual_lengths(problem), batch)
    # No batch will ever gather in a queue without arrivals, so there is nothing to wait for.
    scales["crowded"] = np.where(problem.arrival_rates > 0, 3 * _batches(problem, trips.max(axis=0)), 1)
    scales["far"] = np.maximum(10 * usual, 2 * scales["crowded"])
    away = problem.setup_times + problem.setup_times.mean()
    scales["interrupting"] = (problem.arrival_rates * away * ((1 - problem.loads) / (1 - problem.load) - 0.5)).clip(1)
    scales["keeps_server"] = (cmu == cmu.max()) & (not (timed or from_to))
    scales["visit_empty"] = timed or _detours(problem).any()
    scales["timed"] = timed
    scales["priority"] = cmu / cmu.max()
    traits = (cmu, problem.holding_costs * batch, problem.loads + 0.01 / n, batch / problem.service_rates)
    scales["traits"] = np.stack([_centred_log(trait) for trait in traits], axis=1)
    return scales


def _floors(problem: Problem) -> Floats:
    """The least prior of each switch. It is raised wherever the paper's theorems, and so its heuristic, can fail."""
    n, detours = problem.n_queues, _detours(problem)
    from_empty, from_busy = np.full((2, n, n), -1.5)
    if problem.setup_times.any():  # setting up in advance
        from_empty[:] = -0.4 - np.log(n) / 4
    from_busy[detours.any(axis=0)] = -0.4 - np.log(n) / 4  # leaving jobs behind on the way through
    shared = np.log(detours.sum(axis=1, keepdims=True).clip(1)) / 4
    from_empty = np.where(detours, np.maximum(from_empty, -0.3 - shared), from_empty)
    from_busy = np.where(detours, np.maximum(from_busy, -0.8 - shared), from_busy)
    return np.stack([from_empty, from_busy], axis=-1)


def pair_scales(problem: Problem, informed: bool) -> NDArray[np.void]:
    """Flat, with the position first. Unless `informed`, the thresholds are 0, which means that there is no prior."""
    n, cmu = problem.n_queues, priorities(problem)
    scales = np.zeros((n, n), PAIR_SCALES)
    scales["cost"] = np.log1p(problem.setup_matrix / cost_unit(problem))
    scales["gain"] = np.tanh(np.log(cmu / cmu[:, None]))
    if informed:
        rule = PaperHeuristic(problem).figures.reshape(n, 2, n, 3).transpose(3, 0, 2, 1)
        scales["threshold"] = np.minimum(rule[0], NEVER)
        scales["charge"] = rule[2] / cmu.max()
        scales["floor"] = _floors(problem)
    return scales.ravel()
