"""The truncated model on one region: its bounds, where its policy spends the time, and what the edge distorts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.anderson import Anderson
from setupq_baselines.solver.bellman import Bounds, ValueIteration
from setupq_baselines.solver.model import SETTING_UP, Model
from setupq_baselines.solver.occupancy import PowerIteration
from setupq_baselines.solver.region import Region, make_grid
from setupq_env import kernel
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels import Threads

FixedActions = Callable[[NDArray[np.int32]], Bytes]  # from lengths[state, queue] to actions[state, position]
_SWEEPS = 16  # between two mixes
_PATIENCE = 300  # mixes with no gain, at least, before an iteration counts as stalled


def bytes_per_state(n_queues: int) -> int:
    """At the peak, while the distribution is being found."""
    return 50 + 180 * n_queues


@kernel()
def _extend(values: Floats, known: Bools, down: NDArray[np.uint32]) -> None:
    """Give each new state the greatest value among the states just below it."""
    for state in range(len(down)):
        for i in range(0 if known[state] else values.shape[1]):
            values[state, i] = -np.inf
            for below in down[state]:
                if below < len(down):
                    values[state, i] = max(values[state, i], values[below, i])


class Stage:
    """`actions_of(lengths)` gives a fixed policy's actions. Without it, the best policy is sought."""

    def __init__(
        self, model: Model, region: Region, gain: float, threads: Threads, actions_of: FixedActions | None = None
    ) -> None:
        self.model, self.region, self.gain, self.threads = model, region, gain, threads
        self.grid, self.numbers = make_grid(region, model.problem)
        self._edge = np.flatnonzero(self.grid.blocked)
        self._loss_rates = (self.grid.up[self._edge] == region.size) * model.problem.arrival_rates
        to_beat = 0.0 if actions_of else 1.1 * gain  # a fixed policy cannot seek out the edge
        self.charges = model.edge_charges(self.grid.lengths[self._edge], self._loss_rates, to_beat)
        self.steps = model.steps(self.charges)
        actions = actions_of(self.grid.lengths) if actions_of else None
        self.iteration = ValueIteration(model, self.grid, self.steps, threads, actions)
        self.bounds = Bounds(-math.inf, gain, math.inf)
        self.sweeps = 0
        # News must cross the region: the time to drain it, or for the rarest queue to fill.
        problem, rates = model.problem, model.problem.arrival_rates
        crossing = max(
            region.caps.sum() / (1 - problem.load), *(region.caps * rates.sum())[rates > 0] / rates[rates > 0]
        )
        self._patience = _PATIENCE + 2 * crossing / _SWEEPS

        self.mass = np.zeros_like(self.iteration.values)
        totals = np.einsum("ij->i", self.grid.lengths)
        self.shares = np.exp(-8 * totals / totals[-1])  # of the time; a guess until `settle`
        self.shares /= self.shares.sum()
        self.mass[:-1] = self.shares[:, None] / model.problem.n_queues
        self.edge_cost = math.inf

    def continue_from(self, other: "Stage") -> None:
        """Start from a smaller region's values and distribution."""
        lengths = other.grid.lengths
        places = self.numbers[self.region.places(lengths)]
        shift = np.einsum("ij,j->i", lengths, other.charges - self.charges)
        self.iteration.values[places] = other.iteration.values[:-1] + shift[:, None]
        known = np.zeros(self.region.size, np.bool_)
        known[places] = True
        _extend(self.iteration.values, known, self.grid.down)
        self.mass[:] = 0
        self.mass[places] = other.mass[:-1]

    @property
    def span(self) -> float:
        """The width of the proven bounds, as a share of the cost."""
        return (self.bounds.upper - self.bounds.lower) / self.gain

    @property
    def lost_share(self) -> float:
        """The largest share of any one queue's jobs that is lost at the edge."""
        return float(np.einsum("i,ij->j", self.shares[self._edge], self._loss_rates > 0).max())

    def _sweep(self, sweep: Callable[[int], None], go_on: Callable[[], bool]) -> None:
        """One batch of sweeps. Where each takes long, they run singly, so that the time budget can end the batch."""
        passes = 1 + len(self.model.laws.heads) + len(self.model.laws.weights)
        count = _SWEEPS if passes * self.region.size < 20_000_000 else 1
        for done in range(count, _SWEEPS + 1, count):
            sweep(count)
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
        """Q, as `[action, state, position]`, with the states in the region's own order."""
        return self.iteration.action_values(self.gain).take(self.numbers, axis=1)

    def converge(self, goal: float, go_on: Callable[[], bool]) -> bool:
        """Iterate until `span` is within `goal`. False if it stalled first, or was told to stop."""
        iteration = self.iteration
        mixer = Anderson(
            iteration.values, 8, self.gain * max(self.steps.durations[:SETTING_UP].max(), self.steps.entry_times.max())
        )
        gain, narrowest, mixes, last_gain = self.gain, math.inf, 0, 0
        while True:
            self._sweep(partial(iteration.sweep, gain), go_on)
            self.sweeps += _SWEEPS
            iteration.values[:-1] -= np.einsum("ij,ij->", iteration.values, self.mass)
            estimate = self.measure()
            mixes += 1
            if (width := self.bounds.upper - self.bounds.lower) < 0.99 * narrowest:
                narrowest, last_gain = width, mixes
            if self.span <= goal or mixes - last_gain > max(self._patience, last_gain) or not go_on():
                return self.span <= goal
            gain = mixer.mix(iteration.values, estimate)

    def _edge_rates(self) -> Floats:
        """For each state on the edge, a generous figure for the cost that goes astray in a unit of time there.

        A lost job takes with it what it would have added to the values. The edge flattens those, so they are read
        further in. A charge for lost jobs also scares the policy off the edge, which hides losses, the more so the
        longer the queue. The factors 3, 0.3 and 0.02 are margins, and benchmarks/solver_errors.py checks that they
        keep the error honest.
        """
        lengths, values = self.grid.lengths[self._edge], self.iteration.values
        worth = np.zeros(lengths.shape)
        for inwards in (0.5, 0.75):
            inner = self.numbers[self.region.places((inwards * lengths).astype(np.int32))]
            for k, own in enumerate(worth.T):
                above = self.grid.up[inner, k]
                above = np.where(above < self.region.size, above, inner)
                np.maximum(own, np.abs(values[above] - values[inner] + self.charges[k]).max(axis=1), out=own)
        floor = 0.02 * self.gain * self.model.job_weights
        return (self._loss_rates * (3 * worth + 0.3 * self.charges * lengths + floor)).sum(axis=1)

    def _forced_visits(self) -> float:
        """The most that goes on visits that a queue's cap forces.

        A policy that runs to serve a rare queue whenever it is nearly full loses next to nothing, though it would
        rather wait for a larger batch. It shows in how many of the queue's jobs arrive near the cap.
        """
        problem, caps, total = self.model.problem, self.region.caps, 0.0
        for k in np.flatnonzero(self.charges):
            near = self.shares[self.grid.lengths[:, k] + 1 >= min(caps[k] - 2, 0.8 * caps[k])].sum()
            if near > 0.05:
                round_trip = 2 * max(problem.changeovers.costs.max(), np.ptp(self.iteration.values, axis=1).max())
                total += problem.arrival_rates[k] * near * min(round_trip, self.charges[k])
        return float(total)

    def settle(self, negligible: float, go_on: Callable[[], bool]) -> bool:
        """Find the time in each state under the present actions, and `edge_cost`. False if it did not settle."""
        rates = self._edge_rates()
        power = PowerIteration(self.model, self.grid, self.steps, self.threads, self.iteration.actions, self.mass)
        roots = np.sqrt(np.sqrt(self.mass))  # mixing fourth roots gives the rare states a say, and keeps them positive
        mixer = Anderson(roots, 6, 1.0)
        history: list[float] = []
        while True:
            self._sweep(power.sweep, go_on)
            self.shares = power.time_shares()
            history.append(float(np.einsum("i,i->", self.shares[self._edge], rates)))
            recent = history[-max(3, len(history) // 3) :]
            # The same chain took `sweeps` to mix in value iteration, so a pause before then proves little.
            waited = len(history) >= 3 and _SWEEPS * len(history) >= self.sweeps / 2
            steady = 0 < max(recent) <= 1.2 * min(recent)
            fading = max(recent) < negligible * (1 if recent[-1] < recent[0] else 1e-9)
            wandering = len(history) > self._patience + self.sweeps / 2
            if (waited and (steady or fading)) or wandering:
                self.edge_cost = max(recent) + self._forced_visits()
                return True
            if not go_on():
                self.edge_cost = math.inf
                return False
            np.sqrt(np.sqrt(self.mass, out=roots), out=roots)
            mixer.mix(roots)
            np.square(np.square(roots, out=roots), out=self.mass)
            self.mass /= self.mass.sum()

    def next_region(self, wanted: float, factor: float) -> Region:
        """A region that reaches up to `factor` times further, but only where that helps `edge_cost` to `wanted`."""
        at_edge = float(np.einsum("i,i->", self.shares, self.grid.blocked))
        # Tails are geometric, so stretching a set by `factor` raises the time outside it to that power.
        outside = min(0.01, (at_edge * wanted / max(self.edge_cost, wanted)) ** (1 / factor))
        ordered = np.sort(self.shares)
        below = np.cumsum(ordered)
        while True:
            threshold = ordered[np.searchsorted(below, outside)]
            region = self.region.grown(self.grid.lengths[self.shares >= threshold], factor)
            if region.size >= min(1.25, factor) * self.region.size or threshold == ordered[0]:
                return region
            outside = outside / 3 if outside > 1e-30 else 0.0
