"""What an agent knows of its problem. For each switch, that is its cost, its gain in cμ and the heuristic's view."""

from typing import Annotated, NamedTuple

import numpy as np

from setupq_agents.policy.traits import Visits, pair_traits, queue_traits, typical_visits
from setupq_baselines.rules.heuristic import heuristic_table
from setupq_env import Problem
from setupq_env.arrays import Floats, Record, Records, Singles, Tensors
from setupq_env.model.changeovers import depends_on_origin, detours
from setupq_env.model.fluid import priorities
from setupq_env.model.scales import cost_unit
from setupq_env.simulator.guard import QueueScales, queue_scales

NEVER = 1e30  # in place of an infinite threshold, so that a saved agent holds only finite numbers
_MOST_TAUGHT = 5  # queues in a problem that the solver labelled


class PairScales(Record):
    """For one position and target. The last three make the prior, at an empty and at a non-empty queue."""

    cost: float
    gain: float  # in cμ
    threshold: Annotated[Floats, 2]  # the heuristic's
    charge: Annotated[Floats, 2]  # the heuristic's
    floor: Annotated[Floats, 2]  # higher for a switch that the heuristic never makes, but that is worth trying


def _floors(problem: Problem) -> Floats:
    """The least prior of each switch. It is raised wherever the paper's theorems, and so its heuristic, can fail.

    A logit is 4 × the prior, so -1.5 tries a switch once in 400 decisions, and -0.4 − log(n)/4 tries one of n once in
    5. These rates of exploration were chosen on the development problems that docs/training.md lists.
    """
    n, stops = problem.n_queues, detours(problem.changeovers.costs)
    from_empty, from_busy = np.full((2, n, n), -1.5)
    if problem.changeovers.timed:  # setting up in advance
        from_empty[:] = -0.4 - np.log(n) / 4
    from_busy[stops.any(axis=0)] = -0.4 - np.log(n) / 4  # leaving jobs behind on the way through
    shared = np.log(stops.sum(axis=1, keepdims=True).clip(1)) / 4
    from_empty = np.where(stops, np.maximum(from_empty, -0.3 - shared), from_empty)
    from_busy = np.where(stops, np.maximum(from_busy, -0.8 - shared), from_busy)
    return np.stack([from_empty, from_busy], axis=-1)


def pair_scales(problem: Problem, informed: bool) -> Records:
    """Flat, with the position first. Unless `informed`, the thresholds are 0, which means that there is no prior."""
    n, cmu = problem.n_queues, priorities(problem)
    scales = np.zeros((n, n), PairScales.dtype)
    scales["cost"] = np.log1p(problem.changeovers.costs / cost_unit(problem))
    scales["gain"] = np.tanh(np.log(cmu / cmu[:, None]))
    if informed:
        rule = heuristic_table(problem)
        scales["threshold"] = np.minimum(np.moveaxis(rule.thresholds, 0, -1), NEVER)
        scales["charge"] = np.moveaxis(rule.charges, 0, -1) / cmu.max()
        scales["floor"] = _floors(problem)
    return scales.ravel()


class Scales(NamedTuple):
    """All that a network is told of its problem, as flat arrays. A saved agent holds them beside its weights."""

    queues: Records
    pairs: Records
    traits: Singles
    links: Singles  # the traits of each pair

    def tensors(self) -> Tensors:
        n = len(self.queues)
        return {
            "queues": self.queues.view(np.float64).reshape(n, -1),
            "pairs": self.pairs.view(np.float64).reshape(n * n, -1),
            "traits": self.traits.reshape(n, -1),
            "links": self.links.reshape(n * n, -1),
        }


def scales_in(tensors: Tensors) -> Scales:
    queues, pairs, traits, links = (np.array(tensors[name]).ravel() for name in Scales._fields)
    return Scales(queues.view(QueueScales.dtype), pairs.view(PairScales.dtype), traits, links)


def _queue_scales(problem: Problem, visits: Visits) -> Records:
    """The guard's. With from-to times its guess at a round depends on the queues' order, so they are sorted first."""
    if not depends_on_origin(problem.changeovers.times):
        return queue_scales(problem)
    unhurried = visits.times @ problem.arrival_rates < 1 - problem.load  # there is time for a set-up before each job
    if problem.n_queues > _MOST_TAUGHT and unhurried and detours(problem.changeovers.times).any():
        # Among many near queues a network can hop from one empty queue to the next, while a distant one fills up.
        # Where time is short, though, it needs the detours to keep up.
        return queue_scales(problem, sort=True, crowded_at=1.2 + 2 * visits.batches)
    return queue_scales(problem, sort=True)


def scales_of(problem: Problem, *, prior: bool = False, informed: bool = True) -> Scales:
    """With `prior`, a last layer of 0 acts as the heuristic. Unless `informed`, the network is told nothing of it."""
    visits = typical_visits(problem)
    traits, links = queue_traits(problem, visits), pair_traits(problem, visits, informed)
    return Scales(_queue_scales(problem, visits), pair_scales(problem, prior), traits.ravel(), links.ravel())
