"""Running a policy on independent copies of the system, and noting each run's totals at fixed times."""

from functools import cache
from typing import Any

import numba
import numpy as np

from setupq_env.arrays import Bytes, Floats, Ints, Records, Singles
from setupq_env.evaluation.adapters import Policy, batch_actor
from setupq_env.kernels import Threads, kernel
from setupq_env.model.problem import Problem
from setupq_env.policy import DECIDE, CompiledPolicy, Decide, is_compiled, kernel_arguments
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import SWITCH, Machine, observe, step
from setupq_env.simulator.system import System, SystemArrays

PolicyArrays = tuple[Floats, Bytes, Ints]  # figures, table, and each run's memory
Log = tuple[Floats, Ints, Floats, Ints]  # the times, how many of them each run has passed, the totals and the visits
# The columns of a run's totals. From AREAS on, the integral of each queue's length.
CLOCK, SETUP_COST, SWITCHES, IDLE_TIME, AREAS = range(5)
_SLICE = 200_000  # a run's steps between returns to Python, so that Ctrl-C is heard
_SAMPLE = 2000  # a run's steps from which its pace can be told


@kernel()
def _note_totals(queues: Records, machine: Machine, times: Floats, passed: int, totals: Floats, visits: Ints) -> int:
    """Fill a row of `totals` for each time newly passed, and return how many are passed now."""
    while passed < len(times) and machine.clock >= times[passed]:
        row = totals[passed]
        row[CLOCK], row[SETUP_COST] = machine.clock, machine.setup_cost
        row[SWITCHES], row[IDLE_TIME] = machine.switches, machine.idle_time
        for k in range(len(queues)):
            row[AREAS + k] = queues[k].area
            visits[passed, k] = queues[k].runs
        passed += 1
    return passed


@kernel()
def _run(
    decide: Decide,
    policy: PolicyArrays,
    arrays: SystemArrays,
    log: Log,
    start: int,
    stop: int,
    goal: int,
    max_steps: int,
) -> int:
    """Run these copies until they pass the time numbered `goal`. Returns 0, or an action outside the space."""
    figures, table, memory = policy
    parameters, setups, samples, queues, machines = arrays
    times, passed, totals, visits = log
    for copy in range(start, stop):
        own, machine, remembered = queues[copy], machines[copy], memory[copy]
        lengths = own["length"]
        while passed[copy] <= goal and machine.steps < max_steps:
            until = times[passed[copy]]
            while machine.clock < until and machine.steps < max_steps:
                action = decide(lengths, machine.position, remembered, figures, table)
                if not 0 <= action < SWITCH + len(own):
                    return action
                step(parameters, setups, samples, own, machine, action)
            passed[copy] = _note_totals(own, machine, times, passed[copy], totals[copy], visits[copy])
    return 0


@cache
def _compiled_run(*argument_types: Any) -> Any:
    return _run.compile((DECIDE, *argument_types))


@kernel()
def _step_runs(arrays: SystemArrays, log: Log, actions: Ints, observations: Singles, masks: Bytes) -> int:
    """Step every copy once. Returns how many times all of them have passed."""
    parameters, setups, samples, queues, machines = arrays
    times, passed, totals, visits = log
    least = len(times)
    for copy in range(len(machines)):
        step(parameters, setups, samples, queues[copy], machines[copy], actions[copy])
        observe(queues[copy], machines[copy], observations[copy], masks[copy])
        passed[copy] = _note_totals(queues[copy], machines[copy], times, passed[copy], totals[copy], visits[copy])
        least = min(least, passed[copy])
    return least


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
        self._passed = np.zeros(count, np.int64)
        self.visits = np.zeros((count, len(times), problem.n_queues), np.int64)
        self._log = (times, self._passed, self.totals, self.visits)
        self._act = batch_actor(policy, problem)
        if is_compiled(policy):
            kernel_arguments(policy)
        self._memory = np.zeros((count, policy.memory_size + policy.notes_size if is_compiled(policy) else 0), np.int64)

    def advance(self, goal: int, max_steps: int, threads: Threads) -> bool:
        """Take every run past `times[goal]`. False if one would need more than `max_steps` steps in all."""
        times, machines = self._log[0], self.system.machines
        while (behind := self._passed <= goal).any():
            steps, clock = int(machines["steps"][behind].min()), machines["clock"][behind].min()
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
        arrays = ((figures, table, self._memory), self.system.arrays, self._log)
        run = _compiled_run(*map(numba.typeof, (*arrays, 0, 0, goal, max_steps)))
        for action in threads.split(lambda *own: run(decide, *arrays, *own, goal, max_steps), len(self._passed)):
            if action:
                raise spaces.action_error(action, self.system.n_queues)

    def _advance_in_python(self, goal: int, steps: int) -> None:
        """All runs step together, even those past the goal: a batched policy's state cannot pause for one."""
        observations, masks = self.system.observe()
        for _ in range(steps):
            actions = self._act(observations, masks)
            observations, masks = np.empty_like(observations), np.empty_like(masks)
            if _step_runs(self.system.arrays, self._log, actions, observations, masks) > goal:
                return
