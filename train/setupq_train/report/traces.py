"""Short runs of a policy, kept step by step, for the figures."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env import Problem, SetupQueuesVectorEnv
from setupq_env.actors import batch_actor
from setupq_env.problem import Floats


class Trace(NamedTuple):
    """Each array is indexed by decision, then by copy. The last decision's action is not taken."""

    times: Floats
    lengths: NDArray[np.float32]
    positions: NDArray[np.int64]
    actions: NDArray[np.int64]


def trace(problem: Problem, policy: Any, seed: int, copies: int, steps: int, until: float = math.inf) -> Trace:
    """Run from an empty system for this many steps, or until every copy has passed the time `until`."""
    n = problem.n_queues
    env, act = SetupQueuesVectorEnv(copies, problem), batch_actor(policy, problem)
    observations, info = env.reset(seed=seed)
    clocks = np.zeros(copies)
    decisions = []
    for _ in range(steps):
        actions = act(observations.copy(), info["action_mask"])
        decisions.append((clocks, observations[:, :n], observations[:, n:].argmax(axis=1), actions))
        if clocks.min() >= until:
            break
        observations, _, _, _, info = env.step(actions)
        clocks = clocks + info["duration"]
    return Trace(*(np.array(column) for column in zip(*decisions, strict=True)))
