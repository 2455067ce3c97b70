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
from setupq_env.kernels.hints import short_loop, unsigned
from setupq_env.model.features import Feature, require_handled
from setupq_env.model.figures import Figures, QueueFigures
from setupq_env.model.fluid import fill_step_costs, fluid_hessian
from setupq_env.model.problem import Problem
from setupq_env.model.scales import decision_cost, scaled_figures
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


@kernel()
def fill_reward_tables(figures: Figures, tables: RewardTables) -> None:
    slopes, kinds, switches = tables
    queues = figures.queues
    n = figures.totals.n_queues
    square_cost = fill_step_costs(figures, slopes, kinds["constant"], kinds["duration"])
    growth = 0.0
    for k in range(n):
        kinds[k].share = queues[k].mean_trip / 2 / queues[k].batch
        growth += kinds[k].share * queues[k].arrival_rate
    for k in range(n):
        kinds[k].growth = growth - kinds[k].share * queues[k].arrival_rate
        for origin in range(n):
            time = figures.times[origin, k]
            switches[origin, k].time = time
            switches[origin, k].constant = figures.costs[origin, k] + time**2 * (1 + queues[k].time_scv) * square_cost


def reward_tables(problem: Problem) -> RewardTables:
    """The tables hold only for the switches that the guard allows, so not for closed ones."""
    require_handled(problem, "the shaped reward", _HANDLED)
    n = problem.n_queues
    tables = RewardTables(np.zeros((n + 2, n)), np.zeros(n + 2, StepKind.dtype), np.zeros((n, n), Switch.dtype))
    fill_reward_tables(scaled_figures(problem), tables)
    return tables


@kernel(forceinline=True)
def expected_step(action: int, lengths: Ints, position: int, tables: RewardTables) -> tuple[float, float]:
    """A step's expected duration, and its expected cost plus change of Ψ."""
    slopes, kinds, switches = tables
    n = len(lengths)
    target = unsigned(action - SWITCH if action >= SWITCH else position)
    switch = switches[position, target]
    idles = (action == IDLE) | (lengths[target] == 0)
    sets_up = switch.time > 0
    kind = unsigned(max(target, n * idles, (n + 1) * sets_up))
    units = switch.time + (not sets_up)
    cost = kinds[kind].constant + kinds[kind].duration * kinds[target].growth
    for k in range(n):
        short_loop()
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


@kernel()
def reward_unit(figures: Figures) -> float:
    """About the cost of a round trip or, in light traffic, of idling once while a job waits.

    With half of it or less, one seed in four left PPO far from the optimum of example 82.
    """
    n = figures.totals.n_queues
    holding_costs = 0.0
    for k in range(n):
        holding_costs += figures.queues[k].holding_cost
    return max(2 * decision_cost(figures), holding_costs / n / figures.totals.arrival_rate)


@kernel(inline="always")
def _waiting(queue: QueueFigures) -> float:
    """The holding cost for each unit of the time between its visits."""
    return queue.arrival_rate * (queue.holding_cost * (1 - queue.load)) / 2


@kernel(forceinline=True)
def _cycle(queue: QueueFigures, price: float) -> float:
    """The economic time between its visits, at this price of set-up time."""
    return max(math.sqrt((queue.entry_cost + price * queue.entry_time) / _waiting(queue)), 1 / queue.arrival_rate)


@kernel()
def _batching_cost(figures: Figures) -> float:
    """The cost of visiting each queue at its economic cycle, with set-ups in at most 80% of the spare time."""
    totals, queues, costs, times = figures
    n = totals.n_queues
    others = -1
    least_holding_cost = math.inf
    for k in range(n):
        queue = queues[k]
        queue.entry_cost = queue.entry_time = 0.0
        if queue.arrival_rate > 0:
            others += 1
            least_holding_cost = min(least_holding_cost, queue.holding_cost)
        for origin in range(n):
            if queues[origin].arrival_rate > 0:
                queue.entry_cost += costs[origin, k]
                queue.entry_time += times[origin, k]
    for k in range(n):
        queues[k].entry_cost /= max(1, others)
        queues[k].entry_time /= max(1, others)

    price = 0.0  # of set-up time, which rises until the set-ups fit
    while True:
        setup_share = 0.0
        for k in range(n):
            if queues[k].arrival_rate > 0:
                setup_share += queues[k].entry_time / _cycle(queues[k], price)
        if not setup_share > 0.8 * (1 - totals.load):
            break
        price = price * 2**0.1 if price > 0 else max(least_holding_cost / 1024, 1e-300)

    total = 0.0
    for k in range(n):
        queue = queues[k]
        if queue.arrival_rate > 0:
            cycle = _cycle(queue, price)
            total += queue.entry_cost / cycle + _waiting(queue) * (cycle - 1 / queue.arrival_rate)
    return total


@kernel()
def rough_cost(figures: Figures) -> float:
    """g: the cost with free set-ups (Cobham's formula) and that of batching, which overlap by about a fifth."""
    totals = figures.totals
    free = load_above = 0.0
    for rank in range(totals.n_queues):
        queue = figures.queues[figures.queues[rank].in_rank]
        load_above += queue.load
        wait = totals.mean_work * (1 - totals.load) / ((1 - load_above) * (1 - load_above + queue.load))
        free += queue.arrival_rate * queue.holding_cost * (wait + 1 / queue.service_rate)
    batching = _batching_cost(figures)
    return free + batching - 0.4 * min(free, batching)


@kernel()
def episode_time(figures: Figures) -> float:
    """The time of 2,000 arrivals, or of up to a million if it takes that to make the empty start a small part."""
    totals = figures.totals
    batches = 0.0
    for k in range(totals.n_queues):
        batches += figures.queues[k].batch
    relaxation = totals.load / (1 - math.sqrt(totals.load)) ** 2  # in jobs, for one exponential queue
    return min(max(25 * batches, 20 * relaxation, 2000.0), 1e6) / totals.arrival_rate
