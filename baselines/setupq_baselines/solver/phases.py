"""The laws of arrivals as discrete phase-type distributions, which is the form that the coarse chain needs.

A step begins in some phase. In each phase either a job arrives and another phase follows, or the step ends.
"""

import math
from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.model import Laws
from setupq_env.arrays import Floats, Ints

_LONGEST_HEAD = 4  # A law's head is merged into at most this many phases.


class Phases(NamedTuple):
    """The phases of all the laws are numbered together."""

    starts: Floats  # [law, phase]: the chance of beginning in that phase
    arrivals: Floats  # [phase, phase]: the chance that a job arrives, and of the phase after it
    endings: Floats  # [phase, position]: the chance that the step ends instead


def _exact(laws: Laws, law: int) -> tuple[Floats, Floats]:
    """One law's starts and arrivals. Each term of the head is a phase, and each series is one that repeats itself."""
    first, middle, last = laws.starts[2 * law : 2 * law + 3]
    order = first + np.argsort(laws.ratios[first:middle])
    ratios = np.maximum(laws.ratios[order].astype(np.float64), 1e-100)
    head = np.maximum(laws.weights[middle:last][::-1], 0).astype(np.float64)
    arrivals = np.diag(np.append(np.zeros(len(head)), ratios))

    # Working back through the head, `onward` is the chance of reaching each of the phases that can come next.
    onward = np.append(np.zeros(len(head)), laws.weights[order] / (1 - ratios) + 1e-100)
    for term in reversed(range(len(head))):
        reached = onward.sum() + head[term]
        arrivals[term] = onward / reached
        onward = reached * (np.arange(len(onward)) == term)
    return onward / onward.sum(), arrivals


def _with_short_head(starts: Floats, arrivals: Floats) -> tuple[Floats, Floats]:
    """The same mean in fewer phases, with no lighter a tail."""
    head = int((arrivals.diagonal() == 0).sum())
    visits = np.linalg.solve(np.eye(len(starts)) - arrivals.T, starts) + 1e-100
    mean = visits.sum() - 1  # Every visit but the last has an arrival.
    ratio = mean / (1 + mean)
    if mean < 3 and arrivals.diagonal().max() <= ratio:  # One geometric series will do, as its tail is no lighter.
        return np.ones(1), np.full((1, 1), ratio)
    if head < 2:
        return starts, arrivals
    # Runs of the head's phases are merged, each phase weighted by how often it is visited.
    count = min(head, _LONGEST_HEAD, math.ceil(visits[:head].sum() / 3))
    numbers = np.append(np.arange(head) * count // head, count + np.arange(len(starts) - head))
    groups = np.eye(numbers[-1] + 1)[numbers]  # [phase, group]
    weights = groups.T * visits
    return starts @ groups, weights @ arrivals @ groups / weights.sum(axis=1, keepdims=True)


def phases_of(laws: Laws, positions: Ints, n_queues: int, merge: bool) -> Phases:
    """`positions[law]` is where the machine is meanwhile."""
    parts = [_exact(laws, law) for law in range(len(positions))]
    if merge:
        parts = [_with_short_head(*part) for part in parts]
    count = sum(len(starts) for starts, _ in parts)
    phases = Phases(np.zeros((len(parts), count)), np.zeros((count, count)), np.zeros((count, n_queues)))
    first = 0
    for law, (starts, arrivals) in enumerate(parts):
        own = slice(first, first + len(starts))
        phases.starts[law, own] = starts
        phases.arrivals[own, own] = arrivals
        phases.endings[own, positions[law]] = np.maximum(1 - arrivals.sum(axis=1), 0)
        first = own.stop
    return phases
