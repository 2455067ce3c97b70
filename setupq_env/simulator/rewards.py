"""The shaped env's reward: (g × expected duration − expected cost − expected change of Ψ) / unit.

Ψ is the fluid cost, plus a share of a set-up for each job that waits away from the server. Any function of the state
would leave long-run averages as they are. This one charges a batch's set-up as its jobs arrive, and refunds it at the
switch, so that a learner with a short horizon does not put off the dear queues. Expectations are over one step, given
the state and the action, so the reward holds none of that step's luck.

An episode of length T thus has the mean return ((g − average cost) × T − E[Ψ(end)]) / unit. Episodes end at a fixed
time, because with set-up times a fixed number of steps would last longer under one policy than under another.
"""

import math

import numpy as np

from setupq_env.arrays import Floats, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.model.fluid import priorities, step_costs
from setupq_env.model.problem import Problem
from setupq_env.model.scales import cost_unit, mean_work, round_trips, visit_batches
from setupq_env.simulator.dynamics import IDLE, SWITCH

RewardTables = tuple[Floats, Records, Records]


class StepKind(Record):
    """A row of `StepCosts`: serving queue j, idling (N), or a unit of set-up time (N + 1)."""

    constant: float  # of its expected cost, net of the change in the fluid cost
    duration: float
    share: float  # of a set-up, in Ψ, for each job in queue j while the server is elsewhere
    growth: float  # of those shares for each unit of time, while the server is at queue j


class Switch(Record):
    time: float  # the mean
    constant: float  # its cost, and what the square of its time adds


def reward_tables(problem: Problem) -> RewardTables:
    """The slopes in the queue lengths of each kind of step's cost, the kinds, and the switches from and to."""
    n, arrivals, changeovers = problem.n_queues, problem.arrival_rates, problem.changeovers
    costs = step_costs(problem)
    shares = round_trips(problem).sum(axis=0) / (2 * max(1, n - 1)) / visit_batches(problem)
    kinds = np.zeros(n + 2, StepKind.dtype)
    kinds["constant"], kinds["duration"] = costs.constants, costs.durations
    kinds["share"][:n], kinds["growth"][:n] = shares, shares @ arrivals - shares * arrivals
    switches = np.zeros((n, n), Switch.dtype)
    switches["time"], switches["constant"] = changeovers.times, changeovers.costs + costs.setup_constants
    return costs.slopes, kinds, switches


@kernel(inline="always")
def expected_step(action: int, lengths: Ints, position: int, tables: RewardTables) -> tuple[float, float]:
    """A step's expected duration, and its expected cost plus change of Ψ."""
    slopes, kinds, switches = tables
    target = action - SWITCH if action >= SWITCH else position
    switch = switches[position, target]
    kind, times = len(lengths) if action == IDLE or lengths[target] == 0 else target, 1.0
    if switch.time > 0:
        kind, times = len(lengths) + 1, switch.time
    cost = kinds[kind].constant + kinds[kind].duration * kinds[target].growth
    for k in range(len(lengths)):
        cost += slopes[kind, k] * lengths[k]
    moved = kinds[position].share * lengths[position] - kinds[target].share * lengths[target]
    return times * kinds[kind].duration, times * cost + switch.constant + moved


def reward_unit(problem: Problem) -> float:
    """About the cost of a round trip or, in light traffic, of idling once while a job waits.

    With half of it or less, one seed in four left PPO far from the optimum of example 82.
    """
    return max(2 * cost_unit(problem), float(problem.holding_costs.mean() / problem.arrival_rates.sum()))


def _cycles(problem: Problem) -> tuple[Floats, float]:
    """A rough time between visits to each queue, as in lot sizing, and the cost of visiting that often.

    Set-up time has a price, which rises until the set-ups take no more than 80% of the spare time.
    """
    arriving = problem.arrival_rates > 0
    arrivals, others = problem.arrival_rates[arriving], max(1, arriving.sum() - 1)
    tables = (problem.changeovers.costs, problem.changeovers.times)
    costs, times = (table[np.ix_(arriving, arriving)].sum(axis=0) / others for table in tables)
    waiting = arrivals * (problem.holding_costs * (1 - problem.loads))[arriving] / 2
    prices = problem.holding_costs[arriving].min() * np.append(0, 2 ** np.arange(-10, 80, 0.1))
    cycles = np.maximum(np.sqrt((costs + prices[:, None] * times) / waiting), 1 / arrivals)
    chosen = cycles[np.argmax((times / cycles).sum(axis=1) <= 0.8 * (1 - problem.load))]
    return chosen, float(np.sum(costs / chosen + waiting * (chosen - 1 / arrivals)))


def rough_cost(problem: Problem) -> float:
    """g: the cost with free set-ups (Cobham's formula) and that of lot sizing, which overlap by about a fifth."""
    order = np.argsort(-priorities(problem), kind="stable")
    loads = problem.loads[order]
    above = np.cumsum(loads)
    waits = mean_work(problem) * (1 - problem.load) / ((1 - above) * (1 - above + loads))
    free = (problem.arrival_rates * problem.holding_costs)[order] @ (waits + 1 / problem.service_rates[order])
    lots = _cycles(problem)[1]
    return float(free + lots - 0.4 * min(float(free), lots))


def episode_time(problem: Problem) -> float:
    """The time of 2,000 arrivals, or of up to a million if it takes that to make the empty start a small part."""
    rate = problem.arrival_rates.sum()
    relaxation = problem.load / (1 - math.sqrt(problem.load)) ** 2  # in jobs, for one exponential queue
    return float(np.clip(max(25 * visit_batches(problem).sum(), 20 * relaxation), 2000, 1e6) / rate)
