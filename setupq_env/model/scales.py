"""A problem's natural sizes: batches, usual lengths and a unit of cost.

None depends on the user's units, or on the figure that a table gives for a closed switch.
"""

import math

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.kernels import kernel
from setupq_env.model.figures import Figures, QueueFigures
from setupq_env.model.fluid import fluid_figures
from setupq_env.model.problem import Problem
from setupq_env.model.routes import ordinary


def economic_batches(problem: Problem, costs: Floats) -> Floats:
    """The number of jobs whose waiting costs as much as a visit at `costs[..., queue]`: the paper's eq. 4.14."""
    return np.sqrt(problem.arrival_rates * costs * (1 - problem.loads) / problem.holding_costs)


@kernel(inline="always")
def economic_batch(queue: QueueFigures, cost: float) -> float:
    """The same for one queue, in a kernel."""
    return math.sqrt(queue.arrival_rate * cost * (1 - queue.load) / queue.holding_cost)


@kernel()
def add_scales(figures: Figures) -> None:
    """Work out each queue's batches and usual length. A round trip costs its set-ups and the waiting they cause."""
    totals, queues, costs, times = figures
    n = totals.n_queues
    spare = 1 - totals.load
    residual_time = 0.0
    for k in range(n):
        residual_time = max(residual_time, queues[k].longest_time * queues[k].time_scv)
    time_away = totals.longest_times / spare + residual_time

    for k in range(n):
        all_trips = dearest_trip = dearest_entry = 0.0
        for j in range(n):
            trip = costs[j, k] + costs[k, j] + totals.cost_growth * (times[j, k] + times[k, j]) ** 2 / (2 * spare)
            all_trips += trip
            dearest_trip = max(dearest_trip, trip)
            dearest_entry = max(dearest_entry, costs[j, k])
        queue = queues[k]
        queue.mean_trip = all_trips / max(1, n - 1)
        queue.round_arrivals = queue.arrival_rate * totals.round_time / spare
        queue.batch = 1 + economic_batch(queue, queue.mean_trip) + queue.round_arrivals
        queue.largest_batch = 1 + economic_batch(queue, dearest_trip) + queue.round_arrivals
        congestion = min(queue.service_rate, queue.arrival_rate / spare) * totals.mean_work
        long_batch = economic_batch(queue, 2 * dearest_entry / (1 - queue.load))
        queue.usual_length = 1 + congestion + long_batch + queue.arrival_rate * time_away


def scaled_figures(problem: Problem) -> Figures:
    """The figures of the ordinary problem, with all that is worked out from them."""
    figures = fluid_figures(ordinary(problem))
    add_scales(figures)
    return figures


def round_arrivals(problem: Problem) -> Floats:
    """Each queue's arrivals in a short round of all the queues, whose length the set-up times force."""
    return scaled_figures(problem).queues["round_arrivals"].copy()


def visit_batches(problem: Problem) -> Floats:
    """About the jobs that make a visit worth its set-up, if it costs a mean round trip."""
    return scaled_figures(problem).queues["batch"].copy()


def usual_lengths(problem: Problem) -> Floats:
    """A generous length for each queue under a sensible policy: congestion, a batch, and the longest set-ups."""
    return scaled_figures(problem).queues["usual_length"].copy()


@kernel()
def decision_cost(figures: Figures) -> float:
    """About the cost that one decision puts at stake: a switch, and a job's holding cost."""
    totals = figures.totals
    cost = 0.0
    for k in range(totals.n_queues):
        queue = figures.queues[k]
        time_in_system = totals.mean_work + 1 / queue.service_rate
        cost += queue.mean_trip / (2 * totals.n_queues)
        cost += queue.arrival_rate * queue.holding_cost * time_in_system / totals.arrival_rate
    return cost


def cost_unit(problem: Problem) -> float:
    return decision_cost(scaled_figures(problem))
