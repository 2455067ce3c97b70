"""The relative value of each solved state and the regret of each action there, in money and for the true costs."""

from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.bellman import Bellman
from setupq_baselines.solver.grid import Layout
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import Lengths, Region
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Floats, Ints, Singles
from setupq_env.model.routes import routes


class ValueTable(NamedTuple):
    """The states follow the region's own list, and the actions are the env's."""

    region: Region
    values: Floats  # [state, position]: 0 for the empty system at the first queue
    regrets: Singles  # [state, position, action]: Q − min Q

    def look_up(self, table: Floats | Singles, lengths: Lengths, positions: Ints) -> Floats:
        """The entries of `values` or `regrets` for these states, with NaN for a state outside the region."""
        places = self.region.places(lengths)
        found = table[places, positions].astype(np.float64)
        found[places < 0] = np.nan
        return found

    def kernel_arguments(self) -> tuple[Ints, Singles]:
        """The last two arguments of `regret_at`."""
        return self.region.index, self.regrets.reshape(-1)


@kernel(forceinline=True)
def place_of(lengths: Ints, index: Ints) -> int:
    """The place of a state in its region's list, or −1 if it is outside. `index` is the region's."""
    n = len(lengths)
    column = 0
    for k in range(n):
        if lengths[k] > index[1 + k]:
            return -1
        column += index[1 + n + k] * lengths[k]
    offset = 1 + 2 * n + column
    place = index[offset] + lengths[index[0]]
    return place if place < index[offset + 1] else -1


@kernel(forceinline=True)
def regret_at(lengths: Ints, position: int, action: int, index: Ints, regrets: Singles) -> float:
    """Q − min Q for one of the env's actions, or NaN outside the region."""
    n = len(lengths)
    place = place_of(lengths, index)
    if place < 0:
        return np.nan
    return float(regrets[(place * n + position) * (SWITCH + n) + action])


def _price_switches_left_out(model: Model, gain: float, lengths: Lengths, values: Floats, advantages: Singles) -> None:
    """Fill in the advantages of the switches that the model lacks. The `values` are net of the fluid cost."""
    problem = model.problem
    changeovers = problem.changeovers
    for i, j in np.argwhere(model.left_out & ~changeovers.never):
        # The jobs that arrive meanwhile would lead far outside the region, so they count at their fluid cost alone.
        cost_rates = lengths @ model.costs.slopes[-1] + model.costs.constants[-1] - gain
        fixed_cost = changeovers.costs[i, j] + model.costs.setup_constants[i, j]
        estimate = fixed_cost + changeovers.times[i, j] * cost_rates + values[:, j] - values[:, i]
        advantages[:, i, SWITCH + j] = np.clip(estimate, 0, np.finfo(np.float32).max)
    for i, j in np.argwhere(changeovers.never):  # The env takes the first hop of the way round instead.
        advantages[:, i, SWITCH + j] = advantages[:, i, SWITCH + routes(problem).next_hops[i, j]]


def value_table(
    model: Model, region: Region, layout: Layout, bellman: Bellman, charges: Floats, gain: float
) -> ValueTable:
    """Read the last backup. Its values are net of the fluid cost and the `charges`, so these are added back."""
    n = model.problem.n_queues
    lengths = region.lengths()
    values = layout.listed(bellman.values)

    # As in the env, serving an empty queue is idling, and switching to the present queue is serving.
    advantages = bellman.advantages
    regrets = np.empty((region.size, n, SWITCH + n), np.float32)
    for i in range(n):
        regrets[:, i, IDLE] = layout.listed(advantages.idling[:, i])
        regrets[:, i, SWITCH:] = layout.listed(advantages.entering[:, i])
        regrets[:, i, SERVE] = regrets[:, i, SWITCH + i]
    regrets *= np.float32(advantages.unit)
    _price_switches_left_out(model, gain, lengths, values, regrets)
    least = np.minimum(regrets[:, :, IDLE], regrets[:, :, SWITCH])
    for j in range(1, n):
        np.minimum(least, regrets[:, :, SWITCH + j], out=least)
    regrets -= least[:, :, None]

    fluid_costs = 0.5 * np.einsum("ij,ij->i", lengths @ model.hessian, lengths)
    values += (fluid_costs + lengths @ charges - values[0, 0])[:, None]
    return ValueTable(region, values, regrets)
