"""Copies of the system, held as the arrays that the dynamics work on."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Ints, Records, Singles
from setupq_env.errors import ProblemError, SetupqError
from setupq_env.kernels import kernel
from setupq_env.kernels.streams import Stream, branch
from setupq_env.messages import quoted
from setupq_env.model.changeovers import setup_law
from setupq_env.model.paths import direct_hops
from setupq_env.model.problem import Problem
from setupq_env.model.routes import ordinary, routes
from setupq_env.simulator.ages import fill_ages
from setupq_env.simulator.dynamics import (
    Machine,
    Model,
    QueueParameters,
    QueueState,
    Setup,
    States,
    begin_episode,
    observe,
    state_of,
)

Copies = Ints | slice
EVERY_COPY = slice(None)
MAX_START_LENGTH = 2**24  # float32 observations are exact up to here
MAX_STEP_ARRIVALS = 10**8  # about a second's work, during which Ctrl-C is not heard


def read_options(options: object) -> dict[str, Any]:
    """A copy of `reset`'s options."""
    if not (options is None or isinstance(options, Mapping)):
        raise SetupqError(f"options must be a dict, such as {{'position': 1}}, not {options!r}.")
    return dict(options or {})


def read_start(options: Mapping[str, Any], n_queues: int) -> tuple[list[int], int]:
    """The queue lengths and the position that `reset`'s options ask for."""
    for key in options:
        if key not in ("queue_lengths", "position", "problem"):
            raise SetupqError(f"Unknown reset option {key!r}. The options are 'queue_lengths', 'position', 'problem'.")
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
    for queue, long_setup in zip(problem.queues, ordinary(problem).changeovers.longest_times, strict=True):
        long_service = max(queue.service_samples, default=(1 + queue.service_scv) / queue.service_rate)
        long_service += (problem.mean_repair_time or 0.0) * (1 + problem.repair_time_scv)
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
def _begin_episodes(model: Model, states: States, chosen: Bools) -> None:
    for copy in range(len(chosen)):
        if chosen[copy]:
            begin_episode(model, state_of(states, copy))


@kernel()
def _observe_all(model: Model, states: States, observations: Singles, masks: Bytes) -> None:
    for copy in range(len(observations)):
        observe(model, state_of(states, copy), observations[copy], masks[copy])


@kernel()
def _fill_all_ages(model: Model, states: States, ages: Floats) -> None:
    for copy in range(len(ages)):
        fill_ages(model, state_of(states, copy), ages[copy])


def switch_targets(problem: Problem) -> Ints:
    """Where each switch leads, [from, to]. One that is marked never leads to the next hop of its way round."""
    return np.where(problem.changeovers.never, routes(problem).next_hops, direct_hops(problem.n_queues))


def model_of(problem: Problem) -> Model:
    _check_step_lengths(problem)
    queues = np.zeros(problem.n_queues, QueueParameters.dtype)
    samples: list[float] = []
    for parameters, queue in zip(queues, problem.queues, strict=True):
        parameters["mean_interarrival"] = 1 / queue.arrival_rate if queue.arrival_rate else math.inf
        parameters["holding_cost"] = queue.holding_cost
        parameters["service"] = queue.service_law.sampler(len(samples))
        parameters["setup"] = setup_law(1.0, queue.setup_time_scv).sampler()
        parameters["setup_scv"] = queue.setup_time_scv
        samples += queue.service_samples
    queues["mean_square"] = problem.service_second_moments
    queues["preemptive"] = problem.preemptive
    if problem.mean_repair_time is not None:
        queues["mean_uptime"] = problem.mean_time_between_failures
        queues["repair"] = setup_law(problem.mean_repair_time, problem.repair_time_scv).sampler()

    changeovers = problem.changeovers
    targets = switch_targets(problem)
    setups = np.zeros(targets.shape, Setup.dtype)
    setups["target"] = targets
    setups["cost"] = np.take_along_axis(changeovers.costs, targets, axis=1)
    setups["mean_time"] = np.take_along_axis(changeovers.times, targets, axis=1)
    return Model(queues, setups, np.array(samples, dtype=np.float64))


class System:
    """Independent copies of one problem's machine and queues."""

    def __init__(self, problem: Problem | Model, copies: int) -> None:
        self.model = problem if isinstance(problem, Model) else model_of(problem)
        self.n_queues = len(self.model.queues)
        self.states = States(np.zeros((copies, self.n_queues), QueueState.dtype), np.zeros(copies, Machine.dtype))

    @property
    def queues(self) -> Records:
        return self.states.queues

    @property
    def machines(self) -> Records:
        return self.states.machines

    def seed(self, generator: np.random.Generator, copies: slice = EVERY_COPY) -> None:
        """Give these copies their streams. The first of them meets the jobs of a single env with this generator."""
        _assign_keys(self.machines[copies], generator.integers(2**64, dtype=np.uint64))

    def reset(self, start: tuple[list[int], int] | None = None, chosen: Bools | None = None) -> None:
        """Begin the next episode of the chosen copies, or of all."""
        if chosen is None:
            chosen = np.ones(len(self.machines), dtype=np.bool_)
        _begin_episodes(self.model, self.states, chosen)
        if start is not None:
            self.place(chosen, *start)

    def place(self, copies: Bools | int, lengths: list[int], position: int) -> None:
        """Put jobs in the first queues of copies whose episodes have just begun, and move their servers."""
        queues = self.queues[:, : len(lengths)]
        queues["length"][copies] = lengths
        queues["departures"][copies] = np.negative(lengths)  # these jobs are not in the arrival stream
        self.machines["position"][copies] = position

    def states_of(self, copies: Copies) -> States:
        return States(self.queues[copies], self.machines[copies])

    def observe(self, copies: Copies = EVERY_COPY) -> tuple[Singles, Bytes]:
        """New arrays with these copies' observations and action masks."""
        states = self.states_of(copies)
        observations = np.empty((len(states.machines), 2 * self.n_queues), np.float32)
        masks = np.empty((len(states.machines), self.n_queues + 2), np.int8)
        _observe_all(self.model, states, observations, masks)
        return observations, masks

    def ages(self) -> Floats:
        """The time since the oldest job arrived, for each copy and queue."""
        ages = np.empty(self.queues.shape)
        _fill_all_ages(self.model, self.states, ages)
        return ages
