"""The edge of a region, where an arrival can be lost, and a generous estimate of how much it distorts the cost.

The edge does harm in three ways, and each has a term in the estimate. It loses jobs. It makes the policy visit a queue
before the batch is full. And it makes the policy give up waiting at a queue that was dear to set up. The constants
are safety margins, which `benchmarks.solver_errors` checks.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.bellman import Bellman
from setupq_baselines.solver.grid import Layout
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE
from setupq_env.arrays import Floats, Ints, Singles

_NEAR = 3  # A policy that keeps clear of the edge turns back within about this many jobs of it.


def _values_at(values: Floats, states: Ints) -> Floats:
    """As `[state, position]`."""
    return values[states // WIDTH, :, states % WIDTH]


class Worth(NamedTuple):
    """The range of the readings of one more job's worth beyond its fluid cost, as `[state on the edge, queue]`."""

    least: Floats
    most: Floats


class Edge:
    """`states` are the numbers of the states on it. `lengths` and `loss_rates` are indexed [state on it, queue]."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        self.states = np.flatnonzero(layout.grid.lost)
        self.lengths = layout.lengths(self.states)
        full = [layout.above(self.states, k) == self.states for k in range(model.problem.n_queues)]
        self.loss_rates = np.stack(full, axis=1) * model.problem.arrival_rates

    def worth(self, values: Floats, charges: Floats) -> Worth:
        """What a job that is lost would have added to the values, which are net of the `charges`.

        The edge flattens the values near it, so they are read further in.
        """
        least = np.full(self.lengths.shape, np.inf)
        most = -least
        # Halving alone would empty a short queue, so the values are also read a quarter of the way in.
        for inwards in (self.lengths // 2, self.lengths - self.lengths // 4):
            inner, places = np.unique(self.layout.states(inwards), return_inverse=True)
            here = _values_at(values, inner)
            for k, charge in enumerate(charges):
                rises = _values_at(values, self.layout.above(inner, k)) - here + charge
                least[:, k] = np.minimum(least[:, k], rises.min(axis=1)[places])
                most[:, k] = np.maximum(most[:, k], rises.max(axis=1)[places])
        return Worth(least, most)

    def loss_costs(self, worth: Worth, prices: Floats, penalties: Floats, gain: float) -> Floats:
        """For each state on the edge and each queue, the error that the lost jobs make in a unit of time there.

        A lost job takes with it as much as its worth differs from its price. A price leaves less of a margin for how
        the worth changes beyond the edge, so its factor is greater. A penalty keeps the policy away from the edge,
        which hides losses, and more so the longer the queue is.
        """
        unpaid = np.maximum(worth.most - prices, prices - worth.least)
        errors = np.where(prices == 0, 3, 5) * unpaid + 0.5 * np.abs(prices)
        least_error = 0.02 * gain * self.model.job_weights
        return self.loss_rates * (errors + 0.3 * penalties * self.lengths + least_error)

    def fair_prices(self, worth: Worth, occupancy: Floats) -> Floats:
        """For each queue, the mean worth of the jobs that it loses."""
        flows = occupancy[self.states, None] * self.loss_rates
        return (flows * (worth.least + worth.most)).sum(axis=0) / (2 * flows.sum(axis=0) + 1e-300)

    def slopes(self, values: Floats) -> Floats:
        """For each queue, the usual rise in the values for one job more, read a quarter of the way in from its edge."""
        slopes = np.zeros(self.lengths.shape[1])
        for k in np.flatnonzero(self.model.problem.arrival_rates).tolist():
            lengths = self.lengths[self.loss_rates[:, k] > 0][::3]
            lengths -= lengths // 4
            lengths[:, k] = np.maximum(lengths[:, k] - 1, 0)
            inner = self.layout.states(lengths)
            rises = _values_at(values, self.layout.above(inner, k)) - _values_at(values, inner)
            slopes[k] = np.median(rises.mean(axis=1))
        return slopes

    def _round_trip(self, values: Floats) -> float:
        """The most that one more round trip can cost."""
        return float(2 * max(self.model.dearest_switch, np.ptp(values, axis=1).max()))

    def forced_visits(self, values: Floats, penalties: Floats, occupancy: Floats, caps: Ints) -> Floats:
        """For each queue, the most that is spent in a unit of time on visits that its cap forces.

        A policy that runs to serve a rare queue whenever it is nearly full loses next to no jobs, though it would
        rather wait for a larger batch. That shows in how many of the queue's jobs arrive near the cap.
        """
        time_near_cap = np.zeros(len(caps))
        if not penalties.any():
            return time_near_cap
        for k in np.flatnonzero(penalties):
            lengths = self.layout.grid.corners[:, k, None] + (k == self.layout.axis) * np.arange(WIDTH)
            near_cap = lengths.ravel() >= min(caps[k] - _NEAR, 0.8 * caps[k] - 1)
            time_near_cap[k] = occupancy[near_cap].sum()
        return self.model.problem.arrival_rates * time_near_cap * np.minimum(self._round_trip(values), penalties)

    def forced_departures(self, bellman: Bellman, mass: Singles, occupancy: Floats, gain: float) -> Floats:
        """For each queue, what is lost in a unit of time because its edge ends a spell of idling.

        It can pay to idle for as long as the jobs present cost less than the gain, above all at a queue that was dear
        to set up. The edge may cut that short where it slopes, far below any cap, and in a tiny share of the time.
        """
        problem = self.model.problem
        spare = gain - self.lengths @ problem.holding_costs
        losses = np.zeros(problem.n_queues)
        if spare.max() <= 0:
            return losses
        # The holding cost would rise steadily from its level at the edge to the gain.
        savings = np.minimum(
            spare**2 / (2 * problem.holding_costs @ problem.arrival_rates), self._round_trip(bellman.values)
        )
        for k, rate in enumerate(problem.arrival_rates):
            cheap = np.flatnonzero((spare > 0) & (self.loss_rates[:, k] > 0))
            for distance in range(_NEAR + 1):
                lengths = self.lengths[cheap]
                lengths[:, k] = np.maximum(lengths[:, k] - distance, 0)
                states = self.layout.states(lengths)
                blocks, lanes = np.divmod(states, WIDTH)
                decisions = mass[blocks, :, lanes].astype(np.float64) + 1e-300
                idle_shares = (decisions * (bellman.actions[blocks, :, lanes] == IDLE)).sum(axis=1) / decisions.sum(
                    axis=1
                )
                losses[k] += rate * (occupancy[states] * idle_shares) @ savings[cheap]
        return losses
