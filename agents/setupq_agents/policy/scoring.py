"""The queue network's forward pass, as `training.network.Actor` has it in torch.

From 32 jobs on, a queue is counted in lots of 1/32 to 1/16 of its length. A run keeps notes of each queue's lot and
embedding, so a step redoes only the queues that have changed and their stops, and nothing at all while none has.
The notes only save time: the scores depend on the state alone.
"""

import numpy as np

from setupq_agents.policy.features import INPUTS, PRIOR, PRIOR_WEIGHT, queue_inputs
from setupq_agents.policy.layers import HIDDEN, HIDDEN_LANES, affine, layer_layout, rectified, split
from setupq_agents.policy.scales import PairScales
from setupq_agents.policy.traits import FIRST_LOT, PAIR_WIDTH, QUEUE_WIDTH, STOP, WEIGHTS
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Floats, Ints, Singles, Tensors
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import row, scratch, set_row
from setupq_env.simulator.guard import QueueScales, allows, zone_of

EMBEDDING = 32
CONTEXT = 3 * EMBEDDING  # a weighted sum of the embeddings, the present queue's, and another weighted sum
# The actor's outputs: a query to match with each queue's embedding, its trust in the prior, and two logits.
TRUST, STAY_LOGITS, OUTPUTS = EMBEDDING, EMBEDDING + 1, EMBEDDING + 3
IDLE_HANDICAP = 6.0  # on the logit of idling beside waiting jobs, which is seldom right
LAYERS = layer_layout(
    embed=(INPUTS, HIDDEN),
    refine=(HIDDEN, EMBEDDING),
    first=(CONTEXT, HIDDEN),
    second=(HIDDEN, HIDDEN),
    last=(HIDDEN, OUTPUTS),
)
_PLACE, CHOSEN, _LOTS = range(3)  # the start of the notes
_QUEUE_SCALES, _PAIR_SCALES = QueueScales.dtype, PairScales.dtype
_QUEUE_WORDS, _PAIR_WORDS = _QUEUE_SCALES.itemsize // 8, _PAIR_SCALES.itemsize // 8
_EMBEDDING_LANES, _OUTPUT_LANES = (0,) * EMBEDDING, (0,) * OUTPUTS


def shared_layout(n: int) -> Layout:
    return {
        "queues": ((n, _QUEUE_WORDS), np.float64),
        "pairs": ((n * n, _PAIR_WORDS), np.float64),
        "traits": ((n, QUEUE_WIDTH), np.float32),
        "links": ((n * n, PAIR_WIDTH), np.float32),
        "identities": ((n, HIDDEN), np.float32),
    } | LAYERS


def packed(tensors: Tensors, layout: Layout) -> Floats:
    """The tensors end to end, as a kernel takes them."""
    content = b"".join(tensors[name].tobytes() for name in layout)
    return np.frombuffer(content + bytes(-len(content) % 8), np.float64).copy()


def notes_size(n: int) -> int:
    """Where each queue's lot starts and ends; then, as float32s, the scores, the priors and the embeddings."""
    return _LOTS + 2 * n + (SWITCH + 2 * n + n * EMBEDDING + 1) // 2


@kernel(inline="always")
def lengths_in_lots(notes: Ints, n: int) -> Ints:
    return notes[_LOTS : _LOTS + n]


@kernel(inline="always")
def scores_in(notes: Ints, n: int) -> Singles:
    """Each action's logit, or minus infinity if the guard forbids it."""
    return notes[_LOTS + 2 * n :].view(np.float32)[: SWITCH + n]


@kernel(forceinline=True, fastmath={"reassoc", "contract"})
def _match(query: Singles, embeddings: Singles) -> np.float32:
    total = np.float32(0)
    for j in range(EMBEDDING):
        total += query[j] * embeddings[j]
    return total


