"""The random environment, single and vector: the shaped task, on a new problem in each episode."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.model.problem import Problem
from setupq_env.model.random_problems import random_problem
from setupq_env.model.scales import visit_batches
from setupq_env.rendering import render
from setupq_env.shaped import NO_STEP, Results, SetupQueuesShapedEnv, SetupQueuesShapedVectorEnv, note_outcome
from setupq_env.simulator import spaces
from setupq_env.simulator.blocks import BLOCK, block_observations, block_space, fixed_blocks, observe_blocks
from setupq_env.simulator.dynamics import SERVE, SWITCH, Machine, Model, QueueState, States, begin_episode, state_of
from setupq_env.simulator.fleet import Fleet, member_of
from setupq_env.simulator.shaping import Outcome, Shaping, shaped_step
from setupq_env.simulator.system import System, model_of, read_start
from setupq_env.vector import Fields, over_copies

Problems = Sequence[ProblemSource] | Callable[[np.random.Generator], ProblemSource] | None
_MOST_QUEUES = 100  # each copy holds its observation at every position
_BATCH_JOBS = 14  # a default problem's batches average at most this, so that an episode holds many rounds


class ProblemDraws:
    """Where an env's problems come from."""

    def __init__(self, max_queues: int, problems: Problems) -> None:
        self.max_queues = whole_number("max_queues", max_queues, 1, _MOST_QUEUES)
        self.listed: list[Problem] = []
        self._function: Callable[[np.random.Generator], ProblemSource] = self._short_problem
        if callable(problems):
            self._function = problems
        elif problems is not None:
            if isinstance(problems, str) or not isinstance(problems, Sequence) or not problems:
                raise SetupqError("problems must be a list of problems, or a function from a numpy Generator to one.")
            self.listed = [self.fitting(each) for each in problems]

    def fitting(self, source: ProblemSource) -> Problem:
        problem = load_problem(source)
        if problem.n_queues > self.max_queues:
            raise SetupqError(
                f"A problem has {problem.n_queues} queues, but the env's max_queues is {self.max_queues}. "
                "Make the env, and train the model, with a larger max_queues."
            )
        return problem

    def _short_problem(self, random: np.random.Generator) -> Problem:
        n = int(random.integers(min(2, self.max_queues), self.max_queues + 1))
        while True:
            seed = int(random.integers(2**32, 2**63))  # never one of the small seeds, which are left for tests
            problem = random_problem(n, seed, load=random.uniform(0.3, 0.85), batch=0.7 * 10 ** random.random())
            if visit_batches(problem).mean() <= _BATCH_JOBS:
                return problem

    def draw(self, machine: np.void | None) -> Problem:
        """The problem of this machine's next episode, which its seed fixes. None gives a stand-in until a reset."""
        random = np.random.default_rng(0 if machine is None else [int(machine["key"]), int(machine["episode"])])
        return self.listed[random.integers(len(self.listed))] if self.listed else self.fitting(self._function(random))


@kernel(inline="always")
def _within(action: int, n_queues: int) -> int:
    """A switch to a queue that this problem lacks means to stay."""
    return action if action < SWITCH + n_queues else SERVE


@kernel(nogil=False)
def _step_one(
    model: Model,
    states: States,
    shaping: Shaping,
    fixed: Singles,
    scale: tuple[float, float],
    action: int,
    observation: Singles,
    mask: Bytes,
) -> tuple[Outcome, float]:
    state = state_of(states, 0)
    outcome = shaped_step(model, state, shaping, scale, _within(action, len(model.queues)))
    observe_blocks(state.queues["length"], state.machine.position, shaping.guard, fixed, observation, mask)
    return outcome, state.machine.clock


@kernel()
def _step_all(
    fleet: Fleet, states: States, actions: Ints, max_steps: int, ended: Bools, results: Results, start: int, stop: int
) -> None:
    """Step these copies. One that had `ended` has been restarted already, and is only observed."""
    for copy in range(start, stop):
        model, state, shaping = member_of(fleet, states, copy)
        member = fleet.members[copy]
        machine = state.machine
        if ended[copy]:
            note_outcome(results, copy, NO_STEP)
        else:
            scale = (member.reference_cost, member.reward_unit)
            note_outcome(
                results, copy, shaped_step(model, state, shaping, scale, _within(actions[copy], member.n_queues))
            )
            results.replaced[copy] |= actions[copy] >= SWITCH + member.n_queues
        observation = results.observations[copy]
        fixed = fleet.fixed_blocks[copy]
        observe_blocks(state.queues["length"], machine.position, shaping.guard, fixed, observation, results.masks[copy])
        ended[copy] = machine.steps >= max_steps or machine.clock >= member.horizon


