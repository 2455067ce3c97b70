"""Where a policy spends its time: the stationary distribution of the embedded chain, by power iteration."""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.bellman import Bellman
from setupq_baselines.solver.corrections import DAMPING
from setupq_baselines.solver.grid import LANES, PREFETCH_DISTANCE, SCRATCH_SIZE, Grid, singles
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import (
    add_arrival,
    along_axis,
    apply_law,
    inlined,
    narrowed,
    set_entry,
    sum_series,
)
from setupq_baselines.solver.pipeline import CHUNK, Pipeline, Turn, may_go_on, next_pass
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Bools, Bytes, Singles
from setupq_env.kernels.lanes import cast, if_equal, if_less, lanes_of, prefetch, row, scratch, set_row, whole_row

_FLOOR = 1e-28  # This keeps the mass clear of subnormal numbers, which are slow.


class _Flows(NamedTuple):
    """Probability mass, by [block, position, lane]."""

    mass: Singles  # at decisions
    waiting: Singles  # at the start of a step that an arrival ends
    serving: Singles  # at the start of a step that a departure ends
    set_up: Singles  # at the end of a set-up time
    actions: Bytes
    waits: Bools  # [block]: whether it or a block just below it can have any `waiting` mass; most cannot
    seen: Singles  # [block, lane]: the states that arriving jobs find


@inlined
def _switching(grid: Grid, steps: Steps, flows: _Flows, block: int, target: int, law: int) -> Any:
    """The mass that switches to the target with this law of arrivals. The law −1 is that of a switch with no time."""
    n = len(grid.shares)
    total = cast(0 * lanes_of(LANES), row(flows.mass, block, LANES))
    for i in range(n):
        if i != target and (not steps.timed or steps.switch_laws[np.uint64(i * n + target)] == law):
            mass = row(flows.mass, block * n + i, LANES)
            total += if_equal(row(flows.actions, block * n + i, mass), SWITCH + target, mass, 0)
    return total


@inlined
def _begin_steps(grid: Grid, steps: Steps, flows: _Flows, block: int, choices: Singles) -> None:
    """Divide this block's mass between `serving` and `waiting`, as its actions say."""
    n = len(grid.shares)
    # All the reading comes first, since a write would make the compiler read everything again.
    for j in range(n):
        mass = row(flows.mass, block * n + j, LANES)
        actions = row(flows.actions, block * n + j, mass)
        ready_to_serve = _switching(grid, steps, flows, block, j, np.int64(-1)) + if_less(actions, IDLE, mass, 0)
        set_row(choices, 2 * j * WIDTH, ready_to_serve)
        set_row(choices, (2 * j + 1) * WIDTH, if_equal(actions, IDLE, mass, 0))
    if not flows.waits[np.uint64(block)]:
        for j in range(n):
            set_row(flows.serving, block * n + j, row(choices, 2 * j * WIDTH, LANES))
        return
    for j in range(n):
        ready_to_serve = row(choices, 2 * j * WIDTH, LANES)
        idling = row(choices, (2 * j + 1) * WIDTH, LANES)
        serving = ready_to_serve - steps.interruptions[j] * ready_to_serve
        if grid.corners[np.uint64(block), j] == 0:
            lengths = (j == grid.axis) * cast(lanes_of(LANES), serving)
            serving = if_less(0, lengths, serving, 0)
        set_row(flows.serving, block * n + j, serving)
        set_row(flows.waiting, block * n + j, ready_to_serve - serving + idling)


@inlined
def _departed(grid: Grid, serving: Singles, block: int, j: int) -> Any:
    """The mass that is in this block once the job in service at queue j has gone."""
    n = len(grid.shares)
    above = row(serving, grid.up[np.uint64(block), np.uint64(grid.links[j])] * n + j, LANES)
    return along_axis(row(serving, block * n + j, LANES), above, True) if j == grid.axis else above


@inlined
def _prefetch(grid: Grid, steps: Steps, flows: _Flows, block: int) -> None:
    """Ask for the memory of a block that the sweep will reach soon. A line of the cache holds two rows."""
    n = len(grid.shares)
    soon = block + PREFETCH_DISTANCE
    farthest_above = grid.up[np.uint64(block), n - 1] + PREFETCH_DISTANCE
    for j in range(0, n, 2):
        prefetch(flows.mass, soon * n + j, LANES)
        if steps.preemptive:
            prefetch(flows.waiting, soon * n + j, LANES)
        prefetch(flows.serving, farthest_above * n + j, LANES)


@inlined
def _end_waits(grid: Grid, steps: Steps, flows: _Flows, block: int, moving: bool, ending: Singles) -> None:
    """Start `ending` with the mass whose step is ended by a single event, such as the arrival that ends idling."""
    n = len(grid.shares)
    if not flows.waits[np.uint64(block)]:
        for j in range(n):
            set_row(ending, j * WIDTH, 0 * row(grid.lost, block, LANES))
        return
    below = (whole_row(grid.down, block, grid.shares), grid.shares, row(grid.lost, block, LANES), False)
    for j in range(n):
        mass = row(flows.waiting, block * n + j, LANES)
        if moving:
            mass = add_arrival(0 * mass, flows.waiting, j, mass, below)
            if steps.preemptive:
                mass += _departed(grid, flows.serving, block, j)
        set_row(ending, j * WIDTH, mass)


