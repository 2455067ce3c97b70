"""The Gymnasium environment."""

import math
import sys
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from setupq_env.arguments import finite_number
from setupq_env.arrays import Bytes, Floats, Singles
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.model.problem import Problem
from setupq_env.rendering import RENDER_MODES, render
from setupq_env.simulator import spaces
from setupq_env.simulator.dynamics import Model, States, observe, state_of, step
from setupq_env.simulator.system import System, read_options, read_start
from setupq_env.specs import check_horizon, limit_being_added, portable
from setupq_env.tally import TALLY
from setupq_env.tally import steps_taken as steps_taken

DEFAULT_PROBLEM = "paper-25"


def read_arguments(reference_cost: float, horizon: float | None, render_mode: str | None) -> tuple[float, float]:
    """Check the arguments that the env and the vector env share. Returns the first two as floats."""
    if render_mode is not None and render_mode not in RENDER_MODES:
        raise SetupqError(f"Unknown render_mode {render_mode!r}. Use 'ansi', 'rgb_array' or None.")
    end = math.inf if horizon is None else finite_number("horizon", horizon, positive=True)
    return finite_number("reference_cost", reference_cost), end


def problem_of_size(source: ProblemSource, n_queues: int) -> Problem:
    """A problem to take the place of one with this many queues."""
    problem = load_problem(source)
    if problem.n_queues != n_queues:
        raise SetupqError(
            f"This env's spaces are for {n_queues} queues, and the new problem has {problem.n_queues}. Make a new env, "
            "or use SetupQueuesRandom-v0, which takes any number up to its max_queues."
        )
    return problem


@kernel(nogil=False)
def _step_one(
    model: Model, states: States, action: int, observation: Singles, mask: Bytes
) -> tuple[float, float, float, float]:
    state = state_of(states, 0)
    duration, holding_cost, setup_cost = step(model, state, action)
    observe(model, state, observation, mask)
    return duration, holding_cost, setup_cost, state.machine.clock


_STEP_ONE = FixedTypes(_step_one)


