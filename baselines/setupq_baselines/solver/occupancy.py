"""Where a policy spends its time: the stationary distribution of the embedded chain, by power iteration."""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.corrections import DAMPING
from setupq_baselines.solver.grid import AHEAD, LANES, ROOM, Grid, singles
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import along, apply_law, arrive, inlined, narrowed, sum_series
from setupq_baselines.solver.pipeline import CHUNK, Pipeline, Turn, may_go_on, next_pass
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Bytes, Singles
from setupq_env.kernels.lanes import cast, if_equal, if_less, lanes_of, prefetch, row, scratch, set_row, whole_row

_FLOOR = 1e-28  # keeps the mass clear of subnormal numbers, which are slow


class _Flows(NamedTuple):
    """Probability, by [block, position, lane]."""

    mass: Singles  # at decisions
    waiting: Singles  # at the start of a step that an arrival ends
    serving: Singles  # at the start of one that a departure ends
    set_up: Singles  # at the end of a set-up time
    actions: Bytes
    met: Singles  # [block, lane]: by arrivals


@inlined
def _switching(grid: Grid, steps: Steps, flows: _Flows, block: int, target: int, law: int) -> Any:
    """The mass that switches to the target with this law of arrivals, or −1 for none."""
    n, total = len(grid.shares), cast(0 * lanes_of(LANES), row(flows.mass, block, LANES))
    for i in range(n):
        if i != target and (not steps.timed or steps.switch_laws[np.uint64(i * n + target)] == law):
            own = row(flows.mass, block * n + i, LANES)
            total += if_equal(row(flows.actions, block * n + i, own), SWITCH + target, own, 0)
    return total


@inlined
def _begin_steps(grid: Grid, steps: Steps, flows: _Flows, block: int, held: Singles) -> None:
    n = len(grid.shares)
    for j in range(n):  # all reading comes first, since a write would make the compiler read again
        own = row(flows.mass, block * n + j, LANES)
        chosen = row(flows.actions, block * n + j, own)
        willing = _switching(grid, steps, flows, block, j, np.int64(-1)) + if_less(chosen, IDLE, own, 0)
        set_row(held, 2 * j * WIDTH, willing)
        set_row(held, (2 * j + 1) * WIDTH, if_equal(chosen, IDLE, own, 0))
    for j in range(n):
        willing = row(held, 2 * j * WIDTH, LANES)
        serving = willing - steps.interruptions[j] * willing
        if grid.corners[np.uint64(block), j] == 0:
            serving = if_less(0, (j == grid.axis) * cast(lanes_of(LANES), willing), serving, 0)
        set_row(flows.serving, block * n + j, serving)
        set_row(flows.waiting, block * n + j, willing - serving + row(held, (2 * j + 1) * WIDTH, LANES))


@inlined
def _departed(grid: Grid, serving: Singles, block: int, j: int) -> Any:
    """The mass that is in this block once the job in service at j has gone."""
    n = len(grid.shares)
    above = row(serving, grid.up[np.uint64(block), np.uint64(grid.links[j])] * n + j, LANES)
    return along(row(serving, block * n + j, LANES), above, True) if j == grid.axis else above


@kernel()
def _sweep(grid: Grid, steps: Steps, laws: Laws, exposures: Laws, flows: _Flows, count: int, turn: Turn) -> Any:
    """Damped steps, in place and from the bottom up. Pass 0 only begins them. The pass after `count` fills in `met`."""
    n, size, done, shares = len(grid.shares), len(grid.up), turn.done, grid.shares
    ending, held = scratch(ROOM), scratch(ROOM)
    number = turn.first
    while number < turn.last:
        moving = number <= count
        chosen = laws if moving else exposures
        due = steps.timed and ((number - 1) % steps.period == 0 or not moving)
        count_due = len(steps.positions) if due else n * (not steps.preemptive)
        ring = narrowed(turn.ring, chosen, count_due, done == 0)
        while may_go_on(turn.counters, number, done, size, grid.reach) and done < size:
            for block in range(done, min(size, done + CHUNK)):
                for j in range(0, n, 2):
                    prefetch(flows.mass, (block + AHEAD) * n + j, LANES)
                    prefetch(flows.waiting, (block + AHEAD) * n + j, LANES)
                    prefetch(flows.serving, (grid.up[np.uint64(block), n - 1] + AHEAD) * n + j, LANES)
                if number:
                    blocked, slot = row(grid.blocked, block, LANES), grid.slots[np.uint64(block)]
                    around = (whole_row(grid.down, block, shares), shares, blocked, False)
                    for j in range(n):
                        own = row(flows.waiting, block * n + j, LANES)
                        if moving:
                            own = arrive(0 * own, flows.waiting, j, own, around)
                            if steps.preemptive:
                                own += _departed(grid, flows.serving, block, j)
                        set_row(ending, j * WIDTH, own)
                        if due:
                            set_row(flows.set_up, block * n + j, 0 * blocked)
                    around = (whole_row(grid.down_slots, block, shares), shares, blocked, False)
                    if chosen.plain:
                        for j in range(n):
                            start = chosen.weights[j] * _departed(grid, flows.serving, block, j)
                            own = sum_series(ring, j, start, chosen.ratios[j], around)
                            set_row(ring, slot * ring.shape[1] + j, own)
                            set_row(ending, j * WIDTH, row(ending, j * WIDTH, LANES) + own)
                    for law in range(n * chosen.plain, count_due):
                        j = steps.positions[law]
                        if law < n:
                            base = _departed(grid, flows.serving, block, j)
                        else:
                            base = _switching(grid, steps, flows, block, j, law)
                        own = apply_law(chosen, law, base, ring, slot, around)
                        if law < n:
                            set_row(ending, j * WIDTH, row(ending, j * WIDTH, LANES) + own)
                        else:
                            set_row(flows.set_up, block * n + j, row(flows.set_up, block * n + j, LANES) + own)
                    met = 0 * blocked
                    for j in range(n):
                        own, arrived = row(flows.mass, block * n + j, LANES), row(ending, j * WIDTH, LANES)
                        if steps.timed:
                            arrived += row(flows.set_up, block * n + j, LANES)
                        met += arrived
                        if moving:
                            set_row(flows.mass, block * n + j, (1 - DAMPING) * own + _FLOOR + DAMPING * arrived)
                    if not moving:
                        set_row(flows.met, block, met)
                if moving:
                    _begin_steps(grid, steps, flows, block, held)
            done = min(size, done + CHUNK)
        if done < size:
            break
        number, done = next_pass(turn.counters, turn.helps, turn.last), 0
    return number, done


class PowerIteration:
    """Moves `mass[block, position, lane]`, in place, towards a multiple of the distribution under `actions`.

    `met[block, lane]` is then the same multiple of the arrivals that meet each state. Since they are Poisson, it is
    in proportion to the time there.
    """

    def __init__(
        self, model: Model, grid: Grid, steps: Steps, pipeline: Pipeline, actions: Bytes, mass: Singles
    ) -> None:
        self.pipeline, self.met = pipeline, singles(len(actions))
        waiting, serving, set_up = singles(3, *mass.shape[:2])  # what goes unused is never given memory
        flows = _Flows(mass, waiting, serving, set_up, actions, self.met)
        self._arguments = (grid, steps, model.rough_laws, model.exposures, flows)

    def sweep(self, count: int, changed: bool = True) -> None:
        """`changed` says that the mass is not as the last sweep left it."""
        self.pipeline.run(lambda turn: _sweep(*self._arguments, count, turn), int(not changed), count + 2)
