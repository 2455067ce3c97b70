"""Agents and checkpoints of format 1, converted to today's network.

Format 1's network had fewer inputs, one narrower layer for the embeddings, and a shorter context. Today's network gives
the same scores if the old weights are padded with zeros, every queue has the pooling weight 1/√N, and lengths are not
rounded to bins.
"""

import numpy as np
from numpy.typing import NDArray

from setupq_agents.policy.features import FEATURES
from setupq_agents.policy.layers import HIDDEN, layer_layout
from setupq_agents.policy.scales import NEVER, PairScales, scales_of
from setupq_agents.policy.scoring import EMBEDDING, LAYERS, shared_layout
from setupq_agents.policy.static_features import BINNED_FROM, POOLING_WEIGHTS
from setupq_env import Problem
from setupq_env.arrays import Tensors
from setupq_env.files.tensors import DamageError, Layout, check_tensors, digest

# How many parameter tensors each of the actor and the critic has. Those that format 1 lacked come last.
_OLD_PARAMETERS = 9
_PARAMETERS = 11


def old_layout(n: int) -> Layout:
    unchanged = {name: shared_layout(n)[name] for name in ("queues", "pairs", "second", "last")}
    narrower = layer_layout(embed=(FEATURES, EMBEDDING), first=(2 * EMBEDDING, HIDDEN))
    return unchanged | narrower | {"identities": ((n, EMBEDDING), np.float32)}


def _padded(tensor: NDArray[np.generic], shape: tuple[int, ...]) -> NDArray[np.generic]:
    if not shape:
        return tensor
    return np.pad(tensor, [(0, max(0, size - own)) for own, size in zip(tensor.shape, shape, strict=True)])


def upgraded(problem: Problem, old: Tensors) -> Tensors:
    """An agent's tensors. It gets the problem's true static features, so that a resumed run can learn from them."""
    n = problem.n_queues
    had_prior = bool(old["pairs"].view(PairScales.dtype)["threshold"].any())
    tensors = scales_of(problem, informed=had_prior).tensors() | old
    tensors["traits"][:, BINNED_FROM] = NEVER
    tensors["traits"][:, POOLING_WEIGHTS] = 1 / np.sqrt(n)
    tensors["identities"] = _padded(old["identities"], (n, HIDDEN))
    for name, ((rows, columns), _) in LAYERS.items():
        layer = old.get(name, np.zeros((1, 1), np.float32))
        weights = _padded(layer[:-1], (rows - 1, columns))
        biases = _padded(layer[-1:], (1, columns))
        tensors[name] = np.vstack([weights, biases])
    return tensors


def _old_tensor(name: str, old: Tensors, like: Tensors) -> NDArray[np.generic]:
    """What a checkpoint of format 1 has for one of the learner's tensors, or a stand-in if it had no such tensor."""
    if name.startswith("adam."):
        _, number, moment = name.split(".")
        network, parameter = divmod(int(number), _PARAMETERS)
        if parameter >= _OLD_PARAMETERS:
            return like[name]
        return old.get(f"adam.{network * _OLD_PARAMETERS + parameter}.{moment}", like[name])
    if name == "rarities":
        return like[name]
    if ".refine." in name:
        return np.zeros_like(like[name])
    return old.get(name, np.zeros(()))


def _upgraded_learner(old: Tensors, like: Tensors) -> Tensors:
    state = {}
    for name, wanted in like.items():
        if name.startswith(("best.", "first.")):
            continue
        tensor = _old_tensor(name, old, like)
        if tensor.ndim != wanted.ndim:
            raise DamageError("its tensors are not those of its algorithm")
        state[name] = _padded(tensor, wanted.shape)
    for name in ("lengths", "positions"):  # a run can now have fewer copies of the system
        state[name] = state[name][: len(like[name])]
    return state


def upgraded_state(problem: Problem, old: Tensors, like: Tensors) -> Tensors:
    """A checkpoint's tensors, shaped as `like`. Its best network stands in for the first, which was not kept."""
    best = {name.removeprefix("best."): tensor for name, tensor in old.items() if name.startswith("best.")}
    state = old
    if "best.traits" in like:  # the stock algorithms' networks have not changed
        check_tensors(best, old_layout(problem.n_queues), digest(best))
        best = upgraded(problem, best)
        state = _upgraded_learner(old, like)
    return state | {f"{kind}.{name}": tensor for kind in ("best", "first") for name, tensor in best.items()}