@inlined
def _end_timed_steps(
    grid: Grid, steps: Steps, laws: Laws, flows: _Flows, ring: Singles, block: int, law_count: int, ending: Singles
) -> None:
    """Add the mass whose service ends in this block to `ending`, and that whose set-up ends here to `set_up`."""
    n = len(grid.shares)
    slot = grid.slots[np.uint64(block)]
    below = (whole_row(grid.down_slots, block, grid.shares), grid.shares, row(grid.lost, block, LANES), False)
    if laws.plain:
        for j in range(n):
            start = laws.weights[j] * _departed(grid, flows.serving, block, j)
            mass = sum_series(ring, j, start, laws.ratios[j], below)
            set_entry(ring, slot, j, mass)
            set_row(ending, j * WIDTH, row(ending, j * WIDTH, LANES) + mass)
    for law in range(n * laws.plain, law_count):
        j = steps.positions[law]
        is_service = law < n
        start = (
            _departed(grid, flows.serving, block, j) if is_service else _switching(grid, steps, flows, block, j, law)
        )
        mass = apply_law(laws, law, start, ring, slot, below)
        if is_service:
            set_row(ending, j * WIDTH, row(ending, j * WIDTH, LANES) + mass)
        else:
            set_row(flows.set_up, block * n + j, row(flows.set_up, block * n + j, LANES) + mass)


@inlined
def _collect(grid: Grid, steps: Steps, flows: _Flows, block: int, moving: bool, ending: Singles) -> None:
    """Move `mass` towards all that has reached this block, or on the last pass record the total in `seen`."""
    n = len(grid.shares)
    total = 0 * row(grid.lost, block, LANES)
    for j in range(n):
        reached = row(ending, j * WIDTH, LANES)
        if steps.timed:
            reached += row(flows.set_up, block * n + j, LANES)
        total += reached
        if moving:
            kept = (1 - DAMPING) * row(flows.mass, block * n + j, LANES) + _FLOOR
            set_row(flows.mass, block * n + j, kept + DAMPING * reached)
    if not moving:
        set_row(flows.seen, block, total)


@kernel()
def _sweep(grid: Grid, steps: Steps, laws: Laws, exposures: Laws, flows: _Flows, count: int, turn: Turn) -> Any:
    """Damped Gauss-Seidel sweeps, from the empty state up. Pass 0 only begins the steps.

    The pass after `count` moves no mass, and fills in `seen`. Returns the pass, and the blocks done, at which this
    thread stopped. See `Pipeline.run`.
    """
    n = len(grid.shares)
    size = len(grid.up)
    ending = scratch(SCRATCH_SIZE)
    choices = scratch(SCRATCH_SIZE)
    number = turn.first
    done = turn.done
    while number < turn.last:
        moving = number <= count
        pass_laws = laws if moving else exposures
        setups_due = steps.timed and ((number - 1) % steps.period == 0 or not moving)
        law_count = len(steps.positions) if setups_due else n * (not steps.preemptive)
        ring = narrowed(turn.ring, pass_laws, law_count, done == 0)
        while may_go_on(turn.counters, number, done, size, grid.reach) and done < size:
            for block in range(done, min(size, done + CHUNK)):
                _prefetch(grid, steps, flows, block)
                if number > 0:
                    _end_waits(grid, steps, flows, block, moving, ending)
                    if setups_due:
                        for j in range(n):
                            set_row(flows.set_up, block * n + j, 0 * row(grid.lost, block, LANES))
                    _end_timed_steps(grid, steps, pass_laws, flows, ring, block, law_count, ending)
                    _collect(grid, steps, flows, block, moving, ending)
                if moving:
                    _begin_steps(grid, steps, flows, block, choices)
            done = min(size, done + CHUNK)
        if done < size:
            break
        number = next_pass(turn.counters, turn.helps, turn.last)
        done = 0
    return number, done


class PowerIteration:
    """Moves `mass[block, position, lane]`, in place, towards a multiple of the distribution under the last backup's
    actions.

    `seen[block, lane]` is then the same multiple of the arrivals that find each state. Since arrivals are Poisson,
    that is in proportion to the time spent there.
    """

    def __init__(
        self, model: Model, grid: Grid, steps: Steps, pipeline: Pipeline, bellman: Bellman, mass: Singles
    ) -> None:
        self.pipeline = pipeline
        self.seen = singles(pipeline.size)
        waiting, serving, set_up = singles(3, *mass.shape[:2])  # An array that is never written takes no memory.
        idles = np.append(bellman.advantages.idles, False)  # The last entry is for the states outside the region.
        waits = idles[:-1] | idles[grid.down].any(axis=1) | steps.preemptive
        flows = _Flows(mass, waiting, serving, set_up, bellman.actions, waits, self.seen)
        self._arguments = (grid, steps, model.rough_laws, model.exposures, flows)

    def sweep(self, count: int) -> None:
        self.pipeline.run(lambda turn: _sweep(*self._arguments, count, turn), 0, count + 2)
