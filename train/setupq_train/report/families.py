"""Families of queues, between which changeovers are much dearer than within. They set the order of a timeline."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from setupq_env import Problem
from setupq_env.arrays import Ints
from setupq_env.model.changeovers import depends_on_origin

_APART = 1.5  # the least ratio of the cheapest link between families to the dearest link that holds one together


def families(problem: Problem) -> Ints:
    """For each queue, the first queue of its family. All are 0 if the changeovers show no families."""
    tables = [table for table in (problem.changeovers.costs, problem.changeovers.times) if depends_on_origin(table)]
    if tables and problem.n_queues > 2:
        round_trips = sum((table + table.T) / table.max() for table in tables)
        tree = linkage(squareform(round_trips, checks=False), "single")
        links = tree[:, 2] + 1e-9  # free changeovers have a ratio too
        step = int((links[1:] / links[:-1]).argmax())
        if links[step + 1] >= _APART * links[step]:
            labels = fcluster(tree, links[step], "distance").tolist()
            return np.array([labels.index(label) for label in labels])
    return np.zeros(problem.n_queues, np.int64)
