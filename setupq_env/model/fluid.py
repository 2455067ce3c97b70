"""The fluid cost of draining the system, and each kind of step's expected cost net of its change.

Φ(x) = Σₖ (cₖμₖ − cₖ₊₁μₖ₊₁) Wₖ² / (2(1 − σₖ)) = ½ xᵀHx, with queues ranked by cμ, Wₖ the work in the top k and σₖ
their load. Adding the change of Φ to each step's cost leaves every stable policy's average cost as it was, but takes
the quadratic growth out of the relative values: serving the best non-empty queue costs the same however long it is.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem


def priorities(problem: Problem) -> Floats:
    """Each queue's cμ. Values that differ only by rounding, such as 0.1 × 3 and 0.3, come out equal."""
    values = problem.holding_costs * problem.service_rates
    order = np.argsort(values)
    for lower, higher in pairwise(order):
        if values[higher] <= values[lower] * (1 + 1e-12):
            values[higher] = values[lower]
    return values


def fluid_hessian(problem: Problem) -> Floats:
    """H, in the user's order of queues."""
    values = priorities(problem)
    order = np.argsort(-values, kind="stable")
    weights = -np.diff(values[order], append=0.0) / (1 - np.cumsum(problem.loads[order]))
    from_rank = np.cumsum(weights[::-1])[::-1]
    ranks = np.argsort(order)
    return from_rank[np.maximum.outer(ranks, ranks)] / np.outer(problem.service_rates, problem.service_rates)


class StepCosts(NamedTuple):
    """A row for each kind of step: serve in queue j (row j), idle (row N), and one unit of set-up time (row N + 1).

    From lengths x, the expected holding cost plus the expected change of Φ is `slopes[row] @ x + constants[row]`.
    For a set-up, that is multiplied by its mean time, and `setup_constants[from, to]` is added.
    """

    slopes: Floats
    constants: Floats
    durations: Floats  # expected
    drifts: Floats  # the expected change of x
    setup_constants: Floats


def step_costs(problem: Problem) -> StepCosts:
    n = problem.n_queues
    arrivals = problem.arrival_rates
    costs = problem.holding_costs
    hessian = fluid_hessian(problem)
    if problem.preemptive:
        service = 1 / (arrivals.sum() + problem.service_rates)
        service_squared = np.zeros(n)
        completion = problem.service_rates * service
    else:
        service = 1 / problem.service_rates
        service_squared = problem.service_second_moments
        completion = np.ones(n)
    durations = np.concatenate([service, [1 / arrivals.sum(), 1.0]])
    # E[duration²] where arrivals fall inside the step, and 0 where the first of them ends it.
    squares = np.concatenate([service_squared, [0.0, 0.0]])

    drifts = np.outer(durations, arrivals)
    drifts[:n] -= np.diag(completion)
    spread = squares * (arrivals @ hessian @ arrivals) + durations * (np.diag(hessian) @ arrivals)  # E[ΔᵀHΔ]
    spread[:n] += completion * np.diag(hessian)
    if not problem.preemptive:
        spread[:n] -= 2 * service * (hessian @ arrivals)
    slopes = np.outer(durations, costs) + drifts @ hessian
    setups = problem.changeovers.second_moments * (costs @ arrivals + arrivals @ hessian @ arrivals) / 2
    return StepCosts(slopes, (squares * (costs @ arrivals) + spread) / 2, durations, drifts, setups)
