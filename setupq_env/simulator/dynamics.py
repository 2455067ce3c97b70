"""The one copy of the dynamics: a step of the semi-Markov process, from one decision to the next.

Each queue keeps the time of its next arrival, and draws its service times in job order from a stream of their own.
The jobs therefore do not depend on the actions.
"""

import math
from typing import Any

import numpy as np

from setupq_env.kernels import kernel
from setupq_env.model.problem import Floats
from setupq_env.simulator.streams import branch, exponential, service_time

SERVE, IDLE, SWITCH = 0, 1, 2  # SWITCH + j switches to queue j

# What is fixed about a queue.
FIGURES = np.dtype(
    [
        ("mean_interarrival", "f8"),
        ("holding_cost", "f8"),
        ("setup_time", "f8"),
        ("mean_service_time", "f8"),
        ("parameter", "f8"),
        ("law", "i8"),
        ("first_sample", "i8"),
        ("preemptive", "i8"),
    ],
    align=True,
)
# What changes. `remaining` is the work left of an interrupted job, and `area` the integral of the length.
QUEUE = np.dtype(
    [
        ("length", "i8"),
        ("next_arrival", "f8"),
        ("area", "f8"),
        ("remaining", "f8"),
        ("arrivals", "u8"),
        ("services", "u8"),
    ],
    align=True,
)
MACHINE = np.dtype(
    [
        ("position", "i8"),
        ("clock", "f8"),
        ("steps", "i8"),
        ("switches", "i8"),
        ("setup_cost", "f8"),
        ("idle_time", "f8"),
        ("key", "u8"),
        ("episode", "i8"),
    ],
    align=True,
)


@kernel(forceinline=True)
def _schedule_arrival(figures: Any, queue: Any) -> None:
    queue.arrivals, gap = exponential(queue.arrivals)
    queue.next_arrival += gap * figures.mean_interarrival


@kernel()
def begin_episode(figures: Any, queues: Any, machine: Any) -> None:
    """Empty the system, put the server at queue 0, and give each queue new streams."""
    key = branch(machine.key, machine.episode)
    machine.episode += 1
    machine.position = machine.steps = machine.switches = 0
    machine.clock = machine.setup_cost = machine.idle_time = 0.0
    for k in range(len(queues)):
        queue = queues[k]
        queue.length = 0
        queue.next_arrival = queue.area = queue.remaining = 0.0
        queue.arrivals, queue.services = branch(key, 2 * k), branch(key, 2 * k + 1)
        _schedule_arrival(figures[k], queue)


@kernel(forceinline=True)
def _next_arrival(queues: Any) -> float:
    soonest = math.inf
    for k in range(len(queues)):
        soonest = min(soonest, queues[k].next_arrival)
    return soonest


@kernel(forceinline=True)
def _pass_time(figures: Any, queues: Any, duration: float, end: float) -> float:
    """Admit the arrivals up to `end`, and return the exact holding cost of the step."""
    holding_cost = 0.0
    for k in range(len(queues)):
        queue = queues[k]
        area = queue.length * duration
        while queue.next_arrival <= end:
            area += end - queue.next_arrival
            queue.length += 1
            _schedule_arrival(figures[k], queue)
        queue.area += area
        holding_cost += figures[k].holding_cost * area
    return holding_cost


@kernel(inline="always")
def step(
    figures: Any, setup_costs: Floats, samples: Floats, queues: Any, machine: Any, action: int
) -> tuple[float, float, float]:
    """Take a valid action. Returns the step's duration, holding cost and set-up cost."""
    position = machine.position
    setup_cost = duration = 0.0
    if action >= SWITCH and action - SWITCH != position:
        setup_cost = setup_costs[position, action - SWITCH]
        position = machine.position = action - SWITCH
        duration = figures[position].setup_time
        machine.switches += 1
        machine.setup_cost += setup_cost

    queue = queues[position]
    completed = 0
    if duration > 0:
        end = machine.clock + duration
    elif action == IDLE or queue.length == 0:
        end = _next_arrival(queues)
        duration = end - machine.clock
        machine.idle_time += duration
    else:
        duration = queue.remaining
        if duration == 0:
            queue.services, duration = service_time(queue.services, figures[position], samples)
        end = machine.clock + duration
        completed, queue.remaining = 1, 0.0
        if figures[position].preemptive:
            interruption = _next_arrival(queues)
            if interruption < end:
                completed, queue.remaining = 0, end - interruption
                end, duration = interruption, interruption - machine.clock

    holding_cost = _pass_time(figures, queues, duration, end)
    queue.length -= completed
    machine.clock = end
    machine.steps += 1
    return duration, holding_cost, setup_cost


@kernel(inline="always")
def observe(queues: Any, machine: Any, observation: Any, mask: Any) -> None:
    """Fill in the observation and the action mask."""
    n = len(queues)
    for k in range(n):
        observation[k] = queues[k].length
        observation[n + k] = k == machine.position
        mask[SWITCH + k] = k != machine.position
    mask[SERVE] = queues[machine.position].length > 0
    mask[IDLE] = 1
