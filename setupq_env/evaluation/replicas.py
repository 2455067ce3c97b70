"""What a wrapped env shows, allows and does in any given state, with its statistics frozen."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from setupq_env.arrays import Bytes, Ints
from setupq_env.env import SetupQueuesEnv
from setupq_env.errors import SetupqError
from setupq_env.model.problem import Problem
from setupq_env.random_env import SetupQueuesRandomEnv
from setupq_env.sealed import SealedEnv, stand_in
from setupq_env.shaped import SetupQueuesShapedEnv
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import SERVE, SWITCH
from setupq_env.simulator.shaping import replaced_actions
from setupq_env.simulator.system import System

Batch = Any  # of observations or actions: an array, or a dict or tuple of batches
Wrapper = gym.Wrapper[Any, Any, Any, Any]
# Classes of Gymnasium and Stable-Baselines3 whose steps change no observation and no action.
_INERT = {
    *("Wrapper", "VectorWrapper", "VecEnv", "VecEnvWrapper", "RewardWrapper", "VectorRewardWrapper", "NormalizeReward"),
    *("TimeLimit", "Autoreset", "OrderEnforcing", "PassiveEnvChecker", "DictInfoToList", "VecCheckNan"),
    *("Monitor", "VecMonitor", "RecordEpisodeStatistics"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering"),
}
_PROBE_STEPS = 240
_OUR_ENVS = (SetupQueuesEnv, SetupQueuesShapedEnv, SetupQueuesRandomEnv)


def cannot_apply(wrapper: object, why: str) -> SetupqError:
    return SetupqError(
        f"Cannot apply the model's {type(wrapper).__name__}: {why}. If it changes no observation and no action, pass "
        "as_policy(model, env) with an env that lacks it. Otherwise make it an ObservationWrapper or ActionWrapper "
        "of the present state alone, or pass an object whose predict applies it to the plain env's observations."
    )


def steps_as(wrapper: object, *names: str) -> bool:
    """Whether all the wrapper's stepping is that of the libraries' inert classes, or of the classes named."""
    methods = (getattr(type(wrapper), name, None) for name in ("reset", "step", "step_async", "step_wait"))
    return all(
        method.__module__.startswith(("gymnasium.", "stable_baselines3."))
        and method.__qualname__.partition(".")[0] in {*_INERT, *names}
        for method in methods
        if method is not None
    )


def frozen_copy(wrapper: Any, stand_ins: dict[int, object]) -> Any:
    """A copy in which each object with a stand-in, by its id, is replaced, and which updates no statistics."""
    try:
        twin = copy.deepcopy(wrapper, dict(stand_ins))
    except Exception as error:
        raise cannot_apply(wrapper, f"it cannot be copied ({error})") from error
    if hasattr(type(twin), "update_running_mean"):
        twin.update_running_mean = False
    return twin


def leafwise(function: Callable[..., Any], *batches: Batch) -> Batch:
    """Call a function on the arrays in the same place of each batch."""
    if isinstance(batches[0], dict):
        return {key: leafwise(function, *(each[key] for each in batches)) for key in batches[0]}
    if isinstance(batches[0], tuple):
        return tuple(leafwise(function, *parts) for parts in zip(*batches, strict=True))
    return function(*batches)


def stacked(rows: Sequence[Batch]) -> Batch:
    return leafwise(lambda *each: np.array(each), *rows)


def picked(batch: Batch, rows: int | slice | Ints) -> Batch:
    return leafwise(lambda array: np.asarray(array)[rows], batch)


class Replica:
    """One of our envs under copies of these wrappers, the innermost first.

    A wrapper may read its env's state, even through a closure. So while the copies work, the env itself is lent
    a spare state. A wrapper that has `_takes_batches` reads only what it is passed, and is called once for a batch.
    """

    def __init__(self, env: SetupQueuesEnv, wrappers: Sequence[Wrapper] = ()) -> None:
        self.env = env
        own = {"_system": copy.deepcopy(env._system), "_np_random": None, "_seeded_by": np.random.default_rng(0)}
        self._spare: dict[str, Any] = vars(env) | own
        self._copies: list[Any] = []
        stand_ins: dict[int, object] = {id(wrappers[0].env): env} if wrappers else {}
        self._top: gym.Env[Any, Any] = env
        for wrapper in wrappers:
            if not steps_as(wrapper) or hasattr(wrapper, "action_masks"):
                self._top = frozen_copy(wrapper, stand_ins)
                self._copies.append(self._top)
            stand_ins[id(wrapper)] = self._top
        self._batched = all(vars(type(each)).get("_takes_batches") for each in self._copies)

    @property
    def problem(self) -> Problem:
        with self._lent():
            return self.env.problem

    @property
    def _system(self) -> System:
        return self._spare["_system"]

    def with_problem(self, problem: Problem) -> "Replica":
        """The same wrappers over another problem that the env could be reset to."""
        twin = copy.copy(self)
        twin._spare = dict(self._spare)
        with twin._lent():
            twin.env._use(twin.env._fitting(problem))
        return twin

    @contextmanager
    def _lent(self) -> Iterator[None]:
        own = self.env.__dict__
        self.env.__dict__ = self._spare
        try:
            yield
        finally:
            self.env.__dict__ = own

    def _through(
        self, functions: Sequence[Callable[[Any], Any]], batch: Batch, lengths: Ints, positions: Ints
    ) -> Batch:
        if self._batched or not functions:
            for function in functions:
                batch = function(batch)
            return batch
        rows = []
        with self._lent():
            for row, position in enumerate(positions):
                self._system.queues["length"] = lengths[row]
                self._system.machines["position"] = position
                value = picked(batch, row)
                for function in functions:
                    value = function(value)
                rows.append(leafwise(np.array, value))  # a wrapper may fill the same array each time
        return stacked(rows)

    def observe(self, lengths: Ints, positions: Ints) -> tuple[Batch, Bytes]:
        """The observations and the action masks in a batch of states."""
        if isinstance(self.env, SetupQueuesShapedEnv):
            with self._lent():
                seen, masks = self.env._observations(lengths, positions)
        else:
            seen = spaces.observations_of(lengths, positions)
            masks = spaces.masks_of(lengths, positions, self._system.model.setups["target"] != range(lengths.shape[1]))
        for masker in [each for each in self._copies if hasattr(each, "action_masks")][-1:]:
            ask = masker.masks_for if self._batched else lambda _, masker=masker: masker.action_masks()
            masks = self._through([ask], seen, lengths, positions)
        changes = [each.observation for each in self._copies if isinstance(each, gym.ObservationWrapper)]
        return self._through(changes, seen, lengths, positions), masks

    def act(self, actions: Batch, lengths: Ints, positions: Ints) -> Ints:
        """What the machine does, given these actions."""
        changes = [each.action for each in reversed(self._copies) if isinstance(each, gym.ActionWrapper)]
        return self.take(self._through(changes, actions, lengths, positions), lengths, positions)

    def take(self, actions: Batch, lengths: Ints, positions: Ints) -> Ints:
        """The same, for actions that reach the env itself."""
        count, n = lengths.shape
        actions = spaces.read_actions(actions, count, self._spare["_most_queues"])
        if not isinstance(self.env, SetupQueuesShapedEnv):
            return actions
        actions = np.where(actions < SWITCH + n, actions, SERVE)
        return replaced_actions(actions, lengths, positions, self._spare["_shaping"])

    def _restart(self, seed: int | None) -> None:
        with self._lent():
            self.env._next_problem = self.problem  # so that the random env draws no other
            self._top.reset(seed=seed)

    def _trial(self) -> Iterator[tuple[Ints, Ints, Batch, SetupQueuesEnv, Batch, Bytes]]:
        """Step the copies with random actions, now and then from queues of up to 100,000 jobs.

        Yields the state and action, a plain env as it stood before the step, and the observation and mask after it.
        """
        generator = np.random.default_rng(0)
        space = copy.deepcopy(self._top.action_space)
        space.seed(0)
        self._restart(seed=0)
        system = self._system
        plain = SetupQueuesEnv(self.problem)
        plain.reset(seed=0)
        for count in range(_PROBE_STEPS):
            if count % 20 == 19:
                system.queues["length"] = generator.integers(10 ** (count // 20 % 6) + 1, size=system.n_queues)
            plain._system.states = copy.deepcopy(system.states)
            lengths = system.queues["length"].copy()
            positions = system.machines["position"].copy()
            action = space.sample()
            with self._lent():
                observation, _, terminated, truncated, _ = self._top.step(action)
                mask = self._top.get_wrapper_attr("action_masks")()
            yield lengths, positions, action, plain, observation, mask
            if terminated or truncated:
                self._restart(seed=None)

    def agrees_with(self, live: "Replica") -> bool:
        """Whether this gives, from the state alone, what another gives when it is stepped as an env."""
        system = live._system
        seen = []
        for lengths, positions, action, plain, observation, mask in live._trial():
            plain.step(self.act(stacked([action]), lengths, positions)[0])
            if (plain._system.queues != system.queues).any() or (plain._system.machines != system.machines).any():
                return False
            state = (system.queues["length"][0], system.machines["position"][0])
            seen.append(leafwise(np.array, (*state, observation, mask)))
        lengths, positions, *expected = stacked(seen[::-1])  # reversed, so that a wrapper with a memory disagrees
        as_floats = [leafwise(np.float32, each) for each in (self.observe(lengths, positions), tuple(expected))]
        return data_equivalence(*as_floats)

    def has_other_costs(self) -> bool:
        """Whether the env is a subclass whose rewards or costs differ from those of our own class, step for step."""
        env = self.env
        if type(env) in _OUR_ENVS:
            return False
        if isinstance(env, SetupQueuesShapedEnv):
            sampled_cost = env._shaping.sampled_cost
            ours: SetupQueuesEnv = SetupQueuesShapedEnv(env.problem, env.reference_cost, sampled_cost=sampled_cost)
        else:
            ours = SetupQueuesEnv(env.problem, env.reference_cost)
        ours.reset(seed=0)
        with self._lent():
            env._next_problem = self.problem
            env.reset(seed=0)
            for action in np.random.default_rng(0).integers(SWITCH + env.problem.n_queues, size=_PROBE_STEPS):
                ours._system.states = copy.deepcopy(self._system.states)
                if not np.allclose(_charges(env, action), _charges(ours, action), rtol=1e-6, atol=0):
                    return True
        return False


def _charges(env: SetupQueuesEnv, action: int) -> list[float]:
    _, reward, _, _, info = env.step(action)
    return [float(reward), info.get("holding_cost", np.nan), info.get("setup_cost", np.nan)]


def replica_of(env: gym.Env[Any, Any]) -> Replica:
    """Refuses a stack with any layer that a function of the present state cannot stand for."""
    wrappers: list[Wrapper] = []
    while isinstance(env, gym.Wrapper):
        wrappers.insert(0, env)
        env = env.env
    if isinstance(env, SealedEnv):
        env = SetupQueuesEnv(stand_in(env.n_queues))
    if not isinstance(env, SetupQueuesEnv):
        raise SetupqError(
            f"The model's env is a {type(env).__name__}, which is not one of setupq's. Pass as_policy(model, env) "
            "with the env from gym.make('SetupQueuesShaped-v0') or gym.make('SetupQueues-v0'), wrapped as in training."
        )
    for count, layer in enumerate([env, *wrappers]):
        if type(layer) in _OUR_ENVS or (steps_as(layer) and not hasattr(layer, "action_masks")):
            continue
        replica = Replica(env, wrappers[:count])
        live = Replica(env, wrappers[:count])
        try:
            agrees = replica.agrees_with(live)
        except Exception as error:
            raise cannot_apply(layer, f"a trial of it failed ({type(error).__name__}: {error})") from error
        if not agrees:
            raise cannot_apply(layer, "it changes observations or actions in its step, by their history, or at random")
    return Replica(env, wrappers)
