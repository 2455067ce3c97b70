"""Reading the files of a run, which may be damaged or hostile. They hold JSON and tensors: nothing is unpickled."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from setupq_agents.training.judging import CurvePoint
from setupq_env.errors import SetupqError

FORMAT_VERSION = 1
MAX_FILE_SIZE = 128 * 2**20  # an agent for 1,000 queues takes 48 MB

Tensors = dict[str, NDArray[Any]]
Count = Annotated[int, Field(ge=0)]


class Record(BaseModel):
    """What a saved agent and a checkpoint both say of their run."""

    model_config = ConfigDict(allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    algo: str
    seed: Count
    steps: Count
    problem: dict[str, Any]
    curve: list[CurvePoint]
    sha256: str  # of the tensors


AnyRecord = TypeVar("AnyRecord", bound=Record)


class DamageError(SetupqError):
    """A file is not as we wrote it."""


@contextmanager
def explaining_damage(subject: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        raise SetupqError(f"{subject} is damaged: {error}. {remedy}") from None


def digest(tensors: Tensors) -> str:
    hashed = hashlib.sha256()
    for name in sorted(tensors):
        hashed.update(name.encode() + tensors[name].tobytes())
    return hashed.hexdigest()


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise DamageError(f"{path.name} is missing")
        if path.stat().st_size > MAX_FILE_SIZE:
            raise DamageError(f"{path.name} is larger than {MAX_FILE_SIZE // 2**20} MB")
        return path.read_bytes()
    except OSError as error:
        raise SetupqError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def parse_record(content: bytes, kind: type[AnyRecord], path: Path) -> AnyRecord:
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError):
        raise DamageError(f"{path.name} does not hold valid JSON") from None
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if type(version) is not int or version < 1:
        raise DamageError(f"{path.name} has no valid format_version")
    if version > FORMAT_VERSION:
        raise SetupqError(
            f"{path} has format_version {version}, and this setupq reads up to {FORMAT_VERSION}. Upgrade setupq."
        )
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise DamageError(f"{error.errors()[0]['loc'][0]!r} in {path.name} is missing or not valid") from None


def read_tensors(path: Path) -> Tensors:
    content = read_bytes(path)
    try:
        return safetensors.numpy.load(content)
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, AttributeError):  # the last: odd dtypes
        raise DamageError(f"{path.name} is cut short, or is not a safetensors file") from None


def check_tensors(tensors: Tensors, layout: Mapping[str, tuple[tuple[int, ...], Any]], sha256: str) -> None:
    """The kernels do not check bounds, so every shape must be exactly as expected."""
    if digest(tensors) != sha256:
        raise DamageError("its tensors do not match their checksum")
    if tensors.keys() != layout.keys():
        raise DamageError("its tensors are not those of its algorithm")
    for name, (shape, dtype) in layout.items():
        if tensors[name].shape != shape or tensors[name].dtype != dtype:
            raise DamageError(f"the tensor {name!r} has the wrong shape or type for its problem")
        if not np.isfinite(tensors[name]).all():
            raise DamageError(f"the tensor {name!r} holds a number that is not finite")
