"""What each switch costs and how long it takes, however the problem gave that."""

from dataclasses import dataclass

import numpy as np

from setupq_env.arrays import Bools, Floats
from setupq_env.model.distributions import Distribution, distribution


@dataclass(frozen=True, eq=False)
class Changeovers:
    """Each matrix is indexed [from, to], with zeros on its diagonal."""

    costs: Floats
    times: Floats  # means
    time_scvs: Floats  # by the queue entered
    longest_times: Floats  # the longest mean into each queue
    from_to: bool  # whether the queue left can matter, so that the paper's theorems can fail

    @property
    def timed(self) -> bool:
        return bool(self.longest_times.any())

    @property
    def second_moments(self) -> Floats:
        return self.times**2 * (1 + self.time_scvs)

    @property
    def round_time(self) -> float:
        """The set-up time in a short round of all the queues: the best of a few that always go to the nearest next."""
        n, shortest = len(self.times), float(self.longest_times.sum())
        for start in range(0, n, 1 + n // 8) if depends_on_origin(self.times) else ():
            tour, visited = [start], np.arange(n) == start
            for _ in range(n - 1):
                tour.append(int(np.where(visited, np.inf, self.times[tour[-1]]).argmin()))
                visited[tour[-1]] = True
            shortest = min(shortest, float(self.times[tour, np.roll(tour, -1)].sum()))
        return shortest

    def time_law(self, origin: int, target: int) -> Distribution:
        return setup_law(self.times[origin, target], self.time_scvs[target])


def setup_law(mean: float, scv: float) -> Distribution:
    return distribution("exponential" if scv == 1 else "gamma", mean, scv)


def depends_on_origin(table: Floats) -> bool:
    return bool(((table != table.max(axis=0)) & ~np.eye(len(table), dtype=np.bool_)).any())


def detours(lengths: Floats) -> Bools:
    """Whether the column's queue is the first stop on a way from the row's that is shorter than the direct one."""
    others = ~np.eye(len(lengths), dtype=np.bool_)
    if not depends_on_origin(lengths):
        return np.zeros_like(others)
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    shortest = shortest_path(csgraph_from_dense(lengths, null_value=np.inf))  # a 0 is an edge too
    shorter = [
        (lengths[:, [stop]] + onward < lengths * (1 - 1e-12)).any(axis=1) for stop, onward in enumerate(shortest)
    ]
    return np.transpose(shorter) & others
