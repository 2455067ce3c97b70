"""A solution on disk: one safetensors file, whose header holds the problem and the cost as JSON."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from pydantic import BaseModel, ConfigDict

from setupq_baselines.solver.policy import OptimalPolicy
from setupq_baselines.solver.region import Region
from setupq_env import SWITCH, SetupqError
from setupq_env.arrays import Bytes, Ints, Tensors
from setupq_env.files.storage import write_atomically
from setupq_env.files.tensors import (
    DamageError,
    checksum,
    explaining_damage,
    parse_record,
    read_tensors,
    stored_problem,
)

FORMAT_VERSION = 1
_KEY = "setupq_solution"
_LARGEST_FILE = 2**33  # a solve takes some 200 times the memory of its file


class _Cost(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    cost: float
    lower: float
    upper: float | None
    truncation_error: float | None
    converged: bool
    states: int
    reason: str


class _Header(BaseModel):
    model_config = ConfigDict(strict=True)

    format_version: int = FORMAT_VERSION
    problem: dict[str, Any]
    figures: _Cost
    axis: int


def _checksum(header: str, arrays: Tensors) -> str:
    return checksum(header.encode(), arrays["heights"].tobytes(), arrays["actions"].tobytes())


def write_solution(path: str | os.PathLike[str], cost: dict[str, Any], policy: OptimalPolicy) -> None:
    region = policy.region
    header = _Header(problem=policy.problem.to_dict(), figures=_Cost(**cost), axis=region.axis).model_dump_json()
    arrays: Tensors = {
        "heights": np.ascontiguousarray(region.heights),
        "actions": policy.table.reshape(region.size, -1),
    }
    write_atomically(path, safetensors.numpy.save(arrays, {_KEY: header, "sha256": _checksum(header, arrays)}))


def _policy(header: _Header, heights: Ints, actions: Bytes) -> OptimalPolicy:
    """The kernel trusts these arrays, so check all that it assumes."""
    problem, axis = stored_problem(header.problem), header.axis
    n = problem.n_queues
    if not (
        (heights.dtype, actions.dtype, heights.ndim) == (np.int64, np.int8, n)
        and axis in range(n)
        and heights.shape[axis] == 1
        and heights.any()
        and 0 <= heights.min() <= heights.max() <= actions.size
        and actions.shape == (heights.sum(), n)
        and 0 <= actions.min() <= actions.max() < SWITCH + n
    ):
        raise DamageError("its table does not fit its problem")
    return OptimalPolicy(problem, Region(heights, axis), actions)


def read_solution(path: str | os.PathLike[str]) -> tuple[dict[str, Any], OptimalPolicy]:
    path, remedy = Path(path), "Give a file that setupq solve --out wrote, or solve the problem again."
    if not path.is_file():
        raise SetupqError(f"There is no file at {path}. {remedy}")
    with explaining_damage(str(path), remedy):
        arrays, texts = read_tensors(path, _LARGEST_FILE)
        header = parse_record(texts.get(_KEY, ""), _Header, path)
        if arrays.keys() != {"heights", "actions"} or texts.get("sha256") != _checksum(texts[_KEY], arrays):
            raise DamageError("its tensors do not match their checksum")
        return {name: math.inf if value is None else value for name, value in header.figures}, _policy(header, **arrays)
