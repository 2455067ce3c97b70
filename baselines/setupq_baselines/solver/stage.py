"""The truncated model on one region: its bounds, where its policy spends the time, and what the edge distorts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.anderson import Anderson
from setupq_baselines.solver.bellman import Bellman, Bounds
from setupq_baselines.solver.corrections import ValueIteration
from setupq_baselines.solver.edge import Edge
from setupq_baselines.solver.grid import Layout, Numbers, singles
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.occupancy import PowerIteration
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH, Region
from setupq_baselines.solver.values import ValueTable, value_table
from setupq_env import kernel
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels import Threads

FixedActions = Callable[[NDArray[np.int32]], Bytes]  # from lengths[state, queue] to actions[state, position]
_SWEEPS = 32  # between two mixes; 48 take more sweeps in all, and a measure with its mix costs about eight
_PATIENCE = 150  # mixes with no gain, at least, before an iteration counts as stalled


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

    bounds: Bounds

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
        self._fixed, self._joined = actions is not None, False
        self._may_join = model.brief.any() and not self._fixed
        self._charge()
        self.bellman = Bellman(model, self.grid, self.pipeline, gain * model.longest_step, actions)
        self.sweeps = self._flow_sweeps = 0
        # News must cross the region: the time to drain it, or for the rarest queue to fill.
        problem, rates = model.problem, model.problem.arrival_rates
        crossing = max(
            region.caps.sum() / (1 - problem.load), *(region.caps * rates.sum())[rates > 0] / rates[rates > 0]
        )
        self._patience = _PATIENCE + 2 * crossing / _SWEEPS

        self.mass = singles(len(self.grid.up) + 1, n)
        totals = np.einsum("ij->i", self.grid.corners) + WIDTH
        guess = np.outer(np.exp(-8 * totals / totals.max()), np.exp(-8 * np.arange(WIDTH) / totals.max())).ravel()
        self.shares: Floats = guess / guess.sum()  # of the time in each state; a guess until `settle`
        self.mass[:-1] = self.shares.reshape(-1, 1, WIDTH) / n
        self.edge_cost = math.inf
        self._forced = np.zeros(n)  # the part of it that each queue's forced visits make

    def _charge(self) -> None:
        """Make the edge dearer than the cost so far. A fixed policy cannot seek the edge."""
        self._to_beat = 1.1 * self.gain * (not self._fixed)
        self.charges = self.model.loss_penalties(self.edge.lengths, self.edge.loss_rates, self._to_beat)
        self._join(self._joined)

    def _recharged(self, values: Floats, corners: Numbers, charges: Floats) -> Floats:
        """Values that were found with other charges."""
        change = charges - self.charges
        shift = np.einsum("ij,j->i", corners, change)[:, None, None] + change[self.region.axis] * np.arange(WIDTH)
        return values[:-1] + shift

    def continue_from(self, other: "Stage") -> None:
        """Start from a smaller region's values and distribution."""
        blocks = self.layout.states(other.grid.corners) // WIDTH
        self.bellman.values[blocks] = self._recharged(other.bellman.values, other.grid.corners, other.charges)
        known = np.zeros(len(self.grid.up), np.bool_)
        known[blocks] = True
        _extend(self.bellman.values, known, self.grid.down)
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
        """Update the actions, the advantages and the bounds from the values. Returns how far the estimate rose."""
        gain, bounds = self.gain, self.bellman.backup(self.steps, self.gain, self.mass)
        lower = min(max(self.bounds.lower, bounds.lower), bounds.upper)  # any lower bound stays true
        self.bounds = Bounds(lower, max(lower, bounds.estimate), bounds.upper)
        if self.bounds.estimate > 0:
            self.gain = self.bounds.estimate
        return bounds.estimate - gain

    def value_table(self) -> ValueTable:
        return value_table(self.model, self.region, self.layout, self.bellman, self.charges, self.gain)

    def converge(self, goal: float, go_on: Callable[[], bool]) -> bool:
        """Iterate until `span` is within `goal`. False if it stalled first, or was told to stop."""
        if self._may_join:
            # The true bounds divide by a brief set-up's time, so the values must be that much nearer.
            share = self.steps.switch_times[self.model.brief].min() / self.steps.durations[:-1].max()
            self._join(True)
            self._iterate(max(min(1, share) * goal, 1e-12), go_on)
            self._join(False)
            self.measure()
            if self.span <= goal or not go_on():
                return self.span <= goal
            self._may_join = False  # two switches in a row pay somewhere
        return self._iterate(goal, go_on)

    def _join(self, joined: bool) -> None:
        """Set the steps and forget the bounds. With brief set-ups `joined` to services, those only guide the sweeps."""
        self._joined, self.steps = joined, self.model.steps(self.charges, joined)
        self.bounds = Bounds(-math.inf, self.gain, math.inf)

    def _iterate(self, goal: float, go_on: Callable[[], bool]) -> bool:
        values, advantages = self.bellman.values, self.bellman.advantages
        iteration = ValueIteration(self.model, self.layout.single_grid, self.steps, self.pipeline, advantages)
        mixer = Anderson(iteration.changes, 8, self.pipeline, values, advantages.unit)
        weights = self.mass[:: mixer.stride].ravel() + np.float32(1e-20)
        weights /= weights.sum()
        self.bellman.backup(self.steps, self.gain, self.mass)  # whose estimate is too raw to use
        rise, narrowest, mixes, last_gain = 0.0, math.inf, 0, 0
        while True:
            self._sweep(partial(iteration.sweep, rise), go_on)
            self.sweeps += _SWEEPS
            mixer.mix(float(np.einsum("i,i->", iteration.changes[:: mixer.stride].ravel(), weights)))
            rise = self.measure()
            mixes += 1
            if (width := self.bounds.upper - self.bounds.lower) < 0.99 * narrowest:
                narrowest, last_gain = width, mixes
            if self.span <= goal or mixes - last_gain > max(self._patience, last_gain) or not go_on():
                return self.span <= goal
            if mixes % 16 == 0 and self.charges.any() and self.gain > self._to_beat / 1.03:
                charges = self.charges  # the cost has risen, and the edge has become a trap
                self._charge()
                values[:-1] = self._recharged(values, self.grid.corners, charges)
                del iteration, mixer
                return self._iterate(goal, go_on)

    def settle(self, negligible: float, go_on: Callable[[], bool]) -> bool:
        """Find the time in each state under the present actions, and `edge_cost`. False if it did not settle."""
        rates = self.edge.loss_costs(self.bellman.values, self.charges, self.gain)
        power = PowerIteration(
            self.model, self.layout.single_grid, self.steps, self.pipeline, self.bellman.actions, self.mass
        )
        mixer = Anderson(self.mass, 6, self.pipeline)
        history: list[float] = []
        while True:
            self._sweep(lambda count, _: power.sweep(count), go_on)
            total = float(power.seen.sum())
            self.shares = power.seen.ravel().astype(np.float64) / total
            history.append(float(np.einsum("i,i->", self.shares[self.edge.states], rates)))
            recent = history[-max(2, len(history) // 3) :]
            # The same chain took `sweeps` to mix in value iteration, so a pause before then proves little.
            self._flow_sweeps += _SWEEPS
            waited = len(history) >= 2 and self._flow_sweeps >= self.sweeps / 2
            steady = 0 < max(recent) <= 1.2 * min(recent)
            fading = max(recent) < negligible * (1 if recent[-1] < recent[0] else 1e-9)
            wandering = len(history) > self._patience + self.sweeps / 4
            if (waited and (steady or fading)) or wandering:
                self._forced = self.edge.forced_visits(self.bellman.values, self.charges, self.shares, self.region.caps)
                self.edge_cost = max(recent) + float(self._forced.sum())
                return True
            if not go_on():
                self.edge_cost = math.inf
                return False
            mixer.mix(total)

    def next_region(self, size: float, factor: float) -> Region:
        """A region of about this size: the states that hold the most time, stretched by `factor`, and this one.

        A policy keeps clear of a cap that forces visits, so that queue is stretched up to twice over. So is one with a
        tenth of those visits, which would take them over.
        """
        shares = self.shares.reshape(-1, WIDTH)
        ordered = np.sort(shares.max(axis=1))
        factors = factor ** (1 + np.minimum(10 * self._forced, self._forced.sum()) / max(self.edge_cost, 1e-300))

        def grown(rank: float) -> Region:
            core = shares >= ordered[int((1 - rank) * len(ordered))]
            core[:, :-1] &= ~core[:, 1:]  # the highest are enough
            return self.region.grown(self.layout.lengths(np.flatnonzero(core)), factors)

        few, many, region = 0.0, 1.0, grown(1.0)
        for _ in range(8):
            if region.size < 1.05 * size:
                break
            trial = grown(middle := (few + many) / 2)
            few, many, region = (middle, many, region) if trial.size < size else (few, middle, trial)
        return region
