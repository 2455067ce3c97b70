"""An agent's arrays as the one flat array that a kernel takes, and the way round each closed switch.

A network chooses the queue that it wants to reach. If the switch there is closed, the machine takes the next hop of
the way round, and the network chooses again. The next hops come from the problem, so they are not saved with an agent.
"""

import numpy as np

from setupq_agents.policy.layers import split
from setupq_env import SWITCH, kernel
from setupq_env.arrays import Floats, Ints, Tensors
from setupq_env.files.tensors import Layout


def pack(next_hops: Ints, tensors: Tensors, layout: Layout) -> Floats:
    """The bytes of the width of `next_hops`, which is from `guard_hops`, of its rows, and of each tensor in turn."""
    header = np.append(next_hops.shape[1], next_hops).astype(np.int64)
    content = header.tobytes() + b"".join(tensors[name].tobytes() for name in layout)
    padding = bytes(-len(content) % 8)
    return np.frombuffer(content + padding, np.float64).copy()


@kernel(inline="always")
def unpack(packed: Floats, n: int, position: int) -> tuple[Ints, Floats]:
    """The next hops from this position, which are empty if no switch is closed, and the tensors."""
    width = packed[:1].view(np.int64)[0]
    next_hops, tensors = split(packed[1:], n * width)
    return next_hops[position * width : (position + 1) * width].view(np.int64), tensors


def actions_taken(next_hops: Ints) -> Ints:
    """`first_hop` of every action, as [state, action], given the next hops from each state's position."""
    stays = np.tile(np.arange(SWITCH), (len(next_hops), 1))
    return np.hstack([stays, SWITCH + next_hops])


@kernel(inline="always")
def first_hop(action: int, next_hops: Ints) -> int:
    """The action itself or, for a closed switch, the switch that begins its way round."""
    if action < SWITCH or len(next_hops) == 0:
        return action
    return SWITCH + next_hops[action - SWITCH]
