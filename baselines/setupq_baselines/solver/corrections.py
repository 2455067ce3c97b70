"""Sweeps of relative value iteration, on a correction to the values.

With V + δ for V, the optimality equation becomes δ = min over the actions of (Q − V) + E[δ(next state)]. The
advantages Q − V are exact, and δ shrinks with them. So δ needs only single precision and rough laws of arrivals, and
the values still converge to the exact ones, as in iterative refinement.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.grid import AHEAD, LANES, ROOM, Grid, singles
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import along, apply_law, arrive, inlined, narrowed, sum_series
from setupq_baselines.solver.pipeline import CHUNK, Pipeline, Turn, may_go_on, next_pass
from setupq_baselines.solver.region import WIDTH
from setupq_env import kernel
from setupq_env.arrays import Bools, Singles
from setupq_env.kernels.lanes import cast, if_less, lanes_of, prefetch, row, scratch, set_row, whole_row

DAMPING = 0.95  # the chain can be periodic


class Advantages(NamedTuple):
    """Q − V, in units."""

    entering: Singles  # [block, position, queue, lane]: serving here, or switching there
    idling: Singles  # [block, position, lane]
    idles: Bools  # [block]: whether any of its best actions waits for an arrival
    unit: float


class _Arrays(NamedTuple):
    changes: Singles  # [block, position, lane]: δ
    expected: Singles  # [block, law, lane]: δ after the arrivals of that service or set-up
    savings: Singles  # [step], then [from × N + to]: gτ, for what g has gained since the advantages were measured


@inlined
def _step_changes(grid: Grid, steps: Steps, arrays: _Arrays, block: int, idles: bool, found: Singles) -> None:
    """For each position, two rows: what δ adds to Q for idling, if it `idles`, and for serving."""
    n, changes, blocked = len(grid.shares), arrays.changes, row(grid.blocked, block, LANES)
    source = changes if steps.preemptive else arrays.expected
    for j in range(n):
        below = grid.down[np.uint64(block), np.uint64(grid.links[j])]
        ahead = row(source, below * source.shape[1] + j, LANES)
        if j == grid.axis:
            ahead = along(row(source, block * source.shape[1] + j, LANES), ahead, False)
        wait = cast(np.inf + lanes_of(LANES), ahead)
        if idles or steps.preemptive:
            around = (whole_row(grid.up, block, grid.shares), grid.shares, blocked, True)
            arrival = arrive(0 * blocked, changes, j, row(changes, block * n + j, LANES), around)
            wait = arrival - arrays.savings[n]
            ahead += steps.interruptions[j] * (arrival - ahead)
        ahead -= arrays.savings[j]
        if below == len(grid.down):
            ahead = if_less(0, cast(lanes_of(LANES), ahead), ahead, wait) if j == grid.axis else wait
        set_row(found, 2 * j * WIDTH, wait)
        set_row(found, (2 * j + 1) * WIDTH, ahead)


@inlined
def _improve(grid: Grid, steps: Steps, advantages: Advantages, arrays: _Arrays, block: int, found: Singles) -> None:
    """Move δ towards the best action's, at each position."""
    n = len(grid.shares)  # as an argument, it would not be a constant when the loops are unrolled
    for i in range(n):
        place = block * n + i
        best = row(advantages.entering, place * n + i, LANES) + row(found, (2 * i + 1) * WIDTH, LANES)
        if advantages.idles[np.uint64(block)]:
            wait = row(advantages.idling, place, LANES) + row(found, 2 * i * WIDTH, LANES)
            best = if_less(best, wait, best, wait)
        for j in range(n):
            if j != i:
                switch = row(found, (2 * j + 1) * WIDTH, LANES)
                if steps.timed and steps.switch_laws[i * n + j] >= 0 and not steps.joined[i * n + j]:
                    law = steps.switch_laws[i * n + j]
                    switch = row(arrays.expected, block * arrays.expected.shape[1] + law, LANES)
                    switch -= arrays.savings[n + 1 + i * n + j]
                switch += row(advantages.entering, place * n + j, LANES)
                best = if_less(switch, best, switch, best)
        own = row(arrays.changes, place, LANES)
        set_row(arrays.changes, place, own + DAMPING * (best - own))


@kernel()
def _sweep(grid: Grid, steps: Steps, laws: Laws, advantages: Advantages, arrays: _Arrays, turn: Turn) -> Any:
    """Damped steps, in place and from the top down. Pass 0 only clears the arrays."""
    n, size, done, shares = len(grid.shares), len(grid.up), turn.done, grid.shares
    changes, expected, found = arrays.changes, arrays.expected, scratch(ROOM)
    number = turn.first
    while number < turn.last:
        due = len(steps.positions) if (number - 1) % steps.period == 0 else n
        ring = narrowed(turn.ring, laws, due, done == 0)
        while may_go_on(turn.counters, number, done, size, grid.reach) and done < size:
            for block in range(size - done - 1, max(0, size - done - CHUNK) - 1, -1):
                blocked, slot = row(grid.blocked, block, LANES), grid.slots[np.uint64(block)]
                if number == 0:
                    for j in range(n):
                        set_row(changes, block * n + j, 0 * blocked)
                    for law in range(expected.shape[1]):
                        set_row(expected, block * expected.shape[1] + law, 0 * blocked)
                    continue
                lowest = grid.down[np.uint64(block), n - 1] - AHEAD
                for j in range(0, n * n, 2):
                    prefetch(advantages.entering, (block - AHEAD) * n * n + j, LANES)
                for j in range(0, n, 2):
                    prefetch(changes, (block - AHEAD) * n + j, LANES)
                    prefetch(expected, lowest * expected.shape[1] + j, LANES)
                _step_changes(grid, steps, arrays, block, advantages.idles[np.uint64(block)], found)
                _improve(grid, steps, advantages, arrays, block, found)
                if laws.plain:
                    around = (whole_row(grid.up, block, shares), shares, blocked, True)
                    for j in range(n):
                        start = laws.weights[j] * row(changes, block * n + j, LANES)
                        after = sum_series(expected, j, start, laws.ratios[j], around)
                        set_row(expected, block * expected.shape[1] + j, after)
                for law in range(n * laws.plain, due):
                    around = (whole_row(grid.up_slots, block, shares), shares, blocked, True)
                    base = row(changes, block * n + steps.positions[law], LANES)
                    set_row(expected, block * expected.shape[1] + law, apply_law(laws, law, base, ring, slot, around))
            done = min(size, done + CHUNK)
        if done < size:
            break
        number, done = next_pass(turn.counters, turn.helps, turn.last), 0
    return number, done


class ValueIteration:
    """Works out `changes[block, position, lane]`, in the advantages' units. The `grid` is in single precision."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, pipeline: Pipeline, advantages: Advantages) -> None:
        size, n = grid.up.shape
        self.pipeline, self.changes = pipeline, singles(size + 1, n)
        self._times = np.append(steps.durations[: n + 1], steps.switch_times) / advantages.unit
        self._arrays = _Arrays(self.changes, singles(size + 1, len(steps.positions)), self._times.astype(np.float32))
        self._arguments = (grid, steps, model.rough_laws, advantages, self._arrays)

    def sweep(self, rise: float, count: int, fresh: bool = True) -> None:
        """`rise` is what g has gained since the advantages were measured. A `fresh` start is from no change."""
        self._arrays.savings[:] = rise * self._times
        self.pipeline.run(lambda turn: _sweep(*self._arguments, turn), int(not fresh), count + 1)
