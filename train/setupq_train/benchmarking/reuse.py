"""Whether a saved run is what the same call would give now.

Nothing is inferred from the function's code. A run is reused only if the function pickles to the same bytes, with all
the objects and classes that it takes along, and the libraries, the command line and each file that it read are as they
were. Anything else costs a new training, which is the safe way to be wrong.
"""

import copy
import hashlib
import json
import os
import sys
import sysconfig
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any, Self

from cloudpickle import cloudpickle

from setupq_env.kernels.fingerprint import is_ours
from setupq_train.output.files import Json
from setupq_train.tasks.runner import Task

RUN_FORMAT = 2  # of a task's result. Version 1 was the score of one run, and had no `format_version`.
_NOT_INPUTS = (sysconfig.get_path("stdlib"), "/proc/", "/sys/", "/dev/")
_LIBRARY_FOLDERS = {"site-packages", "dist-packages", "__pycache__"}


def _is_input(path: str) -> bool:
    """Libraries are known by their versions, and compiled kernels by their source. The system's files always change."""
    is_library = not _LIBRARY_FOLDERS.isdisjoint(Path(path).parts)
    return not (is_library or path.endswith(".nbc") or path.startswith(_NOT_INPUTS))


def _digest(path: str) -> str | None:
    """None stands for a file that is not there."""
    if not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _module_files(ours: bool) -> set[str]:
    """The files of the loaded modules that are not installed libraries. setupq's own are among them in a clone."""
    modules = [module for name, module in list(sys.modules.items()) if ours or not is_ours(name)]
    paths = (getattr(module, "__dict__", {}).get("__file__") for module in modules)
    return {path for path in paths if isinstance(path, str) and _is_input(path) and os.path.isfile(path)}


def fingerprint(pickled: bytes) -> str:
    """A digest of all that can be known before the run, with any environment variable that the user's code names."""
    for label in list(getattr(cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ())):
        pickled = pickled.replace(label.encode(), b"")  # cloudpickle labels each class at random
    code = b"".join([pickled, *(Path(path).read_bytes() for path in _module_files(ours=False))])
    variables = sorted((name, value) for name, value in os.environ.items() if os.fsencode(name) in code)
    libraries = sorted({f"{each.name} {each.version}" for each in distributions()})
    context = json.dumps([sys.version, sys.argv, variables, libraries])
    return hashlib.sha256(pickled + context.encode()).hexdigest()[:16]


class FileWatch:
    """Notes each file that this process opens inside a `with` block, as it was when it was first opened."""

    def __init__(self) -> None:
        self._read: dict[str, str | None] = {}
        self._seen: set[str] = set()
        self._watching = False
        sys.addaudithook(self._hear)

    def __enter__(self) -> Self:
        self._note_modules()
        self._watching = True
        return self

    def __exit__(self, *error: object) -> None:
        self._watching = False
        self._note_modules()

    def _note(self, path: str, reads: bool) -> None:
        if path not in self._seen:
            self._seen.add(path)
            if reads and _is_input(path):
                self._read[path] = _digest(path)

    def _note_modules(self) -> None:
        for path in _module_files(ours=True):
            self._note(path, reads=True)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and self._watching and not isinstance(arguments[0], int):
            path, _, flags = arguments
            self._note(os.path.abspath(os.fsdecode(path)), reads=not flags & (os.O_WRONLY | os.O_CREAT))

    def digests(self) -> dict[str, str | None]:
        """Those of earlier runs in this process are included, since what they read may have been kept."""
        return dict(self._read)


@cache
def file_watch() -> FileWatch:
    """There is one in a process, because an audit hook cannot be removed."""
    return FileWatch()


class FileCheck:
    """Says whether the files that a saved run read are unchanged."""

    def __init__(self) -> None:
        self._digest = cache(_digest)

    def __call__(self, result: Json) -> bool:
        return all(self._digest(path) == digest for path, digest in result["files"].items())


def accept_earlier(tasks: list[Task], released: list[Task | None], folder: Path) -> None:
    """Let the newest saved run of a function with the same name stand in for each task, whatever has changed since.

    `released` has each task as version 1 of the saved runs described it, or None.
    """
    saved = {}
    for path in sorted(folder.glob("*.json"), key=os.path.getmtime):
        try:
            identity = json.loads(path.read_bytes())["task"]
            saved[_place(identity)] = (path.stem, identity)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            continue
    for task, old in zip(tasks, released, strict=True):
        places = [_place(each.identity) for each in (task, old) if each is not None]
        if found := [saved[place] for place in places if place in saved]:
            task.stand_in = copy.copy(task)
            task.stand_in.key, task.stand_in.identity = found[0]


def _place(identity: Json) -> str:
    """A task's identity without the module and the fingerprint of its function, or setupq's version."""
    version, name, _ = identity["function"].split(".")[-3:]
    return json.dumps([version, name, identity["settings"]], sort_keys=True)


def saved_runs(result: Json, problems: list[str]) -> dict[str, Json]:
    """The run on each problem, from a task's result in any format."""
    return result["runs"] if "format_version" in result else {problems[0]: result}
