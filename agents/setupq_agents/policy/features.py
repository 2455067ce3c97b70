"""What the network sees of a state: the 12 features of `QueueFeatures`, then the traits."""

import math

import numpy as np

from setupq_agents.policy.scales import PairScales, Scales
from setupq_agents.policy.traits import PAIR_MARKS, PAIR_WIDTH, QUEUE_MARKS, QUEUE_WIDTH, SAVED, SAVES, STOP, WAY_MARK
from setupq_env import kernel
from setupq_env.arrays import Ints, Records, Singles
from setupq_env.simulator.guard import STATIC_FEATURES, QueueScales

# The columns of a queue's features. All but the prior depend on no other queue's length.
WAITING, LOG_BATCHES, BATCHES, CONGESTION, PRESENT, SWITCH_COST, GAIN, PRIOR, FIRST_TRAIT = range(9)
FEATURES = FIRST_TRAIT + STATIC_FEATURES
INPUTS = FEATURES + QUEUE_WIDTH - 1 + PAIR_WIDTH
PULL = INPUTS - PAIR_WIDTH + STOP  # the one other input that depends on other queues
FIRST_WEIGHT, SECOND_WEIGHT = FEATURES + QUEUE_MARKS, FEATURES + QUEUE_MARKS + 1  # the queue's, in the context
PRIOR_WEIGHT = 4.0  # from the feature to a logit


@kernel(inline="always")
def _prior(length: float, queue: QueueScales, pair: PairScales, busy: int) -> float:
    """A soft form of the heuristic: positive from its threshold on, and then rising with its score."""
    threshold = pair.threshold[busy]
    if threshold == 0:
        return 0.0
    if length < threshold:
        floor = pair.floor[busy]
        return floor if length <= 0.2 * threshold else max(floor, math.log((length + 0.25) / threshold))
    score = queue.priority - pair.charge[busy] / length
    return 0.3 + 0.25 * score / (1 + abs(score))


@kernel(inline="always")
def describe_queue(lengths: Ints, position: int, k: int, queues: Records, pairs: Records, out: Singles) -> None:
    """Fill `out` with queue k's features. They stop changing once the queue is `far`."""
    queue, pair = queues[k], pairs[position * len(lengths) + k]
    length = min(lengths[k], queue.far)
    out[WAITING] = length > 0
    out[LOG_BATCHES] = math.log(1 + 2 * length / queue.batch) if length > 0 else 0.0
    out[BATCHES] = min(length / queue.batch, 4.0)
    out[CONGESTION] = length / queue.usual
    out[PRESENT] = k == position
    out[SWITCH_COST] = pair.cost
    out[GAIN] = pair.gain
    out[PRIOR] = _prior(length, queue, pair, 1 if lengths[position] > 0 else 0)
    for trait in range(STATIC_FEATURES):
        out[FIRST_TRAIT + trait] = queue.static_features[trait]


@kernel()
def _describe_all(lengths: Ints, positions: Ints, queues: Records, pairs: Records, out: Singles) -> None:
    for row in range(len(positions)):
        for k in range(len(queues)):
            describe_queue(lengths[row], positions[row], k, queues, pairs, out[row, k])


def describe(lengths: Ints, positions: Ints, queues: Records, pairs: Records) -> Singles:
    """The features of a batch of states, with the shape (state, queue, feature)."""
    features = np.empty((*lengths.shape, FEATURES), np.float32)
    _describe_all(lengths, positions, queues, pairs, features)
    return features


@kernel(inline="always")
def _read_traits(traits: Singles, marks: int, width: int, log_length: float, out: Singles) -> None:
    for column in range(width):
        out[column] = min(max(log_length - traits[column], -2.5), 2.5) if column < marks else traits[column]


@kernel()
def _pull(lengths: Ints, k: int, links: Singles) -> float:
    """How strongly jobs call for a stop at k, from the queues whose shortest way leads through it."""
    pull = 0.0
    for j in range(len(lengths)):
        link = links[j * PAIR_WIDTH :]
        if link[STOP] == k and lengths[j] > 0:
            urgency = min(max(math.log(0.5 + lengths[j]) - link[WAY_MARK] + 2, 0.0), 4.5)
            pull = max(pull, urgency * math.sqrt(min(max(link[SAVED], 0.0), 1.0)))
    return pull


@kernel(inline="always")
def queue_inputs(lengths: Ints, position: int, k: int, scales: Scales, out: Singles) -> None:
    """Fill `out` with all the network's inputs for queue k."""
    queues, pairs, traits, links = scales
    describe_queue(lengths, position, k, queues, pairs, out)
    log_length, link = math.log(np.float32(0.5 + lengths[k])), (position * len(lengths) + k) * PAIR_WIDTH
    _read_traits(traits[k * QUEUE_WIDTH + 1 :], QUEUE_MARKS, QUEUE_WIDTH - 1, log_length, out[FEATURES:])
    _read_traits(links[link:], PAIR_MARKS, PAIR_WIDTH, log_length, out[INPUTS - PAIR_WIDTH :])
    out[PULL] = _pull(lengths, k, links[link - k * PAIR_WIDTH :]) if links[link + SAVES] > 0 else 0.0


@kernel()
def _all_inputs(lengths: Ints, positions: Ints, scales: Scales, out: Singles) -> None:
    for row in range(len(positions)):
        for k in range(lengths.shape[1]):
            queue_inputs(lengths[row], positions[row], k, scales, out[row, k])


def network_inputs(lengths: Ints, positions: Ints, scales: Scales) -> Singles:
    """The inputs for a batch of states, with the shape (state, queue, input)."""
    inputs = np.empty((*lengths.shape, INPUTS), np.float32)
    _all_inputs(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), scales, inputs)
    return inputs
