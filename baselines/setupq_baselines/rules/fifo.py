"""First in, first out: what a machine does when nobody batches its jobs."""

import numpy as np

from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.routes import routes
from setupq_env.policy import Situation


@kernel()
def _oldest_first(situation: Situation, memory: Ints, next_hops: Floats, table: Bytes) -> int:
    n = len(situation.lengths)
    oldest = -1
    for k in range(n):
        if situation.lengths[k] > 0 and (oldest < 0 or situation.ages[k] > situation.ages[oldest]):
            oldest = k
    if oldest < 0:
        return IDLE
    if oldest == situation.position:
        return SERVE
    return SWITCH + int(next_hops[situation.position * n + oldest])


class Fifo(CompiledPolicy):
    """Serve the jobs in their order of arrival, and change over whenever the next is of another kind.

    It needs the jobs' ages, so in an env call `predict(observation, ages=env.unwrapped.ages())`. With long set-up times
    it is often unstable.
    """

    decide = staticmethod(_oldest_first)
    uses_ages = True

    def __init__(self, problem: ProblemSource) -> None:
        super().__init__(problem)
        self.figures = routes(self.problem).next_hops.astype(np.float64).ravel()
