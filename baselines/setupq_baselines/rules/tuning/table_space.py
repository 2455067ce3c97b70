"""The threshold tables that the search moves among, as logarithms, so that one size of step suits every problem.

The parameters are indexed [part, at, to]. A perturbation moves whole tables, rows and columns as well as single
entries, so what many entries have in common is learnt from all of them at once.
"""

from typing import NamedTuple

import numpy as np

from setupq_baselines.rules.table import RuleTable
from setupq_baselines.rules.travel import travel_problem
from setupq_baselines.rules.tuning.starts import Routing, Starts, cmu_ranks, hop_batches, optional_hops
from setupq_env import Problem
from setupq_env.arrays import Bools, Floats
from setupq_env.model.fluid import priorities
from setupq_env.model.routes import routes

# BUSY and EMPTY hold log(1 + threshold). The columns of choices are evenly spaced in logarithms: MIDDLE is the middle
# column, and GAP is the logarithm of the spacing. A switch goes by its optional hop if DETOUR is positive, and the
# higher DETOUR is, the fewer jobs that hop must have.
BUSY, EMPTY, MIDDLE, GAP, DETOUR = PARTS = range(5)

# The figures below were set on the problems that docs/internals/tuning.md lists as used in development.
_FIRST_GAP = 0.45
# The sets of choice columns that a table may have, from the simplest up. Each column is so many gaps from the middle.
_COLUMN_SETS = ((), (0,), (1, -1), (1.5, 0, -1.5), (2, 1, 0, -1, -2))
_MOST_SEPARATE = 30  # with more queues than this, all share one row, unless changeovers are from-to
# Polishing tries thresholds of up to this many jobs, in problems of up to this many queues.
SMALL_THRESHOLD = 3
MOST_POLISHED = 5
_NOISE_SCALES = np.array([1, 1, 1.5, 0.4, 1])[:, None, None]  # for each part
_REACH = np.array([4, 4, 4, 1.5, 1])[:, None, None]  # how far each part may move from its start


class TableCandidate(NamedTuple):
    parameters: Floats
    origin: Floats  # the parameters at which its search began
    columns: tuple[float, ...]  # one of _COLUMN_SETS
    interrupts: bool = True  # if False, every busy threshold is never


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / (values.std() + 1e-9)


def static_features(problem: Problem, routing: Routing) -> list[Floats]:
    """Directions in which many thresholds may need to move together: all alike, or by cμ, load or set-up."""
    n = problem.n_queues
    relative_costs = routing.costs / (routing.costs.mean() + 1e-300)
    relative_times = routing.times / (routing.times.mean() + 1e-300)
    setups = np.log1p(relative_costs + relative_times)
    features = [
        np.ones(n),
        _standardised(np.log(priorities(problem))),
        _standardised(np.log(problem.loads + 1e-3 / n)),
        _standardised(setups.mean(axis=0)),
    ]
    if problem.changeovers.from_to:
        features.append(_standardised(setups - setups.mean(axis=0)))
    return features


def least_threshold(problem: Problem, routing: Routing) -> int:
    """0 if it can pay to set up an empty queue. Otherwise it is 1, by the paper's Theorem 2."""
    return 0 if travel_problem(problem).changeovers.timed or routing.has_detours else 1