@kernel()
def _refresh(lengths: Ints, position: int, notes: Ints, tensors: Floats) -> None:
    n = len(lengths)
    queue_words, rest = split(tensors, n * _QUEUE_WORDS)
    pair_words, rest = split(rest, n * n * _PAIR_WORDS)
    queues, pairs = queue_words.view(_QUEUE_SCALES), pair_words.view(_PAIR_SCALES)
    traits, weights = split(rest.view(np.float32), n * QUEUE_WIDTH)
    links, weights = split(weights, n * n * PAIR_WIDTH)
    identities, weights = split(weights, n * HIDDEN)
    embed, weights = split(weights, (INPUTS + 1) * HIDDEN)
    refine, weights = split(weights, (HIDDEN + 1) * EMBEDDING)
    first, weights = split(weights, (CONTEXT + 1) * HIDDEN)
    second, last = split(weights, (HIDDEN + 1) * HIDDEN)
    seen, ends = split(notes[_LOTS:], n)
    scores, noted = split(ends[n:].view(np.float32), SWITCH + n)
    priors, embeddings = split(noted, n)

    # All embeddings depend on the position, and through a prior on whether it has jobs.
    busy = lengths[position] > 0
    moved = notes[_PLACE] != position + 1 or (pairs[0].threshold[0] != 0 and busy != (seen[position] > 0))
    notes[_PLACE] = position + 1
    for k in range(n):
        if moved or not seen[k] <= lengths[k] < ends[k]:
            lot = 1
            while lengths[k] // lot >= traits[k * QUEUE_WIDTH + FIRST_LOT] >= 2:
                lot *= 2
            seen[k] = lengths[k] & -lot
            ends[k], priors[k] = seen[k] + lot, np.inf  # which marks the embedding as out of date
            stop = links[(position * n + k) * PAIR_WIDTH + STOP]
            if 0 <= stop < n:
                priors[int(stop)] = np.inf
    inputs, hidden, context, query = scratch(INPUTS), scratch(HIDDEN), scratch(CONTEXT), scratch(OUTPUTS)
    one = other = row(context, 0, _EMBEDDING_LANES)
    for k in range(n):
        if priors[k] == np.inf:
            queue_inputs(seen, position, k, (queues, pairs, traits, links), inputs)
            own = affine(embed, inputs, INPUTS, HIDDEN_LANES) + row(identities, k * HIDDEN, HIDDEN_LANES)
            set_row(hidden, 0, rectified(own))
            refined = rectified(affine(refine, hidden, HIDDEN, _EMBEDDING_LANES))
            set_row(embeddings, k * EMBEDDING, row(hidden, 0, _EMBEDDING_LANES) + refined)
            priors[k] = inputs[PRIOR]
        embedding = row(embeddings, k * EMBEDDING, _EMBEDDING_LANES)
        one += traits[k * QUEUE_WIDTH + WEIGHTS] * embedding
        other += traits[k * QUEUE_WIDTH + WEIGHTS + 1] * embedding
    set_row(context, 0, one)
    set_row(context, EMBEDDING, row(embeddings, position * EMBEDDING, _EMBEDDING_LANES))
    set_row(context, 2 * EMBEDDING, other)
    set_row(hidden, 0, rectified(affine(first, context, CONTEXT, HIDDEN_LANES)))
    set_row(hidden, 0, rectified(affine(second, hidden, HIDDEN, HIDDEN_LANES)))
    set_row(query, 0, affine(last, hidden, HIDDEN, _OUTPUT_LANES))

    zone, chosen = zone_of(seen, queues), -1
    for action in range(SWITCH + n):
        scores[action] = -np.inf
        if allows(action, seen, position, zone, queues, seen[:0]):
            if action < SWITCH:
                scores[action] = query[STAY_LOGITS + action] - IDLE_HANDICAP * (action == IDLE and busy)
            else:
                prior = (PRIOR_WEIGHT + query[TRUST]) * priors[action - SWITCH]
                scores[action] = prior + _match(query, embeddings[(action - SWITCH) * EMBEDDING :])
            if chosen < 0 or scores[action] > scores[chosen]:
                chosen = action
    notes[CHOSEN] = chosen


@kernel(inline="always")
def score_actions(lengths: Ints, position: int, notes: Ints, tensors: Floats) -> bool:
    """Bring the notes up to date, with the best action at `CHOSEN`. Returns whether that took any work."""
    n, stale = len(lengths), notes[_PLACE] != position + 1
    for k in range(n):
        stale |= (lengths[k] < notes[_LOTS + k]) | (lengths[k] >= notes[_LOTS + n + k])
    if stale:
        _refresh(lengths, position, notes, tensors)
    return stale
