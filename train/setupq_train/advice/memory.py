"""What `decide` has found out about a problem, kept in the cache folder as one safetensors file for each problem.

A file is only a saving of time. One that is missing, damaged, or from other code or weights is made again. It is
replaced whole, so two calls at once each leave a sound one.
"""

import contextlib
import logging
import os
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import numba
import numpy as np
import safetensors.numpy
from platformdirs import user_cache_path
from pydantic import BaseModel

import setupq_agents
import setupq_baselines
import setupq_env
from setupq_agents.policy.pretrained import WEIGHTS_PATH
from setupq_baselines import Solution, ThresholdRule
from setupq_baselines.rules.table import RuleTable
from setupq_baselines.solver.policy import OptimalPolicy
from setupq_baselines.solver.region import Region
from setupq_env import Problem, SetupqError
from setupq_env.arrays import Tensors
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import DamageError, checksum, digest, parse_record, read_tensors
from setupq_train.advice.race import Race
from setupq_train.policies import TUNED

FORMAT_VERSION = 1
_KEY = "setupq_advice"
_MOST_FILES = 200  # Each edit of a problem makes another, so the oldest are deleted.

_log = logging.getLogger(__name__)


class Solved(BaseModel):
    cost: float
    error: float
    axis: int  # of the solved region


class Record(BaseModel):
    """`optimum` is None if the problem was too large to solve, and `race` is None until one has been needed."""

    format_version: int = FORMAT_VERSION
    stamp: str
    optimum: Solved | None = None
    race: Race | None = None


@dataclass
class Memory:
    """A record, with the arrays of the optimal policy and, if it won the race, of the tuned rule."""

    problem: Problem
    record: Record
    tensors: Tensors = field(default_factory=dict)

    def add_solution(self, solution: Solution) -> None:
        region = solution.policy.region
        self.record.optimum = Solved(cost=solution.cost, error=solution.error, axis=region.axis)
        self.tensors |= {"heights": region.heights, "actions": solution.policy.table}

    def add_race(self, race: Race, tuned: ThresholdRule) -> None:
        self.record.race = race
        if race.winner == TUNED:
            self.tensors |= tuned.numbers._asdict()

    def optimal_policy(self) -> OptimalPolicy | None:
        if self.record.optimum is None:
            return None
        region = Region(self.tensors["heights"], self.record.optimum.axis)
        return OptimalPolicy(self.problem, region, self.tensors["actions"])

    def tuned_rule(self) -> ThresholdRule:
        return ThresholdRule(self.problem, *(self.tensors[name] for name in RuleTable._fields))


def folder() -> Path:
    """It is inside the folder of the compiled code."""
    return Path(numba.config.CACHE_DIR or user_cache_path("setupq"), "advice")


def _path(problem: Problem) -> Path:
    return folder() / f"{checksum(problem.model_dump_json().encode()):.32}.safetensors"


def stamp(problem: Problem) -> str:
    """A digest of all that the advice depends on. The source counts too, since a clone changes within one version."""
    packages = [Path(*package.__path__) for package in (setupq_env, setupq_baselines, setupq_agents)]
    sources = [path for each in (*packages, Path(__file__).parent) for path in sorted(each.rglob("[a-z_]*.py"))]
    contents = [path.read_bytes() for path in (WEIGHTS_PATH, *sources)]
    return checksum(problem.model_dump_json().encode(), version("setupq").encode(), *contents)


def _checksum(header: str, tensors: Tensors) -> str:
    """The kernels do not check bounds, so it covers the arrays' shapes and types too."""
    layout = sorted((name, tensor.shape, tensor.dtype.name) for name, tensor in tensors.items())
    return checksum(header.encode(), repr(layout).encode(), digest(tensors).encode())


def read_memory(path: Path, problem: Problem) -> Memory:
    tensors, texts = read_tensors(path)
    header = texts.get(_KEY, "")
    record = parse_record(header, Record, path)
    if texts.get("sha256") != _checksum(header, tensors):
        raise DamageError("it does not match its checksum")
    return Memory(problem, record, tensors)


def recall(problem: Problem) -> Memory | None:
    """What is remembered, if it is sound and still holds."""
    try:
        memory = read_memory(_path(problem), problem)
    except SetupqError:
        return None
    return memory if memory.record.stamp == stamp(problem) else None


def remember(memory: Memory) -> None:
    """If the file cannot be written, this says so and goes on."""
    header = memory.record.model_dump_json()
    tensors = {name: np.ascontiguousarray(tensor) for name, tensor in memory.tensors.items()}
    content = safetensors.numpy.save(tensors, {_KEY: header, "sha256": _checksum(header, tensors)})
    try:
        writable_folder(folder())
        write_atomically(_path(memory.problem), content)
    except SetupqError:
        _log.warning(
            "This check cannot be saved in %s, so each call will repeat it. To save it, set NUMBA_CACHE_DIR to a "
            "folder that you can write to.",
            folder(),
        )
        return
    with contextlib.suppress(OSError):  # Another call may be deleting the same files.
        for path in sorted(folder().glob("*.safetensors"), key=os.path.getmtime)[:-_MOST_FILES]:
            path.unlink()
