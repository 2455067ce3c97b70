"""The cards that the search moves among. The parameters are logarithms of a card's numbers, indexed [column, kind].

The problem's queues must be in falling order of cμ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setupq_baselines.rules.card_numbers import FULLEST, NEXT, CardNumbers
from setupq_baselines.rules.tuning.starts import Starts, direct_routing, shortest_routing, time_price
from setupq_baselines.rules.tuning.table_space import MOST_POLISHED, SMALL_THRESHOLD, least_threshold, static_features
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.model.fluid import priorities
from setupq_env.model.scales import economic_batches

# The batches are held as log(1 + batch), and the longest wait as its logarithm.
LEAST, PICK, BREAK_OFF, FAMILY, WAIT = COLUMNS = range(5)
_NOISE_SCALES = np.array([1, 1.5, 1, 1, 0.7])[:, None]
_REACH = 4  # how far a parameter may move from its start
_DEAR_EXIT = 20  # the search itself can make up for a smaller ratio of a kind's exit to its entry
_SMALLEST_FULL = 5  # the fullest is found by ratios, which smaller whole numbers would make too coarse


class CardCandidate(NamedTuple):
    parameters: Floats
    origin: Floats  # the parameters at which its search began
    used: Bools  # False where the card has a dash
    order: Ints
    choose: int
    urgency: Ints
    family: Ints

    def with_column(self, column: int, numbers: Floats, used: ArrayLike = True) -> "CardCandidate":
        """The search of this column starts again from these numbers."""
        parameters = self.parameters.copy()
        parameters[column] = np.log(numbers) if column == WAIT else np.log1p(numbers)
        origin = self.origin.copy()
        origin[column] = parameters[column]
        now_used = self.used.copy()
        now_used[column] = used
        return self._replace(parameters=parameters, origin=origin, used=now_used)

    def numbers(self, column: int) -> Floats:
        """A column's numbers, before they are rounded."""
        return np.exp(self.parameters[column]) if column == WAIT else np.expm1(self.parameters[column])

    def with_batches_scaled(self, factor: float) -> "CardCandidate":
        parameters = self.parameters.copy()
        parameters[:WAIT] = np.log1p(factor * np.expm1(parameters[:WAIT]))
        return self._replace(parameters=parameters)

    def without(self, column: int, kinds: Sequence[int] | Ints | slice = slice(None)) -> "CardCandidate":
        used = self.used.copy()
        used[column, kinds] = False
        return self._replace(used=used)


def _mean_into(table: Floats, origins: Bools) -> Floats:
    """For each kind, the mean of its column over the marked origins, or 0 if none is marked."""
    return (table * origins).sum(axis=0) / origins.sum(axis=0).clip(1)


def _with_dear_exits(costs: Floats) -> Floats:
    """Add the cheapest way out of a kind to the ways into it, if that is far dearer. No visit can avoid that cost."""
    others = ~np.eye(len(costs), dtype=np.bool_)
    if not others.any():
        return costs
    exits = np.where(others, costs, np.inf).min(axis=1)
    dear = exits > _DEAR_EXIT * _mean_into(costs, others)
    return costs + others * np.where(dear, exits, 0)


