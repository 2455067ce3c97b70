"""The fluid cost of draining the system, and each kind of step's expected cost net of its change.

Φ(x) = Σₖ (cₖμₖ − cₖ₊₁μₖ₊₁) Wₖ² / (2(1 − σₖ)) = ½ xᵀHx, with queues ranked by cμ, Wₖ the work in the top k and σₖ
their load. Adding the change of Φ to each step's cost leaves every stable policy's average cost as it was, but takes
the quadratic growth out of the relative values: serving the best non-empty queue costs the same however long it is.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.kernels import kernel
from setupq_env.model.figures import Figures, QueueFigures, figures_of
from setupq_env.model.problem import Problem


def priorities(problem: Problem) -> Floats:
    """Each queue's cμ. Values that differ only by rounding, such as 0.1 × 3 and 0.3, come out equal."""
    values = problem.holding_costs * problem.service_rates
    order = np.argsort(values)
    for lower, higher in pairwise(order):
        if values[higher] <= values[lower] * (1 + 1e-12):
            values[higher] = values[lower]
    return values


@kernel()
def add_fluid_weights(figures: Figures) -> None:
    """Rank the queues. A queue's weight is the sum of (cₖμₖ − cₖ₊₁μₖ₊₁) / (1 − σₖ) from its own rank down."""
    queues = figures.queues
    n = figures.totals.n_queues
    for k in range(n):
        rank = 0
        for j in range(n):
            rank += queues[j].priority > queues[k].priority or (queues[j].priority == queues[k].priority and j < k)
        queues[rank].in_rank = k
    load_above = 0.0
    for rank in range(n):
        queue = queues[queues[rank].in_rank]
        next_priority = queues[queues[rank + 1].in_rank].priority if rank + 1 < n else 0.0
        load_above += queue.load
        queue.fluid_weight = (queue.priority - next_priority) / (1 - load_above)
    for rank in range(n - 2, -1, -1):
        queues[queues[rank].in_rank].fluid_weight += queues[queues[rank + 1].in_rank].fluid_weight


def fluid_figures(problem: Problem) -> Figures:
    figures = figures_of(problem, priorities(problem))
    add_fluid_weights(figures)
    return figures


@kernel(inline="always")
def _hessian_entry(first: QueueFigures, second: QueueFigures) -> float:
    return min(first.fluid_weight, second.fluid_weight) / (first.service_rate * second.service_rate)


def fluid_hessian(problem: Problem) -> Floats:
    """H, in the user's order of queues."""
    weights = fluid_figures(problem).queues["fluid_weight"]
    return np.minimum.outer(weights, weights) / np.outer(problem.service_rates, problem.service_rates)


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


@kernel()
def fill_step_costs(figures: Figures, slopes: Floats, constants: Floats, durations: Floats) -> float:
    """Fill in these parts of `StepCosts`. Returns the cost for each unit of a step's mean square duration."""
    totals = figures.totals
    queues = figures.queues
    n = totals.n_queues
    pull = 0.0  # λᵀHλ
    noise = 0.0  # Σ Hₖₖλₖ
    for k in range(n):
        gradient = 0.0
        for j in range(n):
            gradient += _hessian_entry(queues[k], queues[j]) * queues[j].arrival_rate
        pull += gradient * queues[k].arrival_rate
        noise += _hessian_entry(queues[k], queues[k]) * queues[k].arrival_rate
        slopes[n + 1, k] = queues[k].holding_cost + gradient
        slopes[n, k] = slopes[n + 1, k] / totals.arrival_rate
        constants[k] = 0.0 if totals.preemptive else -gradient / queues[k].service_rate
    square_cost = (totals.cost_growth + pull) / 2
    durations[n] = 1 / totals.arrival_rate
    durations[n + 1] = 1.0
    constants[n] = durations[n] * noise / 2
    constants[n + 1] = noise / 2

    for j in range(n):
        queue = queues[j]
        if totals.preemptive:  # the first arrival ends the step, so none waits within it
            durations[j] = 1 / (totals.arrival_rate + queue.service_rate)
            completion = queue.service_rate * durations[j]
        else:
            durations[j] = 1 / queue.service_rate
            completion = 1.0
            constants[j] += queue.second_moment * square_cost
        constants[j] += (durations[j] * noise + completion * _hessian_entry(queue, queue)) / 2
        for k in range(n):
            slopes[j, k] = durations[j] * slopes[n + 1, k] - completion * _hessian_entry(queue, queues[k])
    return square_cost


def step_costs(problem: Problem) -> StepCosts:
    n = problem.n_queues
    slopes = np.empty((n + 2, n))
    constants, durations = np.empty((n + 2, 2)).T  # strided, as the reward's are, so the kernel is compiled once
    square_cost = fill_step_costs(fluid_figures(problem), slopes, constants, durations)
    drifts = np.outer(durations, problem.arrival_rates)
    drifts[:n] -= np.diag(problem.service_rates * durations[:n] if problem.preemptive else np.ones(n))
    setup_constants = problem.changeovers.second_moments * square_cost
    return StepCosts(slopes, constants.copy(), durations.copy(), drifts, setup_constants)
