"""The shaped env's reward: (g × expected duration − expected cost − expected change of Ψ) / unit.

Ψ is the fluid cost, plus a share of a set-up for each job that waits away from the server. Any function of the state
would leave long-run averages as they are. This one charges a batch's set-up as its jobs arrive, and refunds it at the
switch, so that a learner with a short horizon does not put off the dear queues. Expectations are over one step, given
the state and the action, so the reward has none of that step's sampling noise.

An episode of length T thus has the mean return ((g − average cost) × T − E[Ψ(end)]) / unit. Episodes end at a fixed
time, because with set-up times a fixed number of steps would last longer under one policy than under another.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setupq_env.arrays import Floats, Ints, Record, Records
from setupq_env.kernels import kernel
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.fluid import fluid_hessian, priorities, step_costs
from setupq_env.model.pricing import mean_work, time_price
from setupq_env.model.problem import Problem
from setupq_env.model.routes import ordinary
from setupq_env.model.scales import cost_unit, round_trips, visit_batches
from setupq_env.simulator.dynamics import IDLE, SWITCH
from setupq_env.simulator.spaces import read_observations

_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}


class StepKind(Record):
    """A row of `StepCosts`: serving queue j, idling (N), or a unit of set-up time (N + 1)."""

    constant: float  # of its expected cost, net of the change in the fluid cost
    duration: float
    share: float  # of a set-up, in Ψ, for each job in queue j while the server is elsewhere
    growth: float  # of those shares for each unit of time, while the server is at queue j


class Switch(Record):
    time: float  # the mean
    constant: float  # its cost, and what the square of its time adds


class RewardTables(NamedTuple):
    slopes: Floats  # of each kind of step's cost in the queue lengths
    kinds: Records  # StepKind
    switches: Records  # Switch, indexed [from, to]


def reward_tables(problem: Problem) -> RewardTables:
    """The tables hold only for the switches that the guard allows, so not for closed ones."""
    require_handled(problem, "the shaped reward", _HANDLED)
    problem = ordinary(problem)
    n = problem.n_queues
    costs = step_costs(problem)
    shares = round_trips(problem).sum(axis=0) / (2 * max(1, n - 1)) / visit_batches(problem)
    kinds = np.zeros(n + 2, StepKind.dtype)
    kinds["constant"] = costs.constants
    kinds["duration"] = costs.durations
    kinds["share"][:n] = shares
    kinds["growth"][:n] = shares @ problem.arrival_rates - shares * problem.arrival_rates
    switches = np.zeros((n, n), Switch.dtype)
    switches["time"] = problem.changeovers.times
    switches["constant"] = problem.changeovers.costs + costs.setup_constants
    return RewardTables(costs.slopes, kinds, switches)


@kernel(inline="always")
def expected_step(action: int, lengths: Ints, position: int, tables: RewardTables) -> tuple[float, float]:
    """A step's expected duration, and its expected cost plus change of Ψ."""
    slopes, kinds, switches = tables
    n = len(lengths)
    target = action - SWITCH if action >= SWITCH else position
    switch = switches[position, target]
    kind = n if action == IDLE or lengths[target] == 0 else target
    units = 1.0
    if switch.time > 0:
        kind = n + 1
        units = switch.time
    cost = kinds[kind].constant + kinds[kind].duration * kinds[target].growth
    for k in range(n):
        cost += slopes[kind, k] * lengths[k]
    moved_shares = kinds[position].share * lengths[position] - kinds[target].share * lengths[target]
    return units * kinds[kind].duration, units * cost + switch.constant + moved_shares


def potential(problem: Problem, tables: RewardTables, observations: ArrayLike) -> Floats:
    """Ψ, for one observation of the plain env or for each in a batch."""
    lengths, positions = read_observations(observations, problem.n_queues)
    shares = tables.kinds["share"][: problem.n_queues]
    fluid_costs = np.einsum("sk,sk->s", lengths @ fluid_hessian(problem), lengths) / 2
    away = np.arange(problem.n_queues) != positions[:, None]
    return (fluid_costs + (lengths * away) @ shares).reshape(np.shape(observations)[:-1])


def reward_unit(problem: Problem) -> float:
    """About the cost of a round trip or, in light traffic, of idling once while a job waits.

    With half of it or less, one seed in four left PPO far from the optimum of example 82.
    """
    return max(2 * cost_unit(problem), float(problem.holding_costs.mean() / problem.arrival_rates.sum()))


def _batching_cost(problem: Problem) -> float:
    """The cost of visiting each queue at its economic cycle, with set-ups in at most 80% of the spare time."""
    arriving = problem.arrival_rates > 0
    arrivals = problem.arrival_rates[arriving]
    others = max(1, arriving.sum() - 1)
    changeovers = ordinary(problem).changeovers
    costs = changeovers.costs[np.ix_(arriving, arriving)].sum(axis=0) / others
    times = changeovers.times[np.ix_(arriving, arriving)].sum(axis=0) / others
    waiting = arrivals * (problem.holding_costs * (1 - problem.loads))[arriving] / 2  # for each unit of cycle time

    def cycles_at(price: float) -> Floats:
        return np.maximum(np.sqrt((costs + price * times) / waiting), 1 / arrivals)

    def setup_share(price: float) -> float:
        return float((times / cycles_at(price)).sum())

    limit = 0.8 * (1 - problem.load)
    price = 0.0
    if setup_share(price) > limit:
        price = time_price(setup_share, limit, problem.holding_costs[arriving].min() / 1024, 2**0.1)
    cycles = cycles_at(price)
    return float(np.sum(costs / cycles + waiting * (cycles - 1 / arrivals)))


def rough_cost(problem: Problem) -> float:
    """g: the cost with free set-ups (Cobham's formula) and that of batching, which overlap by about a fifth."""
    order = np.argsort(-priorities(problem), kind="stable")
    loads = problem.loads[order]
    above = np.cumsum(loads)
    waits = mean_work(problem) * (1 - problem.load) / ((1 - above) * (1 - above + loads))
    times_in_system = waits + 1 / problem.service_rates[order]
    free = float((problem.arrival_rates * problem.holding_costs)[order] @ times_in_system)
    batching = _batching_cost(problem)
    return free + batching - 0.4 * min(free, batching)


def episode_time(problem: Problem) -> float:
    """The time of 2,000 arrivals, or of up to a million if it takes that to make the empty start a small part."""
    rate = problem.arrival_rates.sum()
    relaxation = problem.load / (1 - math.sqrt(problem.load)) ** 2  # in jobs, for one exponential queue
    return float(np.clip(max(25 * visit_batches(problem).sum(), 20 * relaxation), 2000, 1e6) / rate)
