"""The random env's observation: an equal block of figures for each queue, so that a network can share its weights.

No figure has a unit. Those that do not change during an episode are worked out once, for each position of the server.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.kernels import kernel
from setupq_env.kernels.hints import short_loop, unsigned
from setupq_env.kernels.lanes import row, set_row
from setupq_env.model.figures import Figures
from setupq_env.model.problem import Problem
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batch, scaled_figures
from setupq_env.simulator.dynamics import SWITCH
from setupq_env.simulator.guard import Guard
from setupq_env.simulator.guard_table import GuardTable, fill_mask
from setupq_env.simulator.shaping import GAIN, HIGHEST, Shaping, length_feature

# The entries of a block. The docstring of SetupQueuesRandomEnv describes them.
LENGTH, HAS_JOBS, HERE, BUSY, EXISTS, BATCH, PRIORITY, GAIN_IN_PRIORITY, LOAD, TOTAL_LOAD = range(10)
VARIABILITY, SETUP_COST, SETUP_TIME, BLOCK = range(10, 14)
_PART = (0.0,) * 8  # a block is copied as two overlapping vectors of this width


def block_space(max_queues: int) -> Space[Any]:
    return Box(-GAIN, HIGHEST, (max_queues * BLOCK,), np.float32)


@kernel()
def fill_fixed_blocks(figures: Figures, out: Singles) -> None:
    """The observation at each position, but for the entries that depend on the queues' lengths."""
    totals, queues, costs, times = figures
    n = totals.n_queues
    spare_rate = totals.arrival_rate / (1 - totals.load)
    mean_log_priority = 0.0
    for k in range(n):
        mean_log_priority += math.log(queues[k].priority) / n

    common = out[0]
    for entry in range(len(common)):
        common[entry] = 0
    for k in range(n):
        queue = queues[k]
        first = k * BLOCK
        common[first + EXISTS] = 1
        common[first + BATCH] = min(math.log(queue.batch), HIGHEST)
        common[first + PRIORITY] = 2 * math.tanh((math.log(queue.priority) - mean_log_priority) / 2)
        common[first + LOAD] = GAIN * queue.load
        common[first + TOTAL_LOAD] = min(-math.log1p(-totals.load), HIGHEST)
        common[first + VARIABILITY] = min(math.log(queue.second_moment * queue.service_rate**2), HIGHEST)

    for position in range(n):
        seen = out[position]
        for entry in range(len(seen)):
            seen[entry] = common[entry]
        for k in range(n):
            queue = queues[k]
            first = k * BLOCK
            setup_batches = economic_batch(queue, 2 * costs[position, k]) / queue.batch
            seen[first + HERE] = GAIN * (k == position)
            seen[first + GAIN_IN_PRIORITY] = 2 * math.tanh(math.log(queue.priority / queues[position].priority))
            seen[first + SETUP_COST] = min(2 * math.log1p(setup_batches), HIGHEST)
            seen[first + SETUP_TIME] = min(math.log1p(times[position, k] * spare_rate), HIGHEST)


def fixed_blocks(problem: Problem, max_queues: int) -> Singles:
    blocks = np.zeros((max_queues, max_queues * BLOCK), np.float32)
    fill_fixed_blocks(scaled_figures(problem), blocks)
    origins, targets = np.nonzero(routes(problem).closed)
    blocks[origins, targets * BLOCK + SETUP_COST] = HIGHEST
    return blocks


@kernel(forceinline=True)
def observe_blocks(
    lengths: Ints, position: int, guard: Guard, table: GuardTable, fixed: Singles, out: Singles, mask: Bytes
) -> None:
    """Fill in the observation and the mask, which may have room for more queues than there are."""
    busy = np.float32(2 * (lengths[position] > 0) - 1)
    for k in range(len(lengths)):
        short_loop()
        first = unsigned(k * BLOCK)
        for part in (first, first + BLOCK - len(_PART)):
            set_row(out, part, row(fixed[position], part, _PART))
        out[first + LENGTH] = length_feature(lengths[k], table.queues[k].batch)
        out[first + HAS_JOBS] = 2 * (lengths[k] > 0) - 1
        out[first + BUSY] = busy
    fill_mask(lengths, position, guard, table, mask)
    for k in range(len(lengths), len(fixed)):
        short_loop()
        mask[unsigned(SWITCH + k)] = 0
        for entry in range(BLOCK):
            out[unsigned(k * BLOCK) + entry] = 0


@kernel(nogil=False)
def _observe_all(lengths: Ints, positions: Ints, shaping: Shaping, fixed: Singles, out: Singles, masks: Bytes) -> None:
    for state in range(len(positions)):
        observe_blocks(
            lengths[state], positions[state], shaping.guard, shaping.guard_table, fixed, out[state], masks[state]
        )


def block_observations(lengths: Ints, positions: Ints, shaping: Shaping, fixed: Singles) -> tuple[Singles, Bytes]:
    """The observation and the action mask in each of a batch of states of one problem."""
    observations = np.empty((len(positions), fixed.shape[1]), np.float32)
    masks = np.empty((len(positions), SWITCH + len(fixed)), np.int8)
    _observe_all(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), shaping, fixed, observations, masks)
    return observations, masks
