"""Compiling with numba, and running the compiled code on threads.

Two gains in speed rest on private parts of numba: our cache of compiled code, and turning off reference counts. With
a numba in which those parts have changed, kernels do without them, and give the same results.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numba

from setupq_env.kernels.fingerprint import is_ours
from setupq_env.resources import available_cores

try:
    from setupq_env.kernels.cache import KernelCache
except (ImportError, AttributeError):
    KernelCache = None  # type: ignore[assignment, misc]


def _without_reference_counts() -> dict[str, bool]:
    """The option for that, if numba has it. Counting references to arrays would cost more than a step does."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


NO_REFERENCE_COUNTS = _without_reference_counts()
_DEFAULTS = {"nogil": True, "error_model": "numpy", **NO_REFERENCE_COUNTS}


@contextmanager
def _jit_enabled() -> Iterator[None]:
    previous = numba.config.DISABLE_JIT
    numba.config.DISABLE_JIT = False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = previous


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator: `numba.njit` with these options, a safe cache and no GIL. A kernel cannot allocate arrays.

    With `NUMBA_DISABLE_JIT=1` your own kernels stay Python functions, for a debugger, and setupq's are still compiled.
    """
    cached = options.pop("cache", True)

    def compile_lazily(function: Any) -> Any:
        if numba.config.DISABLE_JIT and not is_ours(function.__module__):
            return function
        with _jit_enabled():
            compiled = numba.njit(**_DEFAULTS | options)(function)
        if numba.config.DISABLE_JIT:
            compiled.compile = _jit_enabled()(compiled.compile)
        if cached and KernelCache is not None:
            compiled._cache = KernelCache(function, _DEFAULTS | options)
        return compiled

    return compile_lazily


class FixedTypes:
    """A kernel whose arguments always have the same types. Its `call` skips numba's look at those types.

    That look takes longer than an env's step. The first call fixes the types, and later ones are not checked.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel = compiled
        self.call: Callable[..., Any] = self._first_call

    def _first_call(self, *arguments: Any) -> Any:
        self.call = self._kernel.compile(tuple(numba.typeof(each) for each in arguments))
        return self.call(*arguments)


class Threads(ThreadPoolExecutor):
    """Runs a kernel on slices of a range. Unlike OpenMP's, these threads leave a later fork safe."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or available_cores()
        super().__init__(self.count)

    def split(self, work: Callable[[int, int], Any], size: int, grain: int = 1, head_start: int = 0) -> list[Any]:
        """Call `work(start, stop)` on slices of `range(size)`, none much below `grain`, and list the results.

        The caller's own slice is longer by `head_start`, which it does while the other threads wake.
        """
        parts = max(1, min(self.count, size // grain))
        edges = [head_start + (size - head_start) * part // parts for part in range(parts + 1)]
        others = [self.submit(work, edges[part], edges[part + 1]) for part in range(1, parts)]
        return [work(0, edges[1]), *(other.result() for other in others)]
