"""Finding, in any vector env of Gymnasium or Stable-Baselines3, one of its envs and what is done to whole batches."""

import pickle
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import CloudpickleWrapper

from setupq_env.env import SetupQueuesEnv
from setupq_env.errors import SetupqError
from setupq_env.evaluation.replicas import (
    Batch,
    Replica,
    cannot_apply,
    frozen_copy,
    leafwise,
    picked,
    replica_of,
    steps_as,
)
from setupq_env.random_env import SetupQueuesRandomEnv
from setupq_env.random_vector import SetupQueuesRandomVectorEnv
from setupq_env.sealed import SealedVectorEnv, stand_in
from setupq_env.shaped import SetupQueuesShapedEnv, SetupQueuesShapedVectorEnv
from setupq_env.vector import SetupQueuesVectorEnv

Change = Callable[[Batch, int], Batch]  # of a batch with so many rows
_NATIVE = {SetupQueuesVectorEnv: SetupQueuesEnv, SetupQueuesShapedVectorEnv: SetupQueuesShapedEnv}


class Stack(NamedTuple):
    """An env, and what the vector wrappers around it do, each in the order in which it is applied."""

    replica: Replica
    observation_changes: list[Change]
    action_changes: list[Change]


def comes_from(thing: object, library: str) -> bool:
    """Whether its class is, or derives from, one of this library's, which need not be installed."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(thing).__mro__)


def _is_class(thing: object, library: str, name: str) -> bool:
    """A subclass does not count, since it may change what the model sees."""
    return type(thing).__module__.partition(".")[0] == library and type(thing).__name__ == name


def _vector_change(wrapper: VectorWrapper, method: str, space: gym.Space[Any]) -> Change:
    """A Gymnasium vector wrapper's `observations` or `actions`, for batches of any size."""
    spaces = [f"{each}{kind}_space" for each in ("", "single_") for kind in ("observation", "action")]
    stateless = SimpleNamespace(**{name: getattr(wrapper.env, name) for name in ("num_envs", "metadata", *spaces)})
    twin = frozen_copy(wrapper, {id(wrapper.env): stateless})
    size = wrapper.num_envs

    def change(batch: Batch, count: int) -> Batch:
        parts = (picked(batch, np.arange(start, start + size) % count) for start in range(0, count, size))
        changed = [leafwise(np.array, getattr(twin, method)(part)) for part in parts]
        return leafwise(lambda *each: np.concatenate(each)[:count], *changed)

    space = frozen_copy(space, {})
    space.seed(0)
    samples = [space.sample() for _ in range(20)]
    try:
        there, back = ([change(sample, size) for sample in order] for order in (samples, samples[::-1]))
    except Exception as error:
        raise cannot_apply(wrapper, f"a trial of it failed ({type(error).__name__}: {error})") from error
    if not data_equivalence(there, back[::-1]):
        raise cannot_apply(wrapper, "what it gives depends on the past, or on chance")
    return change


def _packed_replica(env: gym.Env[Any, Any]) -> bytes:
    """Runs in a vector env's worker, which any exception would kill."""
    try:
        return pickle.dumps(CloudpickleWrapper(replica_of(env)))  # type: ignore[arg-type]
    except Exception as error:
        known = error if isinstance(error, SetupqError) else cannot_apply(env, f"it cannot be copied ({error})")
        return pickle.dumps(known)


def _remote_replica(env: Any) -> Replica:
    call = getattr(env, "call" if isinstance(env, VectorEnv) else "env_method")
    if env.closed or not all(call("has_wrapper_attr", "_apply_to_stack")):
        raise SetupqError(
            f"The model's {type(env).__name__} is closed, or does not hold setupq's envs. Pass as_policy(model, env) "
            "with a new env, wrapped and normalised as in training."
        )
    reply = pickle.loads(call("_apply_to_stack", _packed_replica)[0])
    if isinstance(reply, SetupqError):
        raise reply
    return reply.fn


def stack_of(env: Any, assumed: Callable[[], SetupQueuesEnv] | None = None) -> Stack:
    """`assumed` stands in for envs whose processes have ended.

    Stable-Baselines3's classes are known by their attributes, since importing them would load torch.
    """
    observation_changes: list[Change] = []
    action_changes: list[Change] = []
    while not isinstance(env, gym.Env):
        own = getattr(env, "__dict__", {})
        if type(env) in _NATIVE:
            env = _NATIVE[type(env)](env.problem)
        elif type(env) is SetupQueuesRandomVectorEnv:
            env = SetupQueuesRandomEnv(env.max_queues, [env.problem])
        elif isinstance(env, SealedVectorEnv):
            env = SetupQueuesEnv(stand_in(env.n_queues))
        elif _is_class(env, "skrl", "GymnasiumWrapper") and len(env.observation_space.shape or ()) == 1:
            env = own["_env"]  # it only turns flat arrays into tensors
        elif _is_class(env, "tianshou", "DummyVectorEnv"):
            env = env.workers[0].env
        elif _is_class(env, "tianshou", "VectorEnvNormObs"):
            normalise = frozen_copy(env.obs_rms, {}).norm
            observation_changes.insert(0, lambda batch, _, normalise=normalise: normalise(batch))  # type: ignore[misc]
            env = env.venv
        elif isinstance(env, VectorWrapper) or "venv" in own:
            if isinstance(env, VectorObservationWrapper) and steps_as(
                env, "VectorObservationWrapper", "NormalizeObservation", "VectorizeTransformObservation"
            ):
                observation_changes.insert(0, _vector_change(env, "observations", env.env.observation_space))
            elif isinstance(env, VectorActionWrapper) and steps_as(env, "VectorActionWrapper"):
                action_changes.append(_vector_change(env, "actions", env.action_space))
            elif "norm_obs" in own and steps_as(env, "VecNormalize"):
                normalise = frozen_copy(env, {}).normalize_obs
                observation_changes.insert(0, lambda batch, _, normalise=normalise: normalise(batch))  # type: ignore[misc]
            elif not steps_as(env):
                raise cannot_apply(env, "it is not known to depend on the present state alone")
            env = env.env if isinstance(env, VectorWrapper) else own["venv"]
        elif "native" in own:
            env = env.native
        elif "envs" in own:
            env = env.envs[0]
        elif "processes" in own and env.closed and assumed is not None:
            env = assumed()
        elif "processes" in own:
            return Stack(_remote_replica(env), observation_changes, action_changes)
        else:
            raise SetupqError(
                f"Cannot see what a {type(env).__name__} does. Pass as_policy(model, env) with an env from gym.make, "
                "such as gym.make('SetupQueuesShaped-v0'), wrapped and normalised as in training."
            )
    return Stack(replica_of(env), observation_changes, action_changes)
