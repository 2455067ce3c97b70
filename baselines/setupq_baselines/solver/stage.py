"""The truncated model on one region: its bounds, where its policy spends the time, and what the edge distorts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.anderson import Anderson
from setupq_baselines.solver.bellman import Bounds, ValueIteration
from setupq_baselines.solver.edge import Edge
from setupq_baselines.solver.grid import Layout, Numbers, zeros
from setupq_baselines.solver.model import ROUGH_ERROR, Model
from setupq_baselines.solver.occupancy import PowerIteration
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH, Region
from setupq_env import SWITCH, kernel
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels import Threads

FixedActions = Callable[[NDArray[np.int32]], Bytes]  # from lengths[state, queue] to actions[state, position]
_SWEEPS = 32  # between two mixes; 16 saves few sweeps, and a mix costs about six
_PATIENCE = 150  # mixes with no gain, at least, before an iteration counts as stalled
_ROUGH_PATIENCE = 10  # the same, before it gives up the rough laws


def bytes_per_state(n_queues: int) -> int:
    """At the peak, with one law of arrivals for each queue."""
    return 70 + 125 * n_queues


def bytes_needed(region: Region, model: Model, threads: int) -> int:
    """With each further law, and each thread's ring. That spans the states with one length of the second queue."""
    n, caps = region.heights.ndim, np.array(region.heights.shape)
    slab = int(np.moveaxis(region.heights, caps.argmax(), 0)[0].sum()) if caps.max() > 1 else 3 * WIDTH
    rings = 8 * len(model.laws.weights) * min(threads * slab, max(slab, region.size // 2))
    return region.size * (bytes_per_state(n) + 8 * max(0, len(model.laws.starts) // 2 - n)) + rings


@kernel()
def _extend(values: Floats, known: Bools, down: NDArray[np.int32]) -> None:
    """Give each new state the greatest value among the states just below it."""
    for block in range(len(down)):
        for i in range(0 if known[block] else values.shape[1]):
            best = values[down[block, 0], i, WIDTH - 1] if down[block, 0] < len(down) else -np.inf
            for lane in range(WIDTH):
                for link in range(1, down.shape[1]):
                    if down[block, link] < len(down):
                        best = max(best, values[down[block, link], i, lane])
                values[block, i, lane] = best


class Stage:
    """`actions_of(lengths)` gives a fixed policy's actions. Without it, the best policy is sought."""

    def __init__(
        self, model: Model, region: Region, gain: float, threads: Threads, actions_of: FixedActions | None = None
    ) -> None:
        self.model, self.region, self.gain = model, region, gain
        self.layout, n = Layout(region, model.problem), model.problem.n_queues
        self.grid = self.layout.grid
        self.edge = Edge(model, self.layout)
        actions = None
        if actions_of:
            actions = (
                actions_of(self.layout.lengths(np.arange(region.size))).reshape(-1, WIDTH, n).swapaxes(1, 2).copy()
            )
        self.pipeline = Pipeline(threads, self.grid, len(model.laws.weights))
        self._charge(actions)
        self.sweeps = self._flow_sweeps = 0
        # News must cross the region: the time to drain it, or for the rarest queue to fill.
        problem, rates = model.problem, model.problem.arrival_rates
        crossing = max(
            region.caps.sum() / (1 - problem.load), *(region.caps * rates.sum())[rates > 0] / rates[rates > 0]
        )
        self._patience = _PATIENCE + 2 * crossing / _SWEEPS

        self.mass = zeros(len(self.grid.up) + 1, n)
        totals = np.einsum("ij->i", self.grid.corners) + WIDTH
        self.shares = np.outer(np.exp(-8 * totals / totals.max()), np.exp(-8 * np.arange(WIDTH) / totals.max())).ravel()
        self.shares /= self.shares.sum()  # of the time in each state; a guess until `settle`
        self.mass[:-1] = self.shares.reshape(-1, 1, WIDTH) / n
        self.edge_cost = math.inf

    def _charge(self, actions: Bytes | None = None) -> None:
        """Make the edge dearer than the cost so far, and begin an iteration. A fixed policy cannot seek the edge."""
        self._to_beat = 1.1 * self.gain * (actions is None)
        self.charges = self.model.edge_charges(self.edge.lengths, self.edge.loss_rates, self._to_beat)
        self.steps = self.model.steps(self.charges)
        self.iteration = ValueIteration(self.model, self.grid, self.steps, self.pipeline, actions)
        self.bounds = Bounds(-math.inf, self.gain, math.inf)

    def _recharged(self, values: Floats, corners: Numbers, charges: Floats) -> Floats:
        """Values that were found with other charges."""
        change = charges - self.charges
        shift = np.einsum("ij,j->i", corners, change)[:, None, None] + change[self.region.axis] * np.arange(WIDTH)
        return values[:-1] + shift

    def continue_from(self, other: "Stage") -> None:
        """Start from a smaller region's values and distribution."""
        blocks = self.layout.states(other.grid.corners) // WIDTH
        self.iteration.values[blocks] = self._recharged(other.iteration.values, other.grid.corners, other.charges)
        known = np.zeros(len(self.grid.up), np.bool_)
        known[blocks] = True
        _extend(self.iteration.values, known, self.grid.down)
        self.mass[:] = 0
        self.mass[blocks] = other.mass[:-1]

    @property
    def span(self) -> float:
        """The width of the proven bounds, as a share of the cost."""
        return (self.bounds.upper - self.bounds.lower) / self.gain

    @property
    def lost_share(self) -> float:
        """The largest share of any one queue's jobs that is lost at the edge."""
        return float(np.einsum("i,ij->j", self.shares[self.edge.states], self.edge.loss_rates > 0).max())

    def _sweep(self, sweep: Callable[[int, bool], None], go_on: Callable[[], bool]) -> None:
        """One batch of sweeps. Where each takes long, they run in pairs, so that the time budget can end the batch."""
        count = _SWEEPS if len(self.model.laws.weights) * self.region.size < 300_000_000 else 2
        for done in range(count, _SWEEPS + 1, count):
            sweep(count, done == count)
            if done < _SWEEPS and not go_on():
                return

    def measure(self) -> float:
        """Update the actions and the bounds from the values. Returns the cost as `mass` weighs it."""
        bounds = self.iteration.measure(self.gain, self.mass)
        lower = min(max(self.bounds.lower, bounds.lower), bounds.upper)  # any lower bound stays true
        self.bounds = Bounds(lower, max(lower, bounds.estimate), bounds.upper)
        if self.bounds.estimate > 0:
            self.gain = self.bounds.estimate
        return bounds.estimate

    def action_values(self) -> Floats:
        """Q, as `[state, position, action]`, with the states in the region's own order."""
        blocks, n = self.grid.up.shape
        table = zeros(blocks, n, SWITCH + n)
        self.iteration.measure(self.gain, self.mass, table)
        return self.layout.listed(table)

    def converge(self, goal: float, go_on: Callable[[], bool]) -> bool:
        """Iterate until `span` is within `goal`. False if it stalled first, or was told to stop."""
        iteration = self.iteration
        mixer = Anderson(
            iteration.values,
            8,
            self.pipeline,
            self.gain * max(self.steps.durations[:-1].max(), self.steps.switch_times.max()),
        )
        gain, narrowest, mixes, last_gain, rough = self.gain, math.inf, 0, 0, True
        while True:
            rough = rough and self.span > ROUGH_ERROR and mixes - last_gain < _ROUGH_PATIENCE
            self._sweep(partial(iteration.sweep, gain, rough=rough), go_on)
            self.sweeps += _SWEEPS
            estimate = self.measure()
            mixes += 1
            if (width := self.bounds.upper - self.bounds.lower) < 0.99 * narrowest:
                narrowest, last_gain = width, mixes
            if self.span <= goal or mixes - last_gain > max(self._patience, last_gain) or not go_on():
                return self.span <= goal
            if mixes % 16 == 0 and self.charges.any() and self.gain > self._to_beat / 1.03:
                charges = self.charges  # the cost has risen, and the edge has become a trap
                self._charge()
                self.iteration.values[:-1] = self._recharged(iteration.values, self.grid.corners, charges)
                del iteration, mixer
                return self.converge(goal, go_on)
            gain = mixer.mix(iteration.level, estimate)

    def settle(self, negligible: float, go_on: Callable[[], bool]) -> bool:
        """Find the time in each state under the present actions, and `edge_cost`. False if it did not settle."""
        rates = self.edge.rates(self.iteration.values, self.charges, self.gain)
        power = PowerIteration(self.model, self.grid, self.steps, self.pipeline, self.iteration.actions, self.mass)
        mixer = Anderson(self.mass, 6, self.pipeline, roots=True)
        history: list[float] = []
        while True:
            self._sweep(power.sweep, go_on)
            total = float(power.met.sum())
            self.shares = power.met.ravel() / total
            history.append(float(np.einsum("i,i->", self.shares[self.edge.states], rates)))
            recent = history[-max(2, len(history) // 3) :]
            # The same chain took `sweeps` to mix in value iteration, so a pause before then proves little.
            self._flow_sweeps += _SWEEPS
            waited = len(history) >= 2 and self._flow_sweeps >= self.sweeps / 2
            steady = 0 < max(recent) <= 1.2 * min(recent)
            fading = max(recent) < negligible * (1 if recent[-1] < recent[0] else 1e-9)
            wandering = len(history) > self._patience + self.sweeps / 4
            if (waited and (steady or fading)) or wandering:
                forced = self.edge.forced_visits(self.iteration.values, self.charges, self.shares, self.region.caps)
                self.edge_cost = max(recent) + forced
                return True
            if not go_on():
                self.edge_cost = math.inf
                return False
            mixer.mix(total)

    def next_region(self, size: float, factor: float) -> Region:
        """A region of about this size: the states that hold the most time, stretched by `factor`, and this one."""
        shares = self.shares.reshape(-1, WIDTH)
        ordered = np.sort(shares.max(axis=1))

        def grown(rank: float) -> Region:
            core = shares >= ordered[int((1 - rank) * len(ordered))]
            core[:, :-1] &= ~core[:, 1:]  # the highest are enough
            return self.region.grown(self.layout.lengths(np.flatnonzero(core)), factor)

        few, many, region = 0.0, 1.0, grown(1.0)
        for _ in range(8):
            if region.size < 1.05 * size:
                break
            trial = grown(middle := (few + many) / 2)
            few, many, region = (middle, many, region) if trial.size < size else (few, middle, trial)
        return region
