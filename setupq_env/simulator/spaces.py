"""The observation and action spaces, and the checks that keep bad values away from the kernels."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import ArrayLike

from setupq_env.arrays import Bools, Bytes, Ints, Singles
from setupq_env.errors import SetupqError
from setupq_env.simulator.dynamics import SERVE, SWITCH


def observation_space(n_queues: int) -> Space[Any]:
    # Queues have no cap, but Gymnasium wants finite bounds, and a sample must not overflow a network.
    high = np.repeat(np.array([2**31, 1], dtype=np.float32), n_queues)
    return Box(np.zeros_like(high), high, dtype=np.float32)


def action_space(n_queues: int) -> Discrete:
    return Discrete(SWITCH + n_queues)


def action_error(action: object, n_queues: int) -> SetupqError:
    return SetupqError(
        f"The action {action!r} is not in the action space. Use an integer: 0 to serve, 1 to idle, "
        f"or {SWITCH} to {SWITCH + n_queues - 1} to switch to a queue."
    )


def read_action(action: object, n_queues: int) -> int:
    """One action as an int: a Python or numpy integer, or a 0-d array of one."""
    value = action.item() if isinstance(action, np.generic | np.ndarray) and action.ndim == 0 else action
    if not isinstance(value, int) or not 0 <= value < SWITCH + n_queues:
        raise action_error(action, n_queues)
    return int(value)


def read_actions(actions: ArrayLike, count: int, n_queues: int) -> Ints:
    """One action for each of `count` copies."""
    try:
        array = np.asarray(actions)
    except ValueError:  # ragged
        array = np.asarray(actions, dtype=object)
    if array.shape != (count,):
        raise SetupqError(f"Expected {count} actions, one for each copy of the env, not the shape {array.shape}.")
    if array.dtype.kind not in "iub":
        array = np.array([read_action(action, n_queues) for action in array.tolist()])
    array = np.ascontiguousarray(array, dtype=np.int64)
    largest = int(array[array.view(np.uint64).argmax()])  # as unsigned, a negative is huge
    if not 0 <= largest < SWITCH + n_queues:
        raise action_error(largest, n_queues)
    return array


def read_observations(observation: ArrayLike, n_queues: int) -> tuple[Ints, Ints]:
    """The queue lengths and positions in one observation or a batch, each with a leading batch axis."""
    try:
        array = np.asarray(observation)
    except (ValueError, TypeError, RuntimeError):  # ragged, or a tensor that numpy cannot read
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise SetupqError(
            f"An observation must be an array of {2 * n_queues} numbers, or a batch of such rows, and this "
            f"{type(observation).__name__} is not. From the pair that reset returns, pass only the first."
        )
    if array.ndim in (1, 2) and array.shape[-1] == 2 * n_queues + 1:
        raise SetupqError(
            f"This policy acts on queue lengths, and an observation of {2 * n_queues + 1} numbers is one of "
            "SetupQueuesShaped-v0. Step it in SetupQueues-v0, or pass it to evaluate."
        )
    if array.ndim not in (1, 2) or array.shape[-1] != 2 * n_queues:
        raise SetupqError(
            f"This policy is for {n_queues} queues, so an observation has {2 * n_queues} numbers, not the shape "
            f"{array.shape}. Make the policy and the env from the same problem."
        )
    array = array.reshape(-1, 2 * n_queues)
    if array.size and not 0 <= array.min() <= array.max() < 2**62:
        raise SetupqError("An observation holds a negative or non-finite number. Pass the env's own, unscaled.")
    return array[:, :n_queues].astype(np.int64, order="C"), array[:, n_queues:].argmax(axis=1).astype(np.int64)


def observations_of(lengths: ArrayLike, positions: ArrayLike) -> Singles:
    """The observation for `lengths[..., queue]`, with the server at one position or at one for each row."""
    lengths = np.asarray(lengths)
    n = lengths.shape[-1]
    present = np.arange(n) == np.asarray(positions)[..., None]
    observations = np.empty((*np.broadcast(lengths, present).shape[:-1], 2 * n), np.float32)
    observations[..., :n] = lengths
    observations[..., n:] = present
    return observations


def masks_of(lengths: ArrayLike, positions: ArrayLike, never: Bools | None = None) -> Bytes:
    """The env's action masks in the same states, given the switches that are marked `never[from, to]`."""
    lengths = np.asarray(lengths)
    n = lengths.shape[-1]
    present = np.arange(n) == np.asarray(positions)[..., None]
    masks = np.ones((*np.broadcast(lengths, present).shape[:-1], SWITCH + n), np.int8)
    masks[..., SERVE] = (lengths * present).any(axis=-1)
    masks[..., SWITCH:] = ~present if never is None else ~(present | never[np.asarray(positions)])
    return masks
