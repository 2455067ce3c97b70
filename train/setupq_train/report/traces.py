"""Short runs of a policy, kept step by step, for the plots."""

import math
from typing import NamedTuple

import numpy as np

from setupq_env import Problem, SetupQueuesVectorEnv
from setupq_env.arrays import Floats, Ints
from setupq_env.evaluation.adapters import Policy, batch_actor
from setupq_env.policy import uses_ages
from setupq_env.simulator.spaces import read_observations


class Trace(NamedTuple):
    """Each array is indexed by decision, then by copy. The last decision's action is not taken."""

    times: Floats
    lengths: Ints
    positions: Ints
    actions: Ints


def trace(problem: Problem, policy: Policy, seed: int, starts: Floats, steps: int, until: float = math.inf) -> Trace:
    """Run a copy from each row of queue lengths, for this many steps or until all have passed the time `until`."""
    copies, n = starts.shape
    env = SetupQueuesVectorEnv(copies, problem)
    act = batch_actor(policy, problem)
    observations, info = env.reset(seed=seed)
    for copy in np.flatnonzero(starts.any(axis=1)):
        start = {"queue_lengths": starts[copy].round(), "reset_mask": np.arange(copies) == copy}
        observations, info = env.reset(options=start)
    clocks = np.zeros(copies)
    memory = None
    decisions = []
    for _ in range(steps):
        if uses_ages(policy):
            actions, memory = policy.predict(observations, memory, ages=env.ages(), clock=clocks)
        else:
            actions = act(observations.copy(), info["action_mask"])
        decisions.append((clocks, *read_observations(observations, n), actions))
        if clocks.min() >= until:
            break
        observations, _, _, _, info = env.step(actions)
        clocks = clocks + info["duration"]
    return Trace(*(np.array(column) for column in zip(*decisions, strict=True)))
