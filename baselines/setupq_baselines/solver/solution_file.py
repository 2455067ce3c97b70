"""A solution on disk: one safetensors file, whose header holds the problem and the figures as JSON."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import BaseModel, ConfigDict

from setupq_baselines.solver.policy import OptimalPolicy
from setupq_baselines.solver.region import Region
from setupq_env.errors import SetupqError
from setupq_env.files.loading import load_problem
from setupq_env.files.storage import write_atomically
from setupq_env.simulator.dynamics import SWITCH

FORMAT_VERSION = 1
_KEY = "setupq_solution"


class _Figures(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    cost: float
    lower: float
    upper: float | None
    truncation_error: float | None
    converged: bool
    states: int
    reason: str


def _checksum(header: str, arrays: dict[str, Any]) -> str:
    return hashlib.sha256(header.encode() + arrays["heights"].tobytes() + arrays["actions"].tobytes()).hexdigest()


def write_solution(path: str | os.PathLike[str], figures: dict[str, Any], policy: OptimalPolicy) -> None:
    problem, region = policy.problem, policy.region
    header = json.dumps(
        {"format_version": FORMAT_VERSION, "problem": problem.to_dict(), "figures": figures, "axis": region.axis}
    )
    arrays: dict[str, Any] = {
        "heights": np.ascontiguousarray(region.heights),
        "actions": policy.table.reshape(region.size, -1),
    }
    write_atomically(path, safetensors.numpy.save(arrays, {_KEY: header, "sha256": _checksum(header, arrays)}))


def _policy(header: dict[str, Any], heights: Any, actions: Any) -> OptimalPolicy:
    """The kernel trusts these arrays, so check all that it assumes."""
    problem, axis = load_problem(dict(header["problem"])), header["axis"]
    n = problem.n_queues
    if not (
        (heights.dtype, actions.dtype, heights.ndim) == (np.int64, np.int8, n)
        and type(axis) is int
        and axis in range(n)
        and heights.shape[axis] == 1
        and 0 <= heights.min() <= heights.max() <= len(actions)
        and actions.shape == (heights.sum(), n)
        and 0 <= actions.min() <= actions.max() < SWITCH + n
    ):
        raise ValueError("the table does not fit the problem")
    return OptimalPolicy(problem, Region(heights, axis), actions)


def read_solution(path: str | os.PathLike[str]) -> tuple[dict[str, Any], OptimalPolicy]:
    remedy = "Give a file that setupq solve --out wrote, or solve the problem again."
    if not Path(path).is_file():
        raise SetupqError(f"There is no file at {path}. {remedy}")
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            metadata = file.metadata()
            header = json.loads(metadata[_KEY])
            version = header["format_version"]
            if version <= FORMAT_VERSION:
                arrays = {name: file.get_tensor(name) for name in ("heights", "actions")}
                if metadata["sha256"] != _checksum(metadata[_KEY], arrays):
                    raise ValueError("the checksum differs")
                figures = _Figures(**header["figures"]).model_dump()
                return {k: math.inf if v is None else v for k, v in figures.items()}, _policy(header, **arrays)
    except OSError as error:
        raise SetupqError(f"Cannot read {path}: {error.strerror or error}. {remedy}") from None
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError):
        raise SetupqError(f"{path} is damaged, or is not a saved solution. {remedy}") from None
    raise SetupqError(f"{path} has format version {version}, and this setupq reads {FORMAT_VERSION}. Upgrade setupq.")
