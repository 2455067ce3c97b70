"""The random environment as a native vector env, in which each copy has a problem of its own."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from setupq_env.arrays import Bools, Bytes, Floats, Ints, Singles
from setupq_env.draws import Prepared, ProblemDraws, Problems, problem_streams
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.kernels.hints import prefetch_all, prefetch_item, short_loop, unsigned
from setupq_env.model.problem import Problem
from setupq_env.random_env import within
from setupq_env.rendering import render
from setupq_env.shaped import SetupQueuesShapedVectorEnv
from setupq_env.simulator import spaces
from setupq_env.simulator.blocks import BLOCK, block_space, observe_blocks
from setupq_env.simulator.dynamics import SWITCH, Machine, QueueState, State, States, begin_episode
from setupq_env.simulator.fleet import Fleet, guard_in, guard_table_in, model_in, reward_tables_in, state_in
from setupq_env.simulator.passes import (
    GROUP,
    Results,
    Span,
    charge,
    charge_sampled_cost,
    choose,
    finish,
    move,
    note_restart,
)
from setupq_env.simulator.rewards import potential
from setupq_env.simulator.shaping import Settings
from setupq_env.simulator.system import EVERY_COPY, Copies, System, read_start
from setupq_env.vector import Fields, over_copies


@kernel(forceinline=True)
def _prefetch_step(fleet: Fleet, row: int, state: State, action: int) -> None:
    """The copies' tables do not fit in the processor's cache, and it cannot guess which parts a copy will need."""
    n = len(state.queues)
    position = unsigned(state.machine.position)
    target = unsigned(action - SWITCH if action >= SWITCH else position)
    prefetch_item(fleet.switches[row, position], target)
    prefetch_item(fleet.setups[row, position], target)
    prefetch_item(fleet.kinds[row], position)
    for kind in (target, n, n + 1):
        prefetch_item(fleet.kinds[row], kind)
        prefetch_item(fleet.slopes[row, unsigned(kind)], 0)
        prefetch_item(fleet.slopes[row, unsigned(kind)], n - 1)
    for k in range(n):
        short_loop()
        prefetch_item(fleet.queues[row], k)


@kernel()
def _decide_all(fleet: Fleet, rows: Ints, states: States, actions: Ints, results: Results, copies: Span) -> None:
    for each in range(*copies):
        copy = unsigned(each)
        row = unsigned(rows[copy])
        state = state_in(fleet, row, states, copy)
        action = within(actions[copy], len(state.queues))
        choose(state, guard_in(fleet, row), guard_table_in(fleet, row), action, results, copy)
        results.replaced[copy] |= action != actions[copy]
        _prefetch_step(fleet, row, state, results.taken[copy])
    for each in range(*copies):
        copy = unsigned(each)
        row = unsigned(rows[copy])
        scale = (fleet.members[row].reference_cost, fleet.members[row].reward_unit)
        charge(state_in(fleet, row, states, copy), reward_tables_in(fleet, row), scale, results, copy)


@kernel()
def _move_all(fleet: Fleet, rows: Ints, states: States, ended: Bools, results: Results, copies: Span) -> None:
    for each in range(*copies):
        copy = unsigned(each)
        row = unsigned(rows[copy])
        later = unsigned(min(copy + GROUP, len(rows) - 1))
        prefetch_all(fleet.least[unsigned(rows[later]), unsigned(states.machines[later].position)])
        if ended[copy]:
            note_restart(results, copy)
        else:
            move(model_in(fleet, row), state_in(fleet, row, states, copy), results, copy)
        position = unsigned(states.machines[copy].position)
        prefetch_all(fleet.fixed_blocks[row, position, : unsigned(fleet.members[row].n_queues * BLOCK)])
        prefetch_all(fleet.least[row, position])


@kernel()
def _look_at_all(
    fleet: Fleet, rows: Ints, states: States, max_steps: int, ended: Bools, results: Results, copies: Span
) -> None:
    for each in range(*copies):
        copy = unsigned(each)
        row = unsigned(rows[copy])
        state = state_in(fleet, row, states, copy)
        observation = results.observations[copy]
        mask = results.masks[copy]
        lengths = state.queues["length"]
        position = unsigned(state.machine.position)
        guard = guard_in(fleet, row)
        observe_blocks(lengths, position, guard, guard_table_in(fleet, row), fleet.fixed_blocks[row], observation, mask)
        ended[copy] = finish(fleet.queues[row], state, (fleet.members[row].horizon, max_steps), results, copy)


@kernel()
def _step_all(
    fleet: Fleet,
    rows: Ints,
    states: States,
    actions: Ints,
    sampled_cost: bool,
    max_steps: int,
    ended: Bools,
    results: Results,
    start: int,
    stop: int,
) -> None:
    """Step these copies. One that had `ended` has been restarted already, and is only observed."""
    for first in range(start, stop, GROUP):
        copies = (first, min(first + GROUP, stop))
        _decide_all(fleet, rows, states, actions, results, copies)
        _move_all(fleet, rows, states, ended, results, copies)
        _look_at_all(fleet, rows, states, max_steps, ended, results, copies)
    if sampled_cost:
        for copy in range(start, stop):
            member = fleet.members[rows[copy]]
            charge_sampled_cost((member.reference_cost, member.reward_unit), results, copy)


@kernel(nogil=False)
def _begin_episodes(fleet: Fleet, rows: Ints, states: States, copies: Ints) -> None:
    for copy in copies:
        begin_episode(model_in(fleet, rows[copy]), state_in(fleet, rows[copy], states, copy))


_STEP_ALL = FixedTypes(_step_all)
_BEGIN_EPISODES = FixedTypes(_begin_episodes)


def _first_copys(name: str) -> Any:
    """An attribute that each copy takes from its own problem, so that assigning to it would change nothing."""

    def read(env: "SetupQueuesRandomVectorEnv") -> float:
        return float(env._fleet.members[name][env._rows[0]])

    def refuse(env: "SetupQueuesRandomVectorEnv", value: float) -> None:
        if "_rows" in vars(env):  # the base classes set it while the env is being made
            raise SetupqError(f"Each copy's {name} follows its own problem, so it cannot be assigned.")

    return property(read, refuse, doc=f"Copy 0's `{name}`.")


class SetupQueuesRandomVectorEnv(SetupQueuesShapedVectorEnv, VectorEnv):
    """`num_envs` copies of `SetupQueuesRandomEnv`. Each has its own problem, and draws a new one whenever it restarts.

    They seed and restart as `SetupQueuesVectorEnv`'s do. `options={"problem": other}` is for the copies that are reset.

    - `max_queues`: as given.
    """

    reference_cost = _first_copys("reference_cost")
    horizon = _first_copys("horizon")
    reward_unit = _first_copys("reward_unit")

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
        self._draws = ProblemDraws(max_queues, problems, Settings(None, horizon, sampled_cost).checked())
        self.max_queues = self._draws.max_queues
        first = self._draws.draw(0)  # it stands in until the first reset
        super().__init__(
            num_envs, first.problem, None, horizon, render_mode, max_episode_steps, autoreset_mode, sampled_cost
        )
        self.single_observation_space = block_space(self.max_queues)
        self.single_action_space = spaces.action_space(self.max_queues)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

        # Each copy has a row of the fleet. After those come the listed problems, which copies share.
        size = self.num_envs + len(self._draws.listed)
        self._fleet = Fleet.empty(size, self.max_queues)
        self._prepared = np.full(size, None, dtype=object)  # None where the generator has filled the row
        self._rows = np.zeros(self.num_envs, np.int64)  # the row of each copy's present problem
        self._install(0, first)
        for place in range(len(self._draws.listed)):
            self._install(self.num_envs + place, self._draws.from_list(place))
        # Of the system, only the states and their seeding are used.
        self._system.n_queues = self.max_queues
        queues = np.zeros((self.num_envs, self.max_queues), QueueState.dtype)
        self._system.states = States(queues, np.zeros(self.num_envs, Machine.dtype))

    @property
    def problem(self) -> Problem:
        """Copy 0's present problem."""
        return self._prepared_for(0).problem if "_rows" in vars(self) else vars(self)["problem"]

    @problem.setter
    def problem(self, source: ProblemSource) -> None:
        raise SetupqError(
            "Each copy draws its own problem, so it cannot be assigned. Make the env with problems=, or call "
            "reset(options={'problem': other}) to name the problem for one episode."
        )

    @property
    def problems(self) -> list[Problem]:
        """Each copy's present problem."""
        return [self._prepared_for(copy).problem for copy in range(self.num_envs)]

    def _prepared_for(self, copy: int) -> Prepared:
        row = self._rows[copy]
        if self._prepared[row] is None:
            self._prepared[row] = self._draws.draw(self._fleet.members["stream"][row])
        return self._prepared[row]

    def _install(self, row: int, prepared: Prepared) -> None:
        self._fleet = self._fleet.with_problem(row, prepared.model, prepared.scaling, prepared.fixed_blocks)
        self._prepared[row] = prepared

    def _give_problems(self, copies: Ints, given: list[Prepared] | None) -> None:
        """Give these copies their next problems. Unless those are `given`, the list or the generator supplies them."""
        rows = copies
        if given is not None:
            for copy, prepared in zip(copies, given, strict=True):
                self._install(copy, prepared)
        elif self._draws.listed:
            rows = self.num_envs + self._draws.places(problem_streams(self._system.machines, copies))
        else:
            self._draws.generate(self._fleet, copies, problem_streams(self._system.machines, copies))
            self._prepared[copies] = None
        self._rows[copies] = rows

    def _begin(self, chosen: Bools, options: dict[str, Any]) -> None:
        system = self._system
        draws = self._draws
        copies = chosen.nonzero()[0]
        # Whatever can fail is done before any copy is changed.
        given = None
        if "problem" in options:
            given = [draws.prepare(draws.fitting(options["problem"]))] * len(copies)
        elif options or draws.function is not None:
            given = [draws.draw(stream) for stream in problem_streams(system.machines, copies)]
        starts = [read_start(options, len(each.model.queues)) for each in given] if given and options else []

        self._give_problems(copies, given)
        _BEGIN_EPISODES.call(self._fleet, self._rows, system.states, copies)
        for copy, start in zip(copies.tolist(), starts, strict=False):
            system.place(copy, *start)

    def _results(self, rows: Ints, states: States, actions: Ints, ended: Bools) -> Results:
        results = Results.blank(len(rows), self.max_queues * BLOCK, SWITCH + self.max_queues)
        task = (self._fleet, rows, states, actions, self._settings.sampled_cost)
        over_copies(_STEP_ALL.call, len(rows), *task, self._max_steps, ended, results)
        return results

    def _observe(self, copies: Copies = EVERY_COPY) -> tuple[Singles, Bytes]:
        rows = self._rows[copies]
        ended = np.ones(len(rows), np.bool_)  # such copies are only observed
        results = self._results(rows, self._system.states_of(copies), np.zeros(len(rows), np.int64), ended)
        return results.observations, results.masks

    def _advance(self, actions: Ints) -> tuple[Singles, Floats, Fields]:
        if self._ended.any():
            self._begin(self._ended, {})
        return self._results(self._rows, self._system.states, actions, self._ended).unpacked()

    def _alone(self, copy: int) -> System:
        """One copy as a system of its own."""
        system = System(self._prepared_for(copy).model, 1)
        rows = slice(copy, copy + 1)
        system.states = States(self._system.queues[rows, : system.n_queues].copy(), self._system.machines[rows].copy())
        return system

    def potential(self, observations: ArrayLike) -> Floats:
        """Ψ in money for copy 0's problem, for one observation of the plain env or a batch."""
        return potential(self.problem, self._prepared_for(0).scaling.shaping.tables, observations)

    def plain_observation(self) -> Any:
        """What `SetupQueues-v0` would show now for each copy's problem. It is a list, since their sizes differ."""
        sizes = self._fleet.members["n_queues"][self._rows]
        rows = zip(sizes, self._system.queues["length"], self._system.machines["position"], strict=True)
        return [spaces.observations_of(lengths[:n], position) for n, lengths, position in rows]

    def ages(self) -> Any:
        """The time since each queue's oldest job arrived, as a list with an array for each copy."""
        return [self._alone(copy).ages()[0] for copy in range(self.num_envs)]

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(each, self._alone(copy), 0, self.render_mode) for copy, each in enumerate(self.problems))
