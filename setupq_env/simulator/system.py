"""Copies of the system, held as the arrays that the dynamics work on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Records, Singles
from setupq_env.errors import ProblemError, SetupqError
from setupq_env.kernels import kernel
from setupq_env.kernels.streams import Stream, branch
from setupq_env.messages import quoted
from setupq_env.model.changeovers import setup_law
from setupq_env.model.problem import Problem
from setupq_env.simulator.dynamics import Machine, QueueParameters, QueueState, Setup, begin_episode, observe

SystemArrays = tuple[Records, Records, Floats, Records, Records]
MAX_START_LENGTH = 2**24  # float32 observations are exact up to here
MAX_STEP_ARRIVALS = 10**8  # about a second's work, during which Ctrl-C is not heard


def read_start(options: Mapping[str, Any] | None, n_queues: int) -> tuple[list[int], int]:
    """The queue lengths and the position that `reset`'s options ask for."""
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise SetupqError(f"options must be a dict, such as {{'position': 1}}, not {options!r}.")
    for key in options:
        if key not in ("queue_lengths", "position"):
            raise SetupqError(f"Unknown reset option {key!r}. The options are 'queue_lengths' and 'position'.")
    given = np.asarray(options.get("queue_lengths", [0] * n_queues), dtype=object)
    if given.shape != (n_queues,):
        raise SetupqError(f"queue_lengths must list {n_queues} numbers, one for each queue, not {given.tolist()!r}.")
    lengths = [whole_number("Each of queue_lengths", length, 0, MAX_START_LENGTH) for length in given]
    return lengths, whole_number("position", options.get("position", 0), 0, n_queues - 1)


def _check_step_lengths(problem: Problem) -> None:
    """Refuse figures so lopsided that one step, which admits its arrivals one by one, would seem never to end."""
    if problem.preemptive:  # every arrival ends a step
        return
    rate = problem.arrival_rates.sum()
    for queue, long_setup in zip(problem.queues, problem.changeovers.longest_times, strict=True):
        long_service = max(queue.service_samples, default=(1 + queue.service_scv) / queue.service_rate)
        for part, duration in (("set-up", long_setup * (1 + queue.setup_time_scv)), ("service", long_service)):
            if rate * duration > MAX_STEP_ARRIVALS:
                raise ProblemError(
                    f"About {rate * duration:.1g} jobs can arrive during one {part} of {quoted(queue.name)}, and at "
                    f"most {MAX_STEP_ARRIVALS:.0e} can be simulated. Check that all figures use the same unit of "
                    "time; if so, count the most frequent jobs in batches."
                )


@kernel()
def _assign_keys(machines: Records, key: Stream) -> None:
    for copy in range(len(machines)):
        machines[copy].key = branch(key, copy)
        machines[copy].episode = 0


@kernel()
def _begin_episodes(parameters: Records, queues: Records, machines: Records, chosen: Bools) -> None:
    for copy in range(len(machines)):
        if chosen[copy]:
            begin_episode(parameters, queues[copy], machines[copy])


@kernel()
def _observe_all(queues: Records, machines: Records, observations: Singles, masks: Bytes) -> None:
    for copy in range(len(machines)):
        observe(queues[copy], machines[copy], observations[copy], masks[copy])


class System:
    """Independent copies of one problem's machine and queues."""

    def __init__(self, problem: Problem, copies: int) -> None:
        _check_step_lengths(problem)
        self.n_queues = problem.n_queues
        self.parameters = np.zeros(self.n_queues, QueueParameters.dtype)
        samples: list[float] = []
        for k, queue in enumerate(problem.queues):
            interarrival = 1 / queue.arrival_rate if queue.arrival_rate else math.inf
            service = queue.service_law.sampler(len(samples))
            setup = setup_law(1.0, queue.setup_time_scv).sampler()
            self.parameters[k] = (interarrival, queue.holding_cost, service, setup, problem.preemptive)
            samples += queue.service_samples
        changeovers = problem.changeovers
        self.setups = np.zeros(changeovers.costs.shape, Setup.dtype)
        self.setups["cost"], self.setups["mean_time"] = changeovers.costs, changeovers.times
        self.samples = np.array(samples, dtype=np.float64)
        self.queues = np.zeros((copies, self.n_queues), QueueState.dtype)
        self.machines = np.zeros(copies, Machine.dtype)

    @property
    def arrays(self) -> SystemArrays:
        """The leading arguments of each kernel that steps the copies."""
        return self.parameters, self.setups, self.samples, self.queues, self.machines

    def seed(self, generator: np.random.Generator, copies: slice = slice(None)) -> None:
        """Give these copies their streams. The first of them meets the jobs of a single env with this generator."""
        _assign_keys(self.machines[copies], generator.integers(2**64, dtype=np.uint64))

    def reset(self, start: tuple[list[int], int] | None = None, chosen: Bools | None = None) -> None:
        """Begin the next episode of the chosen copies, or of all."""
        chosen = np.ones(len(self.machines), dtype=np.bool_) if chosen is None else chosen
        _begin_episodes(self.parameters, self.queues, self.machines, chosen)
        if start is not None:
            self.queues["length"][chosen], self.machines["position"][chosen] = start

    def observe(self) -> tuple[Singles, Bytes]:
        """New arrays with each copy's observation and action mask."""
        observations = np.empty((len(self.machines), 2 * self.n_queues), np.float32)
        masks = np.empty((len(self.machines), self.n_queues + 2), np.int8)
        _observe_all(self.queues, self.machines, observations, masks)
        return observations, masks
