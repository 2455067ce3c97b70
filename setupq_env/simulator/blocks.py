"""The random env's observation: an equal block of figures for each queue, so that a network can share its weights.

No figure has a unit. Those that do not change during an episode are worked out once, for each position of the server.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.kernels import kernel
from setupq_env.model.figures import Figures
from setupq_env.model.problem import Problem
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batch, scaled_figures
from setupq_env.simulator.dynamics import SWITCH
from setupq_env.simulator.guard import Guard
from setupq_env.simulator.shaping import GAIN, HIGHEST, fill_mask, length_feature

# The entries of a block. The docstring of SetupQueuesRandomEnv describes them.
LENGTH, HAS_JOBS, HERE, BUSY, EXISTS, BATCH, PRIORITY, GAIN_IN_PRIORITY, LOAD, TOTAL_LOAD = range(10)
VARIABILITY, SETUP_COST, SETUP_TIME, BLOCK = range(10, 14)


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

    for position in range(n):
        row = out[position]
        for entry in range(len(row)):
            row[entry] = 0
        for k in range(n):
            queue = queues[k]
            first = k * BLOCK
            row[first + HERE] = GAIN * (k == position)
            row[first + EXISTS] = 1
            row[first + BATCH] = math.log(queue.batch)
            row[first + PRIORITY] = 2 * math.tanh((math.log(queue.priority) - mean_log_priority) / 2)
            row[first + GAIN_IN_PRIORITY] = 2 * math.tanh(math.log(queue.priority / queues[position].priority))
            row[first + LOAD] = GAIN * queue.load
            row[first + TOTAL_LOAD] = -math.log1p(-totals.load)
            row[first + VARIABILITY] = math.log(queue.second_moment * queue.service_rate**2)
            row[first + SETUP_COST] = 2 * math.log1p(economic_batch(queue, 2 * costs[position, k]) / queue.batch)
            row[first + SETUP_TIME] = math.log1p(times[position, k] * spare_rate)
        for entry in range(n * BLOCK):
            row[entry] = min(row[entry], np.float32(HIGHEST))


def fixed_blocks(problem: Problem, max_queues: int) -> Singles:
    blocks = np.zeros((max_queues, max_queues * BLOCK), np.float32)
    fill_fixed_blocks(scaled_figures(problem), blocks)
    origins, targets = np.nonzero(routes(problem).closed)
    blocks[origins, targets * BLOCK + SETUP_COST] = HIGHEST
    return blocks


@kernel(inline="always")
def observe_blocks(lengths: Ints, position: int, guard: Guard, fixed: Singles, out: Singles, mask: Bytes) -> None:
    """Fill in the observation and the mask, which may have room for more queues than there are."""
    for entry in range(len(out)):
        out[entry] = fixed[position, entry]
    busy = lengths[position] > 0
    for k in range(len(lengths)):
        out[k * BLOCK + LENGTH] = length_feature(lengths[k], guard.queues[k].batch)
        out[k * BLOCK + HAS_JOBS] = 2 * (lengths[k] > 0) - 1
        out[k * BLOCK + BUSY] = 2 * busy - 1
    fill_mask(lengths, position, guard, mask)
    for action in range(SWITCH + len(lengths), len(mask)):
        mask[action] = 0


@kernel(nogil=False)
def _observe_all(lengths: Ints, positions: Ints, guard: Guard, fixed: Singles, out: Singles, masks: Bytes) -> None:
    for row in range(len(positions)):
        observe_blocks(lengths[row], positions[row], guard, fixed, out[row], masks[row])


def block_observations(lengths: Ints, positions: Ints, guard: Guard, fixed: Singles) -> tuple[Singles, Bytes]:
    """The observation and the action mask in each of a batch of states of one problem."""
    observations = np.empty((len(positions), fixed.shape[1]), np.float32)
    masks = np.empty((len(positions), SWITCH + len(fixed)), np.int8)
    _observe_all(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), guard, fixed, observations, masks)
    return observations, masks
