"""Policies whose decisions are compiled, so that the evaluator runs them without returning to Python."""

import contextlib
from collections.abc import Callable
from functools import cache
from inspect import ismethod
from itertools import cycle
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import kernel
from setupq_env.kernels.fingerprint import is_ours
from setupq_env.model.problem import Problem
from setupq_env.simulator.spaces import read_actions, read_observations


class Situation(NamedTuple):
    """What a kernel of the second kind is told."""

    lengths: Ints
    position: int
    clock: float
    ages: Floats  # the time since each queue's oldest job arrived, or 0 if it is empty


Decide = Callable[..., int]
_LENGTHS = types.int64[:]
_FLOATS = types.float64[::1]
_POLICY_ARRAYS = (types.int64[::1], _FLOATS, types.int8[::1])  # memory, figures and table
_SITUATION = types.NamedTuple((_LENGTHS, types.int64, types.float64, _FLOATS), Situation)
DECIDE = types.FunctionType(types.int64(_LENGTHS, types.int64, *_POLICY_ARRAYS))
DECIDE_WITH_AGES = types.FunctionType(types.int64(_SITUATION, *_POLICY_ARRAYS))


@kernel()
def _decide_all(
    decide: Decide, figures: Floats, table: Bytes, memory: Ints, lengths: Ints, positions: Ints, out: Ints
) -> None:
    for row in range(len(out)):
        out[row] = decide(lengths[row], positions[row], memory[row % len(memory)], figures, table)


@cache
def _compiled_decide_all() -> Any:
    """With `decide` as a pointer, one compiled loop serves every policy and can be cached."""
    rows = types.int64[:, ::1]
    column = types.int64[::1]
    return _decide_all.compile((DECIDE, _FLOATS, types.int8[::1], rows, rows, column, column))


@cache
def _compiled(decide: Any, uses_ages: bool) -> Any:
    """The kernel in the form that a compiled loop calls. A bare address is quicker to pass, but drops exceptions."""
    signature = (DECIDE_WITH_AGES if uses_ages else DECIDE).signature
    try:
        decide.compile(signature)
    except (NumbaError, TypeError) as error:
        state = "situation" if uses_ages else "lengths, position"
        raise SetupqError(
            f"The kernel {decide.__name__} cannot be compiled. It must take ({state}, memory, figures, table), "
            f"return an integer and allocate nothing. numba says: {error}"
        ) from error
    if is_ours(decide.__module__):
        return types.CompileResultWAP(decide.overloads[signature.args])
    return decide


def _flat(name: str, given: ArrayLike, dtype: type) -> Any:
    """The array as a kernel reads it. One that is so already is not copied."""
    if type(given) is np.ndarray and given.dtype == dtype and given.ndim == 1 and given.flags.carray:
        return given
    with contextlib.suppress(TypeError, ValueError), np.errstate(invalid="ignore"):
        if (array := np.asarray(given)).ndim == 1 and array.dtype.kind in "biuf":
            converted = np.require(array, dtype, ["C", "A", "W"])
            if dtype is np.float64 or (converted == array).all():
                return converted
    numbers = "numbers" if dtype is np.float64 else "whole numbers from -128 to 127"
    raise SetupqError(f"A compiled policy's {name} must be a flat array of {numbers}. Flatten a matrix with ravel().")


