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
    longest_times: Floats  # into each queue
    from_to: bool  # whether a table was given, so that the paper's theorems can fail

    @property
    def timed(self) -> bool:
        return bool(self.longest_times.any())

    @property
    def second_moments(self) -> Floats:
        return self.times**2

    def time_law(self, origin: int, target: int) -> Distribution:
        return distribution("gamma", self.times[origin, target], 0.0)


def detours(lengths: Floats) -> Bools:
    """Whether the column's queue is the first stop on a way from the row's that is shorter than the direct one."""
    others = ~np.eye(len(lengths), dtype=np.bool_)
    if ((lengths == lengths.max(axis=0)) | ~others).all():  # only the target matters
        return np.zeros_like(others)
    from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

    shortest = shortest_path(csgraph_from_dense(lengths, null_value=np.inf))  # a 0 is an edge too
    shorter = [
        (lengths[:, [stop]] + onward < lengths * (1 - 1e-12)).any(axis=1) for stop, onward in enumerate(shortest)
    ]
    return np.transpose(shorter) & others
