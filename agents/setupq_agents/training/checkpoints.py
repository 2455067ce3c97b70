"""The folder of a run in progress: its checkpoint, its learning curve and its TensorBoard log."""

import csv
import importlib.util
import io
import os
from typing import Any

import numpy as np
import safetensors.numpy

from setupq_agents.policy.agent import refuse_finished
from setupq_agents.policy.algorithms import largest_file
from setupq_agents.policy.old_formats import upgraded_state
from setupq_agents.policy.records import FORMAT_VERSION, CurvePoint, RunRecord
from setupq_env import SetupqError
from setupq_env.arrays import Tensors
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.files.tensors import (
    DamageError,
    check_tensors,
    digest,
    explaining_damage,
    parse_record,
    read_tensors,
    stored_problem,
)

CHECKPOINT_FILE = "checkpoint.safetensors"
CURVE_FILE = "curve.csv"
TENSORBOARD_FOLDER = "tensorboard"
_RESTART = "Choose another folder, or start afresh with --overwrite (overwrite=True in Python)."


class Checkpoint(RunRecord):
    """`steps` is the number asked for, or 0 for the default. The last point of `curve` says how far the run got."""

    teacher: str | None
    start: str | None = None  # as asked for

    def same_run(self, other: "Checkpoint") -> bool:
        keys = ("algo", "seed", "steps", "teacher", "start")
        same_problem = stored_problem(self.problem) == stored_problem(other.problem)
        return same_problem and all(getattr(self, key) == getattr(other, key) for key in keys)


class RunFolder:
    """Making one checks the folder and any checkpoint in it, so that a fault is found before training starts."""

    def __init__(self, path: str | os.PathLike[str], run: Checkpoint, overwrite: bool, tensorboard: bool) -> None:
        if tensorboard and importlib.util.find_spec("tensorboard") is None:
            raise SetupqError("TensorBoard is not installed. Install it with: pip install 'setupq[tensorboard]'")
        self.path = writable_folder(path)
        self.run = run
        self.overwrite = overwrite
        self._tensorboard = writable_folder(self.path / TENSORBOARD_FOLDER) if tensorboard else None
        self._writer: Any = None
        if not overwrite:
            refuse_finished(self.path)
        self._unfinished = self._read_checkpoint()

    def _explaining_damage(self) -> Any:
        return explaining_damage(f"The checkpoint in {self.path}", _RESTART)

    def _read_checkpoint(self) -> tuple[Checkpoint, Tensors] | None:
        path = self.path / CHECKPOINT_FILE
        if not os.path.lexists(path):
            return None
        try:
            with self._explaining_damage():
                tensors, _ = read_tensors(path, largest_file(len(self.run.problem["queue"])))
                record = parse_record(tensors.pop("record", np.zeros(0)).tobytes(), Checkpoint, path)
                if not record.curve or digest(tensors) != record.sha256:
                    raise DamageError("its tensors do not match their checksum")
                same = record.same_run(self.run)
            if not same:
                raise SetupqError(
                    f"{self.path} holds an unfinished run with another problem, seed, algorithm, start, teacher or "
                    f"number of steps. Repeat that run's settings to resume it. {_RESTART}"
                )
        except SetupqError:
            if self.overwrite:
                return None
            raise
        return record, tensors

    @property
    def format_1_point(self) -> CurvePoint | None:
        """The latest point of the unfinished run, if that is of format 1. Such a run keeps its start and its length."""
        if self._unfinished is None:
            return None
        record, _ = self._unfinished
        return record.curve[-1] if record.format_version == 1 else None

    def resume(self, like: Tensors) -> tuple[list[CurvePoint], Tensors] | None:
        """The curve and the tensors of the unfinished run, if there is one. They must be shaped as `like` is."""
        if self._unfinished is None:
            return None
        record, tensors = self._unfinished
        try:
            with self._explaining_damage():
                if record.format_version < FORMAT_VERSION:
                    tensors = upgraded_state(stored_problem(record.problem), tensors, like, record.format_version)
                check_tensors(tensors, {name: (t.shape, t.dtype) for name, t in like.items()}, digest(tensors))
        except SetupqError:
            if self.overwrite:
                return None
            raise
        return record.curve, tensors

    def write_checkpoint(self, curve: list[CurvePoint], tensors: Tensors) -> None:
        """Write the checkpoint, as one file so that it is whole or absent, and log the curve's newest point."""
        record = self.run.model_copy(update={"curve": curve, "sha256": digest(tensors)})
        packed = {name: np.require(tensor, requirements="C") for name, tensor in tensors.items()}
        packed["record"] = np.frombuffer(record.model_dump_json().encode(), np.uint8)
        write_atomically(self.path / CURVE_FILE, _curve_csv(curve))
        write_atomically(self.path / CHECKPOINT_FILE, safetensors.numpy.save(packed))
        if self._tensorboard:
            self._log(curve[-1])

    def _log(self, point: CurvePoint) -> None:
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(self._tensorboard), purge_step=point.steps)
        for name, cost in {"agent": point.cost, **point.baselines}.items():
            if cost is not None:
                self._writer.add_scalar(f"cost/{name}", cost, point.steps)
        self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def drop_checkpoint(self) -> None:
        (self.path / CHECKPOINT_FILE).unlink(missing_ok=True)


def _curve_csv(curve: list[CurvePoint]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    names = list(curve[-1].baselines)
    writer.writerow(["steps", "status", "cost", "ci", *names])
    for point in curve:
        writer.writerow([point.steps, point.status, point.cost, point.ci, *map(point.baselines.get, names)])
    return text.getvalue()
