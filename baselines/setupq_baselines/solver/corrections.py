"""Sweeps of relative value iteration, on a correction to the values.

With V + δ for V, the optimality equation becomes δ = min over the actions of (Q − V) + E[δ(next state)]. The
advantages Q − V are exact, and δ shrinks with them. So δ needs only single precision and rough laws of arrivals, and
the values still converge to the exact ones, as in iterative refinement.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.grid import LANES, PREFETCH_DISTANCE, SCRATCH_SIZE, Grid, singles
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import (
    add_arrival,
    along_axis,
    apply_law,
    entry_of,
    inlined,
    narrowed,
    set_entry,
    sum_series,
)
from setupq_baselines.solver.pipeline import CHUNK, Pipeline, Turn, may_go_on, next_pass
from setupq_baselines.solver.region import WIDTH
from setupq_env import kernel
from setupq_env.arrays import Bools, Singles
from setupq_env.kernels.lanes import cast, if_less, lanes_of, prefetch, row, scratch, set_row, whole_row

DAMPING = 0.95  # Without damping, the iteration would not converge on a periodic chain.


class Advantages(NamedTuple):
    """Q − V for each action, as a multiple of `unit`."""

    entering: Singles  # [block, position, queue, lane]: of serving here, or of switching to that queue
    idling: Singles  # [block, position, lane]
    idles: Bools  # [block]: whether any of its best actions waits for an arrival; elsewhere the sweeps do not try that
    unit: float


class _Arrays(NamedTuple):
    changes: Singles  # [block, position, lane]: δ
    expected: Singles  # [block, law, lane]: δ after the arrivals of that service or set-up
    gain_terms: Singles  # [step], then [from × N + to]: τ times the rise in g since the advantages were worked out
    from_zero: bool  # whether δ starts at zero


@inlined
def _step_changes(grid: Grid, steps: Steps, arrays: _Arrays, block: int, idles: bool, staying: Singles) -> None:
    """Put two rows in `staying` for each position: what δ adds to Q for idling, and what it adds for serving."""
    n = len(grid.shares)
    changes = arrays.changes
    lost = row(grid.lost, block, LANES)
    after_service = changes if steps.preemptive else arrays.expected
    for j in range(n):
        below = grid.down[np.uint64(block), np.uint64(grid.links[j])]
        serving = entry_of(after_service, below, j)
        if j == grid.axis:
            serving = along_axis(entry_of(after_service, block, j), serving, False)
        idling = cast(np.inf + lanes_of(LANES), serving)
        if idles or steps.preemptive:
            above = (whole_row(grid.up, block, grid.shares), grid.shares, lost, True)
            after_arrival = add_arrival(0 * lost, changes, j, row(changes, block * n + j, LANES), above)
            idling = after_arrival - arrays.gain_terms[n]
            serving += steps.interruptions[j] * (after_arrival - serving)
        serving -= arrays.gain_terms[j]
        if below == len(grid.down):  # The queue is empty: in the first lane if it is the axis, and otherwise in all.
            serving = if_less(0, cast(lanes_of(LANES), serving), serving, idling) if j == grid.axis else idling
        set_row(staying, 2 * j * WIDTH, idling)
        set_row(staying, (2 * j + 1) * WIDTH, serving)


@inlined
def _improve(grid: Grid, steps: Steps, advantages: Advantages, arrays: _Arrays, block: int, staying: Singles) -> None:
    """Move δ towards that of the best action, at each position."""
    n = len(grid.shares)  # If this were an argument, it would not be a constant when the loops are unrolled.
    for i in range(n):
        place = block * n + i
        best = row(advantages.entering, place * n + i, LANES) + row(staying, (2 * i + 1) * WIDTH, LANES)
        if advantages.idles[np.uint64(block)]:
            idling = row(advantages.idling, place, LANES) + row(staying, 2 * i * WIDTH, LANES)
            best = if_less(best, idling, best, idling)
        for j in range(n):
            if j != i:
                switch = i * n + j
                switching = row(staying, (2 * j + 1) * WIDTH, LANES)
                if steps.timed and steps.switch_laws[switch] >= 0 and not steps.joined[switch]:
                    switching = entry_of(arrays.expected, block, steps.switch_laws[switch])
                    switching -= arrays.gain_terms[n + 1 + switch]
                switching += row(advantages.entering, place * n + j, LANES)
                best = if_less(switching, best, switching, best)
        change = row(arrays.changes, place, LANES)
        set_row(arrays.changes, place, change + DAMPING * (best - change))


@inlined
def _clear(grid: Grid, arrays: _Arrays, block: int) -> None:
    zero = 0 * row(grid.lost, block, LANES)
    for j in range(len(grid.shares)):
        set_entry(arrays.changes, block, j, zero)
    for law in range(arrays.expected.shape[1]):
        set_entry(arrays.expected, block, law, zero)


@inlined
def _prefetch(grid: Grid, advantages: Advantages, arrays: _Arrays, block: int) -> None:
    """Ask for the memory of a block that the sweep will reach soon. A line of the cache holds two rows."""
    n = len(grid.shares)
    soon = block - PREFETCH_DISTANCE
    farthest_below = grid.down[np.uint64(block), n - 1] - PREFETCH_DISTANCE
    for j in range(0, n * n, 2):
        prefetch(advantages.entering, soon * n * n + j, LANES)
    for j in range(0, n, 2):
        prefetch(arrays.changes, soon * n + j, LANES)
        prefetch(arrays.expected, farthest_below * arrays.expected.shape[1] + j, LANES)


@inlined
def _expect(grid: Grid, steps: Steps, laws: Laws, arrays: _Arrays, ring: Singles, block: int, law_count: int) -> None:
    """Bring `expected` up to date in this block, for the first `law_count` laws."""
    n = len(grid.shares)
    lost = row(grid.lost, block, LANES)
    if laws.plain:
        above = (whole_row(grid.up, block, grid.shares), grid.shares, lost, True)
        for j in range(n):
            start = laws.weights[j] * row(arrays.changes, block * n + j, LANES)
            set_entry(arrays.expected, block, j, sum_series(arrays.expected, j, start, laws.ratios[j], above))
    for law in range(n * laws.plain, law_count):
        above = (whole_row(grid.up_slots, block, grid.shares), grid.shares, lost, True)
        base = row(arrays.changes, block * n + steps.positions[law], LANES)
        set_entry(arrays.expected, block, law, apply_law(laws, law, base, ring, grid.slots[np.uint64(block)], above))


@kernel()
def _sweep(grid: Grid, steps: Steps, laws: Laws, advantages: Advantages, arrays: _Arrays, turn: Turn) -> Any:
    """Damped Gauss-Seidel sweeps, from the longest queues down. Pass 0 only prepares the arrays.

    Returns the pass, and the blocks done, at which this thread stopped. See `Pipeline.run`.
    """
    n = len(grid.shares)
    size = len(grid.up)
    staying = scratch(SCRATCH_SIZE)
    number = turn.first
    done = turn.done
    while number < turn.last:
        setups_due = number == 0 or (number - 1) % steps.period == 0
        law_count = len(steps.positions) if setups_due else n
        ring = narrowed(turn.ring, laws, law_count, done == 0)
        while may_go_on(turn.counters, number, done, size, grid.reach) and done < size:
            for block in range(size - done - 1, max(0, size - done - CHUNK) - 1, -1):
                if number > 0:
                    _prefetch(grid, advantages, arrays, block)
                    _step_changes(grid, steps, arrays, block, advantages.idles[np.uint64(block)], staying)
                    _improve(grid, steps, advantages, arrays, block, staying)
                elif arrays.from_zero:
                    _clear(grid, arrays, block)
                    continue
                _expect(grid, steps, laws, arrays, ring, block, law_count)
            done = min(size, done + CHUNK)
        if done < size:
            break
        number = next_pass(turn.counters, turn.helps, turn.last)
        done = 0
    return number, done


class ValueIteration:
    """Works out `changes[block, position, lane]`, in the advantages' unit. The `grid` is in single precision."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, pipeline: Pipeline, advantages: Advantages) -> None:
        size, n = grid.up.shape
        self.pipeline = pipeline
        self.changes = singles(size + 1, n)
        self._expected = singles(size + 1, len(steps.positions))
        self._durations = np.append(steps.durations[: n + 1], steps.switch_times) / advantages.unit
        self._arguments = (grid, steps, model.rough_laws, advantages)

    def sweep(self, rise: float, count: int, from_zero: bool = True) -> None:
        """Make `count` sweeps, from zero or from `changes` as it is. The gain has risen by `rise` since the backup."""
        arrays = _Arrays(self.changes, self._expected, (rise * self._durations).astype(np.float32), from_zero)
        self.pipeline.run(lambda turn: _sweep(*self._arguments, arrays, turn), 0, count + 1)
