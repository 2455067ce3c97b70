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
from setupq_baselines.solver.values import ValueTable
from setupq_env import SWITCH, SetupqError
from setupq_env.arrays import Bytes, Floats, Ints, Singles, Tensors
from setupq_env.files.storage import write_atomically
from setupq_env.files.tensors import (
    DamageError,
    checksum,
    explaining_damage,
    parse_record,
    read_tensors,
    stored_problem,
)

FORMAT_VERSION = 2  # It added the values and the regrets.
_TENSORS = {1: ("heights", "actions"), 2: ("heights", "actions", "values", "regrets")}  # by format version
_KEY = "setupq_solution"
_LARGEST_FILE = 2**36  # A solve takes several times the memory of its file.


class _Cost(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    cost: float | None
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


def _checksum(header: str, arrays: Tensors, version: int) -> str:
    return checksum(header.encode(), *(arrays[name].tobytes() for name in _TENSORS[version]))


def write_solution(
    path: str | os.PathLike[str], cost: dict[str, Any], policy: OptimalPolicy, table: ValueTable | None
) -> None:
    """A solution with no values, which came from a file of format 1, is written in that format again."""
    region = policy.region
    arrays: Tensors = {
        "heights": np.ascontiguousarray(region.heights),
        "actions": policy.table.reshape(region.size, -1),
    }
    version = 1
    if table is not None:
        version = FORMAT_VERSION
        arrays |= {"values": np.ascontiguousarray(table.values), "regrets": np.ascontiguousarray(table.regrets)}
    fields = _Header(format_version=version, problem=policy.problem.to_dict(), figures=_Cost(**cost), axis=region.axis)
    header = fields.model_dump_json()
    texts = {_KEY: header, "sha256": _checksum(header, arrays, version)}
    write_atomically(path, safetensors.numpy.save(arrays, texts))


def _policy(header: _Header, heights: Ints, actions: Bytes) -> OptimalPolicy:
    """The kernel trusts these arrays, so check all that it assumes."""
    problem = stored_problem(header.problem)
    axis = header.axis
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


def _table(region: Region, values: Floats, regrets: Singles) -> ValueTable:
    n = region.heights.ndim
    types_fit = (values.dtype, regrets.dtype) == (np.float64, np.float32)
    if not (types_fit and values.shape == (region.size, n) and regrets.shape == (region.size, n, SWITCH + n)):
        raise DamageError("its values do not fit its problem")
    return ValueTable(region, values, regrets)


def read_solution(path: str | os.PathLike[str]) -> tuple[dict[str, Any], OptimalPolicy, ValueTable | None]:
    path = Path(path)
    remedy = "Give a file that setupq solve --out wrote, or solve the problem again."
    if not path.is_file():
        raise SetupqError(f"There is no file at {path}. {remedy}")
    with explaining_damage(str(path), remedy):
        arrays, texts = read_tensors(path, _LARGEST_FILE)
        header = parse_record(texts.get(_KEY, ""), _Header, path)
        version = header.format_version
        if arrays.keys() != set(_TENSORS[version]) or texts.get("sha256") != _checksum(texts[_KEY], arrays, version):
            raise DamageError("its tensors do not match their checksum")
        policy = _policy(header, arrays["heights"], arrays["actions"])
        table = _table(policy.region, arrays["values"], arrays["regrets"]) if version > 1 else None
        figures = {name: math.inf if value is None else value for name, value in header.figures}
        if header.figures.cost is None:
            figures["cost"] = math.nan
        return figures, policy, table
