"""Short runs of a policy, kept step by step, for the figures."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_env import Problem, SetupQueuesVectorEnv
from setupq_env.evaluation.adapters import batch_actor
from setupq_env.model.problem import Floats


class Trace(NamedTuple):
    """Each array is indexed by decision, then by copy. The last decision's action is not taken."""

    times: Floats
    lengths: NDArray[np.float32]
    positions: NDArray[np.int64]
    actions: NDArray[np.int64]


def trace(problem: Problem, policy: Any, seed: int, starts: Floats, steps: int, until: float = math.inf) -> Trace:
    """Run a copy from each row of queue lengths, for this many steps or until all have passed the time `until`."""
    copies, n = starts.shape
    env, act = SetupQueuesVectorEnv(copies, problem), batch_actor(policy, problem)
    observations, info = env.reset(seed=seed)
    for copy in np.flatnonzero(starts.any(axis=1)):
        start = {"queue_lengths": starts[copy].round(), "reset_mask": np.arange(copies) == copy}
        observations, info = env.reset(options=start)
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
