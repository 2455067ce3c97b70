"""The plain env with its problem out of sight, for the benchmark's blind track.

No attribute of a sealed env, or of the function that makes them, leads to the problem. That guards against reading it
by accident or by habit. It is no defence against someone who sets out to cheat, since they share our process.
"""

import pickle
import zlib
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym
from gymnasium.vector import VectorEnv

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Singles
from setupq_env.env import SetupQueuesEnv
from setupq_env.errors import SetupqError
from setupq_env.files.loading import load_problem
from setupq_env.model.problem import Problem
from setupq_env.simulator.system import read_options
from setupq_env.specs import STEP_LIMIT
from setupq_env.vector import SetupQueuesVectorEnv

_CONTENTS: WeakKeyDictionary[object, Any] = WeakKeyDictionary()


def stand_in(n_queues: int) -> Problem:
    """A problem that has nothing in common with the sealed one but its size, which is all that `as_policy` needs."""
    queue = {"arrival_rate": 0.5 / n_queues, "service_rate": 1, "holding_cost": 1, "setup_cost": 1}
    return load_problem({"queue": [queue | {"name": f"unknown {k + 1}"} for k in range(n_queues)]})


class _Sealed:
    """Keeps its contents outside itself, and takes them along when it is copied or sent to another process."""

    def __init__(self, contents: object) -> None:
        _CONTENTS[self] = contents

    def __getstate__(self) -> tuple[dict[str, Any], bytes]:
        return vars(self), zlib.compress(pickle.dumps(_CONTENTS[self]))

    def __setstate__(self, state: tuple[dict[str, Any], bytes]) -> None:
        attributes, packed = state
        vars(self).update(attributes)
        _CONTENTS[self] = pickle.loads(zlib.decompress(packed))


class _SealedTask(_Sealed):
    """What the single and the vector env share."""

    def __init__(self, env: SetupQueuesEnv | SetupQueuesVectorEnv) -> None:
        super().__init__(env)
        self.n_queues = env.problem.n_queues
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.metadata: dict[str, Any] = env.metadata | {"render_modes": []}

    @property
    def problem(self) -> Problem:
        raise AttributeError("The blind track does not show its problem. Learn from observations, rewards and infos.")

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Singles, dict[str, Any]]:
        if "problem" in read_options(options):
            raise SetupqError("The blind track's problem cannot be changed. Leave out the option 'problem'.")
        env = _CONTENTS[self]
        start = env.reset(seed=seed, options=options)
        self._np_random = env.np_random
        self._np_random_seed = env.np_random_seed
        return start

    def plain_observation(self) -> Singles:
        return _CONTENTS[self].plain_observation()

    def ages(self) -> Floats:
        return _CONTENTS[self].ages()

    def action_masks(self) -> Bytes:
        return _CONTENTS[self].action_masks()


class SealedEnv(_SealedTask, gym.Env[Singles, Any]):
    """`SetupQueues-v0`, with no problem, spec or picture."""

    _apply_to_stack = SetupQueuesEnv._apply_to_stack

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        return _CONTENTS[self].step(action)


class SealedVectorEnv(_SealedTask, VectorEnv):
    """The same for the native vector env."""

    def __init__(self, env: SetupQueuesVectorEnv) -> None:
        super().__init__(env)
        self.num_envs = env.num_envs
        self.single_observation_space = env.single_observation_space
        self.single_action_space = env.single_action_space

    def step(self, actions: Any) -> tuple[Singles, Floats, Bools, Bools, dict[str, Any]]:
        return _CONTENTS[self].step(actions)

    def call(self, name: str) -> tuple[Any, ...]:
        return _CONTENTS[self].call(name)


class SealedMaker(_Sealed):
    """Makes sealed envs of one problem."""

    def __call__(self, copies: int | None = None, max_episode_steps: int | None = None, **arguments: Any) -> Any:
        """An env, or a vector env of so many copies. The other arguments are those of `SetupQueues-v0`."""
        problem = _CONTENTS[self]
        limit = STEP_LIMIT if max_episode_steps is None else max_episode_steps
        if copies is not None:
            return SealedVectorEnv(SetupQueuesVectorEnv(copies, problem, max_episode_steps=limit, **arguments))
        env = SealedEnv(SetupQueuesEnv(problem, **arguments))
        return env if limit == -1 else gym.wrappers.TimeLimit(env, whole_number("max_episode_steps", limit, 1))
