"""Passes over the blocks, shared among threads.

A pass reads only a block's neighbours, so the next can follow a little way behind it on another thread. The result is
that of one thread, to the last bit. There are no barriers: each thread takes the next pass when it is free. If one has
to wait for long, the cores are busy with other work, and for a while the caller's thread runs every pass.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from setupq_baselines.solver.grid import Grid, zeros
from setupq_env import kernel
from setupq_env.arrays import Floats, Ints
from setupq_env.kernels import Threads

CHUNK = 128  # A pass does this many blocks between two looks at the pass ahead of it.
_APART = 16  # The counters of passes are this far apart, so that no two share a line of the cache.
_FREE = 1  # This counter holds the next pass that no thread has claimed.
_BUSY = 2  # This counter is set once a thread has had to wait for long.
_SPINS = 2_000_000  # A wait is long after this many looks with no progress, which take a few milliseconds.
_GRAIN = 3000  # With fewer blocks than this for each thread, sharing the work costs as much as it saves.
_Result = TypeVar("_Result")


class Turn(NamedTuple):
    """A thread's share: pass `first`, which has `done` blocks done, and then any free one before `last`."""

    first: int
    last: int
    done: int
    helps: bool  # false on the caller's thread
    ring: Floats  # [slot, row, lane]
    counters: Ints  # the blocks that each pass has done, after an entry for the pass before the first


@intrinsic
def _acquire(_: object, counters: types.Array, index: types.Type) -> Any:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _release(_: object, counters: types.Array, index: types.Type, value: types.Type) -> Any:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        builder.store_atomic(values[2], builder.gep(data, [values[1]]), "release", 8)

    return types.void(counters, types.int64, types.int64), generate


@intrinsic
def _count_up(_: object, counters: types.Array, index: types.Type) -> Any:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        data = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[1].type(1), "monotonic")

    return types.int64(counters, types.int64), generate


@kernel()
def next_pass(counters: Ints, helps: bool, last: int) -> int:
    """Claim a pass. From `last` on, there is none."""
    return last if helps and _acquire(counters, _BUSY) else _count_up(counters, _FREE)


@kernel()
def may_go_on(counters: Ints, number: int, done: int, size: int, reach: int) -> bool:
    """Announce that this pass has `done` blocks, and wait until it may do a chunk more. False if the wait is long."""
    _release(counters, (number + 1) * _APART, done)
    seen = 0
    spins = 0
    while spins < _SPINS:
        ahead = _acquire(counters, number * _APART)
        if ahead >= min(size, done + CHUNK + reach):
            return True
        spins = spins + 1 if ahead == seen else 0
        seen = ahead
    return False


class Pipeline:
    """Runs kernels on one grid. `rows` is what each slot of a ring holds."""

    def __init__(self, threads: Threads, grid: Grid, rows: int) -> None:
        self.threads = threads
        self.size = len(grid.up)
        self.count = max(1, min(threads.count, self.size // _GRAIN, self.size // (2 * (grid.reach + CHUNK))))
        self._rings = [zeros(grid.reach + 2, rows) for _ in range(self.count)]
        self._runs_alone = 0  # After the cores were found busy, this many more runs use only the caller's thread.
        self._backoff = 0

    def run(self, work: Callable[[Turn], tuple[int, int]], first: int, last: int) -> None:
        """Run the passes from `first` up to `last`.

        `work(turn)` returns when no pass is free, or when it has had to wait for long. It gives the pass that it was
        in and the blocks that it had done, so that it can be called again to go on from there.
        """
        counters = np.zeros((last + 1) * _APART, np.int64)
        counters[first * _APART] = self.size
        counters[_FREE] = first
        abandoned = False

        def take_turns(thread: int) -> None:
            nonlocal abandoned
            try:
                number = next_pass(counters, thread > 0, last)
                done = 0
                while number < last and not abandoned:
                    number, done = work(Turn(number, last, done, thread > 0, self._rings[thread], counters))
                    if number < last:
                        counters[_BUSY] = 1
                        time.sleep(1e-4)
            except BaseException:  # After a Ctrl-C, say, the other threads would wait for ever.
                counters[_BUSY] = 1
                abandoned = True
                raise

        if self.count == 1 or self._runs_alone:
            self._runs_alone = max(0, self._runs_alone - 1)
            take_turns(0)
            return
        work(Turn(last, last, 0, False, self._rings[0], counters))  # This only compiles, on this thread.
        others = [self.threads.submit(take_turns, thread) for thread in range(1, self.count)]
        take_turns(0)
        for other in others:
            if not other.cancel():
                other.result()
        self._backoff = 2 * self._backoff + 1 if counters[_BUSY] else self._backoff // 2
        self._runs_alone = self._backoff if counters[_BUSY] else 0

    def share(self, work: Callable[[Floats, int, int], None], edges: NDArray[np.uint32]) -> None:
        """Call `work(ring, start, stop)` on slices of a list of tasks, whose sizes are the gaps between the `edges`."""
        count = 1 if self._runs_alone else self.count
        cuts = [int(np.abs(edges - int(edges[-1]) * part / count).argmin()) for part in range(count + 1)]
        self.threads.split(lambda part, _: work(self._rings[part], cuts[part], cuts[part + 1]), count)

    def split(self, work: Callable[[int, int], _Result]) -> list[_Result]:
        """Call `work(start, stop)` on slices of the blocks, which are the same however busy the cores are."""
        if self._runs_alone or self.count == 1:
            edges = [self.size * part // self.count for part in range(self.count + 1)]
            return list(itertools.starmap(work, itertools.pairwise(edges)))
        return self.threads.split(work, self.size, self.size // self.count)
