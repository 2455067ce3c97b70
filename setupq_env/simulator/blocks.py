"""The random env's observation: an equal block of figures for each queue, so that a network can share its weights.

No figure has a unit. Those that do not change during an episode are worked out once, for each position of the server.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.kernels import kernel
from setupq_env.model.fluid import priorities
from setupq_env.model.problem import Problem
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batches
from setupq_env.simulator.dynamics import SWITCH
from setupq_env.simulator.guard import Guard
from setupq_env.simulator.shaping import GAIN, HIGHEST, fill_mask, length_feature

# The entries of a block. The docstring of SetupQueuesRandomEnv describes them.
LENGTH, HAS_JOBS, HERE, BUSY, EXISTS, BATCH, PRIORITY, GAIN_IN_PRIORITY, LOAD, TOTAL_LOAD = range(10)
VARIABILITY, SETUP_COST, SETUP_TIME, BLOCK = range(10, 14)


def block_space(max_queues: int) -> Space[Any]:
    return Box(-GAIN, HIGHEST, (max_queues * BLOCK,), np.float32)


def fixed_blocks(problem: Problem, guard: Guard, max_queues: int) -> Singles:
    """The observation at each position, but for the entries that depend on the queues' lengths."""
    n = problem.n_queues
    closed, _, ordinary = routes(problem)
    changeovers = ordinary.changeovers
    batches = guard.queues["batch"]
    log_priorities = np.log(priorities(problem))
    spare_rate = problem.arrival_rates.sum() / (1 - problem.load)
    cost_batches = np.where(closed, np.inf, economic_batches(problem, 2 * changeovers.costs))

    blocks = np.zeros((max_queues, max_queues, BLOCK))
    own = blocks[:n, :n]
    own[..., HERE] = GAIN * np.eye(n)
    own[..., EXISTS] = 1
    own[..., BATCH] = np.log(batches)
    own[..., PRIORITY] = 2 * np.tanh((log_priorities - log_priorities.mean()) / 2)
    own[..., GAIN_IN_PRIORITY] = 2 * np.tanh(log_priorities - log_priorities[:, None])
    own[..., LOAD] = GAIN * problem.loads
    own[..., TOTAL_LOAD] = -np.log1p(-problem.load)
    own[..., VARIABILITY] = np.log(problem.service_second_moments * problem.service_rates**2)
    own[..., SETUP_COST] = 2 * np.log1p(cost_batches / batches)
    own[..., SETUP_TIME] = np.log1p(changeovers.times * spare_rate)
    return blocks.clip(-GAIN, HIGHEST).reshape(max_queues, -1).astype(np.float32)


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
