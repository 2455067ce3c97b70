"""The states where an arrival can be lost, and a generous figure for how much that distorts the cost."""

import numpy as np

from setupq_baselines.solver.grid import Layout
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import WIDTH
from setupq_env.arrays import Floats, Ints


class Edge:
    """`states` are their numbers. `lengths` and `loss_rates` are indexed [state on the edge, queue]."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.states = np.flatnonzero(layout.grid.blocked)
        self.lengths = layout.lengths(self.states)
        lost = [layout.above(self.states, k) == self.states for k in range(model.problem.n_queues)]
        self.loss_rates = np.stack(lost, axis=1) * model.problem.arrival_rates

    def rates(self, values: Floats, charges: Floats, gain: float) -> Floats:
        """For each state on the edge, the cost that goes astray in a unit of time there.

        A lost job takes with it what it would have added to the values. The edge flattens those, so they are read
        further in. A charge for lost jobs also scares the policy off the edge, which hides losses, the more so the
        longer the queue. The factors 3, 0.3 and 0.02 are margins, and benchmarks/solver_errors.py checks that they
        keep the error honest.
        """
        worth = np.zeros(self.lengths.shape)
        # The second of these leaves a short queue its jobs.
        for inwards in (self.lengths // 2, self.lengths - self.lengths // 4):
            inner, places = np.unique(self.layout.states(inwards), return_inverse=True)
            here = values[inner // WIDTH, :, inner % WIDTH]
            for k, own in enumerate(worth.T):
                above = self.layout.above(inner, k)
                rises = np.abs(values[above // WIDTH, :, above % WIDTH] - here + charges[k]).max(axis=1)
                np.maximum(own, rises[places], out=own)
        floor = 0.02 * gain * self.model.job_weights
        return (self.loss_rates * (3 * worth + 0.3 * charges * self.lengths + floor)).sum(axis=1)

    def forced_visits(self, values: Floats, charges: Floats, shares: Floats, caps: Ints) -> Floats:
        """For each queue, the most that goes on visits that its cap forces.

        A policy that runs to serve a rare queue whenever it is nearly full loses next to nothing, though it would
        rather wait for a larger batch. It shows in how many of the queue's jobs arrive near the cap.
        """
        problem, near = self.model.problem, np.zeros(len(caps))
        if not charges.any():
            return near
        for k in np.flatnonzero(charges):
            lengths = self.layout.grid.corners[:, k, None] + (k == self.layout.axis) * np.arange(WIDTH)
            near[k] = shares[lengths.ravel() + 1 >= min(caps[k] - 2, 0.8 * caps[k])].sum()
        round_trip = 2 * max(self.model.changeovers.costs.max(), np.ptp(values, axis=1).max())
        return problem.arrival_rates * near * np.minimum(round_trip, charges)
