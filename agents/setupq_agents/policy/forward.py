"""The networks' forward passes as `decide` kernels, so that an agent acts at compiled speed and without torch.

`figures` holds the sides of a box of states, then the agent's tensors in the order of its `layout`. `table` has a
byte for each state in the box, where the action is noted the first time that it is worked out. Threads can share it,
since they would all write the same byte.
"""

from typing import Any

import numpy as np

from setupq_agents.policy.layers import HIDDEN, HIDDEN_LANES, affine, layer_layout, one_output, split
from setupq_agents.policy.scoring import CHOSEN, score_actions
from setupq_env import SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Ints, Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import row, scratch, set_row


def plain_layout(n: int) -> Layout:
    return layer_layout(first=(2 * n, HIDDEN), second=(HIDDEN, HIDDEN), last=(HIDDEN, SWITCH + n))


@kernel(inline="always")
def _activate(hidden: Singles, tanh: bool) -> Singles:
    for j in range(HIDDEN):
        hidden[j] = 1 - 2 / (1 + np.exp(2 * hidden[j])) if tanh else max(hidden[j], 0)
    return hidden


@kernel()
def _shared_forward(lengths: Ints, position: int, notes: Ints, tensors: Floats, tanh: bool) -> int:
    score_actions(lengths, position, notes, tensors)
    return notes[CHOSEN]


@kernel()
def _plain_forward(lengths: Ints, position: int, notes: Ints, tensors: Floats, tanh: bool) -> int:
    """The best action by Stable-Baselines3's `MlpPolicy`, on the env's own observation."""
    n = len(lengths)
    first, weights = split(tensors.view(np.float32), (2 * n + 1) * HIDDEN)
    second, last = split(weights, (HIDDEN + 1) * HIDDEN)
    inner, outer = scratch(HIDDEN), scratch(HIDDEN)
    total = row(first, 2 * n * HIDDEN, HIDDEN_LANES) + row(first, (n + position) * HIDDEN, HIDDEN_LANES)
    for k in range(n):
        total += lengths[k] * row(first, k * HIDDEN, HIDDEN_LANES)
    set_row(inner, 0, total)
    set_row(outer, 0, affine(second, _activate(inner, tanh), HIDDEN, HIDDEN_LANES))
    _activate(outer, tanh)
    chosen, best = SERVE, -np.inf
    for action in range(SWITCH + n):
        score = one_output(last, outer, HIDDEN, SWITCH + n, action)
        if score > best:
            chosen, best = action, score
    return chosen


@kernel(inline="always")
def _cell(lengths: Ints, position: int, sides: Floats) -> int:
    """The state's place in `table`, or -1 if it is outside the box."""
    cell = position
    for k in range(len(lengths)):
        if lengths[k] >= sides[k]:
            return -1
        cell = cell * int(sides[k]) + lengths[k]
    return cell


@kernel(inline="always")
def _noted(forward: Any, lengths: Ints, position: int, notes: Ints, figures: Floats, table: Bytes, tanh: bool) -> int:
    cell = _cell(lengths, position, figures)
    if cell >= 0 and table[cell]:
        return table[cell] - 1
    action = forward(lengths, position, notes, figures[len(lengths) :], tanh)
    if cell >= 0:
        table[cell] = 1 + action
    return action


@kernel()
def shared_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_shared_forward, lengths, position, memory, figures, table, False)


@kernel()
def tanh_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_plain_forward, lengths, position, memory, figures, table, True)


@kernel()
def relu_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_plain_forward, lengths, position, memory, figures, table, False)
