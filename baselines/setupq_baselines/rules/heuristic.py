"""The heuristic of Duenyas and Van Oyen (1995), and our extension to from-to costs and set-up times.

At queue i, with xᵢ > 0: among the j with xⱼ ≥ T(i,j), switch to the one with the largest
cⱼμⱼ − (Kᵢ+Kⱼ)(μⱼ−λⱼ)/xⱼ, or else serve. With xᵢ = 0: among the j with xⱼ ≥ Iⱼ, switch to the one with the largest
cⱼμⱼ − Kⱼ(μⱼ−λⱼ)/xⱼ, or else idle.

The two terms of these scores have different units, so the choice among several queues depends on the unit of time.

The extension reads Kⱼ as the cost from i to j, and Kᵢ+Kⱼ as the cost there and back. With set-up times, it adds a
price for each unit of that time to the costs in T and in the scores. I takes no such price, since the time would
otherwise be spent idle. The score is then cⱼμⱼ − max(cμ) Bⱼ/xⱼ, where Bⱼ is eq. 4.14 at the priced cost. That is cμ
when set-ups are short and cheap, and visits each queue at about its economic batch size when they are long.
Where times depend on the queue left, the way back counts as the longest into that queue, as it may start anywhere.
A closed switch counts as its way round, and the rule switches to the next hop of that.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.travel import travel_problem
from setupq_env import IDLE, SERVE, SWITCH, CompiledPolicy, Problem, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.model.fluid import priorities
from setupq_env.model.pricing import time_price, waiting_price
from setupq_env.model.routes import routes
from setupq_env.model.scales import economic_batches

_THRESHOLD, _CMU, _CHARGE = range(3)  # the figures for one target


@kernel()
def heuristic_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    """`figures` is what `HeuristicTable.packed` gives."""
    n = len(lengths)
    busy = lengths[position] > 0
    row = (2 * position + busy) * 3 * n
    target = -1
    best = -np.inf
    for j in range(n):
        entry = row + 3 * j
        if lengths[j] >= figures[entry + _THRESHOLD]:
            cmu = figures[entry + _CMU]
            charge = figures[entry + _CHARGE] / lengths[j]
            if cmu - charge > best + 1e-12 * (cmu + charge):  # a tie goes to the first, whatever the rounding
                target = j
                best = cmu - charge
    if target < 0:
        return SERVE if busy else IDLE
    next_hops = 6 * n * n
    return SWITCH + int(figures[next_hops + position * n + target])


def _whole(thresholds: Floats) -> Floats:
    """To the nearest integer, halves up, and at least 1. A queue has no threshold to itself."""
    rounded = np.maximum(1, np.floor(thresholds * (1 + 1e-12) + 0.5))
    np.fill_diagonal(rounded, np.inf)
    return rounded


def _switch_thresholds(problem: Problem, round_trips: Floats) -> Floats:
    """T(i,j), eq. 4.12."""
    cmu = priorities(problem)
    mu = problem.service_rates
    gain = cmu - cmu[:, None]
    y = round_trips * (1 - problem.loads) * mu * mu[:, None] / np.where(gain > 0, gain, 1)
    thresholds = np.cbrt(y) ** 2 * np.cbrt(problem.arrival_rates / mu[:, None])
    return _whole(np.where(gain > 0, thresholds, np.inf))


def _idle_thresholds(problem: Problem) -> Floats:
    """Iⱼ at each queue i, eq. 4.14, or 4.11 for two queues."""
    costs = problem.changeovers.costs
    return _whole(economic_batches(problem, costs + costs.T if problem.n_queues == 2 else costs))


def _charges(problem: Problem, costs: Floats) -> Floats:
    """The charge in each score, which is cⱼμⱼ − charge / xⱼ."""
    if problem.changeovers.timed:
        return priorities(problem).max() * economic_batches(problem, costs)
    return costs * (problem.service_rates - problem.arrival_rates)


def _priced(problem: Problem, price: float) -> Floats:
    """The cost of each switch and, second, that of the way there and back."""
    changeovers = problem.changeovers
    there = changeovers.costs + price * changeovers.times
    back = changeovers.costs + price * changeovers.longest_times * (1 - np.eye(problem.n_queues))
    return np.stack([there, there + back.T])


def _overhead(problem: Problem, price: float) -> float:
    """About the largest share of time that can go on set-ups while the queue with the lowest cμ stays long."""
    costs, round_trips = _priced(problem, price)
    cmu = priorities(problem)
    changeovers = problem.changeovers

    # This is the set-up time for each job of a queue that interrupts another.
    round_trip_times = changeovers.times + changeovers.longest_times[:, None]
    interruptions = round_trip_times / _switch_thresholds(problem, round_trips)

    # This is the same for a queue that is chosen over the long one, once it has the jobs to outscore that.
    lead = cmu - cmu.min()
    outscoring = _charges(problem, costs) / np.where(lead > 0, lead, 1)
    diversions = (lead > 0) * changeovers.times / np.maximum(_idle_thresholds(problem), outscoring)

    per_job = np.maximum(interruptions, diversions).max(axis=0)
    return float(per_job @ (problem.arrival_rates * (1 - problem.loads)))


def _time_price(problem: Problem) -> float:
    """The holding cost of the jobs that a set-up keeps waiting, raised until set-ups leave half the spare time."""
    if not problem.changeovers.timed:
        return 0.0
    slack = 1 - problem.load
    least = waiting_price(problem, problem.changeovers.round_time / (2 * slack))
    return time_price(partial(_overhead, problem), slack / 2, least, 1.25)


class HeuristicTable(NamedTuple):
    """The first two are indexed [whether the present queue has jobs, position, target]."""

    thresholds: Floats
    charges: Floats
    priorities: Floats
    next_hops: Ints

    def packed(self) -> Floats:
        """The entries, indexed [position, whether it has jobs, target, figure], and after them the next hops."""
        parts = np.broadcast_arrays(self.thresholds, self.priorities, self.charges)
        entries = np.stack(parts, axis=-1).swapaxes(0, 1)
        return np.append(entries, self.next_hops)


def heuristic_table(problem: Problem) -> HeuristicTable:
    travel = travel_problem(problem)
    costs = _priced(travel, _time_price(travel))
    thresholds = np.stack([_idle_thresholds(travel), _switch_thresholds(travel, round_trips=costs[1])])
    return HeuristicTable(thresholds, _charges(travel, costs), priorities(problem), routes(problem).next_hops)


class PaperHeuristic(CompiledPolicy):
    """The paper's threshold rule.

    - `switch_thresholds[i, j]`: leave a non-empty queue i once j has this many jobs. Infinite means never.
    - `idle_thresholds[i, j]`: leave an empty queue i once j has this many.
    - `extended`: the problem has set-up times or from-to costs, so this is our extension and not the paper's rule.
    """

    decide = staticmethod(heuristic_action)

    def __init__(self, problem: ProblemSource) -> None:
        super().__init__(problem)
        changeovers = self.problem.changeovers
        table = heuristic_table(self.problem)
        self.extended = changeovers.from_to or changeovers.timed
        self.idle_thresholds, self.switch_thresholds = table.thresholds
        self.figures = table.packed()
