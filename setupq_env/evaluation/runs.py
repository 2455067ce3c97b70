"""Running a policy on independent copies of the system, and noting each run's totals at fixed times."""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from setupq_env.arrays import Bytes, Floats, Ints, Singles
from setupq_env.evaluation.adapters import Policy, batch_actor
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

# The columns of a run's totals. From AREAS on, the integral of each queue's length.
CLOCK, SETUP_COST, SWITCHES, IDLE_TIME, AREAS = range(5)
_SLICE = 200_000  # a run's steps between returns to Python, so that Ctrl-C is heard
_SAMPLE = 2000  # a run's steps from which its pace can be told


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
        for k in range(len(queues)):
            row[AREAS + k] = queues[k].area
            log.visits[run, time, k] = queues[k].runs
        log.passed[run] += 1


@kernel()
def _run(
    decide: Decide | None,
    decide_with_ages: Decide | None,
    policy: PolicyArrays,
    model: Model,
    states: States,
    log: Log,
    start: int,
    stop: int,
    goal: int,
    max_steps: int,
) -> int:
    """Take these runs past the time numbered `goal`. Returns 0, or an action outside the space.

    One of the two kernels is None. numba compiles a loop for each case, and leaves out the branch that is not needed.
    """
    for run in range(start, stop):
        state = state_of(states, run)
        machine = state.machine
        lengths = state.queues["length"]
        memory = policy.memory[run]
        ages = policy.ages[run]
        while log.passed[run] <= goal and machine.steps < max_steps:
            until = log.times[log.passed[run]]
            while machine.clock < until and machine.steps < max_steps:
                if decide is not None:
                    action = decide(lengths, machine.position, memory, policy.figures, policy.table)
                if decide_with_ages is not None:
                    fill_ages(model, state, ages)
                    situation = Situation(lengths, machine.position, machine.clock, ages)
                    action = decide_with_ages(situation, memory, policy.figures, policy.table)
                if not 0 <= action < SWITCH + len(lengths):
                    return action
                step(model, state, action)
            _note_totals(state, log, run)
    return 0


@cache
def _compiled_run(with_ages: bool, *argument_types: Any) -> Any:
    kernels = (numba.none, DECIDE_WITH_AGES) if with_ages else (DECIDE, numba.none)
    return _run.compile((*kernels, *argument_types))


@kernel()
def _step_runs(model: Model, states: States, log: Log, actions: Ints, observations: Singles, masks: Bytes) -> int:
    """Step every run once. Returns how many times all of them have passed."""
    least = len(log.times)
    for run in range(len(actions)):
        state = state_of(states, run)
        step(model, state, actions[run])
        observe(model, state, observations[run], masks[run])
        _note_totals(state, log, run)
        least = min(least, log.passed[run])
    return least


_STEP_RUNS = FixedTypes(_step_runs)


class Runs:
    """Independent runs of one policy from an empty system. Run r meets the jobs of a vector env's copy r.

    `totals[r, t]` holds run r's totals at its first decision at or after `times[t]`, and `visits[r, t]` its visits to
    each queue in which it finished a job.
    """

    def __init__(self, problem: Problem, policy: Policy, count: int, seed: int, times: Floats) -> None:
        self.policy = policy
        self.system = System(problem, count)
        self.system.seed(np.random.default_rng(seed))
        self.system.reset()
        self.totals = np.zeros((count, len(times), AREAS + problem.n_queues))
        self.visits = np.zeros((count, len(times), problem.n_queues), np.int64)
        self._log = Log(times, np.zeros(count, np.int64), self.totals, self.visits)
        self._act = batch_actor(policy, problem)
        self._state: Any = None
        if is_compiled(policy):
            kernel_arguments(policy)
            self._memory = np.zeros((count, policy.memory_size + policy.notes_size), np.int64)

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
            if is_compiled(self.policy):
                self._advance_compiled(self.policy, goal, min(max_steps, steps + _SLICE), threads)
            else:
                self._advance_in_python(goal, min(max_steps - steps, _SAMPLE))
        return True

    def _advance_compiled(self, policy: CompiledPolicy, goal: int, max_steps: int, threads: Threads) -> None:
        decide, figures, table = kernel_arguments(policy)
        system = self.system
        with_ages = uses_ages(policy)
        kernels = (None, decide) if with_ages else (decide, None)
        policy_arrays = PolicyArrays(figures, table, self._memory, np.zeros(system.queues.shape))
        arrays = (policy_arrays, system.model, system.states, self._log)
        run = _compiled_run(with_ages, *map(numba.typeof, (*arrays, 0, 0, goal, max_steps)))

        def run_slice(start: int, stop: int) -> int:
            return run(*kernels, *arrays, start, stop, goal, max_steps)

        for action in threads.split(run_slice, len(system.machines)):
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
        system = self.system
        observations, masks = system.observe()
        for _ in range(steps):
            actions = self._actions(observations, masks)
            observations = np.empty_like(observations)  # the policy may have kept the last ones
            masks = np.empty_like(masks)
            if _STEP_RUNS.call(system.model, system.states, self._log, actions, observations, masks) > goal:
                return
