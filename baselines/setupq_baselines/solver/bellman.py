"""Sweeps of relative value iteration on the embedded semi-Markov chain.

With g the average cost, and r and τ a step's expected cost and duration, each action has the value
Q = r − gτ + E[V(next state)], and V(x, i) = min(serve at i, idle at i, minⱼ K(i,j) + enter j). Entering j means its
set-up time if it has one, else serving there, else idling there. No action is ruled out.

Whatever V is, the optimum is at least the least of g + (Q − V)/τ over all states and actions, and a policy costs at
most the greatest over its own actions (Odoni, 1969). These are the proven bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.grid import AHEAD, LANES, ROOM, Grid, zeros
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import along, apply_law, arrive, inlined, narrowed, sum_series
from setupq_baselines.solver.pipeline import CHUNK, Pipeline, Turn, may_go_on
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels.lanes import (
    double_scratch,
    if_equal,
    if_less,
    lane,
    lanes_of,
    prefetch,
    row,
    set_row,
    shifted,
    whole_row,
)

DAMPING = 0.95  # the chain can be periodic


class _Arrays(NamedTuple):
    values: Floats
    expected: Floats  # [block, law, lane]: the value after the arrivals of that service or set-up
    actions: Bytes
    fixed: bool  # whether the actions are given
    costs: Floats  # [block, step]: in lane 0, of serving at each position, of waiting, and of a unit of set-up time
    ramps: Floats  # [step, lane]: what each lane adds to that, less the average cost for the step's duration
    idles: Bools  # [block]: whether any of its actions waits for an arrival


@inlined
def _step_values(
    grid: Grid, steps: Steps, arrays: _Arrays, block: int, idles: bool, serve: Floats, idle: Floats
) -> Any:
    """Fill in Q for serving and, if it `idles`, for idling at each position. Returns the cost of a unit of set-up time.

    Serving an empty queue is idling, as in the env.
    """
    n, values, lanes, own = len(grid.shares), arrays.values, lanes_of(LANES), np.uint64(block)
    source = values if steps.preemptive else arrays.expected
    for j in range(n):
        # The job in service leaves first, which makes room for one more arrival.
        below = grid.down[own, np.uint64(grid.links[j])]
        ahead = row(source, below * source.shape[1] + j, LANES)
        if j == grid.axis:
            ahead = along(row(source, block * source.shape[1] + j, LANES), ahead, False)
        wait = np.inf + lanes
        if idles or steps.preemptive:
            around = (whole_row(grid.up, block, grid.shares), grid.shares, row(grid.blocked, block, LANES), True)
            arrival = arrive(0 * lanes, values, j, row(values, block * n + j, LANES), around)
            wait = arrays.costs[own, n] + row(arrays.ramps, n, LANES) + arrival
            ahead += steps.interruptions[j] * (arrival - ahead)
        ahead += arrays.costs[own, j] + row(arrays.ramps, j, LANES)
        if below == len(grid.down):
            ahead = if_less(0, lanes, ahead, wait) if j == grid.axis else wait
        set_row(idle, j * WIDTH, wait)
        set_row(serve, j * WIDTH, ahead)
    return arrays.costs[own, n + 1] + row(arrays.ramps, n + 1, LANES)


@inlined
def _switch_value(steps: Steps, expected: Floats, block: int, pair: int, serve: Any, rate: Any) -> Any:
    """Q for the switch `pair`, given that for serving at its target."""
    if steps.timed and steps.switch_laws[pair] >= 0:
        serve = steps.switch_times[pair] * rate + row(
            expected, block * expected.shape[1] + steps.switch_laws[pair], LANES
        )
    return steps.switch_costs[pair] + serve


@kernel()
def _sweep(grid: Grid, steps: Steps, early: Laws, last: Laws, arrays: _Arrays, count: int, turn: Turn) -> int:
    """Damped steps of value iteration, in place and from the top down. Pass 0 only works out `expected`.

    Pass `count` leaves it as the `last` laws have it, and the bounds depend on nothing earlier.
    """
    n, size, done = len(grid.shares), len(grid.up), turn.done
    values, expected = arrays.values, arrays.expected
    serve, idle = double_scratch(ROOM), double_scratch(ROOM)
    for number in range(turn.first, turn.last):
        laws = last if number == count else early
        due = len(steps.positions) if number % steps.period == 0 or number == count else n
        ring = narrowed(turn.ring, laws, due, done == 0)
        while may_go_on(turn.counters, number, done, size, grid.reach) and done < size:
            for block in range(size - done - 1, max(0, size - done - CHUNK) - 1, -1):
                lowest = grid.down[np.uint64(block), n - 1] - AHEAD
                for j in range(n):
                    prefetch(values, (block - AHEAD) * n + j, LANES)
                for law in range(expected.shape[1]):
                    prefetch(expected, lowest * expected.shape[1] + law, LANES)
                if number:
                    rate = _step_values(grid, steps, arrays, block, arrays.idles[np.uint64(block)], serve, idle)
                    for i in range(n):
                        best, wait = row(serve, i * WIDTH, LANES), row(idle, i * WIDTH, LANES)
                        if arrays.fixed:
                            actions = row(arrays.actions, block * n + i, LANES)
                            best = if_equal(actions, IDLE, wait, best)
                            for j in range(n):
                                switch = _switch_value(
                                    steps, expected, block, i * n + j, row(serve, j * WIDTH, LANES), rate
                                )
                                best = if_equal(actions, SWITCH + j, switch, best)
                        else:
                            best = if_less(best, wait, best, wait)
                            for j in range(n):
                                if j != i:
                                    switch = _switch_value(
                                        steps, expected, block, i * n + j, row(serve, j * WIDTH, LANES), rate
                                    )
                                    best = if_less(switch, best, switch, best)
                        own = row(values, block * n + i, LANES)
                        set_row(values, block * n + i, own + DAMPING * (best - own))
                blocked, slot = row(grid.blocked, block, LANES), grid.slots[np.uint64(block)]
                if laws.plain:
                    around = (whole_row(grid.up, block, grid.shares), grid.shares, blocked, True)
                    for j in range(n):
                        start = laws.weights[j] * row(values, block * n + j, LANES)
                        set_row(
                            expected,
                            block * expected.shape[1] + j,
                            sum_series(expected, j, start, laws.ratios[j], around),
                        )
                for law in range(n * laws.plain, due):
                    around = (whole_row(grid.up_slots, block, grid.shares), grid.shares, blocked, True)
                    base = row(values, block * n + steps.positions[law], LANES)
                    set_row(expected, block * expected.shape[1] + law, apply_law(laws, law, base, ring, slot, around))
            done = min(size, done + CHUNK)
        if done < size:
            return done
        done = 0
    return size


@inlined
def _consider(held: Any, action: int, change: Any, duration: Any, fixed: bool) -> Any:
    """Weigh one more action against those `held`: (the choice, its Q − V, its τ, the least (Q − V)/τ)."""
    chosen, best, time, least = held
    taken = if_equal(chosen, action, 1, 0) if fixed else if_less(change, best, 1, 0)
    rate = if_less(0, taken, change / duration, np.inf) if fixed else change / duration
    return (
        if_less(0, taken, action, chosen),
        if_less(0, taken, change, best),
        if_less(0, taken, duration, time),
        if_less(rate, least, rate, least),
    )


@kernel()
def _measure(grid: Grid, steps: Steps, arrays: _Arrays, weights: Floats, table: Floats, start: int, stop: int) -> Any:
    """Choose the actions, unless fixed, and fill in Q if there is a `table[block, position, action, lane]`.

    Returns the bounds on (Q − V)/τ, and the weighted sums of Q − V, τ, V and 1.
    """
    n, lanes, fixed = len(grid.shares), lanes_of(LANES), arrays.fixed
    serve, idle, services = double_scratch(ROOM), double_scratch(ROOM), double_scratch(ROOM)
    residuals = durations = levels = totals = 0 * lanes
    waits, unknown = residuals + steps.durations[n], residuals + np.inf
    least, greatest = unknown, 0 - unknown
    for block in range(start, stop):
        rate, idling = _step_values(grid, steps, arrays, block, block >= 0, serve, idle), 0 * lanes
        for j in range(n):
            lengths = grid.corners[block, j] + (j == grid.axis) * lanes
            set_row(services, j * WIDTH, if_less(0, lengths, steps.durations[j], waits))
        for i in range(n):
            own, weight = row(arrays.values, block * n + i, LANES), row(weights, block * n + i, LANES)
            held = (row(arrays.actions, block * n + i, LANES), unknown, waits, least)
            for place in range(SWITCH + n):  # on a tie, the earlier action stands
                action = (IDLE, SERVE)[place] if place < SWITCH else place
                j = i if place < SWITCH else place - SWITCH
                value, time = row(serve, j * WIDTH, LANES), row(services, j * WIDTH, LANES)
                if action == IDLE:
                    value, time = row(idle, i * WIDTH, LANES), waits
                elif j != i:
                    value = _switch_value(steps, arrays.expected, block, i * n + j, value, rate)
                    time = if_less(0, steps.switch_times[i * n + j], steps.switch_times[i * n + j], time)
                if action != SWITCH + i:
                    held = _consider(held, action, value - own, time, fixed)
                if len(table):
                    set_row(table, (block * n + i) * (SWITCH + n) + action, value)
            chosen, change, time, least = held
            set_row(arrays.actions, block * n + i, chosen)
            greatest = if_less(greatest, change / time, change / time, greatest)
            residuals += weight * change
            durations += weight * time
            levels += weight * own
            totals += weight
            idling += if_equal(time, waits, 1, 0)
        idling += shifted(idling, idling, 4)
        idling += shifted(idling, idling, 2)
        arrays.idles[block] = lane(idling, 0) + lane(idling, 1) > 0
    lowest, highest, residual, duration, level, total = np.inf, -np.inf, 0.0, 0.0, 0.0, 0.0
    for k in range(WIDTH):
        lowest, highest = min(lowest, lane(least, k)), max(highest, lane(greatest, k))
        residual, duration = residual + lane(residuals, k), duration + lane(durations, k)
        level, total = level + lane(levels, k), total + lane(totals, k)
    return lowest, highest, residual, duration, level, total


class Bounds(NamedTuple):
    lower: float
    estimate: float
    upper: float


class ValueIteration:
    """`values` and `actions`, as `[block, position, lane]`, on one grid. Given actions stay fixed."""

    def __init__(
        self, model: Model, grid: Grid, steps: Steps, pipeline: Pipeline, actions: Bytes | None = None
    ) -> None:
        self.model, self.grid, self.steps, self.pipeline = model, grid, steps, pipeline
        size, n = grid.up.shape
        self.actions: Bytes = np.zeros((size, n, WIDTH), np.int8) if actions is None else actions
        self.values = zeros(size + 1, n)
        self.level = 0.0  # the mean of the values, when they were last measured
        costs = np.einsum("ik,sk->is", grid.corners.astype(np.float64), steps.slopes, order="C") + steps.constants
        expected, idles = zeros(size + 1, len(steps.positions)), np.ones(size, np.bool_)
        self._arrays = _Arrays(self.values, expected, self.actions, actions is not None, costs, zeros(n + 2), idles)

    def _set_gain(self, gain: float) -> None:
        self._arrays.ramps[:] = (
            self.steps.slopes[:, self.grid.axis, None] * LANES - gain * self.steps.durations[:, None]
        )

    def sweep(self, gain: float, count: int, changed: bool = True, rough: bool = False) -> None:
        """`changed` says that the values are not as the last sweep left them. `rough` spares all but the last."""
        self._set_gain(gain)
        laws = self.model.rough_laws if rough else self.model.laws
        arguments = (self.grid, self.steps, laws, self.model.laws, self._arrays, count)
        self.pipeline.run(lambda turn: _sweep(*arguments, turn), int(not changed), count + 1)

    def measure(self, gain: float, weights: Floats, table: Floats | None = None) -> Bounds:
        """After a sweep, set `actions` to the greedy policy and bound the cost. The estimate uses the `weights`."""
        self._set_gain(gain)
        table = np.zeros((0, 0, 0, 0)) if table is None else table
        parts = self.pipeline.split(lambda *own: _measure(self.grid, self.steps, self._arrays, weights, table, *own))
        lowest, highest, residual, duration, level, total = zip(*parts, strict=True)
        self.level = sum(level) / sum(total)
        return Bounds(gain + min(lowest), gain + sum(residual) / sum(duration), gain + max(highest))
