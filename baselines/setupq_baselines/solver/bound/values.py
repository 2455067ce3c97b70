"""The functions V that prove a bound: V(x, i) = ½ xᵀHx + b·x + oᵢ + Σₖ fₖ(xₖ, i) + Σₖₗ fₖₗ(xₖ, xₗ, i).

x holds the lengths and i is the position. Any figures at all in these fields prove something, if only that costs are
not negative.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from setupq_baselines.solver.bound.steps import Move
from setupq_env.arrays import Floats, Ints
from setupq_env.model.fluid import fluid_hessian
from setupq_env.model.problem import Problem

AWAY, AT, NEAR = range(3)  # the machine is elsewhere, at the queue, or at another of its family


class Table(NamedTuple):
    """fₖ, as `tables` defines it."""

    knots: Floats
    bends: Floats  # [position, knot], or in the reduced form [AWAY, AT or NEAR, knot]


class PairTable(NamedTuple):
    """fₖₗ: a sum of products of a table for each queue. So it is 0 once either queue reaches its last knot."""

    knots: tuple[Floats, Floats]
    bends: Floats  # [position, first queue's knot, second queue's knot]
    transfers: dict[Move, Floats]  # by the second queue's length: what the proof moves from its term to the pair's


@dataclass(frozen=True)
class Values:
    """What both forms share. A queue that gets no jobs has no table."""

    hessian: Floats
    linear: Floats
    offsets: Floats
    tables: dict[int, Table]


@dataclass(frozen=True)
class FullValues(Values):
    """A table for each queue and position, and for some pairs of queues."""

    pairs: dict[tuple[int, int], PairTable]


@dataclass(frozen=True)
class ReducedValues(Values):
    """A queue's table knows only whether the machine is there, or in its family."""

    families: Ints  # numbered from 1; 0 for a queue that is alone
    running: Floats  # [queue in service or N for none, queue]: how much of a slope the proof charges as jobs arrive


def priority_values(problem: Problem) -> ReducedValues:
    """The V that proves the cμ rule's cost with free set-ups: its fluid cost, and a b that makes all steps alike."""
    n = problem.n_queues
    rates = problem.arrival_rates
    speeds = problem.service_rates
    hessian = fluid_hessian(problem)
    resting = problem.holding_costs + hessian @ rates
    linear = (resting - speeds * hessian.diagonal()) / speeds + hessian.diagonal() / 2
    if not problem.preemptive:
        linear += problem.service_second_moments / 2 * (rates @ resting) - hessian @ rates / speeds
    tables = {k: Table(np.ones(1), np.zeros((3, 1))) for k in np.flatnonzero(rates).tolist()}
    return ReducedValues(hessian, linear, np.zeros(n), tables, np.zeros(n, np.int64), np.zeros((n + 1, n)))


def lengths_to_check(knots: Floats, every: float = 0) -> Floats:
    """Each length up to `every`, those at and just after the knots, and 32 from each knot to the next."""
    edges = np.append(0.0, knots)
    inner = edges[:-1, None] + np.floor(np.diff(edges)[:, None] * np.arange(32) / 32)
    return np.unique(np.concatenate([np.arange(every + 1), inner.ravel(), edges, edges + 1]))
