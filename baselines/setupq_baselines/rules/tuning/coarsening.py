"""Where batches are thousands of jobs, a problem with fewer and larger jobs is far quicker to simulate.

A coarse job stands for s real ones. It arrives s times as seldom, takes s times as long and costs s times as much to
hold. That keeps every load and the fluid model as they were. It only adds noise, which is small in a large batch.
"""

from typing import Any

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.problem import Problem, Queue
from setupq_env.model.routes import routes

_COARSE_JOBS_IN_A_BATCH = 50  # a batch then has a relative spread of 1/√50, or 14%


def job_scales(problem: Problem, batches: Floats) -> Floats:
    """For each queue, the number of real jobs in a coarse one.

    A coarse job must be a small part of its queue's batch, and be served in a small part of the shortest cycle.
    """
    arriving = problem.arrival_rates > 0
    shortest_cycle = (batches[arriving] / problem.arrival_rates[arriving]).min()
    served_in_spare_time = problem.service_rates * shortest_cycle * (1 - problem.load)
    largest = np.minimum(batches, served_in_spare_time)
    return np.maximum(1, np.floor(largest / _COARSE_JOBS_IN_A_BATCH))


def _coarse_queue(queue: Queue, scale: float, preemptive: bool) -> Queue:
    """Coarse arrivals already vary too much, so the service time is fixed wherever the model allows that.

    The queue's own service rate leaves out repairs. The problem keeps its breakdowns, which add them as before.
    """
    if scale == 1:
        return queue
    fields = queue.model_dump()
    fields["arrival_rate"] = queue.arrival_rate / scale
    fields["service_rate"] = queue.service_rate / scale
    fields["holding_cost"] = queue.holding_cost * scale
    if not preemptive:
        fields |= {"service": "deterministic", "service_scv": 0.0, "service_samples": ()}
    return Queue.model_validate(fields)


def coarsened(problem: Problem, scales: Floats) -> Problem:
    if (scales == 1).all():
        return problem
    queues = [
        _coarse_queue(queue, scale, problem.preemptive)
        for queue, scale in zip(problem.queues, scales.tolist(), strict=True)
    ]
    changes: dict[str, Any] = {"queues": tuple(queues)}

    # Beside larger jobs a figure such as 9999 may no longer look prohibitive, so closed switches become never.
    closed = routes(problem).closed
    for field, table in (("setup_costs", problem.setup_costs), ("from_to_times", problem.from_to_times)):
        if table is not None:
            changes[field] = tuple(map(tuple, np.where(closed, np.inf, table).tolist()))
    return problem.model_copy(update=changes)
