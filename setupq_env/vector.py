"""The native vector environment: all copies step in one compiled call."""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles
from setupq_env.env import DEFAULT_PROBLEM, SetupQueuesEnv, problem_of_size, read_arguments
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import FixedTypes, Threads, kernel
from setupq_env.model.problem import Problem
from setupq_env.rendering import render
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import Model, States, begin_episode, observe, state_of, step
from setupq_env.simulator.system import EVERY_COPY, Copies, System, read_options, read_start
from setupq_env.specs import check_horizon, portable
from setupq_env.tally import steps_taken

Fields = dict[str, NDArray[Any]]  # the keys of an info, each with a row for every copy
_COSTS = ("duration", "holding_cost", "setup_cost")
_FOR_EACH_COPY = ("render", "action_masks", "plain_observation", "ages")
_COPIES_FOR_A_THREAD = 2048  # with fewer, waking a thread takes as long as its work


@kernel()
def _step_all(
    model: Model,
    states: States,
    actions: Ints,
    limits: tuple[float, float, int],
    ended: Bools,
    observations: Singles,
    masks: Bytes,
    outcomes: Floats,
    start: int,
    stop: int,
) -> None:
    """Step these copies, or restart those that had `ended`. The rows of `outcomes` are the reward and the `_COSTS`."""
    reference_cost, horizon, max_steps = limits
    for copy in range(start, stop):
        state = state_of(states, copy)
        if ended[copy]:
            begin_episode(model, state)
            duration = holding_cost = setup_cost = 0.0
        else:
            duration, holding_cost, setup_cost = step(model, state, actions[copy])
        observe(model, state, observations[copy], masks[copy])
        outcomes[0, copy] = reference_cost * duration - holding_cost - setup_cost
        outcomes[1, copy] = duration
        outcomes[2, copy] = holding_cost
        outcomes[3, copy] = setup_cost
        ended[copy] = state.machine.steps >= max_steps or state.machine.clock >= horizon


_STEP_ALL = FixedTypes(_step_all)


@cache
def _threads(process: int) -> Threads:
    """One pool for all the envs of a process. A forked child makes its own, since it has none of the threads."""
    return Threads()


