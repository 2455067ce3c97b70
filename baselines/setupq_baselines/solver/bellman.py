"""One exact step of the embedded semi-Markov chain: the advantages of the actions, and the bounds that they prove.

With g the average cost, and r and τ a step's expected cost and duration, each action has the value
Q = r − gτ + E[V(next state)], and V(x, i) = min(serve at i, idle at i, minⱼ K(i,j) + enter j). Entering j means its
set-up time if it has one, else serving there, else idling there. No action is ruled out.

Whatever V is, the optimum is at least the least of g + (Q − V)/τ over all states and actions, and a policy costs at
most the greatest over its own actions (Odoni, 1969). These are the proven bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.corrections import Advantages
from setupq_baselines.solver.grid import LANES, ROOM, Grid, singles, zeros
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import along, apply_law, arrive, inlined, narrowed
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Singles
from setupq_env.kernels.lanes import (
    cast,
    double_scratch,
    if_equal,
    if_less,
    lane,
    lanes_of,
    row,
    set_row,
    shifted,
    whole_row,
)


class _Arrays(NamedTuple):
    values: Floats
    expected: Floats  # [block, law, lane]: the value after the arrivals of that service or set-up
    actions: Bytes
    fixed: bool  # whether the actions are given


@kernel()
def _expect(grid: Grid, steps: Steps, laws: Laws, arrays: _Arrays, ring: Floats, start: int, stop: int) -> None:
    """Work out `expected` for these laws, from the top down."""
    n, ring = len(grid.shares), narrowed(ring, laws, stop, stop > 0)
    for block in range(len(grid.up) - 1, -1, -1):
        around = (whole_row(grid.up_slots, block, grid.shares), grid.shares, row(grid.blocked, block, LANES), True)
        for law in range(start, stop):
            base = row(arrays.values, block * n + steps.positions[law], LANES)
            after = apply_law(laws, law, base, ring, grid.slots[np.uint64(block)], around)
            set_row(arrays.expected, block * arrays.expected.shape[1] + law, after)


@inlined
def _step_cost(grid: Grid, steps: Steps, block: int, step: int, gain: float) -> Any:
    """r − gτ."""
    cost = steps.constants[step] - gain * steps.durations[step]
    for k in range(len(grid.shares)):
        cost += steps.slopes[step, k] * grid.corners[np.uint64(block), k]
    return cost + steps.slopes[step, np.uint64(grid.axis)] * lanes_of(LANES)


@inlined
def _step_values(grid: Grid, steps: Steps, arrays: _Arrays, block: int, gain: float, found: Floats) -> None:
    """For each position, three rows: Q for idling, then Q and 1/τ for serving, which at an empty queue is idling."""
    n, values, own = len(grid.shares), arrays.values, np.uint64(block)
    source = values if steps.preemptive else arrays.expected
    around = (whole_row(grid.up, block, grid.shares), grid.shares, row(grid.blocked, block, LANES), True)
    waiting = _step_cost(grid, steps, block, n, gain)
    for j in range(n):
        # The job in service leaves first, which makes room for one more arrival.
        ahead = row(source, grid.down[own, np.uint64(grid.links[j])] * source.shape[1] + j, LANES)
        if j == grid.axis:
            ahead = along(row(source, block * source.shape[1] + j, LANES), ahead, False)
        arrival = arrive(0 * waiting, values, j, row(values, block * n + j, LANES), around)
        ahead += steps.interruptions[j] * (arrival - ahead) + _step_cost(grid, steps, block, j, gain)
        lengths = grid.corners[own, j] + (j == grid.axis) * lanes_of(LANES)
        set_row(found, 3 * j * WIDTH, waiting + arrival)
        set_row(found, (3 * j + 1) * WIDTH, if_less(0, lengths, ahead, waiting + arrival))
        set_row(found, (3 * j + 2) * WIDTH, if_less(0, lengths, 1 / steps.durations[j], 1 / steps.durations[n]))


@inlined
def _consider(held: Any, action: int, change: Any, speed: Any, fixed: bool) -> Any:
    """Weigh one more action against those `held`: (the choice, its Q − V, its 1/τ, the least (Q − V)/τ).

    Returns them, and the action's Q − V, which is infinite where another action is fixed.
    """
    chosen, best, pace, least = held
    if fixed:
        change = if_equal(chosen, action, change, np.inf)
    return (
        if_less(change, best, action, chosen),
        if_less(change, best, change, best),
        if_less(change, best, speed, pace),
        if_less(change * speed, least, change * speed, least),
    ), change


@kernel()
def _measure(
    grid: Grid, steps: Steps, arrays: _Arrays, out: Advantages, gain: float, weights: Singles, start: int, stop: int
) -> Any:
    """Choose the actions, unless fixed, and fill in `out`.

    Returns the bounds on (Q − V)/τ, and the weighted sums of Q − V and of τ.
    """
    n, fixed, found, scale = len(grid.shares), arrays.fixed, double_scratch(ROOM), 1 / out.unit
    residuals = durations = 0 * lanes_of(LANES)
    waits, unknown = residuals + 1 / steps.durations[n], residuals + np.inf
    least, greatest = unknown, 0 - unknown
    for block in range(start, stop):
        _step_values(grid, steps, arrays, block, gain, found)
        rate, idling = _step_cost(grid, steps, block, n + 1, gain), 0 * waits
        for i in range(n):
            place = block * n + i
            own, held = row(arrays.values, place, LANES), (row(arrays.actions, place, LANES), unknown, waits, least)
            # On a tie, the earlier action stands.
            held, change = _consider(held, IDLE, row(found, 3 * i * WIDTH, LANES) - own, waits, fixed)
            set_row(out.idling, place, scale * change)
            change, speed = row(found, (3 * i + 1) * WIDTH, LANES) - own, row(found, (3 * i + 2) * WIDTH, LANES)
            held, change = _consider(held, SERVE, change, speed, fixed)
            set_row(out.entering, place * n + i, scale * change)
            for j in range(n):
                if j != i:
                    value, speed = row(found, (3 * j + 1) * WIDTH, LANES), row(found, (3 * j + 2) * WIDTH, LANES)
                    if steps.timed and steps.switch_laws[i * n + j] >= 0:
                        law, time = steps.switch_laws[i * n + j], steps.switch_times[i * n + j]
                        after = time * rate + row(arrays.expected, block * arrays.expected.shape[1] + law, LANES)
                        if steps.joined[i * n + j]:
                            value += after - row(arrays.values, block * n + j, LANES)
                        else:
                            value, speed = after, 0 * waits + 1 / time
                    value += steps.switch_costs[i * n + j]
                    held, change = _consider(held, SWITCH + j, value - own, speed, fixed)
                    set_row(out.entering, place * n + j, scale * change)
            chosen, change, speed, least = held
            set_row(arrays.actions, place, chosen)
            greatest = if_less(greatest, change * speed, change * speed, greatest)
            weight = cast(row(weights, place, LANES), waits)
            residuals += weight * change
            durations += weight / speed
            idling += if_equal(speed, waits, 1, 0)
        idling += shifted(idling, idling, 4)
        idling += shifted(idling, idling, 2)
        out.idles[block] = lane(idling, 0) + lane(idling, 1) > 0
    lowest, highest, residual, duration = np.inf, -np.inf, 0.0, 0.0
    for k in range(WIDTH):
        lowest, highest = min(lowest, lane(least, k)), max(highest, lane(greatest, k))
        residual, duration = residual + lane(residuals, k), duration + lane(durations, k)
    return lowest, highest, residual, duration


class Bounds(NamedTuple):
    lower: float
    estimate: float
    upper: float


class Bellman:
    """`values` and `actions`, as `[block, position, lane]`, on one grid. Given actions stay fixed."""

    def __init__(self, model: Model, grid: Grid, pipeline: Pipeline, unit: float, actions: Bytes | None) -> None:
        self.model, self.grid, self.pipeline = model, grid, pipeline
        size, n = grid.up.shape
        self.actions: Bytes = np.zeros((size, n, WIDTH), np.int8) if actions is None else actions
        self.values = zeros(size + 1, n)
        self.advantages = Advantages(singles(size, n, n), singles(size, n), np.ones(size, np.bool_), unit)
        expected = zeros(size + 1, len(model.positions))
        self._arrays = _Arrays(self.values, expected, self.actions, actions is not None)

    def measure(self, steps: Steps, gain: float, weights: Singles) -> Bounds:
        """Set `advantages` and the greedy `actions`, and bound the cost. The estimate uses the `weights`."""
        grid, arrays, laws = self.grid, self._arrays, self.model.laws
        if len(laws.weights):
            self.pipeline.share(lambda *own: _expect(grid, steps, laws, arrays, *own), laws.starts[::2])
        parts = self.pipeline.split(lambda *own: _measure(grid, steps, arrays, self.advantages, gain, weights, *own))
        lowest, highest, residual, duration = zip(*parts, strict=True)
        return Bounds(gain + min(lowest), gain + sum(residual) / sum(duration), gain + max(highest))