class SetupQueuesEnv(gym.Env[Singles, Any]):
    """One machine serves N queues. Waiting jobs cost money, and so does each changeover.

    ## Actions

    | Action | Meaning | The step ends |
    | --- | --- | --- |
    | 0 | Serve a job here. If there is none, idle. | with the service; if preemptive, at any earlier arrival |
    | 1 | Idle. | at the next arrival |
    | 2 + j | Pay the set-up cost of queue j, then serve there. | as for 0; or with j's set-up time, if it has one |

    Every action is accepted and takes time. The mask, in `info["action_mask"]` and from `action_masks()`, leaves
    out the aliases: serving an empty queue, switching to the present one, and a switch that a table marks `never`,
    which makes the first switch of the best way round instead.

    ## Observations

    float32 of shape (2N,): the queue lengths, which have no cap, then the server's position, one-hot.

    ## Rewards

    `reference_cost × duration − holding cost − set-up cost`. `info` holds `duration`, `holding_cost` and
    `setup_cost`. The objective is the long-run cost per unit of time, not an episode's return: compare policies
    with `evaluate`.

    ## Start and end

    Empty, at queue 0, unless `reset(options={"queue_lengths": [...], "position": j})` says otherwise. A seed fixes
    the jobs, whatever the actions are. The task never terminates. `gym.make` truncates it at 2,000 steps.

    `reset(options={"problem": other})` changes to another problem with as many queues, from then on. Assigning to
    `problem` does the same at the next reset.

    ## Arguments

    - `problem`: a name such as "paper-25", a file, a dict or a `Problem`.
    - `reference_cost`: set to a policy's average cost, it gives that policy's differential reward.
    - `horizon`: truncate at the first decision at or after this simulated time.
    - `render_mode`: "ansi" or "rgb_array".
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 8}  # noqa: RUF012

    def __init__(
        self,
        problem: ProblemSource = DEFAULT_PROBLEM,
        reference_cost: float = 0.0,
        horizon: float | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.reference_cost, self.horizon = read_arguments(reference_cost, horizon, render_mode)
        self.render_mode = render_mode
        self._seeded_by: np.random.Generator | None = None
        self._next_problem: Problem | None = None
        self._use(load_problem(problem))
        check_horizon(self.problem, self.horizon, limit_being_added())
        n = self.problem.n_queues
        self.observation_space = spaces.observation_space(n)
        self.action_space = spaces.action_space(n)
        self._most_queues = n
        self._blank_observation = np.zeros(2 * n, np.float32)
        self._blank_mask = np.zeros(n + 2, np.int8)

    @property
    def problem(self) -> Problem:
        """The problem whose costs are being charged."""
        return vars(self)["problem"]

    @problem.setter
    def problem(self, source: ProblemSource) -> None:
        if "_system" in vars(self):
            self._next_problem = self._fitting(source)
        else:  # a subclass sets it before it calls __init__
            vars(self)["problem"] = source

    def _fitting(self, source: ProblemSource) -> Problem:
        return problem_of_size(source, self._most_queues)

    def _use(self, problem: Problem) -> None:
        """Change to this problem. The seed's streams go on from where they are."""
        self._replace_system(System(problem, 1))
        vars(self)["problem"] = problem

    def _replace_system(self, system: System) -> None:
        if "_system" in vars(self):
            system.machines[:] = self._system.machines
        self._system: System = system

    def _choose_problem(self, named: Problem | None, options: dict[str, Any]) -> tuple[list[int], int] | None:
        """Change to the next episode's problem, if `reset`'s options suit it. Returns the start that they ask for."""
        start = read_start(options, self._most_queues) if options else None
        if named is not None and named is not self.problem:
            self._use(named)
        return start

    @property
    def spec(self) -> EnvSpec | None:
        """How `gym.make` made the env. A problem that was not given as text is held as a dict."""
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        vars(self)["spec"] = portable(spec, self.problem)

    def _observe(self) -> tuple[Singles, Bytes]:
        return self._system.observe()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        options = read_options(options)
        named = self._fitting(options["problem"]) if "problem" in options else self._next_problem
        super().reset(seed=seed)
        if self.np_random is not self._seeded_by:  # it was seeded or assigned
            self._system.seed(self.np_random)
        start = self._choose_problem(named, options)
        self._seeded_by = self.np_random
        self._next_problem = None
        self._system.reset(start)
        observations, masks = self._observe()
        return observations[0], {"action_mask": masks[0], "duration": 0.0, "holding_cost": 0.0, "setup_cost": 0.0}

    def _begin_step(self, action: Any) -> int:
        if type(action) is np.int64:
            action = int(action)
        if type(action) is not int or not 0 <= action < self._most_queues + 2:
            action = spaces.read_action(action, self._most_queues)
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        TALLY.count[0] += 1
        return action

    def step(self, action: Any) -> tuple[Singles, float, bool, bool, dict[str, Any]]:
        action = self._begin_step(action)
        system = self._system
        observation = self._blank_observation.copy()  # quicker than np.empty
        mask = self._blank_mask.copy()
        duration, holding_cost, setup_cost, clock = _STEP_ONE.call(
            system.model, system.states, action, observation, mask
        )
        info = {"action_mask": mask, "duration": duration, "holding_cost": holding_cost, "setup_cost": setup_cost}
        reward = self.reference_cost * duration - holding_cost - setup_cost
        return observation, reward, False, clock >= self.horizon, info

    def plain_observation(self) -> Singles:
        """What `SetupQueues-v0` would show now, for a rule or an optimal policy to act on in any of the envs."""
        return self._system.observe()[0][0]

    def ages(self) -> Floats:
        """The time since each queue's oldest job arrived, or 0 for an empty queue."""
        return self._system.ages()[0]

    def action_masks(self) -> Bytes:
        """1 for each action that is not an alias of another, as sb3-contrib's MaskablePPO asks."""
        return self._observe()[1][0]

    def _apply_to_stack(self, function: Callable[[gym.Env[Any, Any]], object]) -> object:
        """Call a function on this env with all its wrappers, which the calling worker of a vector env holds."""
        held = [each for each in sys._getframe(1).f_locals.values() if isinstance(each, gym.Env)]
        return function(next(each for each in held if each.unwrapped is self))

    def render(self) -> Any:
        return render(self.problem, self._system, 0, self.render_mode)
