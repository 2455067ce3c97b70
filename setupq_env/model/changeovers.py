"""What each switch costs and how long it takes, however the problem gave that."""

from dataclasses import dataclass

import numpy as np

from setupq_env.arrays import Bools, Floats
from setupq_env.model.distributions import Distribution, distribution
from setupq_env.model.paths import depends_on_origin, short_round


@dataclass(frozen=True, eq=False)
class Changeovers:
    """Each matrix is indexed [from, to], with zeros on its diagonal. Both are infinite where either says `never`."""

    costs: Floats
    times: Floats  # means
    time_scvs: Floats  # by the queue entered
    longest_times: Floats  # the longest finite mean into each queue
    from_to: bool  # whether the queue left can matter, so that the paper's theorems can fail

    @property
    def never(self) -> Bools:
        return np.isinf(self.costs)

    @property
    def timed(self) -> bool:
        return bool(self.longest_times.any())

    @property
    def second_moments(self) -> Floats:
        return self.times**2 * (1 + self.time_scvs)

    @property
    def round_time(self) -> float:
        """The set-up time in a short round of all the queues: the best of a few that always go to the nearest next."""
        shortest = float(self.longest_times.sum())
        if not depends_on_origin(self.times):
            return shortest
        n = len(self.times)
        return min(shortest, short_round(self.times, n, np.empty(n, np.int64)))

    def time_law(self, origin: int, target: int) -> Distribution:
        return setup_law(self.times[origin, target], self.time_scvs[target])


def setup_law(mean: float, scv: float) -> Distribution:
    """A set-up or a repair takes a fixed time if `scv` is 0, and otherwise a gamma-distributed one."""
    return distribution("exponential" if scv == 1 else "gamma", mean, scv)
