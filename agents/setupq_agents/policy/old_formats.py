"""Agents and checkpoints of formats 1 and 2, converted to today's network.

Their networks had fewer inputs and narrower layers. Today's gives the same scores if the old weights are padded with
zeros. For format 1, every queue must also have the pooling weight 1/√N, and lengths must not be rounded to bins.
"""

import numpy as np
from numpy.typing import NDArray

from setupq_agents.policy.features import FEATURES, FIRST_OF_NEED
from setupq_agents.policy.layers import HIDDEN, layer_layout
from setupq_agents.policy.scales import NEVER, PairScales, scales_of
from setupq_agents.policy.scoring import CONTEXT, EMBEDDING, LAYERS, OUTPUTS, shared_layout
from setupq_agents.policy.static_features import BINNED_FROM, POOLING_WEIGHTS
from setupq_agents.policy.trips import TAKES_NO_TIME
from setupq_env import Problem
from setupq_env.arrays import Tensors
from setupq_env.files.tensors import DamageError, Layout, check_tensors, digest

_OLD_HIDDEN = 64
# How many parameter tensors each of the actor and the critic has. Those that format 1 lacked come last.
_PARAMETERS_IN_1 = 9
_PARAMETERS = 11


def old_layout(n: int, version: int) -> Layout:
    today = shared_layout(n)
    layout = {name: today[name] for name in ("queues", "pairs")}
    layout |= layer_layout(second=(_OLD_HIDDEN, _OLD_HIDDEN), last=(_OLD_HIDDEN, OUTPUTS))
    if version == 1:
        layout |= layer_layout(embed=(FEATURES, EMBEDDING), first=(2 * EMBEDDING, _OLD_HIDDEN))
        return layout | {"identities": ((n, EMBEDDING), np.float32)}
    layout |= {name: today[name] for name in ("traits", "links")}
    layout |= layer_layout(
        embed=(FIRST_OF_NEED, _OLD_HIDDEN), refine=(_OLD_HIDDEN, EMBEDDING), first=(CONTEXT, _OLD_HIDDEN)
    )
    return layout | {"identities": ((n, _OLD_HIDDEN), np.float32)}


def _padded(tensor: NDArray[np.generic], shape: tuple[int, ...]) -> NDArray[np.generic]:
    if not shape:
        return tensor
    return np.pad(tensor, [(0, max(0, size - own)) for own, size in zip(tensor.shape, shape, strict=True)])


def _static_features_for_1(problem: Problem, old: Tensors) -> Tensors:
    """They are the problem's true ones, so that a resumed run can learn from them."""
    had_prior = bool(old["pairs"].view(PairScales.dtype)["threshold"].any())
    tensors = scales_of(problem, informed=had_prior).tensors()
    tensors["traits"][:, BINNED_FROM] = NEVER
    tensors["traits"][:, POOLING_WEIGHTS] = 1 / np.sqrt(problem.n_queues)
    return {name: tensors[name] for name in ("traits", "links")}


def upgraded(problem: Problem, old: Tensors) -> Tensors:
    """An agent's tensors. The features that format 2 lacked are zeros."""
    n = problem.n_queues
    tensors = {name: np.zeros(shape, dtype) for name, (shape, dtype) in shared_layout(n).items()} | old
    tensors["trips"][:, TAKES_NO_TIME] = 1  # so that it is not kept from going round in circles
    if "traits" not in old:
        tensors |= _static_features_for_1(problem, old)
    tensors["identities"] = _padded(old["identities"], (n, HIDDEN))
    for name, ((rows, columns), _) in LAYERS.items():
        weights = _padded(tensors[name][:-1], (rows - 1, columns))
        biases = _padded(tensors[name][-1:], (1, columns))
        tensors[name] = np.vstack([weights, biases])
    return tensors


def _tensor_in_1(name: str, old: Tensors, like: Tensors) -> NDArray[np.generic]:
    """What a checkpoint of format 1 has for one of the learner's tensors, or a stand-in if it had no such tensor."""
    if name.startswith("adam."):
        _, number, moment = name.split(".")
        network, parameter = divmod(int(number), _PARAMETERS)
        if parameter >= _PARAMETERS_IN_1:
            return like[name]
        return old.get(f"adam.{network * _PARAMETERS_IN_1 + parameter}.{moment}", like[name])
    if name == "rarities":
        return like[name]
    if ".refine." in name:
        return np.zeros_like(like[name])
    return old.get(name, np.zeros(()))


def _upgraded_learner(old: Tensors, like: Tensors, version: int) -> Tensors:
    state = {}
    for name, wanted in like.items():
        if name.startswith(("best.", "first.")):
            continue
        tensor = _tensor_in_1(name, old, like) if version == 1 else old.get(name, np.zeros(()))
        if tensor.ndim != wanted.ndim:
            raise DamageError("its tensors are not those of its algorithm")
        state[name] = _padded(tensor, wanted.shape)
    for name in ("lengths", "positions"):  # a run can now have fewer copies of the system
        state[name] = state[name][: len(like[name])]
    return state


def upgraded_state(problem: Problem, old: Tensors, like: Tensors, version: int) -> Tensors:
    """A checkpoint's tensors, shaped as `like`. Format 1 did not keep the first network, so the best stands in."""
    shares_weights = "best.traits" in like  # the stock algorithms' networks have not changed
    state = _upgraded_learner(old, like, version) if shares_weights else dict(old)
    for kind in ("best", "first"):
        prefix = "best." if version == 1 else f"{kind}."
        network = {name.removeprefix(prefix): tensor for name, tensor in old.items() if name.startswith(prefix)}
        if shares_weights:
            check_tensors(network, old_layout(problem.n_queues, version), digest(network))
            network = upgraded(problem, network)
        state |= {f"{kind}.{name}": tensor for name, tensor in network.items()}
    return state