class TableSpace:
    """The tables for one problem. `tunable` marks the queues whose thresholds a trial is long enough to judge."""

    def __init__(self, problem: Problem, routing: Routing, tunable: Bools) -> None:
        n = problem.n_queues
        self.problem = problem
        self._tunable = tunable
        self._least = least_threshold(problem, routing)
        self._ranks = np.tile(cmu_ranks(problem), (n, 1))
        self._rows = n if n <= _MOST_SEPARATE or problem.changeovers.from_to else 1

        self._direct_hops = routes(problem).next_hops
        self._optional_hops = optional_hops(problem, routing) if n <= _MOST_SEPARATE else routing.next_hops
        off_the_path = self._optional_hops != routing.next_hops
        self._hop_batches = hop_batches(problem, self._optional_hops) * off_the_path

        cmu = priorities(problem)
        if self._rows == 1:
            self._may_interrupt = (self._ranks < self._ranks.T) & (cmu > cmu.min())
        else:
            self._may_interrupt = cmu > cmu[:, None]
        features = static_features(problem, routing)
        self._features = np.stack([np.broadcast_to(feature, (self._rows, n)) for feature in features])

    def start(self, starts: Starts, round_trip: bool, level: float, cmu_exponent: float) -> TableCandidate:
        n = self.problem.n_queues
        parameters = np.empty((len(PARTS), n, n))
        parameters[BUSY] = np.log1p(np.where(np.isfinite(starts.busy), starts.busy, 1))
        parameters[EMPTY] = np.log1p(starts.empty(round_trip=round_trip))
        parameters[MIDDLE] = np.log(level * starts.contour(cmu_exponent))
        parameters[GAP] = np.log(_FIRST_GAP)
        parameters[DETOUR] = np.where(starts.routing.next_hops != np.arange(n), 0.3, -0.3)
        if self._rows == 1:  # the shared row starts as the mean of the entries that are in use
            in_use = np.tile(~np.eye(n, dtype=np.bool_), (len(PARTS), 1, 1))
            in_use[BUSY] = np.isfinite(starts.busy)
            totals = (parameters * in_use).sum(axis=1, keepdims=True)
            parameters = totals / in_use.sum(axis=1, keepdims=True).clip(1)
        return TableCandidate(parameters, parameters, _COLUMN_SETS[-1] if n > 2 else ())

    def with_busy_scaled(self, candidate: TableCandidate, factor: float) -> TableCandidate:
        parameters = candidate.parameters.copy()
        thresholds = factor * np.expm1(parameters[BUSY])
        parameters[BUSY] = np.log1p(thresholds.clip(1))
        return candidate._replace(parameters=parameters)

    def with_fewer_choices(self, candidate: TableCandidate) -> list[TableCandidate]:
        fewer = [columns for columns in _COLUMN_SETS if len(columns) <= len(candidate.columns)]
        return [candidate._replace(columns=columns) for columns in fewer]

    def neighbours(self, candidate: TableCandidate) -> list[TableCandidate]:
        """Each small threshold with one job more, or one fewer. A perturbation is too narrow to take such a step."""
        if self.problem.n_queues > MOST_POLISHED:
            return []
        table = self.rule(candidate)
        neighbours = []
        for part, thresholds, least in ((BUSY, table.busy, 1), (EMPTY, table.empty, self._least)):
            for at, to in np.argwhere((thresholds <= SMALL_THRESHOLD) & self._tunable):
                for threshold in (thresholds[at, to] + 1, thresholds[at, to] - 1):
                    if threshold >= least:
                        parameters = candidate.parameters.copy()
                        parameters[part, at, to] = np.log1p(threshold)
                        neighbours.append(candidate._replace(parameters=parameters))
        return neighbours

    def perturbations(self, generator: np.random.Generator, count: int) -> Floats:
        """The more queues there are, the less a trial says about any one, so the less the single entries move."""
        n = self.problem.n_queues
        parts = len(PARTS)
        along_features = generator.standard_normal((count, parts, len(self._features)))
        noise = 0.25 * np.einsum("cpf,fij->cpij", along_features, self._features)
        noise += min(0.7, (10 / n) ** 0.5) * generator.standard_normal((count, parts, 1, n))  # whole columns
        if n <= _MOST_SEPARATE:
            noise += 0.3 * generator.standard_normal((count, parts, n, 1))  # whole rows
            noise += min(1, 4 / n) * generator.standard_normal((count, parts, n, n))  # single entries
        return noise * _NOISE_SCALES * self._tunable

    def moved(self, candidate: TableCandidate, change: Floats) -> TableCandidate:
        """A parameter is kept near the range in which it makes a difference, so that it can come back."""
        parameters = np.clip(candidate.parameters + change, candidate.origin - _REACH, candidate.origin + _REACH)
        parameters[BUSY] = parameters[BUSY].clip(np.log(1.8))
        parameters[EMPTY] = parameters[EMPTY].clip(np.log(self._least + 0.9))
        return candidate._replace(parameters=parameters)

    def rule(self, candidate: TableCandidate, scales: Floats | float = 1.0) -> RuleTable:
        """The candidate's table, or a batch of tables for a batch of parameters. `scales` multiplies the thresholds."""
        others = ~np.eye(self.problem.n_queues, dtype=np.bool_)
        busy, empty, middle, gap, detour = np.moveaxis(candidate.parameters, -3, 0)

        busy_thresholds = np.rint(np.expm1(busy) * scales).clip(1)
        most_empty = np.where(self.problem.arrival_rates > 0, np.inf, 1)
        empty_thresholds = np.rint(np.expm1(empty) * scales).clip(self._least, most_empty)
        offsets = np.reshape(candidate.columns, (-1, 1, 1)) * np.exp(gap)[..., None, :, :]
        choices = np.rint(np.exp(middle[..., None, :, :] + offsets) * scales).clip(1)
        via_jobs = np.rint(self._hop_batches * np.exp(-detour.clip(0)) * scales)
        return RuleTable(
            busy=np.where(self._may_interrupt & candidate.interrupts, busy_thresholds, np.inf),
            empty=np.where(others, empty_thresholds, np.inf),
            choices=np.where(others, choices, np.inf),
            ranks=self._ranks,
            via=np.where(detour > 0, self._optional_hops, self._direct_hops),
            via_jobs=via_jobs.clip(self._hop_batches > 0),
        )
