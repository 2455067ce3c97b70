"""The solver's policy, for every state.

In a solved state it looks up the action. Up to twice as far out, it shrinks all the queues in proportion until they
are in a solved state, and acts as there. Further out it follows the heuristic, which keeps it stable.
"""

import math

import numpy as np

from setupq_baselines.rules.heuristic import PaperHeuristic, heuristic_action
from setupq_baselines.solver.region import Region
from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, Problem, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.model.fluid import priorities

_SCALES = (1.0, 0.85, 0.72, 0.6, 0.5)


@kernel()
def _look_up(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    """`figures` holds the place where the heuristic's figures start, the region's `index`, and then those figures."""
    n = len(lengths)
    axis = int(figures[1])
    caps = figures[2:]
    strides = figures[2 + n :]
    offsets = figures[2 + 2 * n :]
    for scale in _SCALES:
        column = 0
        inside = True
        for k in range(n):
            length = math.ceil(scale * lengths[k])
            inside &= length <= caps[k]
            column += int(strides[k]) * length
        if inside:
            place = int(offsets[column]) + math.ceil(scale * lengths[axis])
            if place < offsets[column + 1] and (scale == 1 or table[place * n + position] != IDLE):
                return int(table[place * n + position])
    return int(heuristic_action(lengths, position, memory, figures[int(figures[0]) :], table))


def obeying_theorems(problem: Problem, region: Region, actions: Bytes) -> Bytes:
    """Where the paper's theorems hold, settle ties and the edge's distortions as they say. The cost cannot rise."""
    changeovers = problem.changeovers
    if changeovers.timed:
        return actions
    lengths = region.lengths().T
    costs = changeovers.costs
    actions = actions.copy()
    no_detour_pays = (costs[:, None, :] <= costs[:, :, None] + costs[None, :, :]).all()
    if no_detour_pays:  # Theorem 2: never switch to an empty queue.
        for j, own in enumerate(lengths):
            actions[(actions == SWITCH + j) & (own == 0)[:, None]] = IDLE
    if not changeovers.from_to:  # Theorem 1: serve a queue with the greatest cμ until it is empty.
        values = priorities(problem)
        for i in np.flatnonzero(values == values.max()):
            actions[lengths[i] > 0, i] = SERVE
    return actions


class OptimalPolicy(CompiledPolicy):
    """Get one from `solve(problem).policy`."""

    decide = staticmethod(_look_up)

    def __init__(self, problem: Problem, region: Region, actions: Bytes) -> None:
        super().__init__(problem)
        self.region = region
        self.figures = np.concatenate([[1 + len(region.index)], region.index, PaperHeuristic(problem).figures])
        self.table = np.array(actions, np.int8).ravel()
