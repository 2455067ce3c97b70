"""The networks' forward passes as `decide` kernels, so that an agent acts at compiled speed and without torch.

`figures` holds the sides of a box of states, then the agent's tensors in the order of its `layout`. `table` has a
byte for each state in the box, where the action is noted the first time that it is worked out. Threads can share it,
since they would all write the same byte.
"""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from setupq_agents.features import FEATURES, PRIOR, PRIOR_WEIGHT, allows, describe_queue, zone_of
from setupq_agents.scales import PAIR_SCALES, QUEUE_SCALES
from setupq_env.dynamics import IDLE, SERVE, SWITCH
from setupq_env.kernels import kernel
from setupq_env.problem import Floats

EMBEDDING, HIDDEN = 32, 64
# The actor's outputs: a query to match with each queue's embedding, then these.
TRUST, SERVE_LOGIT, IDLE_LOGIT, OUTPUTS = EMBEDDING, EMBEDDING + 1, EMBEDDING + 2, EMBEDDING + 8
IDLE_HANDICAP = 6.0  # on the logit of idling beside waiting jobs, which is seldom right
_QUEUE_WORDS, _PAIR_WORDS = QUEUE_SCALES.itemsize // 8, PAIR_SCALES.itemsize // 8

Layout = dict[str, tuple[tuple[int, ...], type]]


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


