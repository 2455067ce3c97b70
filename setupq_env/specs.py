"""How the envs meet `gym.make` and `gym.make_vec`: their specs, and the step limit that those add."""

import enum
import inspect
from collections.abc import Sequence
from dataclasses import replace

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from setupq_env.cautions import warn_caller
from setupq_env.files.loading import load_problem
from setupq_env.model.problem import Problem

PLAIN = "SetupQueues-v0"
SHAPED = "SetupQueuesShaped-v0"
RANDOM = "SetupQueuesRandom-v0"
STEP_LIMIT = 2000  # of the plain env


def portable(spec: EnvSpec | None, problem: Problem) -> EnvSpec | None:
    """The spec with arguments that JSON can hold, so that a recorded dataset can rebuild its env."""
    if spec is None:
        return None
    arguments = dict(spec.kwargs)
    for name, value in arguments.items():
        if name == "problem" and not isinstance(value, str):
            arguments[name] = problem.to_dict()
        elif name == "problems" and isinstance(value, Sequence):
            arguments[name] = [each if isinstance(each, str) else load_problem(each).to_dict() for each in value]
        elif isinstance(value, np.generic | np.ndarray):
            arguments[name] = value.tolist()
        elif isinstance(value, enum.Enum):
            arguments[name] = value.value
    return replace(spec, kwargs=arguments)


def limit_being_added() -> int | None:
    """The step limit that a running `gym.make` is about to wrap its env in. It does not tell the env."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gym.make.__code__:
        frame = frame.f_back
    arguments = {} if frame is None else frame.f_locals
    return arguments.get("max_episode_steps") or getattr(arguments.get("env_spec"), "max_episode_steps", None)


def check_horizon(problem: Problem, horizon: float, limit: int | None) -> None:
    """Warn if the default step limit is likely to end episodes before their horizon."""
    steps_per_time = problem.arrival_rates.sum() * (2 - problem.load)  # the same under any stable policy
    reached = STEP_LIMIT / steps_per_time
    if limit == STEP_LIMIT and 0.95 * reached < horizon < np.inf:  # an episode's length varies by about 2%
        warn_caller(
            f"horizon={horizon:g} may not be reached: the default limit of {STEP_LIMIT:,} steps ends an episode near "
            f"time {reached:.4g}. Pass max_episode_steps=-1 to lift it."
        )
