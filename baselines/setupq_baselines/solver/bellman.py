"""Sweeps of relative value iteration on the embedded semi-Markov chain.

With g the average cost, and r and τ a step's expected cost and duration, each action has the value
Q = r − gτ + E[V(next state)], and V(i, x) = min(serve at i, idle at i, minⱼ K(i,j) + enter j). Entering j means its
set-up time if it has one, else serving there, else idling there. No action is ruled out.

Whatever V is, the optimum is at least the least of g + (Q − V)/τ over all states and actions, and a policy costs at
most the greatest over its own actions (Odoni, 1969). These are the proven bounds.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.model import Model, Steps
from setupq_baselines.solver.operators import FAST, apply_law, has_law, over_neighbours
from setupq_baselines.solver.region import Grid
from setupq_env.dynamics import IDLE, SERVE, SWITCH
from setupq_env.kernels import Threads, kernel
from setupq_env.problem import Floats

DAMPING = 0.9  # the chain can be periodic
THREAD_GRAIN = 20_000  # states; with fewer, handing over to a thread costs more than it saves
_BLOCK = 256  # states whose action values are held at once, in the fastest cache
_SERVE, _IDLE, _ENTER, _WORK = range(4)  # in the scratch array


@kernel()
def _expect(grid: Any, steps: Any, laws: Any, values: Floats, after: Floats, start: int, stop: int) -> None:
    """For these positions, the expected value after a service (`after[0]`) and after a set-up time (`after[1]`)."""
    n = len(steps.shares)
    for j in range(start, stop):
        for kind in range(2):
            if has_law(laws, kind * n + j):
                links = (grid.up, grid.blocked, 0, 1)
                apply_law(after[kind, j], after[2, j], values[j], laws, kind * n + j, links, steps.shares)


@kernel(fastmath=FAST)
def _step_cost(out: Floats, grid: Any, steps: Any, row: int, gain: float, start: int, count: int) -> None:
    constant = steps.constants[row] - gain * steps.durations[row]
    for b in range(count):
        out[b] = constant
    for k in range(len(steps.shares)):
        slope, lengths = steps.slopes[row, k], grid.lengths[k, start:]
        for b in range(count):
            out[b] += slope * lengths[b]


@kernel(fastmath=FAST)
def _action_values(
    grid: Any, steps: Any, values: Floats, after: Floats, gain: float, start: int, count: int, scratch: Floats
) -> None:
    """Fill `scratch[kind, position, state − start]`. Serving an empty queue is idling, as in the env."""
    n = len(steps.shares)
    idling = scratch[_WORK, 0]
    _step_cost(idling, grid, steps, n, gain, start, count)
    for j in range(n):
        serve, idle, enter, own = scratch[_SERVE, j], scratch[_IDLE, j], scratch[_ENTER, j], values[j]
        interruption = steps.interruptions[j]
        completed = own if interruption > 0 else after[0, j]
        _step_cost(serve, grid, steps, j, gain, start, count)
        for b in range(count):
            state = np.uint64(start + b)
            arrival = over_neighbours(own, grid.up, steps.shares, state) + grid.blocked[state] * own[state]
            idle[b] = idling[b] + arrival
            serve[b] += interruption * arrival + (1 - interruption) * completed[grid.down[state, j]]
        lengths = grid.lengths[j, start:]
        for b in range(count):
            serve[b] = enter[b] = serve[b] if lengths[b] > 0 else idle[b]
        if steps.durations[n + 1 + j] > 0:
            _step_cost(enter, grid, steps, n + 1 + j, gain, start, count)
            set_up = after[1, j, start:]
            for b in range(count):
                enter[b] += set_up[b]


@kernel(inline="always")
def _value_of(action: int, steps: Any, scratch: Floats, i: int, b: int) -> float:
    if action >= SWITCH:
        return float(steps.setup_costs[i, action - SWITCH] + scratch[_ENTER, action - SWITCH, b])
    return float(scratch[_IDLE if action == IDLE else _SERVE, i, b])


@kernel(fastmath=FAST)
def _update(
    grid: Any, steps: Any, arrays: Any, gain: float, fixed: bool, scratch: Floats, start: int, stop: int
) -> None:
    """One damped step of value iteration on these states, with the best actions or the `fixed` ones."""
    values, updated, after, actions = arrays
    n = len(steps.shares)
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        _action_values(grid, steps, values, after, gain, first, count, scratch)
        best = scratch[_WORK, 0]
        for i in range(n):
            if fixed:
                for b in range(count):
                    best[b] = _value_of(actions[i, first + b], steps, scratch, i, b)
            else:
                serve, idle = scratch[_SERVE, i], scratch[_IDLE, i]
                for b in range(count):
                    best[b] = serve[b] if serve[b] < idle[b] else idle[b]
                for j in range(n):
                    if j != i:
                        cost, enter = steps.setup_costs[i, j], scratch[_ENTER, j]
                        for b in range(count):
                            best[b] = best[b] if best[b] < cost + enter[b] else cost + enter[b]
            old, new = values[i, first:], updated[i, first:]
            for b in range(count):
                new[b] = old[b] + DAMPING * (best[b] - old[b])


@kernel()
def _sweep_pairs(
    grid: Any, steps: Any, laws: Any, arrays: Any, gain: float, fixed: bool, scratch: Any, pairs: int
) -> None:
    values, updated, after, actions = arrays
    for _ in range(2 * pairs):
        _expect(grid, steps, laws, values, after, np.int64(0), np.int64(len(values)))
        _update(grid, steps, (values, updated, after, actions), gain, fixed, scratch, np.int64(0), len(grid.up))
        values, updated = updated, values


@kernel(fastmath=FAST)
def _measure(
    grid: Any,
    steps: Any,
    arrays: Any,
    gain: float,
    fixed: bool,
    weights: Floats,
    scratch: Floats,
    start: int,
    stop: int,
) -> tuple[float, float, float, float]:
    """Choose the actions, unless fixed. Returns the bounds on (Q − V)/τ, and the weighted sums of Q − V and of τ."""
    values, _, after, actions = arrays
    n = len(steps.shares)
    lowest, highest, residual, duration = np.inf, -np.inf, 0.0, 0.0
    for first in range(start, stop, _BLOCK):
        count = min(_BLOCK, stop - first)
        _action_values(grid, steps, values, after, gain, first, count, scratch)
        for i in range(n):
            own, chosen, weight = values[i, first:], actions[i, first:], weights[i, first:]
            best, time, least = scratch[_WORK + 1, 0], scratch[_WORK + 2, 0], scratch[_WORK + 3, 0]
            for b in range(count):
                best[b] = least[b] = np.inf
            for turn in range(SWITCH + n):
                action = (IDLE, SERVE)[turn] if turn < SWITCH else turn  # on a tie, the earlier stands
                j = action - SWITCH if action >= SWITCH else i
                if action == SWITCH + i:
                    continue
                setup_time = steps.durations[n + 1 + j] if action >= SWITCH else 0.0
                if_empty = setup_time if setup_time > 0 else steps.durations[n]
                if_busy = if_empty if setup_time > 0 or action == IDLE else steps.durations[j]
                offered = scratch[_ENTER if action >= SWITCH else _IDLE if action == IDLE else _SERVE, j]
                cost, lengths = steps.setup_costs[i, j], grid.lengths[j, first:]
                for b in range(count):
                    change = cost + offered[b] - own[b]
                    length = if_busy if lengths[b] > 0 else if_empty
                    taken = chosen[b] == action if fixed else change < best[b]
                    least[b] = min(least[b], change / length if taken or not fixed else np.inf)
                    best[b], time[b] = change if taken else best[b], length if taken else time[b]
                    chosen[b] = action if taken else chosen[b]
            for b in range(count):
                lowest, highest = min(lowest, least[b]), max(highest, best[b] / time[b])
                residual += weight[b] * best[b]
                duration += weight[b] * time[b]
    return lowest, highest, residual, duration


class Bounds(NamedTuple):
    lower: float
    estimate: float
    upper: float


class ValueIteration:
    """`values[position, state]` and `actions[position, state]`, on one grid. Given actions stay fixed."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, threads: Threads, actions: Any = None) -> None:
        self.grid, self.steps, self.laws, self.threads = grid, steps, model.laws, threads
        self.size, n = grid.up.shape
        self.fixed = actions is not None
        self.actions: NDArray[np.int8] = actions if self.fixed else np.zeros((n, self.size), np.int8)
        self.values, self._updated = np.zeros((n, self.size + 1)), np.zeros((n, self.size + 1))
        self._after = np.zeros((3, n, self.size + 1))  # parts that go unused are never given memory

    def _scratch(self) -> Floats:
        return np.empty((_WORK + 4, len(self.values), _BLOCK))

    def _arrays(self) -> tuple[Any, ...]:
        return self.values, self._updated, self._after, self.actions

    def _expect(self) -> None:
        n = len(self.values)
        arguments = (self.grid, self.steps, self.laws, self.values, self._after)
        self.threads.split(lambda *own: _expect(*arguments, *own), n, 1 if self.size > 2 * THREAD_GRAIN else n)

    def sweep(self, gain: float, pairs: int) -> None:
        """Twice `pairs` sweeps."""
        grid, steps, fixed = self.grid, self.steps, self.fixed
        if self.threads.count == 1 or self.size <= 2 * THREAD_GRAIN:
            _sweep_pairs(grid, steps, self.laws, self._arrays(), gain, fixed, self._scratch(), pairs)
            return
        for _ in range(2 * pairs):
            self._expect()
            self.threads.split(
                lambda *own: _update(grid, steps, self._arrays(), gain, fixed, self._scratch(), *own),
                self.size,
                THREAD_GRAIN,
            )
            self.values, self._updated = self._updated, self.values

    def measure(self, gain: float, weights: Floats) -> Bounds:
        """Set `actions` to the greedy policy, and bound the average cost. The estimate weighs states by `weights`."""
        self._expect()
        arguments = (self.grid, self.steps, self._arrays(), gain, self.fixed, weights)
        parts = self.threads.split(lambda *own: _measure(*arguments, self._scratch(), *own), self.size, THREAD_GRAIN)
        lowest, highest, residual, duration = zip(*parts, strict=True)
        return Bounds(gain + min(lowest), gain + sum(residual) / sum(duration), gain + max(highest))
