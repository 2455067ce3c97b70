"""The truncated model on one region, and all that is known of its solution so far."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.bellman import Bellman, Bounds
from setupq_baselines.solver.edge import Edge, Worth
from setupq_baselines.solver.grid import Layout, Numbers, singles
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH, Region
from setupq_baselines.solver.values import ValueTable, value_table
from setupq_env import kernel
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels import Threads

FixedActions = Callable[[NDArray[np.int32]], Bytes]  # from lengths[state, queue] to actions[state, position]
_EDGE_MARGIN = 1.1  # The penalties make every state on the edge cost at least this many times the gain.


@kernel()
def _extend(values: Floats, known: Bools, down: NDArray[np.int32], slopes: Floats) -> None:
    """Give each new state the greatest value that the states just below it suggest, with these `slopes[link]`."""
    outside = len(down)
    for block in range(len(down)):
        if known[block]:
            continue
        for i in range(values.shape[1]):
            best = values[down[block, 0], i, WIDTH - 1] if down[block, 0] != outside else -np.inf
            for lane in range(WIDTH):
                best += slopes[0]
                for link in range(1, down.shape[1]):
                    if down[block, link] != outside:
                        best = max(best, values[down[block, link], i, lane] + slopes[link])
                values[block, i, lane] = best


class Stage:
    """`actions_of(lengths)` gives a fixed policy's actions. Without it, the best policy is sought.

    - `gain`, `bounds`: the estimate of the average cost, and the proven bounds on it.
    - `bellman`: the values, the actions and their advantages.
    - `charges[queue]`: what a lost job pays beyond its fluid cost. That is one of the `penalties`, which keep the
      policy from seeking the edge, or else one of the `prices`, which are what such jobs were worth in the last stage.
    - `mass[block, position, lane]`: the stationary distribution of decisions.
    - `occupancy[state]`: the share of time in each state.
    - `edge_cost`: how far the edge may have moved the gain. `forced[queue]` is the part of it that comes from a
      policy that keeps clear of the edge. `losses[queue]` is what the rest would be at the `next_prices`.
    - `work`: about the seconds spent on it, reckoned from counts and not from the clock.
    - `sweeps_are_slow`: whether accelerated sweeps gave way to the coarse chain, here or on a smaller region.
    """

    bounds: Bounds

    def __init__(
        self,
        model: Model,
        region: Region,
        gain: float,
        threads: Threads,
        actions_of: FixedActions | None = None,
        prices: Floats | None = None,
    ) -> None:
        n = model.problem.n_queues
        self.model = model
        self.region = region
        self.gain = gain
        self.layout = Layout(region, model.problem)
        self.grid = self.layout.grid
        self.edge = Edge(model, self.layout)
        self.pipeline = Pipeline(threads, self.grid, len(model.laws.weights))

        self.fixed = actions_of is not None
        actions = None
        if actions_of:
            by_state = actions_of(self.layout.lengths(np.arange(region.size)))
            actions = by_state.reshape(-1, WIDTH, n).swapaxes(1, 2).copy()
        self.bellman = Bellman(model, self.grid, self.pipeline, gain * model.longest_step, actions)

        self.prices = np.zeros(n) if prices is None else prices
        self._set_penalties()
        self.next_prices = self.prices
        self.set_steps(joined=False)
        self._guess_distribution()
        self.edge_cost = math.inf
        self.losses = np.zeros(n)
        self.forced = np.zeros(n)
        self.work = 0.0
        self.sweeps_are_slow = False

    def _guess_distribution(self) -> None:
        """The gain is estimated with these weights, so they must give idle steps their true share.

        At a light load nearly all the time passes in those steps. Without them, each estimate would overshoot.
        """
        problem = self.model.problem
        totals = np.einsum("ij->i", self.grid.corners) + WIDTH
        decay = 8 / totals.max()
        guess = np.outer(np.exp(-decay * totals), np.exp(-decay * np.arange(WIDTH))).ravel()
        guess[0] += (1 - problem.load) * guess.sum()
        self.occupancy: Floats = guess / guess.sum()
        self.mass = singles(len(self.grid.up) + 1, problem.n_queues)
        self.mass[:-1] = self.occupancy.reshape(-1, 1, WIDTH) / problem.n_queues

    def set_steps(self, joined: bool) -> None:
        """Start the bounds afresh. While brief set-ups are `joined` to services, the bounds only guide the sweeps."""
        self._joined = joined
        self.steps = self.model.steps(self.charges, joined)
        self.forget_bounds()

    def forget_bounds(self) -> None:
        self.bounds = Bounds(-math.inf, self.gain, math.inf)

    @property
    def charges(self) -> Floats:
        return self.prices + self.penalties

    def _set_penalties(self) -> None:
        """Size them by the present gain, and drop any price that they replace or that would make the edge a trap."""
        edge = self.edge
        least_cost = 0.0 if self.fixed else _EDGE_MARGIN * self.gain  # A fixed policy cannot seek the edge.
        self._penalised_gain = self.gain
        self.penalties = self.model.loss_penalties(edge.lengths, edge.loss_rates, least_cost)
        self.prices = np.where(self.penalties > 0, 0.0, self.prices)
        if (self.prices < 0).any():
            least_costs = 0.999 * least_cost - edge.loss_rates @ self.charges
            if self.model.loss_penalties(edge.lengths, edge.loss_rates, least_costs).any():
                self.prices = np.maximum(self.prices, 0)

    def _with_own_charges(self, values: Floats, corners: Numbers, charges: Floats) -> Floats:
        """Convert values that were found with other charges."""
        change = charges - self.charges
        shift = np.einsum("ij,j->i", corners, change)[:, None, None] + change[self.region.axis] * np.arange(WIDTH)
        return values[:-1] + shift

    def raise_penalties(self) -> bool:
        """If the gain has risen to near the cost on the edge, which makes the edge a trap, do so and return true."""
        if self.fixed or self.gain < 0.97 * _EDGE_MARGIN * self._penalised_gain:
            return False
        old = self.charges
        self._set_penalties()
        if (self.charges == old).all():
            return False
        self.bellman.values[:-1] = self._with_own_charges(self.bellman.values, self.grid.corners, old)
        self.set_steps(self._joined)
        return True

    def review_prices(self, worth: Worth) -> None:
        """Set `next_prices` and `losses`. A queue is given a price only if that would lower its error."""
        edge = self.edge
        fair = edge.fair_prices(worth, self.occupancy) * (self.penalties == 0) * (not self.fixed)
        on_edge = self.occupancy[edge.states]
        at_fair_prices = np.einsum("i,ij->j", on_edge, edge.loss_costs(worth, fair, self.penalties, self.gain))
        at_none = np.einsum("i,ij->j", on_edge, edge.loss_costs(worth, 0 * fair, self.penalties, self.gain))
        self.next_prices = np.where(at_fair_prices < at_none, fair, 0.0)
        self.losses = np.minimum(at_fair_prices, at_none)

    def continue_from(self, smaller: "Stage") -> None:
        """Start from a smaller region's values and distribution."""
        blocks = self.layout.states(smaller.grid.corners) // WIDTH
        values = self.bellman.values
        values[blocks] = self._with_own_charges(smaller.bellman.values, smaller.grid.corners, smaller.charges)
        known = np.zeros(len(self.grid.up), np.bool_)
        known[blocks] = True
        slopes = smaller.edge.slopes(smaller.bellman.values) + smaller.charges - self.charges
        _extend(values, known, self.grid.down, slopes[np.argsort(self.grid.links)])
        self.mass[:] = 0
        self.mass[blocks] = smaller.mass[:-1]
        self.sweeps_are_slow = smaller.sweeps_are_slow

    @property
    def span(self) -> float:
        """The width of the proven bounds, as a share of the gain."""
        return (self.bounds.upper - self.bounds.lower) / self.gain

    @property
    def lost_shares(self) -> Floats:
        """The share of each queue's jobs that is lost at the edge."""
        return np.einsum("i,ij->j", self.occupancy[self.edge.states], self.edge.loss_rates > 0)

    def backup(self, update_gain: bool = True) -> Bounds:
        """Update the actions, the advantages and the bounds from the values. Returns this backup's own bounds."""
        found = self.bellman.backup(self.steps, self.gain, self.mass)
        # An earlier lower bound stays true. If it is contradicted, it came from values that rounding had spoilt.
        lower = max(self.bounds.lower, found.lower) if self.bounds.lower <= found.upper else found.lower
        self.bounds = Bounds(lower, max(lower, found.estimate), found.upper)
        if update_gain and 0 < self.bounds.estimate < math.inf:
            self.gain = self.bounds.estimate
        return found

    def value_table(self) -> ValueTable:
        return value_table(self.model, self.region, self.layout, self.bellman, self.charges, self.gain)
