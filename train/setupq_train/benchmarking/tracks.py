"""The four tracks: their problems and budgets, what an entrant is given, and the results that are stored for each."""

import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import gymnasium as gym
import numpy as np

from setupq_env import Problem, SetupqError
from setupq_env.specs import RANDOM
from setupq_train.benchmarking.problems import (
    BENCHMARK_PROBLEMS,
    BENCHMARK_STEPS,
    disguised,
    general_problems,
    hard_problems,
)
from setupq_train.output.files import Json

STORED = files("setupq_train.benchmarking") / "stored"
GENERAL_MAX_QUEUES = 4
_NOT_SOLVED = "large-1"


@dataclass(frozen=True)
class Track:
    name: str
    gives: str  # what an entrant gets, in words
    load_problems: Callable[[], Mapping[str, Problem]]
    steps: int  # the budget of one training
    jobs: int  # on which a run is scored by its regrets
    seeds: int = 5
    version: int = 1
    hides_problem: bool = False  # the training is handed `make_env`
    one_policy: bool = False  # one training serves all the problems
    left_out: tuple[str, ...] = ()  # problems that do not count towards the overall scores

    @property
    def problems(self) -> Mapping[str, Problem]:
        return _loaded(self.load_problems)

    @property
    def counted(self) -> list[str]:
        return [name for name in self.problems if name not in self.left_out]

    def problem_for(self, name: str, seed: int) -> Problem:
        """The problem as a run with this seed meets it. On the blind track, each run has its own units and order."""
        if self.name != "blind":
            return self.problems[name]
        return disguised(self.problems[name], np.random.default_rng([seed, zlib.crc32(name.encode())]))

    def stored(self) -> Json:
        """The `references`, from which each problem's gaps are measured, and the stored `entries`."""
        return json.loads((STORED / f"{self.name}.json").read_text(encoding="utf-8"))


@cache
def _loaded(load_problems: Callable[[], Mapping[str, Problem]]) -> Mapping[str, Problem]:
    return load_problems()


def _solvable_problems() -> dict[str, Problem]:
    return {name: problem for name, problem in BENCHMARK_PROBLEMS.items() if name != _NOT_SOLVED}


TRACKS = {
    track.name: track
    for track in (
        Track(
            "shaped",
            "the problem and the shaped env",
            BENCHMARK_PROBLEMS.copy,
            steps=BENCHMARK_STEPS,
            jobs=2_000_000,
            seeds=3,
            left_out=(_NOT_SOLVED,),
        ),
        Track("hard", "the problem and the shaped env", hard_problems, steps=1_000_000, jobs=500_000),
        Track(
            "blind",
            "only the plain env, in unknown units and order",
            _solvable_problems,
            steps=200_000,
            jobs=500_000,
            hides_problem=True,
        ),
        Track(
            "general",
            "only the random env",
            general_problems,
            steps=5_000_000,
            jobs=100_000,
            hides_problem=True,
            one_policy=True,
        ),
    )
}


def find_track(name: object) -> Track:
    if not isinstance(name, str) or name not in TRACKS:
        raise SetupqError(f"Unknown track {name!r}. Use one of {', '.join(TRACKS)}.")
    return TRACKS[name]


def make_random_env(copies: int | None = None, **arguments: Any) -> Any:
    """The general track's `make_env`: an env, or a vector env of so many copies. Other arguments are the env's."""
    if fixed := {"problems", "max_queues"} & arguments.keys():
        raise SetupqError(f"The general track fixes the env's {min(fixed)}. Leave that argument out.")
    if copies is None:
        return gym.make(RANDOM, max_queues=GENERAL_MAX_QUEUES, **arguments)
    return gym.make_vec(RANDOM, copies, max_queues=GENERAL_MAX_QUEUES, **arguments)
