"""Where a policy spends its time: the stationary distribution of the embedded chain, by power iteration."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.bellman import DAMPING, THREAD_GRAIN
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import apply_laws, over_neighbours
from setupq_baselines.solver.region import Grid
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats
from setupq_env.kernels import Threads
from setupq_env.kernels.lanes import if_equal, if_less, lane, lanes_of, row, set_row


class _Flows(NamedTuple):
    """Probability, by [state, position], at the start of each kind of step and after its arrivals."""

    waiting: Floats
    serving: Floats  # with the job in service already gone
    served: Floats  # `serving` itself if preemptive
    spare: Floats
    setting_up: Floats  # [layer − 1]
    set_up: Floats


@kernel()
def _begin_steps(grid: Grid, steps: Steps, actions: Bytes, mass: Floats, flows: _Flows, start: int, stop: int) -> None:
    shares = steps.shares
    switches = SWITCH + lanes_of(steps.positions)
    for state in range(np.uint64(start), np.uint64(stop)):
        own, chosen = row(mass, state, shares), row(actions, state, shares)
        entering = own
        for layer in range(steps.layers - 1, -1, -1):
            entering = 0 * own
            for i in range(len(shares)):
                moving = if_equal(switches, lane(chosen, i), lane(own, i), 0)
                entering += if_equal(row(steps.exit_layers, i, shares), layer, moving, 0)
            if layer:
                set_row(flows.setting_up[layer - 1], state, entering)
        willing = entering + if_less(chosen, IDLE, own, 0)
        completing = if_less(0, row(grid.lengths, state, shares), willing * (1 - lanes_of(steps.interruptions)), 0)
        set_row(flows.waiting, state, willing - completing + if_equal(chosen, IDLE, own, 0))
        for j in range(len(shares)):
            flows.serving[grid.down[state, j], j] = lane(completing, j)


@kernel()
def _admit_arrivals(grid: Grid, steps: Steps, laws: Laws, flows: _Flows) -> None:
    links = (grid.down, grid.blocked, len(grid.up) - 1, np.int64(-1))
    apply_laws(flows.served, flows.spare, flows.serving, laws, np.int64(0), links, steps.shares)
    for layer in range(1, steps.layers):
        apply_laws(flows.set_up[layer - 1], flows.spare, flows.setting_up[layer - 1], laws, layer, links, steps.shares)


@kernel()
def _end_steps(grid: Grid, steps: Steps, mass: Floats, flows: _Flows, start: int, stop: int) -> None:
    shares = steps.shares
    for state in range(np.uint64(start), np.uint64(stop)):
        ending = over_neighbours(flows.waiting, grid.down, shares, state) + row(flows.served, state, shares)
        ending += grid.blocked[state] * row(flows.waiting, state, shares)
        for layer in range(steps.layers - 1):
            ending += row(flows.set_up[layer], state, shares)
        set_row(mass, state, (1 - DAMPING) * row(mass, state, shares) + DAMPING * ending)


@kernel()
def _sweep_many(grid: Grid, steps: Steps, laws: Laws, actions: Bytes, mass: Floats, flows: _Flows, count: int) -> None:
    for _ in range(count):
        _begin_steps(grid, steps, actions, mass, flows, np.int64(0), len(actions))
        _admit_arrivals(grid, steps, laws, flows)
        _end_steps(grid, steps, mass, flows, np.int64(0), len(actions))


class PowerIteration:
    """Moves `mass[state, position]`, in place, towards the distribution at decisions under `actions`."""

    def __init__(self, model: Model, grid: Grid, steps: Steps, threads: Threads, actions: Bytes, mass: Floats) -> None:
        self.model, self.grid, self.steps, self.threads = model, grid, steps, threads
        self.actions, self.mass = actions, mass
        self._flows = _Flows(*np.zeros((4, *mass.shape)), *np.zeros((2, model.layers - 1, *mass.shape)))
        if model.problem.preemptive:
            self._flows = self._flows._replace(served=self._flows.serving)

    def _begin(self, laws: Laws) -> None:
        arguments = (self.grid, self.steps, self.actions, self.mass, self._flows)
        self.threads.split(lambda *own: _begin_steps(*arguments, *own), len(self.actions), THREAD_GRAIN)
        _admit_arrivals(self.grid, self.steps, laws, self._flows)

    def sweep(self, count: int) -> None:
        grid, steps, size = self.grid, self.steps, len(self.actions)
        if self.threads.count == 1 or size < 2 * THREAD_GRAIN:
            _sweep_many(grid, steps, self.model.laws, self.actions, self.mass, self._flows, count)
            return
        for _ in range(count):
            self._begin(self.model.laws)
            self.threads.split(lambda *own: _end_steps(grid, steps, self.mass, self._flows, *own), size, THREAD_GRAIN)

    def time_shares(self) -> Floats:
        """The share of time in each state: that of the arrivals that meet it, since they are Poisson."""
        self._begin(self.model.exposures)
        flows = self._flows
        met = np.einsum("ij->i", flows.waiting[:-1])
        if not self.model.problem.preemptive:
            met += np.einsum("ij->i", flows.served[:-1])
        met += np.einsum("lij->i", flows.set_up[:, :-1])
        return met / met.sum()
