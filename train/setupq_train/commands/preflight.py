"""Before and during a command's long work: checking where its output goes, and saying what it is doing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba.core import event

from setupq_env import SetupqError
from setupq_env.files.storage import writable_folder
from setupq_train.comparison.reference import Progress
from setupq_train.output.terminal import progress_bar, say


def check_output_file(path: Path, problem_name: str) -> None:
    """Refuse a file that could not be written, or that would take the problem's place."""
    writable_folder(path.parent)
    if os.path.isdir(path):
        raise SetupqError(f"Cannot write the file {path}: a folder has that name. Choose another place.")
    if os.path.exists(path) and os.path.exists(problem_name) and path.samefile(problem_name):
        raise SetupqError(f"Writing {path} would replace the problem's own file. Choose another place.")


class _CompileNotice(event.Listener):
    """numba sends this event for a real compile, and not when it loads code from its cache."""

    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            say("Compiling for this machine. This is done once, and later runs start faster.")

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def working() -> Iterator[Progress]:
    """A `progress` callback that draws a bar, with a notice if anything has to be compiled."""
    with progress_bar() as bar, event.install_listener("numba:compile", _CompileNotice()):
        yield bar.update