class CardSpace:
    """The cards for one problem. `tunable` marks the kinds whose numbers a trial is long enough to judge."""

    def __init__(self, problem: Problem, tunable: Bools) -> None:
        self.problem = problem
        self._tunable = tunable
        routing = direct_routing(problem)
        self.priced_costs = routing.costs + time_price(problem, routing) * routing.times
        self._visit_costs = _with_dear_exits(routing.costs)
        self._priced_visit_costs = _with_dear_exits(self.priced_costs)
        self._starts = Starts(problem, routing)
        self._others = ~np.eye(problem.n_queues, dtype=np.bool_)
        self._features = np.array([each for each in static_features(problem, routing) if each.ndim == 1])
        self.least = least_threshold(problem, shortest_routing(problem))
        self._floors = np.array([self.least, 1, 1, 1])[:, None]
        self._ceilings = np.where(problem.arrival_rates > 0, np.inf, 1)

    def _batches(self, costs: Floats, origins: Bools) -> Floats:
        return economic_batches(self.problem, _mean_into(costs, origins))

    def wheel(self, order: Ints, level: float) -> CardCandidate:
        """Least batches at this multiple of the economic batches, with set-up time at its price."""
        n = self.problem.n_queues
        zeros = np.zeros((len(COLUMNS), n))
        blank = CardCandidate(zeros, zeros, zeros > 0, order, NEXT, np.zeros(n, np.int64), np.arange(n))
        batches = level * self._batches(2 * self._priced_visit_costs, self._others)
        return blank.with_column(LEAST, batches.clip(1) if level else batches)

    def with_least_batches(self, candidate: CardCandidate, level: float) -> CardCandidate:
        """Waiting saves only the money of a changeover, since its time would be idle anyway."""
        from_outside = candidate.family[:, None] != candidate.family
        return candidate.with_column(LEAST, (level * self._batches(self._visit_costs, from_outside)).clip(1))

    def with_picks(self, candidate: CardCandidate, level: float, cmu_exponent: float) -> CardCandidate:
        """Lengths at which all kinds have the same index, length / batch × (cμ)^exponent."""
        cmu = priorities(self.problem)
        from_outside = candidate.family[:, None] != candidate.family
        batches = self._batches(2 * self._priced_visit_costs, from_outside).clip(0.5)
        picks = level * batches * (cmu.max() / cmu).clip(max=1e3) ** cmu_exponent
        if candidate.choose == FULLEST:
            picks *= max(1, _SMALLEST_FULL / picks.min())
        return candidate.with_column(PICK, picks.clip(1))

    def with_families(self, candidate: CardCandidate, family: Ints, level: float) -> CardCandidate:
        from_inside = (family[:, None] == family) & self._others
        batches = level * self._batches(2 * self.priced_costs, from_inside)
        return candidate._replace(family=family).with_column(FAMILY, batches.clip(1), from_inside.any(axis=0))

    def usual_break_offs(self, urgency: Ints) -> Floats:
        """The geometric mean of the heuristic's thresholds, over the kinds that each may break off."""
        busy = self._starts.busy
        known = (urgency[:, None] < urgency) & np.isfinite(busy)
        return np.exp(_mean_into(np.log(np.where(known, busy, 1)), known))

    def with_break_offs(self, candidate: CardCandidate, urgency: Ints, factor: Floats | float) -> CardCandidate:
        """This multiple of the usual numbers. A kind gets none if it would break off one with as high a cμ."""
        breaks_off = urgency[:, None] < urgency
        gains = np.isfinite(self._starts.busy)
        used = breaks_off.any(axis=0) & (gains | ~breaks_off).all(axis=0)
        batches = (factor * self.usual_break_offs(urgency)).clip(1)
        return candidate._replace(urgency=urgency).with_column(BREAK_OFF, batches, used)

    def neighbours(self, candidate: CardCandidate) -> list[CardCandidate]:
        """Each small batch with one job more, or one fewer. A perturbation is too narrow to take such a step."""
        if self.problem.n_queues > MOST_POLISHED:
            return []
        batches = self._whole_batches(candidate.parameters, 1.0)
        neighbours = []
        for column, kind in np.argwhere((batches <= SMALL_THRESHOLD) & candidate.used[:WAIT] & self._tunable):
            for batch in (batches[column, kind] + 1, batches[column, kind] - 1):
                if batch >= self._floors[column, 0]:
                    parameters = candidate.parameters.copy()
                    parameters[column, kind] = np.log1p(batch)
                    neighbours.append(candidate._replace(parameters=parameters))
        return neighbours

    def perturbations(self, generator: np.random.Generator, count: int) -> Floats:
        """The more kinds there are, the less a trial says about any one, so the less the single numbers move."""
        n = self.problem.n_queues
        along_features = generator.standard_normal((count, len(COLUMNS), len(self._features)))
        noise = 0.3 * np.einsum("cpf,fk->cpk", along_features, self._features)
        noise += min(1, (8 / n) ** 0.5) * generator.standard_normal((count, len(COLUMNS), n))
        return noise * _NOISE_SCALES * self._tunable

    def moved(self, candidate: CardCandidate, change: Floats) -> CardCandidate:
        """A parameter is kept near the range in which it makes a difference, so that it can come back."""
        parameters = candidate.parameters + change * candidate.used
        parameters = np.clip(parameters, candidate.origin - _REACH, candidate.origin + _REACH)
        parameters[:WAIT] = parameters[:WAIT].clip(np.log(self._floors + 0.9))
        return candidate._replace(parameters=parameters)

    def _whole_batches(self, parameters: Floats, scales: Floats | float) -> Floats:
        batches = np.rint(np.expm1(parameters[..., :WAIT, :]) * scales)
        return batches.clip(self._floors, self._ceilings)

    def rule(self, candidate: CardCandidate, scales: Floats | float = 1.0) -> CardNumbers:
        """The candidate's card, or a batch of cards for a batch of parameters. `scales` multiplies the batches."""
        batches = self._whole_batches(candidate.parameters, scales)
        waits = np.exp(candidate.parameters[..., WAIT:, :])
        numbers = np.where(candidate.used, np.concatenate([batches, waits], axis=-2), np.inf)
        columns = np.moveaxis(numbers, -2, 0)
        return CardNumbers(candidate.order, candidate.choose, candidate.urgency, candidate.family, *columns)
