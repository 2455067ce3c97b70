"""The queue network's forward pass, as `training.network.Actor` has it in torch.

From 32 jobs on, the network sees a length rounded down to a bin, which is 1/32 to 1/16 of it wide. A run keeps a cache
of each queue's bin and embedding. So a step recomputes only the queues whose inputs have changed, and nothing at all if
no queue has entered another bin. The cache only saves time: the scores depend on the state alone.
"""

import numpy as np

from setupq_agents.policy.features import FIRST_OF_NEIGHBOURS, INPUTS, PRIOR, PRIOR_WEIGHT, queue_inputs
from setupq_agents.policy.layers import HIDDEN, add_affine, affine, hidden_layer, layer_layout, rectified, split
from setupq_agents.policy.neighbours import NEIGHBOUR_INPUTS, has_neighbours, map_rows, map_shape, neighbour_inputs
from setupq_agents.policy.packing import first_hop, unpack
from setupq_agents.policy.scales import PairScales
from setupq_agents.policy.static_features import BINNED_FROM, NEXT_HOP, PAIR_WIDTH, POOLING_WEIGHTS, QUEUE_WIDTH
from setupq_agents.policy.trips import NEED_WIDTH, TAKES_NO_TIME, TRIP_WIDTH
from setupq_env import IDLE, SWITCH, kernel
from setupq_env.arrays import Bools, Floats, Ints, Records, Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import row, scratch, set_row
from setupq_env.simulator.guard import QueueScales, allows, zone_of

EMBEDDING = 32
CONTEXT = 3 * EMBEDDING  # a weighted mean of the embeddings, the present queue's, and another weighted mean
# The actor's outputs begin with a query, which is matched with each queue's embedding.
TRUST = EMBEDDING  # the output that is added to the prior's weight
STAY_LOGITS = EMBEDDING + 1  # this output and the next are the logits of serving and of idling
OUTPUTS = EMBEDDING + 3
IDLE_HANDICAP = 6.0  # is taken off the logit of idling beside waiting jobs, which is seldom right
LAYERS = layer_layout(
    embed=(INPUTS, HIDDEN),
    refine=(HIDDEN, EMBEDDING),
    first=(CONTEXT, HIDDEN),
    second=(HIDDEN, HIDDEN),
    last=(HIDDEN, OUTPUTS),
)

# The first entries of the cache.
_CACHED_POSITION = 0  # plus 1, so that a cache of zeros is out of date
BEST_ACTION = 1
_BINS = 2
_STALE = np.inf  # a cached prior with this value says that the queue's embedding is out of date

_QUEUE_SCALES = QueueScales.dtype
_PAIR_SCALES = PairScales.dtype
_QUEUE_WORDS = _QUEUE_SCALES.itemsize // 8
_PAIR_WORDS = _PAIR_SCALES.itemsize // 8
_EMBEDDING_LANES = (0,) * EMBEDDING
_LAST_LANES = (0,) * 4  # for the outputs after the query


def shared_layout(n: int) -> Layout:
    """The tensors of an agent whose network shares its weights across the queues."""
    return {
        "queues": ((n, _QUEUE_WORDS), np.float64),
        "pairs": ((n * n, _PAIR_WORDS), np.float64),
        "traits": ((n, QUEUE_WIDTH), np.float32),  # the queues' static features
        "links": ((n * n, PAIR_WIDTH), np.float32),  # the switches' static features
        "needs": ((n, NEED_WIDTH), np.float32),
        "trips": ((n * n, TRIP_WIDTH), np.float32),
        "route_map": (map_shape(n), np.float32),
        "identities": ((n, HIDDEN), np.float32),
    } | LAYERS


def cache_size(n: int) -> int:
    """The cache holds where each queue's bin starts and ends and then, as float32s, logits, priors, the inputs from
    each queue's neighbours, and embeddings."""
    singles = (SWITCH + n) + n + n * NEIGHBOUR_INPUTS + n * EMBEDDING
    return _BINS + 2 * n + (singles + 1) // 2


@kernel(inline="always")
def binned_lengths(cache: Ints, n: int) -> Ints:
    return cache[_BINS : _BINS + n]