class CompiledPolicy:
    """A policy given by a kernel, `decide(lengths, position, memory, figures, table) -> action`.

    - `decide`: the kernel, which a subclass sets as a staticmethod. A plain function also works, at Python's speed.
    - `figures`, `table`: flat arrays of float64 and int8, which a subclass fills. All threads share them, so the
      kernel only reads them, or notes in `table` what any thread would work out alike.
    - `memory_size`: the length of `memory`, whose integers start at 0 and last through a run.
    - `notes_size`: further integers at the end of `memory`, for workings on which the action does not depend.
    - `job_budget`: where `evaluate` stops, by default, if the interval is still too wide.
    - `uses_ages`: if True, the kernel is `decide(situation, memory, figures, table)`. The situation has `lengths`,
      `position`, `clock` and `ages`, the time since each queue's oldest job arrived, or 0 for an empty queue.
    - `problem`: the `Problem` that the policy was made for.
    """

    decide: Any
    memory_size = notes_size = 0
    job_budget = 200_000_000
    uses_ages = False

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
        *,
        ages: ArrayLike | None = None,
        clock: ArrayLike = 0.0,
    ) -> tuple[Ints, tuple[Ints] | None]:
        """The action for one observation, or the actions for a batch, and the state to pass in next time.

        The signature is Stable-Baselines3's. The policy is always deterministic, and has no use for `action_masks`.
        One that `uses_ages` also needs `ages=env.unwrapped.ages()`, and the `clock` if it reads that.
        """
        lengths, positions = read_observations(observation, self.problem.n_queues)
        count = len(lengths)
        decide, figures, table = kernel_arguments(self)
        rows = np.zeros((count if self.memory_size else 1, self.memory_size + self.notes_size), np.int64)
        memory = rows[:, : self.memory_size]
        if state is not None and self.memory_size:
            if np.shape(state) != (1, *memory.shape):
                raise SetupqError("state must be None, or what predict last returned for a batch of this size.")
            memory[:] = state[0]
            if episode_start is not None:
                memory[np.broadcast_to(np.asarray(episode_start, dtype=np.bool_), len(memory))] = 0

        if self.uses_ages:
            situations = _situations(lengths, positions, ages, clock)
            actions = np.array([self.decide(*each, figures, table) for each in zip(situations, cycle(rows))])
        elif is_jitted(self.decide):
            actions = np.empty(count, np.int64)
            _compiled_decide_all()(decide, figures, table, rows, lengths, positions, actions)
        else:
            actions = np.array([decide(*each, figures, table) for each in zip(lengths, positions, cycle(rows))])
        if count:
            actions = read_actions(actions, count, self.problem.n_queues)
        return actions.reshape(np.shape(observation)[:-1]), (memory,) if self.memory_size else None


def _situations(lengths: Ints, positions: Ints, ages: ArrayLike | None, clock: ArrayLike) -> list[Situation]:
    if ages is None:
        raise SetupqError(
            "This policy needs to know how long jobs have waited, which an observation does not show. Pass it to "
            "evaluate, or call predict(observation, ages=env.unwrapped.ages())."
        )
    try:
        all_ages = np.array(ages, np.float64).reshape(lengths.shape)
        clocks = np.broadcast_to(np.asarray(clock, np.float64), len(lengths))
    except (TypeError, ValueError):
        raise SetupqError("Give each observation one clock, and one age for each queue, as numbers.") from None
    return [Situation(*each) for each in zip(lengths, positions.tolist(), clocks.tolist(), all_ages, strict=True)]


def kernel_arguments(policy: CompiledPolicy) -> tuple[Decide, Floats, Bytes]:
    """The policy's kernel and arrays, checked, since compiled code would misread any other kind."""
    if not callable(decide := getattr(policy, "decide", None)) or ismethod(decide):
        raise SetupqError(f"{type(policy).__name__} has no kernel. In its class, set decide = staticmethod(KERNEL).")
    for name in ("memory_size", "notes_size"):
        if type(size := getattr(policy, name)) is not int or size < 0:
            whole_number(name, size, 0)
    figures = _flat("figures", policy.figures, np.float64)
    table = _flat("table", policy.table, np.int8)
    if is_jitted(decide):
        decide = _compiled(decide, bool(policy.uses_ages))
    return decide, figures, table


def uses_ages(policy: object) -> TypeGuard[CompiledPolicy]:
    return isinstance(policy, CompiledPolicy) and bool(policy.uses_ages)


def is_compiled(policy: object) -> TypeGuard[CompiledPolicy]:
    """Whether a kernel is the whole policy: a subclass with a `predict` of its own must be asked through that."""
    plain = isinstance(policy, CompiledPolicy) and getattr(policy.predict, "__func__", None) is CompiledPolicy.predict
    return plain and is_jitted(getattr(policy, "decide", None))
