"""The edge of a region, where an arrival can be lost, and a generous estimate of how much it distorts the cost.

The edge does harm in three ways, and each has a term in the estimate. It loses jobs. It makes the policy visit a queue
before the batch is full. And it makes the policy give up waiting at a queue that was dear to set up. The constants
are safety margins, which `benchmarks.solver_errors` checks.
"""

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


class Edge:
    """`states` are the numbers of the states on it. `lengths` and `loss_rates` are indexed [state on it, queue]."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        self.states = np.flatnonzero(layout.grid.lost)
        self.lengths = layout.lengths(self.states)
        full = [layout.above(self.states, k) == self.states for k in range(model.problem.n_queues)]
        self.loss_rates = np.stack(full, axis=1) * model.problem.arrival_rates

    def loss_costs(self, values: Floats, penalties: Floats, gain: float) -> Floats:
        """For each state on the edge, the error that its lost jobs make in a unit of time there.

        A lost job takes with it what it would have added to the values. The edge flattens the values near it, so they
        are read further in. A penalty also keeps the policy away from the edge, which hides losses, and more so the
        longer the queue is.
        """
        worth = np.zeros(self.lengths.shape)
        # Halving alone would empty a short queue, so the values are also read a quarter of the way in.
        for inwards in (self.lengths // 2, self.lengths - self.lengths // 4):
            inner, places = np.unique(self.layout.states(inwards), return_inverse=True)
            here = _values_at(values, inner)
            for k, own in enumerate(worth.T):
                above = self.layout.above(inner, k)
                rises = _values_at(values, above) - here + penalties[k]
                np.maximum(own, np.abs(rises).max(axis=1)[places], out=own)
        least_worth = 0.02 * gain * self.model.job_weights
        return (self.loss_rates * (3 * worth + 0.3 * penalties * self.lengths + least_worth)).sum(axis=1)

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
