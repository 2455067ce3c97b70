"""Running a policy on independent copies of the system, and noting each run's totals at fixed times."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from setupq_env.arrays import Bytes, Floats, Ints, Singles
from setupq_env.evaluation.adapters import Policy, batch_actor
from setupq_env.evaluation.lead_times import Histograms, count_departure
from setupq_env.kernels import FixedTypes, Threads, kernel
from setupq_env.model.problem import Problem
from setupq_env.policy import (
    DECIDE,
    DECIDE_WITH_AGES,
    CompiledPolicy,
    Decide,
    Situation,
    is_compiled,
    kernel_arguments,
    uses_ages,
)
from setupq_env.simulator import spaces
from setupq_env.simulator.ages import fill_ages
from setupq_env.simulator.dynamics import SWITCH, Model, State, States, observe, state_of, step
from setupq_env.simulator.system import System
from setupq_env.tally import steps_taken

# The columns of a run's totals. From AREAS on, they hold the integral of each queue's length.
CLOCK, SETUP_COST, SWITCHES, IDLE_TIME, EXCESS_SQUARES, AREAS = range(6)
# The columns of a trace. The window is the number of times that the run had passed. The queues' lengths come last.
WINDOW, ACTION, POSITION, LENGTHS = range(4)
_SLICE = 200_000  # a run's steps between returns to Python, so that Ctrl-C is heard
_SAMPLE = 2000  # a run's steps from which its pace can be told
_TRACE_SIZE = 2**16  # the numbers in one run's trace, which should fit the processor's cache


class Trace(NamedTuple):
    """The decisions since an observer last saw them. Run r has filled the first `counts[r]` of `rows[r]`."""

    rows: NDArray[np.int32]
    counts: Ints


class PolicyArrays(NamedTuple):
    """What a policy's kernel is passed. The last two have a row for each run."""

    figures: Floats
    table: Bytes
    memory: Ints
    ages: Floats


class Log(NamedTuple):
    """What `Runs` notes, as its docstring describes."""

    times: Floats
    passed: Ints  # how many of the times each run has passed
    totals: Floats
    visits: Ints


class Limits(NamedTuple):
    first_run: int
    end_run: int
    goal: int  # a run stops once it has passed the time with this number
    max_steps: int  # or has taken this many steps in all
    more_steps: int  # or this many in the present call


@kernel()
def _note_totals(state: State, log: Log, run: int) -> None:
    """Fill a row of the run's totals for each time that it has newly passed."""
    queues, machine = state
    while log.passed[run] < len(log.times) and machine.clock >= log.times[log.passed[run]]:
        time = log.passed[run]
        row = log.totals[run, time]
        row[CLOCK] = machine.clock
        row[SETUP_COST] = machine.setup_cost
        row[SWITCHES] = machine.switches
        row[IDLE_TIME] = machine.idle_time
        row[EXCESS_SQUARES] = machine.excess_squares
        for k in range(len(queues)):
            row[AREAS + k] = queues[k].area
            log.visits[run, time, k] = queues[k].runs
        log.passed[run] += 1


@kernel(forceinline=True)
def _note_decision(state: State, action: int, log: Log, trace: Trace, run: int) -> None:
    row = trace.rows[run, trace.counts[run]]
    row[WINDOW] = log.passed[run]
    row[ACTION] = action
    row[POSITION] = state.machine.position
    for k in range(len(state.queues)):
        row[LENGTHS + k] = state.queues[k].length
    trace.counts[run] += 1


@kernel()
def _run(
    decide: Decide | None,
    decide_with_ages: Decide | None,
    policy: PolicyArrays,
    model: Model,
    states: States,
    log: Log,
    histograms: Histograms | None,
    trace: Trace | None,
    limits: Limits,
) -> int:
    """Take some runs on, within the limits. Returns 0, or an action outside the space.

    One of the two kernels is None. numba compiles a loop for each case, without the branches for what is None.
    """
    for run in range(limits.first_run, limits.end_run):
        state = state_of(states, run)
        machine = state.machine
        lengths = state.queues["length"]
        memory = policy.memory[run]
        ages = policy.ages[run]
        last_step = min(limits.max_steps, machine.steps + limits.more_steps)
        while log.passed[run] <= limits.goal and machine.steps < last_step:
            until = log.times[log.passed[run]]
            while machine.clock < until and machine.steps < last_step:
                if decide is not None:
                    action = decide(lengths, machine.position, memory, policy.figures, policy.table)
                if decide_with_ages is not None:
                    fill_ages(model, state, ages)
                    situation = Situation(lengths, machine.position, machine.clock, ages)
                    action = decide_with_ages(situation, memory, policy.figures, policy.table)
                if not 0 <= action < SWITCH + len(lengths):
                    return action
                if trace is not None:
                    _note_decision(state, action, log, trace, run)
                step(model, state, action)
                if histograms is not None:
                    count_departure(model, state, histograms, run)
            _note_totals(state, log, run)
    return 0


