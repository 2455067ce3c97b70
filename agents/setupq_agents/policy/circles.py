"""The network's best action, unless that would have the machine go round in circles.

A network can prefer B when it is at A, and A when it is at B, and so switch to and fro until something arrives. Each
switch may be a small mistake, but at a light load there are hundreds for every job. So before a switch, the network is
asked what it would do next with the same lengths. If that leads back here, the machine leaves the circle at the queue
where the network is least sure. This depends on the state alone, and every queue on the circle agrees on the way out.
"""

import numpy as np

from setupq_agents.policy.packing import first_hop, unpack
from setupq_agents.policy.scoring import BEST_ACTION, cached_logits, score_actions, takes_time
from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Floats, Ints

_LONGEST_CIRCLE = 6
_STOPS = -1


@kernel()
def _next_queue(lengths: Ints, position: int, cache: Ints, packed: Floats) -> int:
    """Where the best action leads, or `_STOPS` if it serves or waits, as a switch that takes no time does too."""
    score_actions(lengths, position, cache, packed)
    next_hops, _ = unpack(packed, len(lengths), position)
    target = first_hop(cache[BEST_ACTION], next_hops) - SWITCH
    return target if target >= 0 and takes_time(position, target, len(lengths), packed) else _STOPS


@kernel(inline="always")
def _is_plain(lengths: Ints, origin: int, target: int) -> bool:
    """A switch from an empty queue to one with jobs needs no second thought, since every circle has others too."""
    return lengths[origin] == 0 and lengths[target] > 0


@kernel()
def _way_out(lengths: Ints, position: int, cache: Ints, packed: Floats) -> tuple[int, float]:
    """The best action that leaves the circle here, and how far its logit is below the best.

    It is to stay, or to go to other jobs if the network would then serve them or if the guard forbids staying.
    """
    score_actions(lengths, position, cache, packed)
    logits = cached_logits(cache, len(lengths))
    best = cache[BEST_ACTION]
    stay = SERVE if logits[SERVE] >= logits[IDLE] else IDLE
    go = stay
    for action in range(SWITCH, len(logits)):
        if action != best and lengths[action - SWITCH] > 0 and logits[action] > logits[go]:
            go = action
    stay_margin = logits[best] - logits[stay]
    go_margin = logits[best] - logits[go]
    if go != stay and (stay_margin == np.inf or _next_queue(lengths, go - SWITCH, cache, packed) == _STOPS):
        return go, go_margin
    return stay, stay_margin


@kernel()
def chosen_action(lengths: Ints, position: int, cache: Ints, packed: Floats) -> int:
    here = _next_queue(lengths, position, cache, packed)
    best = cache[BEST_ACTION]
    if here == _STOPS or _is_plain(lengths, position, here):
        return best
    stops = 1
    while here != _STOPS and here != position and stops < _LONGEST_CIRCLE:
        here = _next_queue(lengths, here, cache, packed)
        stops += 1
    if here != position:
        return best

    action = best
    least_margin = np.inf
    for _ in range(stops):
        onward = _next_queue(lengths, here, cache, packed)
        way_out, margin = _way_out(lengths, here, cache, packed)
        if margin < least_margin and not _is_plain(lengths, here, onward):
            least_margin = margin
            action = way_out if here == position else best
        here = onward
    return action
