"""Reading JSON records and tensors that may be damaged or hostile. Nothing is unpickled."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
from pydantic import BaseModel, ValidationError

from setupq_env.arrays import Tensors
from setupq_env.errors import SetupqError
from setupq_env.files.loading import load_problem
from setupq_env.model.problem import Problem

MAX_FILE_SIZE = 128 * 2**20
Model = TypeVar("Model", bound=BaseModel)
Layout = dict[str, tuple[tuple[int, ...], Any]]  # each tensor's shape and dtype


class DamageError(SetupqError):
    """A file is not as we wrote it."""


@contextmanager
def explaining_damage(subject: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        raise SetupqError(f"{subject} is damaged: {error}. {remedy}") from None


def checksum(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def digest(tensors: Tensors) -> str:
    return checksum(*(name.encode() + tensors[name].tobytes() for name in sorted(tensors)))


def read_bytes(path: Path, largest: float = MAX_FILE_SIZE) -> bytes:
    try:
        if not path.is_file():
            raise DamageError(f"{path.name} is missing")
        if path.stat().st_size > largest:
            raise DamageError(f"{path.name} is larger than {largest / 2**20:,.0f} MB")
        return path.read_bytes()
    except OSError as error:
        raise SetupqError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from None


def parse_record(content: str | bytes, kind: type[Model], path: Path) -> Model:
    """JSON as a `kind`. The default value of `kind.format_version` is the newest version that can be read."""
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError):
        raise DamageError(f"{path.name} does not hold valid JSON") from None
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if type(version) is not int or version < 1:
        raise DamageError(f"{path.name} has no valid format_version")
    if version > (newest := kind.model_fields["format_version"].default):
        raise SetupqError(f"{path} has format_version {version}, and this setupq reads up to {newest}. Upgrade setupq.")
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise DamageError(f"{error.errors()[0]['loc'][0]!r} in {path.name} is missing or not valid") from None


def stored_problem(fields: Mapping[str, Any]) -> Problem:
    try:
        return load_problem(fields)
    except SetupqError as error:
        raise DamageError(f"its problem is not valid ({str(error).rstrip('.')})") from None


def read_tensors(path: Path, largest: float = MAX_FILE_SIZE) -> tuple[Tensors, dict[str, str]]:
    """The tensors of a safetensors file, and the text in its header."""
    content = read_bytes(path, largest)
    try:
        tensors = safetensors.numpy.load(content)
        return tensors, json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, AttributeError):  # from odd dtypes too
        raise DamageError(f"{path.name} is cut short, or is not a safetensors file") from None


def check_tensors(tensors: Tensors, layout: Layout, sha256: str) -> None:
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
