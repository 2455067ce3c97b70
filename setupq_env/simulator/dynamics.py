"""The one copy of the dynamics: a step of the semi-Markov process, from one decision to the next.

Each queue keeps the time of its next arrival, and draws its service times in job order from a stream of their own.
The jobs therefore do not depend on the actions. Random set-up times into it have a third stream.
"""

import math

from setupq_env.arrays import Bytes, Floats, Record, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.kernels.streams import Stream, branch, exponential
from setupq_env.model.distributions import Sampler, draw

SERVE, IDLE, SWITCH = 0, 1, 2  # SWITCH + j switches to queue j
_SETUP_STREAMS = 2**32  # the first of their numbers, far above those of arrivals and services


class QueueParameters(Record):
    mean_interarrival: float
    holding_cost: float
    service: Sampler
    setup: Sampler  # with a mean of 1
    preemptive: int


class Setup(Record):
    """One switch, from a row's queue to a column's."""

    cost: float
    mean_time: float


class QueueState(Record):
    length: int
    next_arrival: float
    area: float  # the integral of the length
    remaining: float  # the work left of an interrupted job
    arrivals: Stream
    services: Stream
    setups: Stream
    runs: int  # visits in which a job was finished


class Machine(Record):
    position: int
    clock: float
    steps: int
    switches: int
    new_visit: int  # 1 from a switch until the next job is finished
    setup_cost: float
    idle_time: float
    key: Stream
    episode: int


@kernel(forceinline=True)
def _schedule_arrival(parameters: QueueParameters, queue: QueueState) -> None:
    queue.arrivals, gap = exponential(queue.arrivals)
    queue.next_arrival += gap * parameters.mean_interarrival


@kernel()
def begin_episode(parameters: Records, queues: Records, machine: Machine) -> None:
    """Empty the system, put the server at queue 0, and give each queue new streams."""
    key = branch(machine.key, machine.episode)
    machine.episode += 1
    machine.position = machine.steps = machine.switches = machine.new_visit = 0
    machine.clock = machine.setup_cost = machine.idle_time = 0.0
    for k in range(len(queues)):
        queue = queues[k]
        queue.length = queue.runs = 0
        queue.next_arrival = queue.area = queue.remaining = 0.0
        queue.arrivals, queue.services = branch(key, 2 * k), branch(key, 2 * k + 1)
        queue.setups = branch(key, _SETUP_STREAMS + k)
        _schedule_arrival(parameters[k], queue)


@kernel(forceinline=True)
def _next_arrival(queues: Records) -> float:
    soonest = math.inf
    for k in range(len(queues)):
        soonest = min(soonest, queues[k].next_arrival)
    return soonest


@kernel(forceinline=True)
def _pass_time(parameters: Records, queues: Records, duration: float, end: float) -> float:
    """Admit the arrivals up to `end`, and return the exact holding cost of the step."""
    holding_cost = 0.0
    for k in range(len(queues)):
        queue = queues[k]
        area = queue.length * duration
        while queue.next_arrival <= end:
            area += end - queue.next_arrival
            queue.length += 1
            _schedule_arrival(parameters[k], queue)
        queue.area += area
        holding_cost += parameters[k].holding_cost * area
    return holding_cost


@kernel()
def _setup_factor(parameters: QueueParameters, queue: QueueState, samples: Floats) -> float:
    """This set-up's time, as a multiple of its mean."""
    queue.setups, factor = draw(queue.setups, parameters.setup, samples)
    return factor


@kernel(inline="always")
def step(
    parameters: Records, setups: Records, samples: Floats, queues: Records, machine: Machine, action: int
) -> tuple[float, float, float]:
    """Take a valid action. Returns the step's duration, holding cost and set-up cost."""
    position = machine.position
    setup_cost = duration = 0.0
    if action >= SWITCH and action - SWITCH != position:
        setup = setups[position, action - SWITCH]
        setup_cost, duration = setup.cost, setup.mean_time
        position = machine.position = action - SWITCH
        machine.switches += 1
        machine.new_visit = 1
        machine.setup_cost += setup_cost

    queue = queues[position]
    completed = 0
    if duration > 0:
        duration *= _setup_factor(parameters[position], queue, samples)
        end = machine.clock + duration
    elif action == IDLE or queue.length == 0:
        end = _next_arrival(queues)
        duration = end - machine.clock
        machine.idle_time += duration
    else:
        duration = queue.remaining
        if duration == 0:
            queue.services, duration = draw(queue.services, parameters[position].service, samples)
        end = machine.clock + duration
        completed, queue.remaining = 1, 0.0
        if parameters[position].preemptive:
            interruption = _next_arrival(queues)
            if interruption < end:
                completed, queue.remaining = 0, end - interruption
                end, duration = interruption, interruption - machine.clock

    holding_cost = _pass_time(parameters, queues, duration, end)
    queue.length -= completed
    queue.runs += completed & machine.new_visit
    machine.new_visit &= 1 - completed
    machine.clock = end
    machine.steps += 1
    return duration, holding_cost, setup_cost


@kernel(inline="always")
def observe(queues: Records, machine: Machine, observation: Singles, mask: Bytes) -> None:
    """Fill in the observation and the action mask."""
    n = len(queues)
    for k in range(n):
        observation[k] = queues[k].length
        observation[n + k] = k == machine.position
        mask[SWITCH + k] = k != machine.position
    mask[SERVE] = queues[machine.position].length > 0
    mask[IDLE] = 1
