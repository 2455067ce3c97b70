"""Any policy, a plain function or an object with `predict`, as one function on a batch of observations."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from setupq_env.arrays import Bytes, Ints, Singles
from setupq_env.evaluation.trained import Policy as Policy
from setupq_env.evaluation.trained import TrainedPolicy, as_trained, asker
from setupq_env.model.problem import Problem
from setupq_env.policy import is_compiled as is_compiled
from setupq_env.policy import uses_ages
from setupq_env.simulator import spaces

Actor = Callable[[Singles, Bytes], Ints]
_REMEMBERED_BYTES = 50_000_000
_SMALL_BATCH = 256  # larger ones list the states of an exact evaluation, each once


def _remembering(policy: TrainedPolicy, act: Actor) -> Actor:
    """Ask about each state once. A network takes as long over a batch as the simulator does over thousands of steps."""
    known: dict[bytes, int] = {}
    size = 8 * policy.problem.n_queues  # of an observation, in bytes

    def recall(observations: Singles, masks: Bytes) -> Ints:
        if len(observations) > _SMALL_BATCH:
            return act(observations, masks)
        keys = np.ascontiguousarray(observations, np.float32).view(f"V{size}").ravel().tolist()
        try:
            return np.array([known[key] for key in keys], np.int64)
        except KeyError:
            actions = act(observations, masks)
        if len(known) * (size + 100) < _REMEMBERED_BYTES:
            known.update(zip(keys, actions.tolist(), strict=True))
        return actions

    return recall


def keeps_state(policy: Policy, problem: Problem) -> bool:
    """Whether the policy depends on more than the observation: on ages, or on a state that `predict` returns."""
    policy = as_trained(policy, problem)
    if uses_ages(policy):
        return True
    ask = asker(policy)
    if not hasattr(policy, "predict"):
        return False
    empty = np.zeros((1, problem.n_queues))
    masks = spaces.masks_of(empty, 0, problem.changeovers.never)
    _, state = ask(spaces.observations_of(empty, 0), masks, None, np.ones(1, np.bool_), True)
    return state is not None


def batch_actor(policy: Policy, problem: Problem) -> Actor:
    """`act(observations, masks) -> actions`, under what a model was trained with. It keeps a `predict`'s state."""
    policy = as_trained(policy, problem)
    ask = asker(policy)
    state = None

    def act(observations: Singles, masks: Bytes) -> Ints:
        nonlocal state
        actions, state = ask(observations, masks, state, np.full(len(observations), state is None), True)
        if not hasattr(policy, "predict"):
            return np.array([spaces.read_action(action, problem.n_queues) for action in actions])
        return spaces.read_actions(actions, len(observations), problem.n_queues)

    if isinstance(policy, TrainedPolicy) and policy._repeatable and not keeps_state(policy, policy.problem):
        return _remembering(policy, act)
    return act


def actions_in(policy: Policy, problem: Problem, lengths: ArrayLike, positions: ArrayLike) -> Ints:
    """What the policy does in each of a batch of states, with its memory empty."""
    masks = spaces.masks_of(lengths, positions, problem.changeovers.never)
    return batch_actor(policy, problem)(spaces.observations_of(lengths, positions), masks)
