"""The networks' forward passes as `decide` kernels, so that an agent acts at compiled speed and without torch.

`figures` holds the sides of a box of states, then the agent's tensors in the order of its `layout`. `table` has a
byte for each state in the box, where the action is noted the first time that it is worked out. Threads can share it,
since they would all write the same byte.
"""

from typing import Any

import numpy as np

from setupq_agents.policy.features import FEATURES, PRIOR, PRIOR_WEIGHT, describe_queue
from setupq_agents.policy.layers import LANES, WIDEST, add_scaled, affine, one_output, rectify
from setupq_agents.policy.scales import PairScales
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Ints, Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import scratch
from setupq_env.simulator.guard import QueueScales, allows, zone_of

EMBEDDING, HIDDEN = LANES, WIDEST
# The actor's outputs: a query to match with each queue's embedding, its trust in the prior, and two logits.
TRUST, STAY_LOGITS, OUTPUTS = EMBEDDING, EMBEDDING + 1, EMBEDDING + 3
IDLE_HANDICAP = 6.0  # on the logit of idling beside waiting jobs, which is seldom right
QUEUE_SCALES, PAIR_SCALES = QueueScales.dtype, PairScales.dtype
_QUEUE_WORDS, _PAIR_WORDS = QUEUE_SCALES.itemsize // 8, PAIR_SCALES.itemsize // 8


def _layers(**sizes: tuple[int, int]) -> Layout:
    """Each layer is a matrix with a row for each input, and a last row of biases."""
    return {name: ((inputs + 1, outputs), np.float32) for name, (inputs, outputs) in sizes.items()}


def shared_layout(n: int) -> Layout:
    scales: Layout = {"queues": ((n, _QUEUE_WORDS), np.float64), "pairs": ((n * n, _PAIR_WORDS), np.float64)}
    identities: Layout = {"identities": ((n, EMBEDDING), np.float32)}
    layers = _layers(
        embed=(FEATURES, EMBEDDING), first=(2 * EMBEDDING, HIDDEN), second=(HIDDEN, HIDDEN), last=(HIDDEN, OUTPUTS)
    )
    return scales | identities | layers


def plain_layout(n: int) -> Layout:
    return _layers(first=(2 * n, HIDDEN), second=(HIDDEN, HIDDEN), last=(HIDDEN, SWITCH + n))


@kernel(inline="always")
def _split(array: Any, size: int) -> tuple[Any, Any]:
    return array[:size], array[size:]


@kernel(inline="always")
def _embedding(layer: Singles, identities: Singles, k: int, features: Singles) -> Singles:
    embedding = affine(layer, features, FEATURES, EMBEDDING)
    add_scaled(embedding, 0, 1.0, identities, k * EMBEDDING)
    rectify(embedding, 0)
    return embedding


@kernel(inline="always")
def _activate(hidden: Singles, tanh: bool) -> Singles:
    if tanh:
        for j in range(HIDDEN):
            hidden[j] = 1 - 2 / (1 + np.exp(2 * hidden[j]))
    else:
        rectify(hidden, 0)
        rectify(hidden, LANES)
    return hidden


@kernel()
def _shared_forward(lengths: Ints, position: int, tensors: Floats, tanh: bool) -> int:
    """The best action by `network.Actor`."""
    n = len(lengths)
    queue_words, rest = _split(tensors, n * _QUEUE_WORDS)
    pair_words, rest = _split(rest, n * n * _PAIR_WORDS)
    queues, pairs = queue_words.view(QUEUE_SCALES), pair_words.view(PAIR_SCALES)
    identities, weights = _split(rest.view(np.float32), n * EMBEDDING)
    embed, weights = _split(weights, (FEATURES + 1) * EMBEDDING)
    first, weights = _split(weights, (2 * EMBEDDING + 1) * HIDDEN)
    second, last = _split(weights, (HIDDEN + 1) * HIDDEN)

    features, context = scratch(WIDEST), scratch(WIDEST)
    for k in range(n):
        describe_queue(lengths, position, k, queues, pairs, features)
        embedding = _embedding(embed, identities, k, features)
        add_scaled(context, 0, 1 / np.sqrt(n), embedding, 0)
        if k == position:
            add_scaled(context, EMBEDDING, 1.0, embedding, 0)
    inner = _activate(affine(first, context, 2 * EMBEDDING, HIDDEN), tanh)
    outer = _activate(affine(second, inner, HIDDEN, HIDDEN), tanh)
    query = affine(last, outer, HIDDEN, OUTPUTS)
    trust = PRIOR_WEIGHT + one_output(last, outer, HIDDEN, OUTPUTS, TRUST)

    zone, chosen, best = zone_of(lengths, queues), -1, -np.inf
    for action in range(SWITCH + n):
        if not allows(action, lengths, position, zone, queues):
            continue
        if action < SWITCH:
            logit = one_output(last, outer, HIDDEN, OUTPUTS, STAY_LOGITS + action)
            logit -= IDLE_HANDICAP * (action == IDLE and lengths[position] > 0)
        else:
            describe_queue(lengths, position, action - SWITCH, queues, pairs, features)
            embedding = _embedding(embed, identities, action - SWITCH, features)
            logit = trust * features[PRIOR]
            for j in range(EMBEDDING):
                logit += query[j] * embedding[j]
        if chosen < 0 or logit > best:
            chosen, best = action, logit
    return chosen


@kernel()
def _plain_forward(lengths: Ints, position: int, tensors: Floats, tanh: bool) -> int:
    """The best action by Stable-Baselines3's `MlpPolicy`, on the env's own observation."""
    n = len(lengths)
    first, weights = _split(tensors.view(np.float32), (2 * n + 1) * HIDDEN)
    second, last = _split(weights, (HIDDEN + 1) * HIDDEN)
    inner = scratch(WIDEST)
    for start in (0, LANES):
        add_scaled(inner, start, 1.0, first, 2 * n * HIDDEN + start)
        add_scaled(inner, start, 1.0, first, (n + position) * HIDDEN + start)
        for k in range(n):
            add_scaled(inner, start, lengths[k], first, k * HIDDEN + start)
    outer = _activate(affine(second, _activate(inner, tanh), HIDDEN, HIDDEN), tanh)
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
def _noted(forward: Any, lengths: Ints, position: int, figures: Floats, table: Bytes, tanh: bool) -> int:
    cell = _cell(lengths, position, figures)
    if cell >= 0 and table[cell]:
        return table[cell] - 1
    action = forward(lengths, position, figures[len(lengths) :], tanh)
    if cell >= 0:
        table[cell] = 1 + action
    return action


@kernel()
def shared_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_shared_forward, lengths, position, figures, table, False)


@kernel()
def tanh_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_plain_forward, lengths, position, figures, table, True)


@kernel()
def relu_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return _noted(_plain_forward, lengths, position, figures, table, False)