@intrinsic
def _scratch(typing_context: Any) -> Any:
    """An array of `HIDDEN` numbers on the caller's stack: a kernel cannot allocate, and threads cannot share one."""
    vector = numba.float32[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(vector)(context, builder)
        data = cgutils.alloca_once(builder, context.get_data_type(numba.float32), size=HIDDEN)
        size, stride = (context.get_constant(numba.intp, value) for value in (HIDDEN, 4))
        context.populate_array(array, data=data, shape=[size], strides=[stride], itemsize=stride, meminfo=None)
        return array._getvalue()

    return vector(), generate


@kernel(inline="always")
def _split(array: Any, size: int) -> tuple[Any, Any]:
    return array[:size], array[size:]


@kernel(inline="always")
def _affine(layer: Any, inputs: Any, rows: int, out: Any, columns: int) -> None:
    biases = layer[rows * columns :]
    for j in range(columns):
        out[j] = biases[j]
    for i in range(rows):
        value, weights = inputs[i], layer[i * columns :]
        for j in range(columns):
            out[j] += value * weights[j]


@kernel(inline="always")
def _rectify(values: Any) -> None:
    for j in range(HIDDEN):
        values[j] = max(values[j], np.float32(0))


@kernel(inline="always")
def _embed(layer: Any, identity: Any, features: Any, out: Any) -> None:
    _affine(layer, features, FEATURES, out, EMBEDDING)
    for j in range(EMBEDDING):
        out[j] = max(out[j] + identity[j], np.float32(0))


@kernel(fastmath={"contract", "reassoc", "nsz"})
def _shared_forward(lengths: Any, position: int, figures: Floats) -> int:
    """The best action by `network.Actor`."""
    n = len(lengths)
    queue_words, rest = _split(figures, n * _QUEUE_WORDS)
    pair_words, rest = _split(rest, n * n * _PAIR_WORDS)
    queues, pairs = queue_words.view(QUEUE_SCALES), pair_words.view(PAIR_SCALES)
    identities, weights = _split(rest.view(np.float32), n * EMBEDDING)
    embed, weights = _split(weights, (FEATURES + 1) * EMBEDDING)
    first, weights = _split(weights, (2 * EMBEDDING + 1) * HIDDEN)
    second, last = _split(weights, (HIDDEN + 1) * HIDDEN)
    features, embedding, context, hidden = _scratch(), _scratch(), _scratch(), _scratch()

    context[:] = 0
    share = np.float32(1 / np.sqrt(n))
    for k in range(n):
        describe_queue(lengths, position, k, queues, pairs, features)
        _embed(embed, identities[k * EMBEDDING :], features, embedding)
        for j in range(EMBEDDING):
            context[j] += share * embedding[j]
            context[EMBEDDING + j] += np.float32(k == position) * embedding[j]
    _affine(first, context, 2 * EMBEDDING, hidden, HIDDEN)
    _rectify(hidden)
    _affine(second, hidden, HIDDEN, context, HIDDEN)
    _rectify(context)
    outputs = hidden
    _affine(last, context, HIDDEN, outputs, OUTPUTS)

    zone, chosen, best = zone_of(lengths, queues), -1, -np.inf
    for action in range(SWITCH + n):
        if not allows(action, lengths, position, zone, queues):
            continue
        if action == SERVE or (action == IDLE and lengths[position] == 0):
            logit = outputs[SERVE_LOGIT + action]
        elif action == IDLE:
            logit = outputs[IDLE_LOGIT] - np.float32(IDLE_HANDICAP)
        else:
            k = action - SWITCH
            describe_queue(lengths, position, k, queues, pairs, features)
            _embed(embed, identities[k * EMBEDDING :], features, embedding)
            logit = (np.float32(PRIOR_WEIGHT) + outputs[TRUST]) * features[PRIOR]
            for j in range(EMBEDDING):
                logit += outputs[j] * embedding[j]
        if chosen < 0 or logit > best:
            chosen, best = action, logit
    return chosen


@kernel(inline="always")
def _activate(values: Any, tanh: bool) -> None:
    for j in range(HIDDEN):
        values[j] = 1 - 2 / (1 + np.exp(2 * values[j])) if tanh else max(values[j], 0)


@kernel(fastmath={"contract"})
def _plain_forward(lengths: Any, position: int, figures: Floats, tanh: bool) -> int:
    """The best action by Stable-Baselines3's `MlpPolicy`, on the env's own observation."""
    n = len(lengths)
    first, weights = _split(figures.view(np.float32), (2 * n + 1) * HIDDEN)
    second, last = _split(weights, (HIDDEN + 1) * HIDDEN)
    inner, outer = _scratch(), _scratch()
    for j in range(HIDDEN):
        inner[j] = first[2 * n * HIDDEN + j] + first[(n + position) * HIDDEN + j]
        for k in range(n):
            inner[j] += lengths[k] * first[k * HIDDEN + j]
    _activate(inner, tanh)
    _affine(second, inner, HIDDEN, outer, HIDDEN)
    _activate(outer, tanh)
    chosen, best = SERVE, -np.inf
    for action in range(SWITCH + n):
        score = last[HIDDEN * (SWITCH + n) + action]
        for j in range(HIDDEN):
            score += outer[j] * last[j * (SWITCH + n) + action]
        if score > best:
            chosen, best = action, score
    return chosen


@kernel(inline="always")
def _cell(lengths: Any, position: int, sides: Floats) -> int:
    """The state's place in `table`, or -1 if it is outside the box."""
    cell = position
    for k in range(len(lengths)):
        if lengths[k] >= sides[k]:
            return -1
        cell = cell * int(sides[k]) + lengths[k]
    return cell


@kernel()
def shared_action(lengths: Any, position: int, memory: Any, figures: Floats, table: Any) -> int:
    cell = _cell(lengths, position, figures)
    if cell < 0:
        return _shared_forward(lengths, position, figures[len(lengths) :])
    if table[cell] == 0:
        table[cell] = 1 + _shared_forward(lengths, position, figures[len(lengths) :])
    return table[cell] - 1


@kernel(inline="always")
def _plain_action(lengths: Any, position: int, figures: Floats, table: Any, tanh: bool) -> int:
    cell = _cell(lengths, position, figures)
    if cell < 0:
        return _plain_forward(lengths, position, figures[len(lengths) :], tanh)
    if table[cell] == 0:
        table[cell] = 1 + _plain_forward(lengths, position, figures[len(lengths) :], tanh)
    return table[cell] - 1


@kernel()
def tanh_action(lengths: Any, position: int, memory: Any, figures: Floats, table: Any) -> int:
    return _plain_action(lengths, position, figures, table, True)


@kernel()
def relu_action(lengths: Any, position: int, memory: Any, figures: Floats, table: Any) -> int:
    return _plain_action(lengths, position, figures, table, False)
