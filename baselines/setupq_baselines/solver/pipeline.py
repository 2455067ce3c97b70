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

from setupq_baselines.solver.grid import Grid, zeros
from setupq_env import kernel
from setupq_env.arrays import Floats, Ints
from setupq_env.kernels import Threads

CHUNK = 128  # blocks between two looks at the pass ahead
_APART = 16  # counters, so that no two share a line of the cache
_SPINS = 2_000_000  # a few milliseconds
_GRAIN = 3000  # blocks for each thread; with fewer, handing over costs as much as it saves
_Result = TypeVar("_Result")


class Turn(NamedTuple):
    """A thread's share: the passes from `first` to before `last`, the first of them with `done` blocks done."""

    first: int
    last: int
    done: int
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

    def run(self, work: Callable[[Turn], int], first: int, last: int) -> None:
        """`work(turn)` returns the blocks done in its last pass, which is fewer than all if it had to wait."""
        counters = np.zeros((last + 1) * _APART, np.int64)
        counters[first * _APART] = self.size
        if self.count == 1 or self._rest:
            self._rest = max(0, self._rest - 1)
            work(Turn(first, last, 0, self._rings[0], counters))
            return
        numbers = itertools.count(first)
        waits: list[int] = []

        def take_turns(thread: int) -> None:
            while not (thread and waits) and (number := next(numbers)) < last:
                done = 0
                try:
                    while (done := work(Turn(number, number + 1, done, self._rings[thread], counters))) < self.size:
                        waits.append(number)
                        time.sleep(1e-4)
                finally:  # even after Ctrl-C, or the others would wait for ever
                    counters[(number + 1) * _APART] = self.size

        work(Turn(first, first, 0, self._rings[0], counters))  # compile on this thread
        others = [self.threads.submit(take_turns, thread) for thread in range(1, self.count)]
        take_turns(0)
        for other in others:
            if not other.cancel():
                other.result()
        self._last_rest = 2 * self._last_rest + 1 if waits else self._last_rest // 2
        self._rest = self._last_rest if waits else 0

    def split(self, work: Callable[[int, int], _Result]) -> list[_Result]:
        """Call `work(start, stop)` on slices of the blocks, which are the same however busy the cores are."""
        if self._rest or self.count == 1:
            edges = [self.size * part // self.count for part in range(self.count + 1)]
            return list(itertools.starmap(work, itertools.pairwise(edges)))
        return self.threads.split(work, self.size, self.size // self.count)
