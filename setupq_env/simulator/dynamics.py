"""The one copy of the dynamics: a step of the semi-Markov process, from one decision to the next.

Each queue keeps the time of its next arrival, and draws its service times in job order from a stream of their own.
The jobs therefore do not depend on the actions. Its random set-up times and its jobs' repairs have two more streams.
"""

import math
from typing import NamedTuple

from setupq_env.arrays import Bytes, Floats, Record, Records, Singles
from setupq_env.kernels import kernel
from setupq_env.kernels.streams import Stream, branch, exponential
from setupq_env.model.distributions import Sampler, draw

SERVE, IDLE, SWITCH = 0, 1, 2  # SWITCH + j switches to queue j
# Queue k's arrivals and services use the streams 2k and 2k + 1. Its other streams are numbered from far above those.
_SETUP_STREAMS = 2**32
_REPAIR_STREAMS = 2**33
PROBLEM_STREAM = 2**34  # from which the random env draws the episode's problem


class QueueParameters(Record):
    mean_interarrival: float
    holding_cost: float
    service: Sampler
    mean_square: float  # of a service time, with any repairs
    preemptive: int
    mean_uptime: float  # the running time between failures, or 0 if there are none
    repair: Sampler
    setup: Sampler  # with a mean of 1
    setup_scv: float


class Setup(Record):
    """What happens when the machine is at a row's queue and is told to switch to a column's."""

    cost: float
    mean_time: float
    target: int  # the column's queue, or the next hop of the way round if the switch is marked never


class QueueState(Record):
    length: int
    next_arrival: float
    area: float  # the integral of the length
    remaining: float  # the work left of an interrupted job
    arrivals: Stream
    services: Stream
    runs: int  # visits in which a job was finished
    departures: int  # finished jobs that `ages.py` has not yet passed over
    oldest_arrival: float  # the arrival time of the first job that it has not passed over
    replayed_arrivals: Stream  # a copy of `arrivals` that stands just after that job
    setups: Stream
    repairs: Stream


class Machine(Record):
    position: int
    clock: float
    steps: int
    switches: int
    new_visit: int  # 1 from a switch until the next job is finished
    setup_cost: float
    idle_time: float
    excess_squares: float  # the sum of each drawn time's square less its expected square
    key: Stream
    episode: int


class Model(NamedTuple):
    """A problem as the kernels read it. It never changes."""

    queues: Records  # QueueParameters
    setups: Records  # Setup, indexed [from, to]
    samples: Floats  # the measured times of all the queues, end to end


class State(NamedTuple):
    """One copy of the system, which `step` changes in place."""

    queues: Records  # QueueState
    machine: Machine


class States(NamedTuple):
    """Independent copies of the system. Each array has a row for each copy."""

    queues: Records
    machines: Records


@kernel(inline="always")
def state_of(states: States, copy: int) -> State:
    return State(states.queues[copy], states.machines[copy])


@kernel(forceinline=True)
def arrival_after(time: float, stream: Stream, parameters: QueueParameters) -> tuple[Stream, float]:
    """The stream's next state, and the time of the arrival that follows the one at `time`."""
    stream, gap = exponential(stream)
    return stream, time + gap * parameters.mean_interarrival


@kernel()
def begin_episode(model: Model, state: State) -> None:
    """Empty the system, put the server at queue 0, and give each queue new streams."""
    queues, machine = state
    key = branch(machine.key, machine.episode)
    machine.episode += 1
    machine.position = machine.steps = machine.switches = machine.new_visit = 0
    machine.clock = machine.setup_cost = machine.idle_time = machine.excess_squares = 0.0
    for k in range(len(queues)):
        queue = queues[k]
        queue.length = queue.runs = queue.departures = 0
        queue.area = queue.remaining = 0.0
        queue.arrivals, queue.next_arrival = arrival_after(0.0, branch(key, 2 * k), model.queues[k])
        queue.replayed_arrivals = queue.arrivals
        queue.oldest_arrival = queue.next_arrival
        queue.services = branch(key, 2 * k + 1)
        queue.setups = branch(key, _SETUP_STREAMS + k)
        queue.repairs = branch(key, _REPAIR_STREAMS + k)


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
            queue.arrivals, queue.next_arrival = arrival_after(queue.next_arrival, queue.arrivals, parameters[k])
        queue.area += area
        holding_cost += parameters[k].holding_cost * area
    return holding_cost


@kernel()
def _setup_factor(parameters: QueueParameters, queue: QueueState, samples: Floats) -> float:
    """This set-up's time, as a multiple of its mean."""
    queue.setups, factor = draw(queue.setups, parameters.setup, samples)
    return factor


@kernel()
def _repair_time(parameters: QueueParameters, queue: QueueState, samples: Floats, run_time: float) -> float:
    """The total time of the repairs that interrupt a job with this run time."""
    total = 0.0
    while True:
        queue.repairs, uptime = exponential(queue.repairs)
        run_time -= uptime * parameters.mean_uptime
        if run_time <= 0:
            return total
        queue.repairs, repair = draw(queue.repairs, parameters.repair, samples)
        total += repair


@kernel(inline="always")
def step(model: Model, state: State, action: int) -> tuple[float, float, float]:
    """Take an action from the action space. Returns the step's duration, holding cost and set-up cost."""
    queues, machine = state
    position = machine.position
    setup_cost = duration = 0.0
    if action >= SWITCH and action - SWITCH != position:
        setup = model.setups[position, action - SWITCH]
        setup_cost = setup.cost
        duration = setup.mean_time
        position = machine.position = setup.target
        machine.switches += 1
        machine.new_visit = 1
        machine.setup_cost += setup_cost

    queue = queues[position]
    parameters = model.queues[position]
    completed = 0
    if duration > 0:  # set up
        mean_square = duration**2 * (1 + parameters.setup_scv)
        duration *= _setup_factor(parameters, queue, model.samples)
        machine.excess_squares += duration**2 - mean_square
        end = machine.clock + duration
    elif action == IDLE or queue.length == 0:  # wait for the next arrival
        end = _next_arrival(queues)
        duration = end - machine.clock
        machine.idle_time += duration
    else:  # serve a new job, or the rest of an interrupted one
        duration = queue.remaining
        if duration == 0:
            queue.services, duration = draw(queue.services, parameters.service, model.samples)
            if parameters.mean_uptime > 0:
                duration += _repair_time(parameters, queue, model.samples, duration)
            machine.excess_squares += duration**2 - parameters.mean_square
        end = machine.clock + duration
        completed = 1
        queue.remaining = 0.0
        if parameters.preemptive:
            interruption = _next_arrival(queues)
            if interruption < end:
                completed = 0
                queue.remaining = end - interruption
                duration = interruption - machine.clock
                end = interruption

    holding_cost = _pass_time(model.queues, queues, duration, end)
    queue.length -= completed
    queue.departures += completed
    queue.runs += completed & machine.new_visit
    machine.new_visit &= 1 - completed
    machine.clock = end
    machine.steps += 1
    return duration, holding_cost, setup_cost


@kernel(inline="always")
def observe(model: Model, state: State, observation: Singles, mask: Bytes) -> None:
    """Fill in the observation and the action mask."""
    queues, machine = state
    position = machine.position
    n = len(queues)
    for k in range(n):
        observation[k] = queues[k].length
        observation[n + k] = k == position
        mask[SWITCH + k] = model.setups[position, k].target == k
    mask[SWITCH + position] = 0
    mask[SERVE] = queues[position].length > 0
    mask[IDLE] = 1
