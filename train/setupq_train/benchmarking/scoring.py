"""One run of the benchmark: training with a user's function, counting its steps, and scoring what it returns."""

import functools
import hashlib
import inspect
import json
from collections.abc import Callable
from typing import Any, TypedDict, cast

from gymnasium.vector.utils import CloudpickleWrapper

from setupq_baselines import regret
from setupq_env import Problem, SetupqError, evaluate
from setupq_env.env import steps_taken
from setupq_env.evaluation.adapters import Policy
from setupq_train.benchmarking.problems import FIRST_SCORING_SEED, JOBS, VERSION

Training = Callable[[Problem, int], Policy]

_SOLVER_MEMORY = 1e9  # bytes for each worker. It limits the solved region in place of a time, so that scores repeat.


class Score(TypedDict):
    """`cost` and `ci` are None unless `status` is "ok"."""

    status: str  # "ok", "unstable", "undetermined" or "failed"
    cost: float | None
    ci: float | None
    steps: int  # of setupq's envs, in the training's own process
    reason: str


def score(problem: Problem, policy: Policy, seed: int, solvable: bool, steps: int) -> Score:
    """Where there is an optimum, the cost is that plus the policy's regrets, which have little of the jobs' noise."""
    if not solvable:
        own = evaluate(problem, policy, JOBS, FIRST_SCORING_SEED + seed)
        return Score(status=own.status, cost=own.cost, ci=own.ci, steps=steps, reason=own.reason)
    result = regret(problem, policy, JOBS, FIRST_SCORING_SEED + seed, max_seconds=None, max_memory=_SOLVER_MEMORY)
    cost = ci = None
    if result.gap is not None and result.ci is not None:
        cost = result.solution.cost * (1 + result.gap)
        ci = result.solution.cost * result.ci
    return Score(status=result.status, cost=cost, ci=ci, steps=steps, reason=result.reason)


def _recipe(value: object, depth: int = 3) -> object:
    """What tells one training function from another: its text, and the plain values that it is given or reads."""
    if isinstance(value, str | int | float | None):
        return value
    if not depth:
        return None
    if isinstance(value, list | tuple):
        return [_recipe(each, depth - 1) for each in value]
    if isinstance(value, dict):
        return {key: _recipe(each, depth - 1) for key, each in value.items() if isinstance(key, str)}
    if isinstance(value, functools.partial):
        return [_recipe(part, depth) for part in (value.func, value.args, value.keywords)]
    if inspect.ismethod(value):
        return [_recipe(value.__func__, depth), _recipe(getattr(value.__self__, "__dict__", {}), depth)]
    if inspect.isfunction(value):
        try:
            text = inspect.getsource(value)
        except OSError:  # typed at a prompt
            text = repr([value.__code__.co_code, *(c for c in value.__code__.co_consts if not inspect.iscode(c))])
        read = inspect.getclosurevars(value)
        parts = (value.__defaults__, value.__kwdefaults__, dict(read.nonlocals), dict(read.globals))
        return [text, *(_recipe(part, depth) for part in parts)]
    if callable(value) and inspect.ismethod(value.__call__) and not isinstance(value, type):
        return _recipe(value.__call__, depth)
    return getattr(value, "__qualname__", type(value).__qualname__)


class Entrant:
    """A training function as a task. It can be a lambda or a closure, and once edited it is another task."""

    def __init__(self, training: Training) -> None:
        try:
            inspect.signature(training).bind("problem", "seed")
        except (TypeError, ValueError):
            raise SetupqError(
                f"The benchmark takes a function of (problem, seed) that returns a policy, not {training!r}."
            ) from None
        self._training: Any = CloudpickleWrapper(cast(Any, training))
        try:
            self._training.__getstate__()
        except Exception as error:
            raise SetupqError(
                f"The training function cannot be sent to a worker ({error}). Open files and the like inside it."
            ) from error
        digest = hashlib.sha256(json.dumps(_recipe(training), sort_keys=True).encode()).hexdigest()[:16]
        named: Any = training.func if isinstance(training, functools.partial) else training
        self.__name__ = getattr(named, "__name__", type(named).__name__)
        self.__qualname__ = f"v{VERSION}.{self.__name__}.{digest}"

    def __call__(self, problem: Problem, seed: int, solvable: bool) -> Score:
        before = steps_taken()
        policy = self._training.fn(problem, seed)
        return score(problem, policy, seed, solvable, steps_taken() - before)