@kernel()
def _step_runs(
    model: Model,
    states: States,
    log: Log,
    histograms: Histograms | None,
    trace: Trace | None,
    actions: Ints,
    observations: Singles,
    masks: Bytes,
) -> int:
    """Step every run once. Returns how many times all of them have passed."""
    least = len(log.times)
    for run in range(len(actions)):
        state = state_of(states, run)
        if trace is not None:
            _note_decision(state, actions[run], log, trace, run)
        step(model, state, actions[run])
        if histograms is not None:
            count_departure(model, state, histograms, run)
        observe(model, state, observations[run], masks[run])
        _note_totals(state, log, run)
        least = min(least, log.passed[run])
    return least


@cache
def compiled_loop(loop: Any, with_ages: bool, *argument_types: Any) -> Any:
    """A loop whose first two arguments are the two kinds of policy kernel, compiled for one of those kinds."""
    kernels = (numba.none, DECIDE_WITH_AGES) if with_ages else (DECIDE, numba.none)
    return loop.compile((*kernels, *argument_types))


class Runs:
    """Independent runs of one policy from an empty system. Run r meets the jobs of a vector env's copy r.

    `totals[r, t]` holds run r's totals at its first decision at or after `times[t]`, and `visits[r, t]` its visits to
    each queue in which it finished a job. The jobs' times go into any `histograms`, and `watch` sees every decision.
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy,
        count: int,
        seed: int,
        times: Floats,
        histograms: Histograms | None = None,
        watch: Callable[[Trace, Threads], None] | None = None,
    ) -> None:
        self.policy = policy
        self.system = System(problem, count)
        self.system.seed(np.random.default_rng(seed))
        self.system.reset()
        self.totals = np.zeros((count, len(times), AREAS + problem.n_queues))
        self.visits = np.zeros((count, len(times), problem.n_queues), np.int64)
        self._log = Log(times, np.zeros(count, np.int64), self.totals, self.visits)
        self._histograms = histograms
        self._watch = watch
        self._trace = None
        self._slice = _SLICE
        if watch is not None:
            width = LENGTHS + problem.n_queues
            self._slice = _TRACE_SIZE // width
            self._trace = Trace(np.empty((count, self._slice, width), np.int32), np.zeros(count, np.int64))
        self._act = batch_actor(policy, problem)
        self._step_runs = FixedTypes(_step_runs)
        self._state: Any = None
        if is_compiled(policy):
            kernel_arguments(policy)
            self._memory = np.zeros((count, policy.memory_size + policy.notes_size), np.int64)
            self._ages = np.zeros((count, problem.n_queues))
            self._run: Any = None

    def advance(self, goal: int, max_steps: int, threads: Threads) -> bool:
        """Take every run past `times[goal]`. False if one would need more than `max_steps` steps in all."""
        times = self._log.times
        machines = self.system.machines
        while (behind := self._log.passed <= goal).any():
            steps = int(machines["steps"][behind].min())
            clock = machines["clock"][behind].min()
            hopeless = steps >= _SAMPLE and steps * times[goal] > 2 * max_steps * clock
            if steps >= max_steps or hopeless:
                return False
            steps_before = machines["steps"].sum()
            if is_compiled(self.policy):
                self._advance_compiled(self.policy, goal, max_steps, threads)
            else:
                self._advance_in_python(goal, min(max_steps - steps, _SAMPLE, self._slice))
            steps_taken(int(machines["steps"].sum() - steps_before))
            if self._watch is not None and self._trace is not None:
                self._watch(self._trace, threads)
                self._trace.counts[:] = 0
        return True

    def _advance_compiled(self, policy: CompiledPolicy, goal: int, max_steps: int, threads: Threads) -> None:
        decide, figures, table = kernel_arguments(policy)
        system = self.system
        with_ages = uses_ages(policy)
        kernels = (None, decide) if with_ages else (decide, None)
        policy_arrays = PolicyArrays(figures, table, self._memory, self._ages)
        arrays = (policy_arrays, system.model, system.states, self._log, self._histograms, self._trace)
        if self._run is None:
            self._run = compiled_loop(_run, with_ages, *map(numba.typeof, (*arrays, Limits(0, 0, 0, 0, 0))))

        def run_some(start: int, stop: int) -> int:
            return self._run(*kernels, *arrays, Limits(start, stop, goal, max_steps, self._slice))

        for action in threads.split(run_some, len(system.machines)):
            if action:
                raise spaces.action_error(action, system.n_queues)

    def _actions(self, observations: Singles, masks: Bytes) -> Ints:
        if not uses_ages(self.policy):
            return self._act(observations, masks)
        clocks = self.system.machines["clock"]
        actions, self._state = self.policy.predict(observations, self._state, ages=self.system.ages(), clock=clocks)
        return spaces.read_actions(actions, len(clocks), self.system.n_queues)

    def _advance_in_python(self, goal: int, steps: int) -> None:
        """All runs step together, even those past the goal, since a batched policy's state cannot pause for one."""
        arrays = (self.system.model, self.system.states, self._log, self._histograms, self._trace)
        observations, masks = self.system.observe()
        for _ in range(steps):
            actions = self._actions(observations, masks)
            observations = np.empty_like(observations)  # the policy may have kept the last ones
            masks = np.empty_like(masks)
            if self._step_runs.call(*arrays, actions, observations, masks) > goal:
                return
