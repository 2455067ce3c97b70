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

CHUNK = 128  # blocks between two looks at the pass ahead
_APART = 16  # counters, so that no two share a line of the cache
_FREE, _BUSY = 1, 2  # places among the counters: the next free pass, and whether a thread has waited long
_SPINS = 2_000_000  # a few milliseconds
_GRAIN = 3000  # blocks for each thread; with fewer, handing over costs as much as it saves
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
    seen = spins = 0
    while spins < _SPINS:
        ahead = _acquire(counters, number * _APART)
        if ahead >= min(size, done + CHUNK + reach):
            return True
        seen, spins = ahead, (spins + 1) * (ahead == seen)
    return False


class Pipeline:
    """Runs kernels on one grid. `rows` is what each slot of a ring holds."""

    def __init__(self, threads: Threads, grid: Grid, rows: int) -> None:
        self.threads, self.size = threads, len(grid.up)
        self.count = max(1, min(threads.count, self.size // _GRAIN, self.size // (2 * (grid.reach + CHUNK))))
        self._rings = [zeros(grid.reach + 2, rows) for _ in range(self.count)]
        self._rest = self._last_rest = 0  # runs on one thread

    def run(self, work: Callable[[Turn], tuple[int, int]], first: int, last: int) -> None:
        """`work(turn)` returns when no pass is free, or else with the pass and the blocks done where it had to wait."""
        counters = np.zeros((last + 1) * _APART, np.int64)
        counters[first * _APART], counters[_FREE] = self.size, first
        abandoned = False

        def take_turns(thread: int) -> None:
            nonlocal abandoned
            try:
                number, done = next_pass(counters, thread > 0, last), 0
                while number < last and not abandoned:
                    number, done = work(Turn(number, last, done, thread > 0, self._rings[thread], counters))
                    if number < last:
                        counters[_BUSY] = 1
                        time.sleep(1e-4)
            except BaseException:  # such as Ctrl-C, after which the others would wait for ever
                counters[_BUSY], abandoned = 1, True
                raise

        if self.count == 1 or self._rest:
            self._rest = max(0, self._rest - 1)
            take_turns(0)
            return
        work(Turn(last, last, 0, False, self._rings[0], counters))  # compile on this thread
        others = [self.threads.submit(take_turns, thread) for thread in range(1, self.count)]
        take_turns(0)
        for other in others:
            if not other.cancel():
                other.result()
        self._last_rest = 2 * self._last_rest + 1 if counters[_BUSY] else self._last_rest // 2
        self._rest = self._last_rest if counters[_BUSY] else 0

    def share(self, work: Callable[[Floats, int, int], None], edges: NDArray[np.uint32]) -> None:
        """Call `work(ring, start, stop)` on slices of some jobs. Their sizes are the gaps between the `edges`."""
        count = 1 if self._rest else self.count
        cuts = [int(np.abs(edges - int(edges[-1]) * part / count).argmin()) for part in range(count + 1)]
        self.threads.split(lambda part, _: work(self._rings[part], cuts[part], cuts[part + 1]), count)

    def split(self, work: Callable[[int, int], _Result]) -> list[_Result]:
        """Call `work(start, stop)` on slices of the blocks, which are the same however busy the cores are."""
        if self._rest or self.count == 1:
            edges = [self.size * part // self.count for part in range(self.count + 1)]
            return list(itertools.starmap(work, itertools.pairwise(edges)))
        return self.threads.split(work, self.size, self.size // self.count)
