"""Compiling with numba, through a cache that an edit or an upgrade cannot leave stale.

numba checks only the file of the function that it loads, and misses a change in a function or a constant from
another file. So each module's kernels go in a folder named for a digest of the module and of all that it imports
into them. The folder is in the user's cache, so a read-only install works too.

Import a kernel or a constant by name (`from m import f`): the digest does not follow `m.f`.
"""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from platformdirs import user_cache_path


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze this value into a kernel that names it."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | np.number | np.dtype)


@cache
def _digest(module_name: str) -> str:
    module = sys.modules[module_name]
    parts = [Path(source).read_text(encoding="utf-8") for source in (__file__, str(module.__file__))]
    parts += [numba.__version__, np.__version__]
    for name, value in vars(module).items():
        compiled = type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__")  # kernel or intrinsic
        if compiled and not value.__module__.startswith("numba.") and value.__module__ != module_name:
            parts.append(_digest(value.__module__))
        elif isinstance(value, np.ndarray):
            parts.append(f"{name}={value.tolist()!r}")
        elif _is_constant(value):
            parts.append(f"{name}={value!r}")
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:20]


@cache
def _cache_folder(module_name: str) -> str | None:
    """Where this module's compiled code is kept, or None if there is nowhere."""
    try:
        root = Path(numba.config.CACHE_DIR or user_cache_path("setupq"))
        folder = root / f"{module_name}-{_digest(module_name)}"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, KeyError, AttributeError, RuntimeError):  # read-only, no home, or no source file
        return None
    return str(folder)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with the cache above and without the GIL. A kernel cannot allocate: the caller gives it arrays."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        folder = _cache_folder(function.__module__)
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder or previous
        try:
            # Counting references to arrays would cost more than a step does.
            defaults = {"cache": folder is not None, "nogil": True, "error_model": "numpy", "_nrt": False}
            return numba.njit(**defaults | options)(function)
        finally:
            numba.config.CACHE_DIR = previous

    return compile_lazily


def available_cores() -> int:
    """The cores that this process may use. `SETUPQ_THREADS` gives each of a sweep's workers its share."""
    share = os.environ.get("SETUPQ_THREADS", "")
    if share.isdecimal() and int(share) > 0:
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads(ThreadPoolExecutor):
    """Runs a kernel on slices of a range. Unlike OpenMP's, these threads leave a later fork safe."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or available_cores()
        super().__init__(self.count)

    def split(self, work: Callable[[int, int], Any], size: int, grain: int = 1) -> list[Any]:
        """Call `work(start, stop)` on slices of `range(size)`, none much below `grain`, and list the results."""
        parts = max(1, min(self.count, size // grain))
        edges = [size * part // parts for part in range(parts + 1)]
        others = [self.submit(work, edges[part], edges[part + 1]) for part in range(1, parts)]
        return [work(0, edges[1]), *(other.result() for other in others)]
