"""Agents and checkpoints of format 1, as today's network.

That network was a corner of this one: fewer inputs, a narrower first layer, no second one and a shorter context. Padded
with zeros, with every queue weighed by 1/√N and no lots, it gives the scores that it gave.
"""

import numpy as np
from numpy.typing import NDArray

from setupq_agents.policy.features import FEATURES
from setupq_agents.policy.layers import HIDDEN, layer_layout
from setupq_agents.policy.scales import NEVER, scales_of
from setupq_agents.policy.scoring import EMBEDDING, LAYERS, shared_layout
from setupq_agents.policy.traits import FIRST_LOT, WEIGHTS
from setupq_env import Problem
from setupq_env.arrays import Tensors
from setupq_env.files.tensors import DamageError, Layout, check_tensors, digest

_OLD_PARAMETERS, _PARAMETERS = 9, 11  # in each of the actor and the critic; the new ones come last


def old_layout(n: int) -> Layout:
    kept = {name: shared_layout(n)[name] for name in ("queues", "pairs", "second", "last")}
    narrower = layer_layout(embed=(FEATURES, EMBEDDING), first=(2 * EMBEDDING, HIDDEN))
    return kept | narrower | {"identities": ((n, EMBEDDING), np.float32)}


def padded(tensor: NDArray[np.generic], shape: tuple[int, ...]) -> NDArray[np.generic]:
    return np.pad(tensor, [(0, max(0, size - own)) for own, size in zip(tensor.shape, shape, strict=True)])


def upgraded(problem: Problem, old: Tensors) -> Tensors:
    """An agent's tensors. The traits are real, so that a resumed run can learn from them."""
    n = problem.n_queues
    tensors = scales_of(problem, informed=bool(old["pairs"][:, 2].any())).tensors() | old
    tensors["traits"][:, FIRST_LOT], tensors["traits"][:, WEIGHTS] = NEVER, 1 / np.sqrt(n)
    tensors["identities"] = padded(old["identities"], (n, HIDDEN))
    for name, ((rows, columns), _) in LAYERS.items():
        layer = old.get(name, np.zeros((1, 1), np.float32))
        tensors[name] = np.vstack([padded(layer[:-1], (rows - 1, columns)), padded(layer[-1:], (1, columns))])
    return tensors


def upgraded_state(problem: Problem, old: Tensors, like: Tensors) -> Tensors:
    """A checkpoint's tensors, shaped as `like`. Its best network stands in for the first, which was not kept."""
    best = {name.removeprefix("best."): tensor for name, tensor in old.items() if name.startswith("best.")}
    state = dict(old)
    if "best.traits" in like:
        check_tensors(best, old_layout(problem.n_queues), digest(best))
        best, state = upgraded(problem, best), {"rarities": like["rarities"]}
        for name, tensor in like.items():
            kind, _, rest = name.partition(".")
            if kind == "adam":
                network, number = divmod(int(rest.partition(".")[0]), _PARAMETERS)
                source = f"adam.{network * _OLD_PARAMETERS + number}.{rest.partition('.')[2]}"
                state[name] = old.get(source, tensor) if number < _OLD_PARAMETERS else tensor
            elif kind not in ("best", "first", "rarities"):
                state[name] = np.zeros_like(tensor) if ".refine." in name else old.get(name, np.zeros(()))
        if any(tensor.ndim != like[name].ndim for name, tensor in state.items()):
            raise DamageError("its tensors are not those of its algorithm")
        state = {name: padded(tensor, like[name].shape) if tensor.ndim else tensor for name, tensor in state.items()}
        state |= {name: state[name][: len(like[name])] for name in ("lengths", "positions")}  # of fewer copies
    return state | {f"{kind}.{name}": tensor for kind in ("best", "first") for name, tensor in best.items()}