def over_copies(step_some: Callable[..., None], count: int, *arguments: Any) -> None:
    """Call a kernel whose last two arguments are a range of copies, on every core if there are enough copies."""
    if count < 2 * _COPIES_FOR_A_THREAD:
        step_some(*arguments, 0, count)
    else:
        threads = _threads(os.getpid())
        threads.split(partial(step_some, *arguments), count, _COPIES_FOR_A_THREAD, _COPIES_FOR_A_THREAD // 2)


@cache
def _flag(key: str) -> str:
    return f"_{key}"


def _infos(fields: Fields, present: Bools) -> dict[str, Any]:
    """Gymnasium's vector infos: an array for each key, and under `_key` the copies that have it."""
    infos: dict[str, Any] = fields.copy()
    for key in fields:
        infos[_flag(key)] = present.copy()
    return infos


class SetupQueuesVectorEnv(VectorEnv):
    """`num_envs` independent copies of `SetupQueuesEnv`, which describes the task and the other arguments.

    `autoreset_mode` is any of Gymnasium's three. With `Disabled`, restart copies with
    `reset(options={"reset_mask": mask})`. An automatic restart is empty, at queue 0.

    With one seed, copy 0 meets the jobs of a single env with that seed, and no copy meets those of another seed.
    With a list of seeds, each copy meets the jobs of a single env with its own.

    - `problem`, `reference_cost`, `horizon`, `render_mode`: as for the single env, and shared by all the copies.
      To change the problem, reset all the copies with `options={"problem": other}`.
    - `disable_env_checker`: accepted as `gym.make` accepts it. A vector env has no checker.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float = 0.0,
        horizon: float | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        disable_env_checker: bool | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.reference_cost, self.horizon = read_arguments(reference_cost, horizon, render_mode)
        unlimited = max_episode_steps in (None, -1)
        self._max_steps = 2**62 if unlimited else whole_number("max_episode_steps", max_episode_steps, 1, 2**62)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            known = ", ".join(repr(mode.value) for mode in AutoresetMode)
            raise SetupqError(f"Unknown autoreset_mode {autoreset_mode!r}. Use one of {known}.") from None
        self.metadata = {**SetupQueuesEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self._use(load_problem(problem))
        self.single_observation_space = spaces.observation_space(self.problem.n_queues)
        self.single_action_space = spaces.action_space(self.problem.n_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, np.bool_)
        self._all = np.ones(self.num_envs, np.bool_)
        self._seeded_by: np.random.Generator | None = None

    @property
    def problem(self) -> Problem:
        """The problem whose costs are being charged."""
        return vars(self)["problem"]

    @problem.setter
    def problem(self, source: ProblemSource) -> None:
        if "_system" in vars(self):
            raise SetupqError(
                "The copies share one problem and restart at different times, so it cannot be assigned. Call "
                "reset(options={'problem': other}), or on a NativeVecEnv set_options({'problem': other}) and reset()."
            )
        vars(self)["problem"] = source  # a subclass sets it before it calls __init__

    def _use(self, problem: Problem) -> None:
        """Change to this problem. The seeds' streams go on from where they are."""
        system = System(problem, self.num_envs)
        if "_system" in vars(self):
            system.machines[:] = self._system.machines
        self._system: System = system
        vars(self)["problem"] = problem

    def _begin(self, chosen: Bools, options: dict[str, Any]) -> None:
        """Begin the next episode of the chosen copies."""
        start = read_start(options, self._system.n_queues) if options else None
        if "problem" in options:
            problem = problem_of_size(options["problem"], self._system.n_queues)
            if problem != self.problem:
                if not chosen.all():
                    raise SetupqError("The copies share one problem. To change it, reset all of them: no reset_mask.")
                self._use(problem)
        self._system.reset(start, chosen)

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make_vec` made the env. A problem that was not given as text is held as a dict."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = portable(spec, self.problem)
        if spec is not None:
            if spec.kwargs.get("max_episode_steps", -1) is None:  # the registered limit, as in `gym.make`
                self._max_steps = spec.max_episode_steps or self._max_steps
            check_horizon(self.problem, self.horizon, self._max_steps)

    def _observe(self, copies: Copies = EVERY_COPY) -> tuple[Singles, Bytes]:
        return self._system.observe(copies)

    def _no_step(self) -> Fields:
        """What the infos hold at the start of an episode, besides the masks."""
        return dict(zip(_COSTS, np.zeros((len(_COSTS), self.num_envs)), strict=True))

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        """Step the copies, and note in `_ended` those whose episodes end."""
        system = self._system
        observations = np.empty((self.num_envs, 2 * system.n_queues), np.float32)
        masks = np.empty((self.num_envs, system.n_queues + 2), np.int8)
        outcomes = np.empty((4, self.num_envs))
        limits = (float(self.reference_cost), float(self.horizon), self._max_steps)
        arguments = (system.model, system.states, actions, limits, self._ended, observations, masks, outcomes)
        over_copies(_STEP_ALL.call, self.num_envs, *arguments)
        fields = {"action_mask": masks, "duration": outcomes[1], "holding_cost": outcomes[2], "setup_cost": outcomes[3]}
        return observations, outcomes[0], fields

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        options = read_options(options)
        chosen = np.array(options.pop("reset_mask", self._all))
        if chosen.shape != (self.num_envs,) or chosen.dtype != np.bool_:
            raise SetupqError(f"reset_mask must be an array of {self.num_envs} booleans, one for each copy.")
        if self._seeded_by is None and not chosen.all():
            raise gym.error.ResetNeeded("Reset all the copies once before you use reset_mask.")
        self._seed(seed, chosen)
        self._begin(chosen, options)
        self._ended[chosen] = False
        observations, masks = self._observe()
        return observations, _infos({"action_mask": masks, **self._no_step()}, chosen)

    def _seed(self, seed: Any, chosen: Bools) -> None:
        common = None
        own = []
        if np.iterable(seed) and not isinstance(seed, str):
            own = [None if each is None else whole_number("seed", each, 0) for each in seed]
            if len(own) != self.num_envs:
                raise SetupqError(f"Give one seed, or a list of {self.num_envs}, not of {len(own)}.")
        elif seed is not None:
            common = whole_number("seed", seed, 0)
        super().reset(seed=common)
        if self.np_random is not self._seeded_by:  # it was seeded or assigned
            self._seeded_by = self.np_random
            running = self._system.machines[~chosen]
            self._system.seed(self.np_random)
            self._system.machines[~chosen] = running
        for copy, each in enumerate(own):
            if each is not None and chosen[copy]:
                self._system.seed(np.random.default_rng(each), slice(copy, copy + 1))

    def step(self, actions: Any) -> tuple[Singles, Floats, Bools, Bools, dict[str, Any]]:
        actions = spaces.read_actions(actions, self.num_envs, self._system.n_queues)
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("A copy's episode has ended. Call reset(options={'reset_mask': truncated}).")
        steps_taken(self.num_envs)
        observations, rewards, fields = self._advance(actions)
        truncated = self._ended.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            infos = self._restart(observations, fields, truncated)
        else:
            infos = _infos(fields, self._all)
        return observations, rewards, np.zeros(self.num_envs, np.bool_), truncated, infos

    def _restart(self, observations: Singles, fields: Fields, ended: Bools) -> dict[str, Any]:
        """Restart the copies that have just ended, and move their last step to `final_obs` and `final_info`."""
        self._begin(ended, {})
        self._ended[:] = False
        copies = ended.nonzero()[0]
        final_observations = np.empty(self.num_envs, dtype=object)
        for copy, observation in zip(copies.tolist(), observations[copies], strict=True):
            final_observations[copy] = observation
        final_fields = {}
        for key, values in fields.items():
            final_fields[key] = np.zeros(values.shape, values.dtype)
            final_fields[key][copies] = values[copies]
            values[copies] = 0
        observations[copies], fields["action_mask"][copies] = self._observe(copies)

        infos = _infos(fields, self._all)
        infos["final_obs"] = final_observations
        infos["final_info"] = _infos(final_fields, ended)
        infos["_final_obs"] = ended.copy()
        infos["_final_info"] = ended.copy()
        return infos

    def plain_observation(self) -> Singles:
        """What each copy of `SetupQueues-v0` would show now, one to a row."""
        return self._system.observe()[0]

    def ages(self) -> Floats:
        """The time since each queue's oldest job arrived, with a row for each copy."""
        return self._system.ages()

    def action_masks(self) -> Bytes:
        """Each copy's action mask, one to a row."""
        return self._observe()[1]

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's result of `render`, `action_masks`, `plain_observation` or `ages`, as in `SyncVectorEnv`."""
        if name not in _FOR_EACH_COPY:
            raise SetupqError(
                f"The copies step as one, so {name!r} cannot be called on each. Use it on the vector env itself, or "
                "make the env with vectorization_mode='sync'."
            )
        results = getattr(self, name)(*args, **kwargs)
        return (None,) * self.num_envs if results is None else tuple(results)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.problem, self._system, copy, self.render_mode) for copy in range(self.num_envs))
