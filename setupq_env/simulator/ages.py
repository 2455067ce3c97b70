"""How long jobs have waited, without keeping a list of them.

A queue is first in, first out, and its arrival stream can be replayed. So a second copy of the stream, advanced by one
arrival for each finished job, stands at the oldest job. `step` only counts the finished jobs, so a run that never asks
for ages pays nothing for them.
"""

from setupq_env.arrays import Floats
from setupq_env.kernels import kernel
from setupq_env.simulator.dynamics import Model, QueueParameters, QueueState, State, arrival_after


@kernel(forceinline=True)
def catch_up(parameters: QueueParameters, queue: QueueState) -> float:
    """Pass over the finished jobs. Returns when the oldest job arrived, or when the next will if there is none."""
    if queue.departures < 0:  # it is one of the jobs that the episode started with
        return 0.0
    while queue.departures > 0:
        stream, time = arrival_after(queue.oldest_arrival, queue.replayed_arrivals, parameters)
        queue.replayed_arrivals = stream
        queue.oldest_arrival = time
        queue.departures -= 1
    return queue.oldest_arrival


@kernel(inline="always")
def fill_ages(model: Model, state: State, ages: Floats) -> None:
    """The time since each queue's oldest job arrived, or 0 for an empty queue."""
    queues, machine = state
    for k in range(len(queues)):
        ages[k] = max(0.0, machine.clock - catch_up(model.queues[k], queues[k]))