@kernel(inline="always")
def cached_logits(cache: Ints, n: int) -> Singles:
    """Each action's logit, or minus infinity if the guard forbids it."""
    return cache[_BINS + 2 * n :].view(np.float32)[: SWITCH + n]


@kernel(forceinline=True)
def _may_choose(action: int, lengths: Ints, position: int, zone: int, queues: Records, next_hops: Ints) -> bool:
    """The guard's mask. A queue behind a closed switch may be chosen if both it and its next hop are worth a visit."""
    hop = first_hop(action, next_hops)
    if hop != action and not allows(action, lengths, position, zone, queues, next_hops[:0]):
        return False
    return allows(hop, lengths, position, zone, queues, next_hops)


@kernel()
def _mask_all(lengths: Ints, positions: Ints, queues: Records, next_hops: Ints, out: Bools) -> None:
    for state, position in enumerate(positions):
        zone = zone_of(lengths[state], queues)
        for action in range(out.shape[1]):
            out[state, action] = _may_choose(action, lengths[state], position, zone, queues, next_hops[position])


def choice_masks(lengths: Ints, positions: Ints, queues: Records, next_hops: Ints) -> Bools:
    """What the network may choose in each of a batch of states."""
    masks = np.empty((len(positions), SWITCH + len(queues)), np.bool_)
    _mask_all(lengths, positions, queues, next_hops, masks)
    return masks


@kernel(forceinline=True, fastmath={"reassoc", "contract"})
def _match(query: Singles, embedding: Singles) -> np.float32:
    total = np.float32(0)
    for j in range(EMBEDDING):
        total += query[j] * embedding[j]
    return total


@kernel(inline="always")
def _bin_width(length: int, binned_from: float) -> int:
    """The least power of 2 in whose units the length is below `binned_from`."""
    width = 1
    while length // width >= binned_from >= 2:
        width *= 2
    return width


@kernel(inline="always")
def takes_time(origin: int, target: int, n: int, packed: Floats) -> bool:
    _, tensors = unpack(packed, n, origin)
    singles = tensors[n * _QUEUE_WORDS + n * n * _PAIR_WORDS :].view(np.float32)
    trips = singles[n * QUEUE_WIDTH + n * n * PAIR_WIDTH + n * NEED_WIDTH :]
    return trips[(origin * n + target) * TRIP_WIDTH + TAKES_NO_TIME] == 0


