"""Any policy, a plain function or an object with `predict`, as one function on a batch of observations."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.errors import SetupqError
from setupq_env.model.problem import Problem
from setupq_env.policy import CompiledPolicy
from setupq_env.simulator import spaces


class Model(Protocol):
    def predict(self, observation: Any, /, *arguments: Any, **options: Any) -> Any: ...


Policy = Model | Callable[[Singles], Any]


def is_compiled(policy: Policy) -> TypeGuard[CompiledPolicy]:
    """Whether `decide` is the whole policy: a subclass with a `predict` of its own must be asked through that."""
    return isinstance(policy, CompiledPolicy) and getattr(policy.predict, "__func__", None) is CompiledPolicy.predict


def batch_actor(policy: Policy, problem: Problem) -> Callable[[Singles, Bytes], Ints]:
    """`act(observations, masks) -> actions`. It keeps a `predict`'s state from call to call."""
    n = problem.n_queues
    if isinstance(policy, CompiledPolicy):
        policy.check_problem(problem)
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise SetupqError(
            f"{policy!r} is not a policy. Pass a function from an observation to an action, "
            "or an object with a predict method, such as PaperHeuristic(problem)."
        )
    predict: Any = getattr(policy, "predict", policy)
    if not hasattr(policy, "predict"):
        return lambda observations, _: np.array([spaces.read_action(predict(each), n) for each in observations])

    accepted = inspect.signature(predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    state = None

    def act(observations: Singles, masks: Bytes) -> Ints:
        nonlocal state
        offered = {"state": state, "episode_start": np.full(len(observations), state is None), "deterministic": True}
        arguments = {name: value for name, value in offered.items() if takes_any or name in accepted}
        if "action_masks" in accepted:
            arguments["action_masks"] = masks
        result = predict(observations, **arguments)
        if not (isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) == 1):
            raise SetupqError(
                "A policy's predict must take a batch of observations and return (actions, state), as in "
                "Stable-Baselines3. For one observation at a time, pass a function that returns the action."
            )
        actions, state = result
        return spaces.read_actions(actions, len(observations), n)

    return act


def actions_in(policy: Policy, problem: Problem, lengths: ArrayLike, positions: ArrayLike) -> Ints:
    """What the policy does in each of a batch of states, with its memory empty."""
    return batch_actor(policy, problem)(spaces.observations_of(lengths, positions), spaces.masks_of(lengths, positions))
