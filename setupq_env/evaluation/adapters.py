"""Any policy, a plain function or an object with `predict`, as one function on a batch of observations."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from setupq_env.errors import SetupqError
from setupq_env.model.problem import Problem
from setupq_env.policy import CompiledPolicy
from setupq_env.simulator import spaces


def is_compiled(policy: Any) -> bool:
    """Whether `decide` is the whole policy: a subclass with a `predict` of its own must be asked through that."""
    return isinstance(policy, CompiledPolicy) and getattr(policy.predict, "__func__", None) is CompiledPolicy.predict


def batch_actor(policy: Any, problem: Problem) -> Callable[[Any, Any], NDArray[np.int64]]:
    """`act(observations, masks) -> actions`. It keeps a `predict`'s state from call to call."""
    n = problem.n_queues
    if isinstance(policy, CompiledPolicy):
        policy.check_problem(problem)
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise SetupqError(
            f"{policy!r} is not a policy. Pass a function from an observation to an action, "
            "or an object with a predict method, such as PaperHeuristic(problem)."
        )
    if not hasattr(policy, "predict"):
        return lambda observations, _: np.array([spaces.read_action(policy(each), n) for each in observations])

    accepted = inspect.signature(policy.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    state = None

    def act(observations: Any, masks: Any) -> NDArray[np.int64]:
        nonlocal state
        offered = {"state": state, "episode_start": np.full(len(observations), state is None), "deterministic": True}
        arguments = {name: value for name, value in offered.items() if takes_any or name in accepted}
        if "action_masks" in accepted:
            arguments["action_masks"] = masks
        result = policy.predict(observations, **arguments)
        if not (isinstance(result, tuple) and len(result) == 2 and np.ndim(result[0]) == 1):
            raise SetupqError(
                "A policy's predict must take a batch of observations and return (actions, state), as in "
                "Stable-Baselines3. For one observation at a time, pass a function that returns the action."
            )
        actions, state = result
        return spaces.read_actions(actions, len(observations), n)

    return act