@kernel()
def _begin_episode(fleet: Fleet, states: States, copy: int) -> None:
    model, state, _ = member_of(fleet, states, copy)
    begin_episode(model, state)


_STEP_ONE = FixedTypes(_step_one)
_STEP_ALL = FixedTypes(_step_all)


class SetupQueuesRandomEnv(SetupQueuesShapedEnv, gym.Env[Singles, Any]):
    """The task of `SetupQueuesShapedEnv`, with a new problem at each reset. One policy must learn them all.

    ## Actions

    `max_queues` + 2, as in the shaped env. A switch to a queue that the problem lacks is replaced by staying.

    ## Observations

    float32 of shape (`max_queues` × 13,), from -3 to 10 and free of units. It has a block of 13 for each queue, which
    is all zeros for a queue that the problem lacks:

    | Entry | Value |
    | --- | --- |
    | 0, 1 | 3 log(1/2 + jobs / batch), and ±1 for whether it has jobs |
    | 2, 3 | 3 if the server is here, and ±1 for whether the server's queue has jobs |
    | 4, 5 | 1, and log(batch) |
    | 6, 7 | Its cμ against the mean, and against that of the server's queue, each as a squashed logarithm |
    | 8, 9 | 3 × its load, and −log(1 − the machine's load) |
    | 10 | log(1 + the scv of its service time) |
    | 11 | The cost of the changeover to it, as 2 log(1 + the jobs that repay it / batch), or 10 if it is closed |
    | 12 | The time of that changeover, as log(1 + the jobs that arrive meanwhile / (1 − the machine's load)) |

    ## Arguments

    - `max_queues`: the most queues that a problem may have.
    - `problems`: a list to draw from, or a function from a numpy `Generator` to a problem. By default they come from
      `random_problem`, with 2 to `max_queues` queues, a load from 0.3 to 0.85 and batches of a few jobs.
    - `horizon`, `render_mode`, `sampled_cost`: as for the shaped env.

    The seed fixes the problems too. `reset(options={"problem": other})` names the problem for one episode.
    """

    def __init__(
        self,
        max_queues: int = 6,
        problems: Problems = None,
        horizon: float | None = None,
        render_mode: str | None = None,
        sampled_cost: bool = False,
    ) -> None:
        self._draws = ProblemDraws(max_queues, problems)
        self.max_queues = self._draws.max_queues
        super().__init__(self._draws.draw(None), None, horizon, render_mode, sampled_cost)
        self.observation_space = block_space(self.max_queues)
        self.action_space = spaces.action_space(self.max_queues)
        self._most_queues = self.max_queues
        self._blank_observation = np.zeros(self.max_queues * BLOCK, np.float32)
        self._blank_mask = np.zeros(SWITCH + self.max_queues, np.int8)

    def _fitting(self, source: ProblemSource) -> Problem:
        return self._draws.fitting(source)

    def _problem_for_reset(self) -> Problem:
        return self._draws.draw(self._system.machines[0])

    def _use(self, problem: Problem) -> None:
        super()._use(problem)
        self._fixed_blocks = fixed_blocks(problem, self._shaping.guard, self.max_queues)

    def _observations(self, lengths: Ints, positions: Ints) -> tuple[Singles, Bytes]:
        return block_observations(lengths, positions, self._shaping.guard, self._fixed_blocks)

    def _advance(
        self, action: int, scale: tuple[float, float], observation: Singles, mask: Bytes
    ) -> tuple[Outcome, float]:
        system = self._system
        outcome, clock = _STEP_ONE.call(
            system.model, system.states, self._shaping, self._fixed_blocks, scale, action, observation, mask
        )
        if action >= SWITCH + system.n_queues:
            outcome = (*outcome[:-1], True)
        return outcome, clock


