"""The native vector envs as a Stable-Baselines3 `VecEnv`, since it cannot take Gymnasium's."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from setupq_env import SetupqError, SetupQueuesVectorEnv
from setupq_env.arrays import Ints, Singles
from setupq_env.random_vector import SetupQueuesRandomVectorEnv
from setupq_env.specs import PLAIN, RANDOM, SHAPED


def _each_copy(infos: dict[str, Any]) -> list[dict[str, Any]]:
    """Gymnasium's dict of arrays as a dict for each copy."""
    keys = [key for key in infos if not key.startswith(("_", "final_"))]
    columns = [infos[key].tolist() if infos[key].ndim == 1 else infos[key] for key in keys]
    return [dict(zip(keys, row, strict=False)) for row in zip(*columns, strict=True)]


class NativeVecEnv(VecEnv):
    """`n_envs` copies of any of the envs, which all step in one compiled call. Use it in place of `make_vec_env`.

    `arguments` are the env's, such as `problem`. An episode's last info has the `episode` entry of `Monitor`.
    No copy meets the jobs of another seed, whereas `make_vec_env` gives seeds 0 and 1 all but one stream in common.

    - `native`: the Gymnasium vector env.
    - `reset_infos`: for each copy, the action mask at the start of its episode.
    """

    def __init__(self, env_id: str = SHAPED, n_envs: int = 1, seed: int | None = None, **arguments: Any) -> None:
        if env_id not in (PLAIN, SHAPED, RANDOM):
            raise SetupqError(
                f"env_id must be {SHAPED!r}, {PLAIN!r} or {RANDOM!r}, not {env_id!r}. Name a problem with problem=."
            )
        native = gym.make_vec(env_id, n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **arguments)
        assert isinstance(native, SetupQueuesVectorEnv)
        self.native = native
        super().__init__(native.num_envs, native.single_observation_space, native.single_action_space)
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._began = time.time()
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Singles:
        """Start every copy's next episode, with the seed and the options last set."""
        # Copies that share one problem can only change it all at once.
        named = [options["problem"] for options in self._options if "problem" in options]
        for_all = {"problem": named[0]} if len(named) == self.num_envs else {}
        starts = [(copy, options) for copy, options in enumerate(self._options) if options]
        observations, _ = self.native.reset(seed=self._seeds[0], options=for_all)
        for copy, options in starts:
            observations, _ = self.native.reset(options={**options, "reset_mask": np.arange(self.num_envs) == copy})
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        self._lengths[:] = 0
        self.reset_infos = [{"action_mask": mask} for mask in self.native.action_masks()]
        return observations

    def step_async(self, actions: Ints) -> None:
        """Note the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every copy, and restart those whose episodes end."""
        observations, rewards, _, truncated, arrays = self.native.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos = _each_copy(arrays | {"TimeLimit.truncated": truncated})
        if "final_info" in arrays:
            finals = _each_copy(arrays["final_info"])
            seconds = round(time.time() - self._began, 6)
            for copy in np.flatnonzero(truncated):
                self.reset_infos[copy] = {"action_mask": infos[copy]["action_mask"]}
                episode = {"r": round(float(self._returns[copy]), 6), "l": int(self._lengths[copy]), "t": seconds}
                infos[copy] |= finals[copy] | {"terminal_observation": arrays["final_obs"][copy], "episode": episode}
            self._returns[truncated] = 0
            self._lengths[truncated] = 0
        return observations, rewards.astype(np.float32), truncated, infos

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Each copy's result of `action_masks` or `render`."""
        if method_name not in ("action_masks", "render"):
            raise SetupqError(f"The copies step as one, so {method_name} cannot be called on each. Use .native.")
        results = getattr(self.native, method_name)(*args, **kwargs)
        return [None if results is None else results[copy] for copy in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute that all the copies share, once for each. In the random env, each has its own `problem`."""
        if attr_name == "problem" and isinstance(self.native, SetupQueuesRandomVectorEnv):
            problems = self.native.problems
            return [problems[copy] for copy in self._get_indices(indices)]
        name = f"single_{attr_name}" if attr_name in ("observation_space", "action_space") else attr_name
        return [getattr(self.native, name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, such as `reference_cost`, for all the copies."""
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise SetupqError(f"The copies share {attr_name}, so set it for all of them: leave out indices.")
        setattr(self.native, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type[Any], indices: VecEnvIndices = None) -> list[bool]:
        """True for `Monitor` alone, whose work this does."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[Any]:
        """Each copy's picture."""
        return self.env_method("render")

    def close(self) -> None:
        """Close the vector env."""
        self.native.close()
