"""The network's inputs for each queue in a state.

They are the 12 features that `QueueFeatures` also gives, then the static features of the queue and of the switch to it
from the machine's position, then the further ones of `trips.py`, and last those of `neighbours.py`.
"""

import math

import numpy as np

from setupq_agents.policy.neighbours import NEIGHBOUR_INPUTS, has_neighbours, neighbour_inputs
from setupq_agents.policy.scales import PairScales, Scales
from setupq_agents.policy.static_features import (
    NEXT_HOP,
    PAIR_REFERENCES,
    PAIR_WIDTH,
    PATH_BATCH,
    PATH_SAVING,
    POOLING_WEIGHTS,
    QUEUE_REFERENCES,
    QUEUE_WIDTH,
    SAVING_AS_HOP,
)
from setupq_agents.policy.trips import NEED_REFERENCES, NEED_WIDTH, TRIP_REFERENCES, TRIP_WIDTH
from setupq_env import kernel
from setupq_env.arrays import Ints, Records, Singles
from setupq_env.simulator.guard import STATIC_FEATURES, QueueScales

# The columns of a queue's inputs.
WAITING, LOG_BATCHES, BATCHES, CONGESTION, PRESENT, SWITCH_COST, GAIN, PRIOR, _FIRST_STATIC = range(9)
FEATURES = _FIRST_STATIC + STATIC_FEATURES
_FIRST_OF_PAIR = FEATURES + QUEUE_WIDTH - 1  # the first static feature of a queue is not an input
FIRST_OF_NEED = _FIRST_OF_PAIR + PAIR_WIDTH
_FIRST_OF_TRIP = FIRST_OF_NEED + NEED_WIDTH
FIRST_OF_NEIGHBOURS = _FIRST_OF_TRIP + TRIP_WIDTH
INPUTS = FIRST_OF_NEIGHBOURS + NEIGHBOUR_INPUTS
FIRST_WEIGHT = FEATURES + POOLING_WEIGHTS - 1
SECOND_WEIGHT = FIRST_WEIGHT + 1
ONWARD_DEMAND = _FIRST_OF_PAIR + NEXT_HOP  # it takes the place of the next hop, whose number means nothing to a network
SHARED_INPUTS = (PRIOR, ONWARD_DEMAND, *range(FIRST_OF_NEIGHBOURS, INPUTS))  # these depend on other queues' lengths

PRIOR_WEIGHT = 4.0  # turns the prior into a logit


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
    """Fill `out` with queue k's first `FEATURES` inputs. They stop changing once the queue is `far`."""
    queue = queues[k]
    pair = pairs[position * len(lengths) + k]
    length = min(lengths[k], queue.far)
    out[WAITING] = length > 0
    out[LOG_BATCHES] = math.log(1 + 2 * length / queue.batch) if length > 0 else 0.0
    out[BATCHES] = min(length / queue.batch, 4.0)
    out[CONGESTION] = length / queue.usual
    out[PRESENT] = k == position
    out[SWITCH_COST] = pair.cost
    out[GAIN] = pair.gain
    out[PRIOR] = _prior(length, queue, pair, 1 if lengths[position] > 0 else 0)
    for column in range(STATIC_FEATURES):
        out[_FIRST_STATIC + column] = queue.static_features[column]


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
def _copy_static(features: Singles, references: int, width: int, log_length: float, out: Singles) -> None:
    """Copy a row of static features. Each of its first `references` becomes the queue's distance from that length."""
    for column in range(references):
        out[column] = min(max(log_length - features[column], -2.5), 2.5)
    for column in range(references, width):
        out[column] = features[column]


@kernel()
def _onward_demand(lengths: Ints, k: int, from_here: Singles) -> float:
    """How urgently jobs wait in the queues for which k is the next hop, weighted by what the path through k saves."""
    demand = 0.0
    for target in range(len(lengths)):
        pair = from_here[target * PAIR_WIDTH :]
        if pair[NEXT_HOP] == k and lengths[target] > 0:
            urgency = min(max(math.log(0.5 + lengths[target]) - pair[PATH_BATCH] + 2, 0.0), 4.5)
            saving = min(max(pair[PATH_SAVING], 0.0), 1.0)
            demand = max(demand, urgency * math.sqrt(saving))
    return demand


@kernel(inline="always")
def queue_inputs(lengths: Ints, position: int, k: int, scales: Scales, out: Singles) -> None:
    """Fill `out` with all the network's inputs for queue k, but for those of its neighbours."""
    queues, pairs, queue_features, pair_features, needs, trips, _ = scales
    describe_queue(lengths, position, k, queues, pairs, out)
    log_length = math.log(np.float32(0.5 + lengths[k]))
    from_here = pair_features[position * len(lengths) * PAIR_WIDTH :]
    pair = from_here[k * PAIR_WIDTH :]
    _copy_static(queue_features[k * QUEUE_WIDTH + 1 :], QUEUE_REFERENCES, QUEUE_WIDTH - 1, log_length, out[FEATURES:])
    _copy_static(pair, PAIR_REFERENCES, PAIR_WIDTH, log_length, out[_FIRST_OF_PAIR:])
    out[ONWARD_DEMAND] = _onward_demand(lengths, k, from_here) if pair[SAVING_AS_HOP] > 0 else 0.0
    trip = trips[(position * len(lengths) + k) * TRIP_WIDTH :]
    _copy_static(needs[k * NEED_WIDTH :], NEED_REFERENCES, NEED_WIDTH, log_length, out[FIRST_OF_NEED:])
    _copy_static(trip, TRIP_REFERENCES, TRIP_WIDTH, log_length, out[_FIRST_OF_TRIP:])


@kernel()
def _all_inputs(lengths: Ints, positions: Ints, scales: Scales, out: Singles) -> None:
    for row in range(len(positions)):
        for k in range(lengths.shape[1]):
            queue_inputs(lengths[row], positions[row], k, scales, out[row, k])
            if has_neighbours(scales.route_map):
                neighbour_inputs(lengths[row], positions[row], k, scales.route_map, out[row, k, FIRST_OF_NEIGHBOURS:])


def network_inputs(lengths: Ints, positions: Ints, scales: Scales) -> Singles:
    """The inputs for a batch of states, with the shape (state, queue, input)."""
    inputs = np.zeros((*lengths.shape, INPUTS), np.float32)
    _all_inputs(np.ascontiguousarray(lengths), np.ascontiguousarray(positions), scales, inputs)
    return inputs