class SetupQueuesRandomVectorEnv(SetupQueuesShapedVectorEnv, VectorEnv):
    """`num_envs` copies of `SetupQueuesRandomEnv`. Each has its own problem, and draws a new one whenever it restarts.

    They seed and restart as `SetupQueuesVectorEnv`'s do. `options={"problem": other}` is for the copies that are reset.

    - `max_queues`: as given.
    - `problems`: each copy's present problem. `problem`, `reference_cost`, `horizon` and `reward_unit` are copy 0's.
    """

    def __init__(
        self,
        num_envs: int = 1,
        max_queues: int = 6,
        problems: Problems = None,
        horizon: float | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        sampled_cost: bool = False,
        *,
        disable_env_checker: bool | None = None,
    ) -> None:
        self._draws = ProblemDraws(max_queues, problems)
        self.max_queues = self._draws.max_queues
        first = self._draws.draw(None)
        super().__init__(num_envs, first, None, horizon, render_mode, max_episode_steps, autoreset_mode, sampled_cost)
        self.single_observation_space = block_space(self.max_queues)
        self.single_action_space = spaces.action_space(self.max_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.problems = [first] * self.num_envs
        self._fleet = Fleet.empty(self.num_envs, self.max_queues)
        self._prepared: dict[Problem, tuple[Any, ...]] = {}
        # Of the system, only the states and their seeding are used.
        self._system.n_queues = self.max_queues
        queues = np.zeros((self.num_envs, self.max_queues), QueueState.dtype)
        self._system.states = States(queues, np.zeros(self.num_envs, Machine.dtype))

    def _install(self, copy: int, problem: Problem) -> None:
        prepared = self._prepared.get(problem)
        if prepared is None:
            scaling = self._settings.applied_to(problem)
            prepared = (model_of(problem), scaling, fixed_blocks(problem, scaling.shaping.guard, self.max_queues))
            if len(self._prepared) < len(self._draws.listed):
                self._prepared[problem] = prepared
        self._fleet = self._fleet.with_problem(copy, *prepared)
        self.problems[copy] = problem
        if copy == 0:
            vars(self)["problem"] = problem
            self._shaping, self.reference_cost, self.horizon, self.reward_unit = prepared[1]

    def _begin(self, chosen: Bools, options: dict[str, Any]) -> None:
        system = self._system
        named = self._draws.fitting(options["problem"]) if "problem" in options else None
        for copy in np.flatnonzero(chosen).tolist():
            problem = named or self._draws.draw(system.machines[copy])
            start = read_start(options, problem.n_queues) if options else None
            self._install(copy, problem)
            system.queues[copy] = 0
            _begin_episode(self._fleet, system.states, copy)
            if start is not None:
                system.place(copy, *start)

    def _results(self, actions: Ints, ended: Bools) -> Results:
        results = Results.blank(self.num_envs, self.max_queues * BLOCK, SWITCH + self.max_queues)
        arguments = (self._fleet, self._system.states, actions, self._max_steps, ended, results)
        over_copies(_STEP_ALL.call, self.num_envs, *arguments)
        return results

    def _observe(self) -> tuple[Singles, Bytes]:
        results = self._results(np.zeros(self.num_envs, np.int64), self._all.copy())
        return results.observations, results.masks

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        if self._ended.any():
            self._begin(self._ended, {})
        return self._results(actions, self._ended).unpacked()

    def _alone(self, copy: int) -> System:
        """A view of one copy as a system of its own."""
        system = System(self.problems[copy], 1)
        rows = slice(copy, copy + 1)
        system.states = States(self._system.queues[rows, : system.n_queues].copy(), self._system.machines[rows].copy())
        return system

    def plain_observation(self) -> Any:
        """What `SetupQueues-v0` would show now for each copy's problem. It is a list, since their sizes differ."""
        rows = zip(self.problems, self._system.queues["length"], self._system.machines["position"], strict=True)
        return [spaces.observations_of(lengths[: problem.n_queues], position) for problem, lengths, position in rows]

    def ages(self) -> Any:
        """The time since each queue's oldest job arrived, as a list with an array for each copy."""
        return [self._alone(copy).ages()[0] for copy in range(self.num_envs)]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(each, self._alone(copy), 0, self.render_mode) for copy, each in enumerate(self.problems))
