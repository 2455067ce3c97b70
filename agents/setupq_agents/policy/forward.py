"""The networks' forward passes as `decide` kernels, so that an agent acts at compiled speed and without torch.

`figures` holds the sides of a box of states, and then what `packing.pack` makes of the agent. `table` has a byte for
each state in the box, where the action is stored the first time that it is worked out. Threads can share it, since
they would all write the same byte.
"""

from typing import Any

import numpy as np

from setupq_agents.policy.circles import chosen_action
from setupq_agents.policy.layers import affine, layer_layout, one_output, split
from setupq_agents.policy.packing import first_hop, unpack
from setupq_env import SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Ints, Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import row, scratch, set_row

_WIDTH = 64  # of the hidden layers in Stable-Baselines3's `MlpPolicy`
_LANES = (0,) * _WIDTH


def plain_layout(n: int) -> Layout:
    """The tensors of Stable-Baselines3's `MlpPolicy`."""
    return layer_layout(first=(2 * n, _WIDTH), second=(_WIDTH, _WIDTH), last=(_WIDTH, SWITCH + n))


@kernel(inline="always")
def _activate(hidden: Singles, tanh: bool) -> None:
    for j in range(_WIDTH):
        hidden[j] = 1 - 2 / (1 + np.exp(2 * hidden[j])) if tanh else max(hidden[j], 0)


@kernel()
def _shared_forward(lengths: Ints, position: int, cache: Ints, packed: Floats, tanh: bool) -> int:
    return chosen_action(lengths, position, cache, packed)


@kernel()
def _plain_forward(lengths: Ints, position: int, cache: Ints, packed: Floats, tanh: bool) -> int:
    """The best action by Stable-Baselines3's `MlpPolicy`, on the env's own observation."""
    n = len(lengths)
    _, tensors = unpack(packed, n, position)
    first, weights = split(tensors.view(np.float32), (2 * n + 1) * _WIDTH)
    second, last = split(weights, (_WIDTH + 1) * _WIDTH)

    # The observation is the lengths and a one-hot position, so the first layer adds up a few of its rows.
    biases = row(first, 2 * n * _WIDTH, _LANES)
    total = biases + row(first, (n + position) * _WIDTH, _LANES)
    for k in range(n):
        total += lengths[k] * row(first, k * _WIDTH, _LANES)
    first_hidden = scratch(_WIDTH)
    set_row(first_hidden, 0, total)
    _activate(first_hidden, tanh)

    second_hidden = scratch(_WIDTH)
    set_row(second_hidden, 0, affine(second, first_hidden, _WIDTH, _LANES))
    _activate(second_hidden, tanh)

    best_action = SERVE
    best_score = -np.inf
    for action in range(SWITCH + n):
        score = one_output(last, second_hidden, _WIDTH, SWITCH + n, action)
        if score > best_score:
            best_action = action
            best_score = score
    return best_action


@kernel(inline="always")
def _table_index(lengths: Ints, position: int, sides: Floats) -> int:
    """The state's place in `table`, or -1 if it is outside the box."""
    index = position
    for k in range(len(lengths)):
        if lengths[k] >= sides[k]:
            return -1
        index = index * int(sides[k]) + lengths[k]
    return index


@kernel(inline="always")
def _act(forward: Any, lengths: Ints, position: int, cache: Ints, figures: Floats, table: Bytes, tanh: bool) -> int:
    """Look the action up, or work it out and store it. The table holds 1 + the action, and 0 until that is known."""
    index = _table_index(lengths, position, figures)
    if index >= 0 and table[index]:
        return table[index] - 1
    packed = figures[len(lengths) :]
    next_hops, _ = unpack(packed, len(lengths), position)
    action = first_hop(forward(lengths, position, cache, packed, tanh), next_hops)
    if index >= 0:
        table[index] = 1 + action
    return action


@kernel()
def shared_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _act(_shared_forward, lengths, position, memory, figures, table, False)


@kernel()
def tanh_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _act(_plain_forward, lengths, position, memory, figures, table, True)


@kernel()
def relu_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _act(_plain_forward, lengths, position, memory, figures, table, False)
