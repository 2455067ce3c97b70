"""Where the random env's problems come from: the compiled generator, the user's list, or the user's function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from setupq_env.arguments import whole_number
from setupq_env.arrays import Ints, Records, Singles
from setupq_env.errors import SetupqError
from setupq_env.files.loading import ProblemSource, load_problem
from setupq_env.kernels import FixedTypes, kernel
from setupq_env.kernels.streams import Stream, branch
from setupq_env.model.generator import Draft, drawn_problem
from setupq_env.model.problem import Problem
from setupq_env.simulator.blocks import fixed_blocks
from setupq_env.simulator.dynamics import PROBLEM_STREAM, Model
from setupq_env.simulator.fleet import EPISODE_SHARE, Fleet, draw_rows
from setupq_env.simulator.shaping import Scaling, Settings
from setupq_env.simulator.system import model_of

Problems = Sequence[ProblemSource] | Callable[[np.random.Generator], ProblemSource] | None
Streams = NDArray[Stream]
_MOST_QUEUES = 100  # each copy holds its observation at every position
_EPISODES_AHEAD = 16
_DRAW_ROWS = FixedTypes(draw_rows)


@kernel(nogil=False)
def _fill_streams(machines: Records, copies: Ints, out: Streams) -> None:
    for place in range(len(copies)):
        machine = machines[copies[place]]
        out[place] = branch(branch(machine.key, machine.episode), PROBLEM_STREAM)


_FILL_STREAMS = FixedTypes(_fill_streams)


def problem_streams(machines: Records, copies: Ints) -> Streams:
    """The stream that fixes the problem of each of these copies' next episode."""
    streams = np.empty(len(copies), Stream)
    _FILL_STREAMS.call(machines, copies, streams)
    return streams


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that an episode needs of its problem. A drawn one becomes a `Problem` only if someone asks for that."""

    model: Model
    scaling: Scaling
    fixed_blocks: Singles
    source: Problem | Callable[[], Problem]

    @cached_property
    def problem(self) -> Problem:
        return self.source if isinstance(self.source, Problem) else self.source()


class ProblemDraws:
    """An env's `problems`. With neither a `function` nor any `listed`, they come from the generator."""

    def __init__(self, max_queues: int, problems: Problems, settings: Settings) -> None:
        self.max_queues = whole_number("max_queues", max_queues, 1, _MOST_QUEUES)
        self.function = problems if callable(problems) else None
        self.listed: list[Problem] = []
        if not (problems is None or callable(problems)):
            if isinstance(problems, str) or not isinstance(problems, Sequence) or not problems:
                raise SetupqError("problems must be a list of problems, or a function from a numpy Generator to one.")
            self.listed = [self.fitting(each) for each in problems]
        self._settings = settings
        self._prepared: dict[int, Prepared] = {}  # by their places in the list
        self._ahead: dict[int, Prepared] = {}  # by their streams
        self._draft = Draft.blank(self.max_queues)

    def fitting(self, source: ProblemSource) -> Problem:
        problem = load_problem(source)
        if problem.n_queues > self.max_queues:
            raise SetupqError(
                f"A problem has {problem.n_queues} queues, but the env's max_queues is {self.max_queues}. "
                "Make the env, and train the model, with a larger max_queues."
            )
        return problem

    def prepare(self, problem: Problem) -> Prepared:
        scaling = self._settings.applied_to(problem)
        if self._settings.horizon is None:
            scaling = scaling._replace(horizon=EPISODE_SHARE * scaling.horizon)
        return Prepared(model_of(problem), scaling, fixed_blocks(problem, self.max_queues), problem)

    def places(self, streams: Streams) -> Ints:
        """The place in the list that each stream picks."""
        return (streams % Stream(len(self.listed))).astype(np.int64)

    def from_list(self, place: int) -> Prepared:
        if place not in self._prepared:
            self._prepared[place] = self.prepare(self.listed[place])
        return self._prepared[place]

    def generate(self, fleet: Fleet, rows: Ints, streams: Streams) -> None:
        """Put the generator's problem for each stream in its row of a fleet."""
        _DRAW_ROWS.call(fleet, rows, streams, self._draft, self._settings.horizon or 0.0)

    def draw(self, stream: int | Stream) -> Prepared:
        """The problem that this stream fixes."""
        streams = np.array([stream], Stream)
        if self.listed:
            return self.from_list(int(self.places(streams)[0]))
        if self.function is not None:
            return self.prepare(self.fitting(self.function(np.random.default_rng(int(stream)))))
        return self._generated(streams)[0]

    def _generated(self, streams: Streams) -> list[Prepared]:
        fleet = Fleet.empty(len(streams), self.max_queues)
        self.generate(fleet, np.arange(len(streams)), streams)
        return [
            Prepared(*fleet.drawn_in(row, self._settings.sampled_cost), partial(drawn_problem, self.max_queues, stream))
            for row, stream in enumerate(streams)
        ]

    def for_next_episode(self, machines: Records) -> Prepared:
        """The problem of a single env. The generator draws those of several episodes at once, which is quicker."""
        stream = int(problem_streams(machines, np.zeros(1, np.int64))[0])
        if self.listed or self.function is not None:
            return self.draw(stream)
        if stream not in self._ahead:
            later = machines.repeat(_EPISODES_AHEAD)
            later["episode"] += np.arange(_EPISODES_AHEAD)
            streams = problem_streams(later, np.arange(_EPISODES_AHEAD))
            self._ahead = dict(zip(streams.tolist(), self._generated(streams), strict=True))
        return self._ahead[stream]
