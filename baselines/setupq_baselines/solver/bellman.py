"""Sweeps of relative value iteration on the embedded semi-Markov chain.

With g the average cost, and r and τ a step's expected cost and duration, each action has the value
Q = r − gτ + E[V(next state)], and V(x, i) = min(serve at i, idle at i, minⱼ K(i,j) + enter j). Entering j means its
set-up time if it has one, else serving there, else idling there. No action is ruled out.

Whatever V is, the optimum is at least the least of g + (Q − V)/τ over all states and actions, and a policy costs at
most the greatest over its own actions (Odoni, 1969). These are the proven bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.model import SERVING, SETTING_UP, WAITING, Laws, Model, Steps
from setupq_baselines.solver.operators import apply_laws, over_neighbours
from setupq_baselines.solver.region import Grid
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats
from setupq_env.kernels import Threads
from setupq_env.kernels.lanes import if_equal, if_less, lane, lanes_of, row, set_row, with_lane

DAMPING = 0.95  # the chain can be periodic
THREAD_GRAIN = 30_000  # states; with fewer, handing over to a thread costs more than it saves


class _Arrays(NamedTuple):
    values: Floats
    served: Floats  # the expected value after the arrivals of a service; the values themselves if preemptive
    set_up: Floats  # [layer − 1]: the same for set-up times
    spare: Floats
    actions: Bytes


@kernel()
def _expect(grid: Grid, steps: Steps, laws: Laws, arrays: _Arrays) -> None:
    links = (grid.up, grid.blocked, np.int64(0), np.int64(1))
    for layer in range(steps.layers):
        out = arrays.set_up[layer - 1] if layer else arrays.served
        apply_laws(out, arrays.spare, arrays.values, laws, layer, links, steps.shares)


@kernel(forceinline=True)
def _step_cost(steps: Steps, kind: int, lengths: Any, gain: float) -> Any:
    cost = row(steps.constants, kind, lengths) - gain * row(steps.durations, kind, lengths)
    for k in range(len(steps.shares)):
        cost += lane(lengths, k) * row(steps.slopes, kind * len(steps.shares) + k, lengths)
    return cost


@kernel(forceinline=True)
def _action_values(grid: Grid, steps: Steps, arrays: _Arrays, gain: float, state: np.uint64) -> Any:
    """Q for serving and idling at each position, and the cost of a unit of set-up time.

    Serving an empty queue is idling, as in the env.
    """
    shares = steps.shares
    lengths, own = row(grid.lengths, state, shares), row(arrays.values, state, shares)
    arrival = over_neighbours(arrays.values, grid.up, shares, state) + grid.blocked[state] * own
    idle = _step_cost(steps, WAITING, lengths, gain) + arrival
    completed = own
    for j in range(len(shares)):  # the job in service leaves first, which makes room for one more arrival
        completed = with_lane(completed, arrays.served[grid.down[state, j], j], j)
    ahead = completed + lanes_of(steps.interruptions) * (arrival - completed)
    serve = if_less(0, lengths, _step_cost(steps, SERVING, lengths, gain) + ahead, idle)
    return serve, idle, _step_cost(steps, SETTING_UP, lengths, gain) if steps.layers > 1 else idle


@kernel(forceinline=True)
def _switch_value(steps: Steps, arrays: _Arrays, serve: Any, rate: Any, state: np.uint64, j: int) -> Any:
    """Q for switching to j, from each position."""
    value = row(steps.entry_costs, j, serve) + lane(serve, j)
    for layer in range(1, steps.layers):
        timed = row(steps.entry_costs, j, serve) + row(steps.entry_times, j, serve) * rate
        value = if_equal(row(steps.entry_layers, j, serve), layer, timed + arrays.set_up[layer - 1, state, j], value)
    return value


@kernel()
def _update(
    grid: Grid, steps: Steps, arrays: _Arrays, gain: float, fixed: bool, out: Floats, start: int, stop: int
) -> None:
    """One damped step of value iteration on these states, with the best actions or the `fixed` ones."""
    shares = steps.shares
    for state in range(np.uint64(start), np.uint64(stop)):
        serve, idle, rate = _action_values(grid, steps, arrays, gain, state)
        if fixed:
            actions = row(arrays.actions, state, shares)
            best = if_equal(actions, IDLE, idle, serve)
            for j in range(len(shares)):
                best = if_equal(actions, SWITCH + j, _switch_value(steps, arrays, serve, rate, state, j), best)
        else:
            best = if_less(serve, idle, serve, idle)
            for j in range(len(shares)):
                switch = _switch_value(steps, arrays, serve, rate, state, j)
                best = if_less(switch, best, switch, best)
        own = row(arrays.values, state, shares)
        set_row(out, state, own + DAMPING * (best - own))


@kernel()
def _sweep_in_place(
    grid: Grid, steps: Steps, laws: Laws, arrays: _Arrays, gain: float, fixed: bool, count: int
) -> None:
    """The same as sweeping into a copy, except that a preemptive service sees the new values below it, which helps."""
    for _ in range(count):
        _expect(grid, steps, laws, arrays)
        _update(grid, steps, arrays, gain, fixed, arrays.values, np.int64(0), len(grid.up))


@kernel(forceinline=True)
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
def _measure(
    grid: Grid, steps: Steps, arrays: _Arrays, gain: float, fixed: bool, weights: Floats, start: int, stop: int
) -> Any:
    """Choose the actions, unless fixed. Returns the bounds on (Q − V)/τ, and the weighted sums of Q − V and of τ."""
    shares = steps.shares
    waits = row(steps.durations, WAITING, shares)
    residuals = durations = 0 * waits
    unknown = residuals + np.inf
    least, greatest = unknown, 0 - unknown
    for state in range(np.uint64(start), np.uint64(stop)):
        serve, idle, rate = _action_values(grid, steps, arrays, gain, state)
        own, weight = row(arrays.values, state, shares), row(weights, state, shares)
        services = if_less(0, row(grid.lengths, state, shares), row(steps.durations, SERVING, shares), waits)
        held = (row(arrays.actions, state, shares), unknown, waits, least)
        held = _consider(held, IDLE, idle - own, waits, fixed)  # on a tie, the earlier action stands
        held = _consider(held, SERVE, serve - own, services, fixed)
        for j in range(len(shares)):
            switch = _switch_value(steps, arrays, serve, rate, state, j)
            times = row(steps.entry_times, j, shares)
            held = _consider(held, SWITCH + j, switch - own, if_less(0, times, times, lane(services, j)), fixed)
        chosen, change, time, least = held
        set_row(arrays.actions, state, chosen)
        greatest = if_less(greatest, change / time, change / time, greatest)
        residuals += weight * change
        durations += weight * time
    lowest, highest, residual, duration = np.inf, -np.inf, 0.0, 0.0
    for i in range(len(shares)):
        lowest, highest = min(lowest, lane(least, i)), max(highest, lane(greatest, i))
        residual, duration = residual + lane(residuals, i), duration + lane(durations, i)
    return lowest, highest, residual, duration


@kernel()
def _tabulate(grid: Grid, steps: Steps, arrays: _Arrays, gain: float, out: Floats) -> None:
    for state in range(np.uint64(len(grid.up))):
        serve, idle, rate = _action_values(grid, steps, arrays, gain, state)
        set_row(out[SERVE], state, serve)
        set_row(out[IDLE], state, idle)
        for j in range(len(steps.shares)):
            set_row(out[SWITCH + j], state, _switch_value(steps, arrays, serve, rate, state, j))


class Bounds(NamedTuple):
    lower: float
    estimate: float
    upper: float


class ValueIteration:
    """`values[state, position]` and `actions[state, position]`, on one grid. Given actions stay fixed."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, threads: Threads, actions: Bytes | None = None) -> None:
        self.model, self.grid, self.steps, self.threads = model, grid, steps, threads
        self.size, n = grid.up.shape
        self.fixed = actions is not None
        self.actions: Bytes = np.zeros((self.size, n), np.int8) if actions is None else actions
        # Arrays that go unused are never given memory.
        self.values, self._served, self._spare = np.zeros((3, self.size + 1, n))
        self._set_up = np.zeros((model.layers - 1, self.size + 1, n))

    def _arrays(self) -> _Arrays:
        served = self.values if self.model.problem.preemptive else self._served
        return _Arrays(self.values, served, self._set_up, self._spare, self.actions)

    def sweep(self, gain: float, count: int) -> None:
        grid, steps, fixed = self.grid, self.steps, self.fixed
        if self.threads.count == 1 or self.size < 2 * THREAD_GRAIN or self.model.problem.preemptive:
            _sweep_in_place(grid, steps, self.model.laws, self._arrays(), gain, fixed, count)
            return
        for _ in range(count):
            _expect(grid, steps, self.model.laws, self._arrays())
            self.threads.split(
                lambda *own: _update(grid, steps, self._arrays(), gain, fixed, self._spare, *own),
                self.size,
                THREAD_GRAIN,
            )
            self.values, self._spare = self._spare, self.values

    def action_values(self, gain: float) -> Floats:
        """Q, as `[action, state, position]`."""
        _expect(self.grid, self.steps, self.model.laws, self._arrays())
        out = np.empty((SWITCH + self.actions.shape[1], *self.actions.shape))
        _tabulate(self.grid, self.steps, self._arrays(), gain, out)
        return out

    def measure(self, gain: float, weights: Floats) -> Bounds:
        """Set `actions` to the greedy policy, and bound the average cost. The estimate weighs states by `weights`."""
        _expect(self.grid, self.steps, self.model.laws, self._arrays())
        arguments = (self.grid, self.steps, self._arrays(), gain, self.fixed, weights)
        parts = self.threads.split(lambda *own: _measure(*arguments, *own), self.size, THREAD_GRAIN)
        lowest, highest, residual, duration = zip(*parts, strict=True)
        return Bounds(gain + min(lowest), gain + sum(residual) / sum(duration), gain + max(highest))
