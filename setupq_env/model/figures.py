"""A problem's figures as records, from which kernels work out its scales, its guard and its shaped reward.

They come from a `Problem`, or straight from the random env's generator. The arrays may have room for more queues than
the problem has, so kernels go by `totals.n_queues`.
"""

from typing import Any, NamedTuple

import numpy as np

from setupq_env.arrays import Floats, Record, Records
from setupq_env.model.pricing import mean_work
from setupq_env.model.problem import Problem


class Totals(Record):
    n_queues: int
    preemptive: int
    from_to: int
    load: float
    arrival_rate: float
    cost_growth: float  # Σ cλ: how fast the holding cost grows while no job is served
    mean_work: float
    longest_times: float  # the sum over the queues, which is positive if any switch takes time
    round_time: float


class QueueFigures(Record):
    arrival_rate: float
    service_rate: float
    load: float
    second_moment: float  # of a service time
    holding_cost: float
    priority: float  # cμ
    longest_time: float  # of a set-up into it
    time_scv: float
    # `add_fluid_weights` fills in these.
    in_rank: int  # the queue that has this place in the order of falling cμ
    fluid_weight: float
    # `add_scales` fills in these.
    round_arrivals: float
    mean_trip: float  # the cost of a round trip to it
    batch: float
    largest_batch: float  # for the dearest round trip
    usual_length: float
    # `rough_cost` works in these.
    entry_cost: float
    entry_time: float


class Figures(NamedTuple):
    totals: Totals
    queues: Records  # QueueFigures
    costs: Floats  # indexed [from, to]
    times: Floats

    @classmethod
    def blank(cls, n: int) -> "Figures":
        totals = np.zeros(1, Totals.dtype)[0]
        return cls(totals, np.zeros(n, QueueFigures.dtype), np.zeros((n, n)), np.zeros((n, n)))


def figures_of(problem: Problem, priorities: Floats) -> Figures:
    changeovers = problem.changeovers
    arrival_rates = problem.arrival_rates
    holding_costs = problem.holding_costs
    totals: Any = np.zeros(1, Totals.dtype)[0]
    totals["n_queues"] = problem.n_queues
    totals["preemptive"] = problem.preemptive
    totals["from_to"] = changeovers.from_to
    totals["load"] = problem.load
    totals["arrival_rate"] = arrival_rates.sum()
    totals["cost_growth"] = holding_costs @ arrival_rates
    totals["mean_work"] = mean_work(problem)
    totals["longest_times"] = changeovers.longest_times.sum()
    totals["round_time"] = changeovers.round_time

    queues = np.zeros(problem.n_queues, QueueFigures.dtype)
    queues["arrival_rate"] = arrival_rates
    queues["service_rate"] = problem.service_rates
    queues["load"] = problem.loads
    queues["second_moment"] = problem.service_second_moments
    queues["holding_cost"] = holding_costs
    queues["priority"] = priorities
    queues["longest_time"] = changeovers.longest_times
    queues["time_scv"] = changeovers.time_scvs
    return Figures(totals, queues, changeovers.costs, changeovers.times)
