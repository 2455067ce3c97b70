"""What the network sees of a state, and which actions it may take there. Training and acting share these kernels.

The masks make every agent stable, whatever its weights. Once a queue is `crowded` the machine may not idle, and once
one is `far` it may not visit an empty queue, so it works without pause.

Set-up times need more. While a queue is crowded, the machine leaves waiting jobs only for a batch with a higher cμ,
so it cannot go round without serving. While one is far, it empties the present queue and then goes to a far one,
which keeps set-ups to a tenth of the spare time.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from setupq_agents.policy.scales import TRAITS
from setupq_env.kernels import kernel
from setupq_env.simulator.dynamics import IDLE, SERVE, SWITCH

# The columns of a queue's features. All but the prior depend on no other queue's length.
WAITING, LOG_BATCHES, BATCHES, CONGESTION, PRESENT, SWITCH_COST, GAIN, PRIOR, FIRST_TRAIT = range(9)
FEATURES = FIRST_TRAIT + TRAITS
PRIOR_WEIGHT = 4.0  # from the feature to a logit
CALM, CROWDED, FAR = range(3)


@kernel(inline="always")
def _prior(length: float, queue: Any, pair: Any, busy: int) -> float:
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
def describe_queue(lengths: Any, position: int, k: int, queues: Any, pairs: Any, out: Any) -> None:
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
    for trait in range(TRAITS):
        out[FIRST_TRAIT + trait] = queue.traits[trait]


@kernel(inline="always")
def zone_of(lengths: Any, queues: Any) -> int:
    zone = CALM
    for k in range(len(lengths)):
        if lengths[k] >= queues[k].far:
            return FAR
        if lengths[k] >= queues[k].crowded:
            zone = CROWDED
    return zone


@kernel()
def allows(action: int, lengths: Any, position: int, zone: int, queues: Any) -> bool:
    """Whether the action is open to the agent. At least one always is."""
    busy = lengths[position] > 0
    if action == SERVE:
        return busy
    if busy and queues[position].keeps_server:
        return False
    if action == IDLE:
        return zone == CALM
    target = action - SWITCH
    if target == position:
        return False
    queue, length = queues[target], lengths[target]
    if zone == CALM or not queue.timed:
        return length > 0 or (zone != FAR and queue.visit_empty > 0)
    if zone == FAR:
        return not busy and length >= queue.far
    return (queue.priority > queues[position].priority and length >= queue.interrupting) if busy else length > 0


@kernel()
def _describe_all(lengths: Any, positions: Any, queues: Any, pairs: Any, out: Any) -> None:
    for row in range(len(positions)):
        for k in range(len(queues)):
            describe_queue(lengths[row], positions[row], k, queues, pairs, out[row, k])


@kernel()
def _mask_all(lengths: Any, positions: Any, queues: Any, out: Any) -> None:
    for row in range(len(positions)):
        zone = zone_of(lengths[row], queues)
        for action in range(out.shape[1]):
            out[row, action] = allows(action, lengths[row], positions[row], zone, queues)


def describe(lengths: Any, positions: Any, queues: Any, pairs: Any) -> NDArray[np.float32]:
    """The features of a batch of states, with the shape (state, queue, feature)."""
    features = np.empty((*lengths.shape, FEATURES), np.float32)
    _describe_all(lengths, positions, queues, pairs, features)
    return features


def action_masks(lengths: Any, positions: Any, queues: Any) -> NDArray[np.bool_]:
    masks = np.empty((len(positions), SWITCH + len(queues)), np.bool_)
    _mask_all(lengths, positions, queues, masks)
    return masks
