"""Where a policy spends its time: the stationary distribution of the embedded chain, by power iteration."""

from typing import Any

import numpy as np

from setupq_baselines.solver.bellman import DAMPING, THREAD_GRAIN
from setupq_baselines.solver.model import Model, Steps
from setupq_baselines.solver.operators import FAST, apply_law, has_law, over_neighbours
from setupq_baselines.solver.region import Grid
from setupq_env.dynamics import IDLE, SWITCH
from setupq_env.kernels import Threads, kernel
from setupq_env.problem import Floats

_SERVING, _WAITING, _SETTING_UP, _MOVED, _SPARE = range(5)  # in the flows; the first three are kinds of step


@kernel()
def _route(grid: Any, steps: Any, actions: Any, routes: Any) -> None:
    """For each position and state, the step that the action begins: its kind × N + its queue."""
    n = len(actions)
    for i in range(n):
        for state in range(len(grid.up)):
            action = actions[i, state]
            j = action - SWITCH if action >= SWITCH else i
            if j != i and steps.durations[n + 1 + j] > 0:
                kind = _SETTING_UP
            else:
                kind = _WAITING if action == IDLE or grid.lengths[j, state] == 0 else _SERVING
            routes[i, state] = kind * n + j


@kernel()
def _begin_steps(routes: Any, mass: Floats, flows: Floats, kinds: int, start: int, stop: int) -> None:
    """`flows[kind × N + queue, state]` ← the probability of beginning that step in that state."""
    for first in range(start, stop, 512):
        last = min(stop, first + 512)
        for row in range(kinds * len(routes)):
            flows[row, first:last] = 0.0
        for i in range(len(routes)):
            for state in range(np.uint64(first), np.uint64(last)):
                flows[routes[i, state], state] += mass[i, state]


@kernel(fastmath=FAST)
def _end_steps(
    grid: Any, steps: Any, laws: Any, flows: Floats, out: Floats, exposure: bool, start: int, stop: int
) -> None:
    """Move `out[j]` towards where the steps at queue j end, or set it to the arrivals that each state meets."""
    n, size = len(steps.shares), len(grid.up)
    links = (grid.down, grid.blocked, size - 1, -1)
    for j in range(start, stop):
        serving, waiting, setting_up = flows[_SERVING * n + j], flows[_WAITING * n + j], flows[_SETTING_UP * n + j]
        moved, spare, own = flows[_MOVED * n + j], flows[_SPARE * n + j], out[j]
        interruption = steps.interruptions[j]
        for state in range(size):  # the job in service leaves first, as in the sweeps
            waiting[state] += interruption * serving[state]
            serving[state] = (1 - interruption) * serving[grid.up[state, j]]
        if has_law(laws, j):
            apply_law(moved, spare, serving, laws, j, links, steps.shares)
        else:
            moved, serving = serving, moved
        counted = has_law(laws, j) or not exposure
        if exposure:
            for state in range(size):
                own[state] = waiting[state] + counted * moved[state]
        else:
            for state in range(size):
                arrived = over_neighbours(waiting, grid.down, steps.shares, state)
                own[state] += DAMPING * (moved[state] + arrived + grid.blocked[state] * waiting[state] - own[state])
        if has_law(laws, n + j):
            apply_law(serving, spare, setting_up, laws, n + j, links, steps.shares)
            for state in range(size):
                own[state] += (1.0 if exposure else DAMPING) * serving[state]


@kernel()
def _sweep_many(
    grid: Any, steps: Any, laws: Any, routes: Any, mass: Floats, flows: Floats, kinds: int, count: int
) -> None:
    for _ in range(count):
        _begin_steps(routes, mass, flows, kinds, np.int64(0), len(grid.up))
        _end_steps(grid, steps, laws, flows, mass, np.bool_(False), np.int64(0), np.int64(len(mass)))


class PowerIteration:
    """Moves `mass[position, state]`, in place, towards the distribution at decisions under `actions`."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, threads: Threads, actions: Any, mass: Floats) -> None:
        self.model, self.grid, self.steps, self.threads, self.mass = model, grid, steps, threads, mass
        self.size, n = grid.up.shape
        self._kinds = 3 if model.has_setup_times else 2
        self._routes = np.empty((n, self.size), np.uint8)
        _route(grid, steps, actions, self._routes)
        self._flows = np.zeros((5 * n, self.size + 1))

    def _step(self, out: Floats, exposure: bool) -> None:
        n, laws = len(out), self.model.exposures if exposure else self.model.laws
        begin = (self._routes, self.mass, self._flows, self._kinds)
        self.threads.split(lambda *own: _begin_steps(*begin, *own), self.size, THREAD_GRAIN)
        end = (self.grid, self.steps, laws, self._flows, out, exposure)
        self.threads.split(lambda *own: _end_steps(*end, *own), n, 1 if self.size > 2 * THREAD_GRAIN else n)

    def sweep(self, count: int) -> None:
        if self.threads.count == 1 or self.size <= 2 * THREAD_GRAIN:
            _sweep_many(
                self.grid, self.steps, self.model.laws, self._routes, self.mass, self._flows, self._kinds, count
            )
            return
        for _ in range(count):
            self._step(self.mass, exposure=False)

    def time_shares(self) -> Floats:
        """The share of time in each state. Poisson arrivals see just that."""
        seen = np.zeros_like(self.mass)
        self._step(seen, exposure=True)
        shares = seen.sum(axis=0)[:-1]
        return shares / shares.sum()
