"""Adding up the regrets of the decisions in a simulation, by run and by state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setupq_baselines.solver.solution import Solution, table_of
from setupq_baselines.solver.values import place_of
from setupq_env import SWITCH, Estimate, kernel
from setupq_env.arrays import Floats, Ints, Singles
from setupq_env.evaluation.estimates import CONFIDENCE, per_time
from setupq_env.evaluation.runs import ACTION, CLOCK, LENGTHS, POSITION, WINDOW, Trace
from setupq_env.kernels import Threads
from setupq_env.model.routes import ordinary

_MOST_WINDOWS = 128  # more than the evaluator's longest schedule has
_FINEST_GAP = 5e-5  # noise below this is not worth more jobs
_SHARE_LISTED = 0.99  # of the regret, in the decisions that `Losses` lists
_KEPT_BEYOND = 100  # states outside the region that are kept from each trace, besides the most extreme


class Losses(NamedTuple):
    """The decisions that make up 99% of a gap. Each array has a row for each, and the one that loses most comes first.

    - `lengths`, `positions`: the state.
    - `actions`, `best_actions`: what the policy did there, and what the optimal policy does.
    - `shares`: of the gap, from how often the decision is made and what it loses each time.
    """

    lengths: Ints
    positions: Ints
    actions: Ints
    best_actions: Ints
    shares: Floats


@kernel()
def _add_regrets(trace: Trace, index: Ints, regrets: Singles, sums: Floats, found: Ints, start: int, stop: int) -> None:
    """Add these runs' regrets to `sums[run, window]`, and list in `found[run]` the decisions that need more work.

    Its first entry is their number. Each of the others is the place in `regrets` of a decision that loses something,
    or −1 − step for a step that lies outside the region.
    """
    n = trace.rows.shape[2] - LENGTHS
    for run in range(start, stop):
        count = 0
        for step in range(trace.counts[run]):
            row = trace.rows[run, step]
            state = place_of(row[LENGTHS:], index)
            place = (state * n + row[POSITION]) * (SWITCH + n) + row[ACTION]
            if state < 0:
                count += 1
                found[run, count] = -1 - step
            elif regrets[place] > 0:
                count += 1
                found[run, count] = place
                sums[run, row[WINDOW]] += regrets[place]
        found[run, 0] = count


@kernel()
def _count_losses(found: Ints, visits: NDArray[np.uint32]) -> int:
    """Count the visits to each decision that loses something. Returns the number of steps outside the region."""
    outside = 0
    for run in range(len(found)):
        for place in found[run, 1 : 1 + found[run, 0]]:
            if place < 0:
                outside += 1
            else:
                visits[place] += 1
    return outside


class Tally:
    """Watches a simulation and sums its regrets. Its figures are those of the windows that it was last asked about.

    If the region `may_grow`, it ends the simulation as soon as it is clear that it needs to.
    """

    def __init__(self, solution: Solution, precision: float, may_grow: bool) -> None:
        self._solution = solution
        self._precision = precision
        self._may_grow = may_grow
        self._table = table_of(solution)
        self._index, self._regrets = self._table.kernel_arguments()
        self._visits = np.zeros(len(self._regrets), np.uint32)
        self._sums = np.zeros((0, _MOST_WINDOWS))
        self._found = np.zeros((0, 0), np.int64)
        self._unknown = np.zeros(_MOST_WINDOWS)  # for each window, about the most that steps outside can have lost
        self._beyond: list[NDArray[np.int32]] = []
        self._steps = self._steps_beyond = 0
        self._noisy_gap = Estimate(0.0, 0.0)
        self._unknown_gap = 0.0

    def watch(self, trace: Trace, threads: Threads) -> None:
        runs, steps, _ = trace.rows.shape
        if not len(self._sums):
            self._sums = np.zeros((runs, _MOST_WINDOWS))
            self._found = np.empty((runs, 1 + steps), np.int64)
        arrays = (trace, self._index, self._regrets, self._sums, self._found)
        threads.split(lambda start, stop: _add_regrets(*arrays, start, stop), runs)
        self._steps += int(trace.counts.sum())
        if _count_losses(self._found, self._visits):
            listed = [found[1 : 1 + found[0]] for found in self._found]
            rows = [trace.rows[run, -1 - places[places < 0]] for run, places in enumerate(listed)]
            self._note_beyond(np.concatenate(rows))

    def _note_beyond(self, rows: NDArray[np.int32]) -> None:
        """A decision is taken to lose at most its set-up cost, and a delay of the whole backlog by its own time."""
        problem = self._solution.problem
        changeovers = ordinary(problem).changeovers
        lengths = rows[:, LENGTHS:]
        origins = rows[:, POSITION]
        targets = np.where(rows[:, ACTION] >= SWITCH, rows[:, ACTION] - SWITCH, origins)
        delays = (1 / problem.arrival_rates.sum() + changeovers.times[origins, targets]) / (1 - problem.load)
        losses = changeovers.costs[origins, targets] + delays * (lengths @ problem.holding_costs)
        self._unknown += np.bincount(rows[:, WINDOW], losses, _MOST_WINDOWS)
        self._steps_beyond += len(rows)
        extreme = [*lengths.argmax(axis=0), (lengths @ (1 / problem.service_rates)).argmax()]
        self._beyond.append(lengths[[*extreme, *range(0, len(rows), 1 + len(rows) // _KEPT_BEYOND)]])

    def shortfall(self, windows: range, totals: Floats) -> float:
        durations = totals[..., CLOCK]
        optimum = self._solution.cost
        rate, ci = per_time(self._sums[:, windows], durations)
        unseen = -np.log(1 - CONFIDENCE) / self._steps  # a few bad decisions may yet be too rare to have been met
        self._noisy_gap = Estimate(rate / optimum, float(ci / optimum + unseen))
        self._unknown_gap = float(self._unknown[windows].sum() / durations.sum() / optimum)
        if self.needs_larger_region and self._may_grow:
            return 0.0
        wanted = max(self._precision * self._noisy_gap.value, _FINEST_GAP, self._unknown_gap)
        return self._noisy_gap.ci / wanted

    @property
    def share_beyond(self) -> float:
        return self._steps_beyond / self._steps

    @property
    def needs_larger_region(self) -> bool:
        return self._unknown_gap > max(self._noisy_gap.ci / 2, _FINEST_GAP)

    def states_beyond(self) -> Ints:
        return np.unique(np.concatenate(self._beyond), axis=0).astype(np.int64)

    def gap(self) -> Estimate:
        """Its interval covers the noise, the steps outside the region, and the error of the solver's values."""
        gap, noise = self._noisy_gap
        solver_error = (1 + gap) * self._solution.error / self._solution.cost
        return Estimate(gap, noise + self._unknown_gap + solver_error)

    def losses(self) -> Losses:
        places = np.flatnonzero(self._visits)
        amounts = self._visits[places] * self._regrets[places].astype(np.float64)
        order = np.argsort(-amounts, kind="stable")
        shares = amounts[order] / amounts.sum()
        count = int(np.searchsorted(np.cumsum(shares), _SHARE_LISTED)) + 1
        states, positions, actions = np.unravel_index(places[order[:count]], self._table.regrets.shape)
        best_actions = self._table.regrets[states, positions].argmin(axis=1)
        lengths = self._table.region.lengths()[states].astype(np.int64)
        return Losses(lengths, positions, actions, best_actions, shares[:count])
