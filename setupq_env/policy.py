"""Policies whose decisions are compiled, so that the evaluator runs them without returning to Python."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import kernel
from setupq_env.model.problem import Problem
from setupq_env.simulator.spaces import read_observations

Decide = Callable[[Ints, int, Ints, Floats, Bytes], int]  # (lengths, position, memory, figures, table) -> action
DECIDE = types.FunctionType(
    types.int64(types.int64[:], types.int64, types.int64[::1], types.float64[::1], types.int8[::1])
)


@kernel()
def _decide_all(
    decide: Decide, figures: Floats, table: Bytes, memory: Ints, lengths: Ints, positions: Ints, out: Ints
) -> None:
    for row in range(len(out)):
        out[row] = decide(lengths[row], positions[row], memory[row], figures, table)


@cache
def _compiled_decide_all() -> Any:
    """With `decide` as a pointer, one compiled loop serves every policy and can be cached."""
    rows, column = types.int64[:, ::1], types.int64[::1]
    return _decide_all.compile((DECIDE, types.float64[::1], types.int8[::1], rows, rows, column, column))


@cache
def pointer(decide: Any) -> Any:
    """A `decide` kernel in the form that a compiled loop can call."""
    decide.compile(DECIDE.signature)
    return types.CompileResultWAP(decide.overloads[DECIDE.signature.args])


class CompiledPolicy:
    """A policy given by a kernel, `decide(lengths, position, memory, figures, table) -> action`.

    A subclass sets `decide` (as a staticmethod) and fills `figures` and `table`. All threads share these, so the
    kernel only reads them, or notes in `table` what any thread would work out alike.
    `memory` is `memory_size` integers that start at 0 and last through a run.
    """

    decide: Any
    memory_size = 0
    job_budget = 200_000_000  # where `evaluate` stops, by default, if the interval is still too wide

    def __init__(self, problem: ProblemSource) -> None:
        self.problem = load_problem(problem)
        self.figures: Floats = np.zeros(0)
        self.table: Bytes = np.zeros(0, np.int8)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem that this policy cannot act on."""
        if problem.n_queues != self.problem.n_queues:
            raise SetupqError(
                f"This policy is for {self.problem.n_queues} queues, but the problem has {problem.n_queues}. "
                "Make the policy from the same problem."
            )

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, tuple[Ints] | None]:
        """The action for one observation, or the actions for a batch, and the state to pass in next time.

        The signature is Stable-Baselines3's. The policy is always deterministic, and has no use for `action_masks`.
        """
        lengths, positions = read_observations(observation, self.problem.n_queues)
        memory = np.zeros((len(lengths), self.memory_size), np.int64)
        if state is not None and self.memory_size:
            if np.shape(state) != (1, *memory.shape):
                raise SetupqError("state must be None, or what predict last returned for a batch of this size.")
            memory[:] = state[0]
            if episode_start is not None:
                memory[np.broadcast_to(np.asarray(episode_start, dtype=np.bool_), len(memory))] = 0
        actions = np.empty(len(lengths), np.int64)
        _compiled_decide_all()(pointer(self.decide), self.figures, self.table, memory, lengths, positions, actions)
        return actions.reshape(np.shape(observation)[:-1]), (memory,) if self.memory_size else None
