"""One exact Bellman backup of the embedded semi-Markov chain: the actions' advantages, and the bounds that they prove.

With g the gain (the average cost), and r and τ a step's expected cost and duration, each action has the value
Q = r − gτ + E[V(next state)], and V(x, i) = min(serve at i, idle at i, minⱼ K(i,j) + enter j). Entering j means its
set-up time if it has one, else serving there, else idling there. `mdp.py` has the same model in plain arrays.

Whatever V is, the optimum is at least the least of g + (Q − V)/τ over all states and actions, and a policy costs at
most the greatest over its own actions (Odoni, 1969). These are the proven bounds.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_baselines.solver.corrections import Advantages
from setupq_baselines.solver.grid import LANES, SCRATCH_SIZE, Grid, singles, zeros
from setupq_baselines.solver.model import Laws, Model, Steps
from setupq_baselines.solver.operators import add_arrival, along_axis, apply_law, entry_of, inlined, narrowed, set_entry
from setupq_baselines.solver.pipeline import Pipeline
from setupq_baselines.solver.region import WIDTH
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Singles
from setupq_env.kernels.lanes import (
    cast,
    double_scratch,
    if_equal,
    if_less,
    lane,
    lanes_of,
    row,
    set_row,
    shifted,
    whole_row,
)


class _Arrays(NamedTuple):
    values: Floats
    expected: Floats  # [block, law, lane]: the value after the arrivals of that service or set-up
    actions: Bytes
    fixed: bool  # whether the actions are given


@kernel()
def _expect(grid: Grid, steps: Steps, laws: Laws, arrays: _Arrays, ring: Floats, start: int, stop: int) -> None:
    """Work out `expected` for the laws from `start` to `stop`, from the longest queues down."""
    n = len(grid.shares)
    ring = narrowed(ring, laws, stop, stop > 0)
    for block in range(len(grid.up) - 1, -1, -1):
        slot = grid.slots[np.uint64(block)]
        above = (whole_row(grid.up_slots, block, grid.shares), grid.shares, row(grid.lost, block, LANES), True)
        for law in range(start, stop):
            base = row(arrays.values, block * n + steps.positions[law], LANES)
            set_entry(arrays.expected, block, law, apply_law(laws, law, base, ring, slot, above))


@inlined
def _step_cost(grid: Grid, steps: Steps, block: int, step: int, gain: float) -> Any:
    """r − gτ."""
    cost = steps.constants[step] - gain * steps.durations[step]
    for k in range(len(grid.shares)):
        cost += steps.slopes[step, k] * grid.corners[np.uint64(block), k]
    return cost + steps.slopes[step, np.uint64(grid.axis)] * lanes_of(LANES)


@inlined
def _step_values(grid: Grid, steps: Steps, arrays: _Arrays, block: int, gain: float, staying: Floats) -> None:
    """Put three rows in `staying` for each position: Q for idling, Q for serving, and 1/τ for serving.

    Serving an empty queue is idling.
    """
    n = len(grid.shares)
    values = arrays.values
    after_service = values if steps.preemptive else arrays.expected
    above = (whole_row(grid.up, block, grid.shares), grid.shares, row(grid.lost, block, LANES), True)
    idle_cost = _step_cost(grid, steps, block, n, gain)
    for j in range(n):
        after_arrival = add_arrival(0 * idle_cost, values, j, row(values, block * n + j, LANES), above)
        idling = idle_cost + after_arrival

        # The job in service leaves first, which makes room for one more arrival.
        serving = entry_of(after_service, grid.down[np.uint64(block), np.uint64(grid.links[j])], j)
        if j == grid.axis:
            serving = along_axis(entry_of(after_service, block, j), serving, False)
        serving += steps.interruptions[j] * (after_arrival - serving) + _step_cost(grid, steps, block, j, gain)

        lengths = grid.corners[np.uint64(block), j] + (j == grid.axis) * lanes_of(LANES)
        set_row(staying, 3 * j * WIDTH, idling)
        set_row(staying, (3 * j + 1) * WIDTH, if_less(0, lengths, serving, idling))
        set_row(staying, (3 * j + 2) * WIDTH, if_less(0, lengths, 1 / steps.durations[j], 1 / steps.durations[n]))


@inlined
def _consider(best: Any, action: int, advantage: Any, rate: Any, fixed: bool) -> Any:
    """Weigh one more action, with this Q − V and 1/τ, against the `best` so far. On a tie, the earlier one stands.

    `best` holds the chosen action, its Q − V, its 1/τ, and the least (Q − V)/τ of any action. This returns the new
    `best` and the action's Q − V, which is made infinite wherever another action is fixed.
    """
    best_action, best_advantage, best_rate, least = best
    if fixed:
        advantage = if_equal(best_action, action, advantage, np.inf)
    best = (
        if_less(advantage, best_advantage, action, best_action),
        if_less(advantage, best_advantage, advantage, best_advantage),
        if_less(advantage, best_advantage, rate, best_rate),
        if_less(advantage * rate, least, advantage * rate, least),
    )
    return best, advantage


@inlined
def _any_lane(counts: Any) -> bool:
    counts += shifted(counts, counts, 4)
    counts += shifted(counts, counts, 2)
    return lane(counts, 0) + lane(counts, 1) > 0


@kernel()
def _backup(
    grid: Grid, steps: Steps, arrays: _Arrays, out: Advantages, gain: float, weights: Singles, start: int, stop: int
) -> Any:
    """Choose the actions in these blocks, unless they are fixed, and fill in `out`.

    Returns the least and the greatest (Q − V)/τ, and the weighted sums of the chosen actions' Q − V and τ.
    """
    n = len(grid.shares)
    fixed = arrays.fixed
    scale = 1 / out.unit
    staying = double_scratch(SCRATCH_SIZE)
    zero = 0 * lanes_of(LANES)
    infinity = zero + np.inf
    idle_rate = zero + 1 / steps.durations[n]
    least = infinity
    greatest = 0 - infinity
    residuals = zero
    durations = zero
    for block in range(start, stop):
        _step_values(grid, steps, arrays, block, gain, staying)
        setup_cost_rate = _step_cost(grid, steps, block, n + 1, gain)
        idling_positions = zero
        for i in range(n):
            place = block * n + i
            value = row(arrays.values, place, LANES)
            best = (row(arrays.actions, place, LANES), infinity, idle_rate, least)

            q = row(staying, 3 * i * WIDTH, LANES)
            best, advantage = _consider(best, IDLE, q - value, idle_rate, fixed)
            set_row(out.idling, place, scale * advantage)

            q = row(staying, (3 * i + 1) * WIDTH, LANES)
            rate = row(staying, (3 * i + 2) * WIDTH, LANES)
            best, advantage = _consider(best, SERVE, q - value, rate, fixed)
            set_row(out.entering, place * n + i, scale * advantage)

            for j in range(n):
                if j != i:
                    switch = i * n + j
                    q = row(staying, (3 * j + 1) * WIDTH, LANES)
                    rate = row(staying, (3 * j + 2) * WIDTH, LANES)
                    if steps.timed and steps.switch_laws[switch] >= 0:
                        time = steps.switch_times[switch]
                        setting_up = time * setup_cost_rate + entry_of(
                            arrays.expected, block, steps.switch_laws[switch]
                        )
                        if steps.joined[switch]:
                            q += setting_up - row(arrays.values, block * n + j, LANES)
                        else:
                            q = setting_up
                            rate = zero + 1 / time
                    q += steps.switch_costs[switch]
                    best, advantage = _consider(best, SWITCH + j, q - value, rate, fixed)
                    set_row(out.entering, place * n + j, scale * advantage)

            action, advantage, rate, least = best
            set_row(arrays.actions, place, action)
            greatest = if_less(greatest, advantage * rate, advantage * rate, greatest)
            weight = cast(row(weights, place, LANES), zero)
            residuals += weight * advantage
            durations += weight / rate
            idling_positions += if_equal(rate, idle_rate, 1, 0)
        out.idles[block] = _any_lane(idling_positions)

    lowest = np.inf
    highest = -np.inf
    residual = 0.0
    duration = 0.0
    for k in range(WIDTH):
        lowest = min(lowest, lane(least, k))
        highest = max(highest, lane(greatest, k))
        residual += lane(residuals, k)
        duration += lane(durations, k)
    return lowest, highest, residual, duration


class Bounds(NamedTuple):
    lower: float
    estimate: float
    upper: float


class Bellman:
    """The `values` and `actions` on one grid, as `[block, position, lane]`. Actions that are given stay fixed."""

    def __init__(self, model: Model, grid: Grid, pipeline: Pipeline, unit: float, actions: Bytes | None) -> None:
        self.model = model
        self.grid = grid
        self.pipeline = pipeline
        size, n = grid.up.shape
        self.actions: Bytes = np.zeros((size, n, WIDTH), np.int8) if actions is None else actions
        self.values = zeros(size + 1, n)
        self.advantages = Advantages(singles(size, n, n), singles(size, n), np.ones(size, np.bool_), unit)
        expected = zeros(size + 1, len(model.positions))
        self._arrays = _Arrays(self.values, expected, self.actions, actions is not None)

    def backup(self, steps: Steps, gain: float, weights: Singles) -> Bounds:
        """Set `advantages` and the greedy `actions`, and bound the gain.

        The estimate is the policy's own gain if the `weights` are its stationary distribution.
        """
        laws = self.model.laws

        def expect(ring: Floats, start: int, stop: int) -> None:
            _expect(self.grid, steps, laws, self._arrays, ring, start, stop)

        def choose(start: int, stop: int) -> Any:
            return _backup(self.grid, steps, self._arrays, self.advantages, gain, weights, start, stop)

        if len(laws.weights):
            self.pipeline.share(expect, laws.starts[::2])
        lowest, highest, residuals, durations = zip(*self.pipeline.split(choose), strict=True)
        return Bounds(gain + min(lowest), gain + sum(residuals) / sum(durations), gain + max(highest))
