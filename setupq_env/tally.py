"""A count of the decisions that have been simulated, by which the benchmark checks its budget.

Each process counts its own. Once `steps_with_children` has been called, a process that this one starts keeps its count
in a small file that is mapped into memory. Counting then costs no more, and the count outlives the process.
"""

import mmap
import os
import tempfile
from functools import cache
from pathlib import Path

_FOLDER_VARIABLE = "SETUPQ_TALLY_FOLDER"
_COUNT_BYTES = 8


class _Tally:
    """`count[0]` is this process's count."""

    def __init__(self) -> None:
        self.count = memoryview(bytearray(_COUNT_BYTES)).cast("q")

    def share(self) -> None:
        """Count afresh in a file, if an ancestor of this process has asked for that."""
        folder = os.environ.get(_FOLDER_VARIABLE, "")
        if os.path.isdir(folder):
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                file.truncate(_COUNT_BYTES)
                self.count = memoryview(mmap.mmap(file.fileno(), _COUNT_BYTES)).cast("q")


TALLY = _Tally()
TALLY.share()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=TALLY.share)


def steps_taken(more: int = 0) -> int:
    """Add to the decisions that this process has simulated, in envs and elsewhere, and return their number."""
    TALLY.count[0] += more
    return TALLY.count[0]


@cache
def _childrens_folder() -> tempfile.TemporaryDirectory[str]:
    """It lasts as long as this process does, because a fork server keeps the variables that it started with."""
    folder = tempfile.TemporaryDirectory(prefix="setupq-", ignore_cleanup_errors=True)
    os.environ[_FOLDER_VARIABLE] = folder.name
    return folder


def steps_with_children() -> int:
    """The decisions of this process, and of all those that it has started since the first call of this function."""
    counts = (file.read_bytes() for file in Path(_childrens_folder().name).iterdir())
    return steps_taken() + sum(memoryview(count).cast("q")[0] for count in counts if count)
