"""What saved agents and checkpoints say of their run."""

from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from setupq_env.evaluation.estimates import Status

FORMAT_VERSION = 3


@dataclass(frozen=True)
class CurvePoint:
    """The latest measurement, `steps` into a run of `total_steps`.

    - `status`, `cost`, `ci`: as from `evaluate`. The cost and its 99% half-width are None unless the status is "ok".
      Where the problem is solved, they come from the policy's regrets.
    - `baselines`: each rule's cost on the same jobs, or None, with "tuned" and "optimal" where there are those.
    """

    steps: int
    total_steps: int
    status: Status
    cost: float | None
    ci: float | None
    baselines: dict[str, float | None]


class Result(BaseModel):
    """An agent's `result`. docs/agents.md describes each key."""

    model_config = ConfigDict(allow_inf_nan=False, extra="allow")

    status: Status
    reason: str
    cost: float | None
    ci: float | None
    jobs: int
    gap: float | None
    gap_ci: float | None
    baselines: dict[str, float | None]
    differences: dict[str, dict[str, float]]
    worse_than: list[str]
    steps: int
    best_steps: int
    start: str | None = None  # this and the rest are not in format 1
    kept: str | None = None
    gained: bool | None = None
    note: str = ""


class RunRecord(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    algo: str
    seed: NonNegativeInt
    steps: NonNegativeInt
    problem: dict[str, Any]
    curve: list[CurvePoint]
    sha256: str  # of the tensors