@kernel()
def _refresh(lengths: Ints, position: int, cache: Ints, packed: Floats) -> None:
    """Run the network on what has changed. It is one kernel, since passing so many arrays costs more than the work."""
    n = len(lengths)
    next_hops, rest = unpack(packed, n, position)
    queue_words, rest = split(rest, n * _QUEUE_WORDS)
    pair_words, rest = split(rest, n * n * _PAIR_WORDS)
    queues = queue_words.view(_QUEUE_SCALES)
    pairs = pair_words.view(_PAIR_SCALES)
    queue_features, weights = split(rest.view(np.float32), n * QUEUE_WIDTH)
    pair_features, weights = split(weights, n * n * PAIR_WIDTH)
    needs, weights = split(weights, n * NEED_WIDTH)
    trips, weights = split(weights, n * n * TRIP_WIDTH)
    route_map, weights = split(weights, map_rows(n) * n)
    identities, weights = split(weights, n * HIDDEN)
    embed, weights = split(weights, (INPUTS + 1) * HIDDEN)
    refine, weights = split(weights, (HIDDEN + 1) * EMBEDDING)
    first, weights = split(weights, (CONTEXT + 1) * HIDDEN)
    second, last = split(weights, (HIDDEN + 1) * HIDDEN)
    binned, bin_ends = split(cache[_BINS:], n)
    logits, cached = split(bin_ends[n:].view(np.float32), SWITCH + n)
    priors, cached = split(cached, n)
    neighbours, embeddings = split(cached, n * NEIGHBOUR_INPUTS)

    # Find the embeddings that are out of date. All depend on the position and, if there is a prior, on its having jobs.
    busy = lengths[position] > 0
    has_prior = pairs[0].threshold[0] != 0
    all_stale = cache[_CACHED_POSITION] != position + 1 or (has_prior and busy != (binned[position] > 0))
    cache[_CACHED_POSITION] = position + 1
    for k in range(n):
        if all_stale or not binned[k] <= lengths[k] < bin_ends[k]:
            width = _bin_width(lengths[k], queue_features[k * QUEUE_WIDTH + BINNED_FROM])
            binned[k] = lengths[k] & -width
            bin_ends[k] = binned[k] + width
            priors[k] = _STALE
            hop = pair_features[(position * n + k) * PAIR_WIDTH + NEXT_HOP]
            if 0 <= hop < n:
                priors[int(hop)] = _STALE
    inputs = scratch(INPUTS)
    if has_neighbours(route_map):
        for k in range(n):
            neighbour_inputs(binned, position, k, route_map, inputs)
            for column in range(NEIGHBOUR_INPUTS):
                if neighbours[k * NEIGHBOUR_INPUTS + column] != inputs[column]:
                    neighbours[k * NEIGHBOUR_INPUTS + column] = inputs[column]
                    priors[k] = _STALE

    # Embed those queues again, and pool all the embeddings.
    scales = (queues, pairs, queue_features, pair_features, needs, trips, route_map)
    hidden = scratch(HIDDEN)
    context = scratch(CONTEXT)
    first_mean = second_mean = row(context, 0, _EMBEDDING_LANES)  # zeros
    for k in range(n):
        if priors[k] == _STALE:
            queue_inputs(binned, position, k, scales, inputs)
            for column in range(NEIGHBOUR_INPUTS):
                inputs[FIRST_OF_NEIGHBOURS + column] = neighbours[k * NEIGHBOUR_INPUTS + column]
            hidden_layer(embed, inputs, INPUTS, identities[k * HIDDEN :], hidden)
            refined = rectified(affine(refine, hidden, HIDDEN, _EMBEDDING_LANES))
            set_row(embeddings, k * EMBEDDING, row(hidden, 0, _EMBEDDING_LANES) + refined)
            priors[k] = inputs[PRIOR]
        embedding = row(embeddings, k * EMBEDDING, _EMBEDDING_LANES)
        first_mean += queue_features[k * QUEUE_WIDTH + POOLING_WEIGHTS] * embedding
        second_mean += queue_features[k * QUEUE_WIDTH + POOLING_WEIGHTS + 1] * embedding
    set_row(context, 0, first_mean)
    set_row(context, EMBEDDING, row(embeddings, position * EMBEDDING, _EMBEDDING_LANES))
    set_row(context, 2 * EMBEDDING, second_mean)

    zeros = scratch(HIDDEN)
    second_hidden = scratch(HIDDEN)
    outputs = scratch(OUTPUTS)
    hidden_layer(first, context, CONTEXT, zeros, hidden)
    hidden_layer(second, hidden, HIDDEN, zeros, second_hidden)
    add_affine(last, second_hidden, HIDDEN, _EMBEDDING_LANES, _LAST_LANES, OUTPUTS, outputs)

    # Score the actions that the guard allows.
    zone = zone_of(binned, queues)
    best = -1
    for action in range(SWITCH + n):
        logits[action] = -np.inf
        if not _may_choose(action, binned, position, zone, queues, next_hops):
            continue
        if action < SWITCH:
            logits[action] = outputs[STAY_LOGITS + action] - IDLE_HANDICAP * (action == IDLE and busy)
        else:
            target = action - SWITCH
            prior = (PRIOR_WEIGHT + outputs[TRUST]) * priors[target]
            logits[action] = prior + _match(outputs, embeddings[target * EMBEDDING :])
        if best < 0 or logits[action] > logits[best]:
            best = action
    cache[BEST_ACTION] = best


@kernel(inline="always")
def score_actions(lengths: Ints, position: int, cache: Ints, packed: Floats) -> bool:
    """Bring the cache's logits and its `BEST_ACTION` up to date. Returns whether the network had to run."""
    n = len(lengths)
    stale = cache[_CACHED_POSITION] != position + 1
    for k in range(n):
        stale |= (lengths[k] < cache[_BINS + k]) | (lengths[k] >= cache[_BINS + n + k])
    if stale:
        _refresh(lengths, position, cache, packed)
    return stale
