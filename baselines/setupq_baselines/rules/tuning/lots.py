"""Where batches are thousands of jobs, a problem that counts them in lots is far quicker to simulate.

A lot of L jobs arrives L times as seldom, takes L times as long and costs L times as much to hold. That keeps every
load and the fluid model as they were, and only adds noise, which is small beside a batch of many lots.
"""

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem, Queue

_LOTS_IN_A_BATCH = 50  # lots then add a spread of 1/√50, or 14%, to a batch


def lot_sizes(problem: Problem, batches: Floats) -> Floats:
    """A lot is a small part of its queue's batch, and is served in a small part of the shortest cycle."""
    arriving = problem.arrival_rates > 0
    shortest_cycle = (batches[arriving] / problem.arrival_rates[arriving]).min()
    largest = np.minimum(batches, problem.service_rates * shortest_cycle * (1 - problem.load))
    return np.maximum(1, np.floor(largest / _LOTS_IN_A_BATCH))


def _queue_of_lots(queue: Queue, size: float, preemptive: bool) -> Queue:
    """Arrivals already make lots too variable, so their service is fixed wherever the model allows that."""
    if size == 1:
        return queue
    rates = {"arrival_rate": queue.arrival_rate / size, "service_rate": queue.service_rate / size}
    service = {} if preemptive else {"service": "deterministic", "service_scv": 0.0, "service_samples": ()}
    return Queue.model_validate(queue.model_dump() | rates | service | {"holding_cost": queue.holding_cost * size})


def in_lots(problem: Problem, sizes: Floats) -> Problem:
    if (sizes == 1).all():
        return problem
    queues = [_queue_of_lots(*each, problem.preemptive) for each in zip(problem.queues, sizes.tolist(), strict=True)]
    return Problem.model_validate(problem.model_dump() | {"queues": queues})
