"""Running many independent tasks, on this machine or a Dask cluster, so that a rerun does only what is missing.

A task gets all its input as arguments and returns all its output, so workers need no shared disk. This process
saves each result as it arrives, in a file named for a digest of the function's name, the settings, the problem's
content and setupq's version. The function's code is not in the digest: after editing it, use a new folder.
"""

import hashlib
import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, as_completed
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from setupq_env import Problem, SetupqError, load_problem
from setupq_env.arguments import whole_number
from setupq_env.files.storage import writable_folder, write_atomically
from setupq_env.kernels import available_cores
from setupq_env.messages import printable
from setupq_train.tasks.executors import WorkerLostError, cluster_executor, local_executor

FORMAT_VERSION = 1
VERSION = version("setupq")
# Saved tasks name their functions by where these were first released.
_RELEASED_MODULES = {"setupq_train.tasks.measurements": "setupq_train.measurements"}
# A Dask worker may have several threads, but training seeds generators that the whole process shares.
_ONE_AT_A_TIME = threading.Lock()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a value of type {type(value).__name__}")


def _plain_setting(value: object) -> object:
    return {"digest": _digest(value.model_dump_json())} if isinstance(value, Problem) else _plain(value)


class Task:
    """The call `function(**settings)`, of a top-level function that returns what JSON can hold. `label` names it.

    Each setting is a `Problem` or a value that JSON can hold. One named "problem" may be anything that
    `load_problem` takes: it is loaded here, so a file counts by its content and workers need not have it.
    """

    def __init__(self, function: Callable[..., object], settings: Mapping[str, Any], label: str = "") -> None:
        self.function = function
        self.settings = dict(settings)
        self.label = label or function.__name__
        if "problem" in self.settings:
            self.settings["problem"] = load_problem(self.settings["problem"])
        module = Path(sys.argv[0]).stem if function.__module__ == "__main__" else function.__module__
        module = _RELEASED_MODULES.get(module, module)
        identity = {"function": f"{module}.{function.__qualname__}", "settings": self.settings, "setupq": VERSION}
        text = json.dumps(identity, sort_keys=True, default=_plain_setting)
        self.identity = json.loads(text)
        self.key = _digest(text)
        self.stand_in: Task | None = None  # a task whose saved result will do for this one


@dataclass(frozen=True)
class Outcome:
    """A task's `result`, or else the `error` that ended it. `reused` results come from an earlier run."""

    task: Task
    result: Any = None
    error: str = ""
    cpu_seconds: float = 0.0
    reused: bool = False


def _perform(function: Callable[..., object], settings: dict[str, Any], expected_version: str) -> str:
    """Runs in the worker. The reply is JSON, so a fresh result and a saved one are alike to the last bit."""
    if expected_version != VERSION:
        raise SetupqError(f"a worker has setupq {VERSION}. Install {expected_version} on every machine.")
    with _ONE_AT_A_TIME:
        start = time.process_time()
        try:
            result = function(**settings)
            return json.dumps({"result": result, "cpu_seconds": time.process_time() - start}, default=_plain)
        except (Exception, SystemExit) as error:  # not every exception survives pickling
            return json.dumps({"error": _describe(error)})


def _describe(error: BaseException) -> str:
    prefix = "" if isinstance(error, SetupqError | WorkerLostError) else f"{type(error).__name__}: "
    return printable(f"{prefix}{error}", 600) or type(error).__name__


def _saved(task: Task, folder: Path) -> Outcome | None:
    """The outcome from an earlier run. A damaged file counts as missing."""
    path = folder / f"{task.key}.json"
    try:
        record = json.loads(path.read_bytes())
        if record["format_version"] <= FORMAT_VERSION:
            outcome = Outcome(task, record["result"], cpu_seconds=record["cpu_seconds"], reused=True)
            return outcome if record["task"] == task.identity else None
    except (OSError, ValueError, KeyError, TypeError):
        return _saved(task.stand_in, folder) if task.stand_in else None
    raise SetupqError(f"{path} was written by a newer setupq. Upgrade setupq, or choose another folder.")


def _collect(task: Task, future: Future[str], folder: Path) -> Outcome:
    try:
        reply = json.loads(future.result())
    except Exception as error:
        reply = {"error": _describe(error)}
    if "error" not in reply:
        record = {"format_version": FORMAT_VERSION, "task": task.identity, **reply}
        write_atomically(folder / f"{task.key}.json", json.dumps(record) + "\n")
    return Outcome(task, **reply)


def run_tasks(
    tasks: Iterable[Task],
    folder: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    still_holds: Callable[[Any], bool] = lambda result: True,
) -> list[Outcome]:
    """Run the tasks that have no result in `folder` yet, and return every task's outcome, in the order given.

    - `workers`: local processes; one for each core by default.
    - `scheduler`: the address of a Dask scheduler, to use in their place.
    - `progress`: called with the number of tasks done and the number in all. Equal tasks run and count once.
    - `still_holds`: says whether a saved result may be reused.

    A task that raises, or whose process keeps dying, gets an `error` and is not saved, so a rerun tries it again.
    """
    if scheduler is not None and workers is not None:
        raise SetupqError("Give either a number of local workers or a scheduler, which has workers of its own.")
    workers = available_cores() if workers is None else whole_number("workers", workers, 1)
    tasks = list(tasks)
    folder = writable_folder(folder)
    distinct = {task.key: task for task in tasks}
    saved = {key: _saved(task, folder) for key, task in distinct.items()}
    done = {key: outcome for key, outcome in saved.items() if outcome and still_holds(outcome.result)}
    missing = [task for key, task in distinct.items() if key not in done]
    report = progress or (lambda done, total: None)
    report(len(done), len(distinct))
    if missing:
        place = local_executor(min(workers, len(missing))) if scheduler is None else cluster_executor(scheduler)
        with place as executor:
            futures = {executor.submit(_perform, task.function, task.settings, VERSION): task for task in missing}
            for future in as_completed(futures):
                done[futures[future].key] = _collect(futures[future], future, folder)
                report(len(done), len(distinct))
    return [replace(done[task.key], task=task) for task in tasks]


def failures(outcomes: Iterable[Outcome]) -> list[dict[str, str]]:
    """The label and the error of each task that failed, for a report."""
    return [{"task": outcome.task.label, "error": outcome.error} for outcome in outcomes if outcome.error]
