"""Families of kinds, between which changeovers are much dearer than within."""

import numpy as np

from setupq_baselines.rules.travel import travel_problem
from setupq_env import Problem
from setupq_env.arrays import Ints
from setupq_env.model.paths import depends_on_origin

_APART = 1.5  # the least ratio of the cheapest link between families to the dearest link that holds one together


def first_members(labels: list[object]) -> Ints:
    """For each queue, the first queue with the same label. A queue with the label None is alone."""
    return np.array([k if label is None else labels.index(label) for k, label in enumerate(labels)])


def groupings(problem: Problem, apart: float = _APART) -> list[Ints]:
    """The ways to group the queues, the clearest first. A table can have several, if it has groups within groups.

    The problem's `family` column gives the only one. Otherwise they are found by single-linkage clustering.
    """
    if any(queue.family is not None for queue in problem.queues):
        return [first_members([queue.family for queue in problem.queues])]
    changeovers = travel_problem(problem).changeovers
    tables = [table for table in (changeovers.costs, changeovers.times) if depends_on_origin(table)]
    if not tables or problem.n_queues < 3:
        return []
    from scipy.cluster.hierarchy import fcluster, linkage  # these are slow to import
    from scipy.spatial.distance import squareform

    round_trips = sum((table + table.T) / table.max() for table in tables)
    tree = linkage(squareform(round_trips, checks=False), "single")
    links = tree[:, 2] + 1e-9  # so that free changeovers have a ratio too
    ratios = links[1:] / links[:-1]
    steps = [step for step in np.argsort(-ratios, kind="stable") if ratios[step] >= apart]
    return [first_members(fcluster(tree, links[step], "distance").tolist()) for step in steps]


def families(problem: Problem) -> Ints:
    """For each queue, the first queue of its family. All are 0 if the problem shows no families."""
    return next(iter(groupings(problem)), np.zeros(problem.n_queues, np.int64))


def family_names(problem: Problem, grouping: Ints | None = None) -> list[str]:
    """The problem's own names, or else A, B and so on for this grouping or the clearest. A lone kind has none."""
    if any(queue.family is not None for queue in problem.queues):
        return [queue.family or "" for queue in problem.queues]
    if grouping is None:
        grouping = next(iter(groupings(problem)), np.arange(problem.n_queues))
    labels = grouping.tolist()
    shared = [label for label in dict.fromkeys(labels) if labels.count(label) > 1]
    letters = {label: chr(ord("A") + k % 26) + str(k // 26 or "") for k, label in enumerate(shared)}
    return [letters.get(label, "") for label in labels]
