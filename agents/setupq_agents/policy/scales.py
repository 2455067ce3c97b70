"""All that an agent knows of its problem: the guard's scales, the heuristic's thresholds and the static features.

A closed switch counts with the cost and time of its way round, and any waits on that way, so its own figure sets no
scale.
"""

from typing import Annotated, NamedTuple

import numpy as np

from setupq_agents.policy.light_traffic import light_traffic
from setupq_agents.policy.neighbours import route_map
from setupq_agents.policy.static_features import pair_features, queue_features, typical_visits
from setupq_agents.policy.trips import need_features, trip_features
from setupq_baselines.rules.heuristic import heuristic_table
from setupq_env import Problem
from setupq_env.arrays import Floats, Record, Records, Singles, Tensors
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.fluid import priorities
from setupq_env.model.paths import depends_on_origin, detours
from setupq_env.model.routes import ordinary, routes
from setupq_env.model.scales import cost_unit
from setupq_env.simulator.guard import QueueScales, queue_scales

NEVER = 1e30  # in place of an infinite threshold, so that a saved agent holds only finite numbers
_LONG_JOBS = 6  # the arrivals during this many of the longest jobs must not take a queue far
_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}


class PairScales(Record):
    """One switch. The last three fields make the prior, and are indexed by whether the present queue has jobs."""

    cost: float
    gain: float  # in cμ
    threshold: Annotated[Floats, 2]  # the heuristic's
    charge: Annotated[Floats, 2]  # the heuristic's
    floor: Annotated[Floats, 2]  # the least prior, which sets how often the switch is tried below its threshold


def _prior_floors(problem: Problem) -> Floats:
    """The least prior of each switch. It is raised wherever the paper's theorems, and so its heuristic, can fail.

    A logit is 4 × the prior, so -1.5 tries a switch once in 400 decisions, and -0.4 − log(n)/4 tries one of n once in
    5. These rates of exploration were chosen on the development problems that docs/internals/training.md lists.
    """
    n = problem.n_queues
    often = -0.4 - np.log(n) / 4
    from_empty = np.full((n, n), -1.5)
    from_busy = np.full((n, n), -1.5)
    if problem.changeovers.timed:  # it can pay to set up in advance
        from_empty[:] = often

    is_hop = detours(problem.changeovers.costs)
    from_busy[is_hop.any(axis=0)] = often  # it can pay to leave jobs behind in a queue that is only on the way
    split_among_hops = np.log(is_hop.sum(axis=1, keepdims=True).clip(1)) / 4
    from_empty = np.where(is_hop, np.maximum(from_empty, -0.3 - split_among_hops), from_empty)
    from_busy = np.where(is_hop, np.maximum(from_busy, -0.8 - split_among_hops), from_busy)
    return np.stack([from_empty, from_busy], axis=-1)


def pair_scales(problem: Problem, prior: bool) -> Records:
    """A record for each position and target, with the position first. Thresholds of 0 mean that there is no prior."""
    require_handled(problem, "the agents' network", _HANDLED)
    problem = ordinary(problem)
    cmu = priorities(problem)
    scales = np.zeros((problem.n_queues, problem.n_queues), PairScales.dtype)
    scales["cost"] = np.log1p(problem.changeovers.costs / cost_unit(problem))
    scales["gain"] = np.tanh(np.log(cmu / cmu[:, None]))
    if prior:
        rule = heuristic_table(problem)
        scales["threshold"] = np.minimum(np.moveaxis(rule.thresholds, 0, -1), NEVER)
        scales["charge"] = np.moveaxis(rule.charges, 0, -1) / cmu.max()
        scales["floor"] = _prior_floors(problem)
    return scales.ravel()


class Scales(NamedTuple):
    """Flat arrays, as the kernels read them. A saved agent holds them beside its weights."""

    queues: Records  # QueueScales
    pairs: Records  # PairScales
    queue_features: Singles  # saved as "traits"
    pair_features: Singles  # saved as "links"
    needs: Singles
    trips: Singles
    route_map: Singles

    def tensors(self) -> Tensors:
        n = len(self.queues)
        return {
            "queues": self.queues.view(np.float64).reshape(n, -1),
            "pairs": self.pairs.view(np.float64).reshape(n * n, -1),
            "traits": self.queue_features.reshape(n, -1),
            "links": self.pair_features.reshape(n * n, -1),
            "needs": self.needs.reshape(n, -1),
            "trips": self.trips.reshape(n * n, -1),
            "route_map": self.route_map.reshape(-1, n),
        }

    @staticmethod
    def from_tensors(tensors: Tensors) -> "Scales":
        return Scales(
            queues=tensors["queues"].flatten().view(QueueScales.dtype),
            pairs=tensors["pairs"].flatten().view(PairScales.dtype),
            queue_features=tensors["traits"].flatten(),
            pair_features=tensors["links"].flatten(),
            needs=tensors["needs"].flatten(),
            trips=tensors["trips"].flatten(),
            route_map=tensors["route_map"].flatten(),
        )


def _guard_scales(problem: Problem) -> Records:
    """The guard's own scales, with more room in two cases where they would bar the best action."""
    scales = queue_scales(problem, sort=depends_on_origin(ordinary(problem).changeovers.times))
    used = problem.arrival_rates > 0
    longest_job = (problem.service_second_moments * problem.service_rates / 2)[used].max()
    scales["far"] = np.maximum(scales["far"], _LONG_JOBS * longest_job * problem.arrival_rates)
    if routes(problem).closed.any():  # it can pay to wait at a queue from which the others are in reach
        scales["visit_empty"] = np.maximum(scales["visit_empty"], used)
    return scales


def scales_of(problem: Problem, *, prior: bool = False, informed: bool = True) -> Scales:
    """With `prior`, a network whose last layer is 0 acts as the heuristic. Unless `informed`, it knows no rule."""
    pairs = pair_scales(problem, prior)
    visits = typical_visits(problem)
    light = light_traffic(problem)
    return Scales(
        queues=_guard_scales(problem),
        pairs=pairs,
        queue_features=queue_features(problem, visits).ravel(),
        pair_features=pair_features(problem, visits, informed).ravel(),
        needs=need_features(problem).ravel(),
        trips=trip_features(problem, visits, light).ravel(),
        route_map=route_map(problem, visits, light).ravel(),
    )
