"""Solving one stage: iterating its values until the bounds meet, and finding where its policy spends the time.

There are three methods, and each takes over if the one before it stalls:

1. Sweeps with Anderson acceleration. This is the quickest on most problems.
2. Sweeps with a correction from a coarse chain, whose cells are made finer until it is policy iteration. A stage
   starts here if the first method is expected to be slower.
3. Plain sweeps, which are slow but always converge.

The choice rests on counts and estimates, never on the clock, so a solve always gives the same result.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from setupq_baselines.solver.aggregation import CoarseChain, Coarsening
from setupq_baselines.solver.anderson import Anderson
from setupq_baselines.solver.corrections import ValueIteration
from setupq_baselines.solver.occupancy import PowerIteration
from setupq_baselines.solver.stage import Stage

_BATCH = 32  # This many sweeps run between two backups, which cost about eight each.
_CORRECTED_BATCH = 64  # This many run after a coarse correction, to smooth it.
_FIRST_SWEEPS = 256  # This many run before the first correction, to give the new states sensible actions.
_DIVERGED = 1000  # If the bounds widen this many times over, the values are thrown away.
_PATIENCE = 150  # An iteration has stalled only after at least this many batches with no progress.

# The coarse method takes about this many sweeps and factorisations.
_COARSE_SWEEPS = 1200
_COARSE_FACTORISATIONS = 8
_LONGEST_FACTORISATION = 30.0  # in seconds
_HORIZON = 10  # The coarse chain looks ahead at most this many times as long as it takes to cross the region.
_SETBACK = 5  # A correction is undone if it leaves the bounds this many times wider than they have been.


class _Progress:
    """Counts the rounds of an iteration, and those since its bounds last narrowed."""

    def __init__(self, patience: float) -> None:
        self.patience = patience
        self.narrowest = math.inf
        self.rounds = 0
        self.rounds_without_gain = 0

    def has_stalled(self, width: float) -> bool:
        self.rounds += 1
        self.rounds_without_gain += 1
        if width < 0.99 * self.narrowest:
            self.narrowest = width
            self.rounds_without_gain = 0
        return not math.isfinite(width) or self.rounds_without_gain > max(self.patience, self.rounds / 2)


class StageSolver:
    """`go_on()` is asked after each batch of sweeps. A coarse chain may use up to `spare_memory` bytes."""

    def __init__(self, stage: Stage, go_on: Callable[[], bool], spare_memory: float = math.inf) -> None:
        self.stage = stage
        self.go_on = go_on
        self.spare_memory = spare_memory
        self.chain: CoarseChain | None = None
        self.value_sweeps = 0
        self.mass_sweeps = 0
        model = stage.model
        self._may_join = bool(model.brief.any()) and not stage.fixed

        # Information must cross the region. That takes as many sweeps as jobs arrive while the longest queues drain,
        # or while the rarest queue fills.
        caps = stage.region.caps
        rates = model.problem.arrival_rates
        filling = caps[rates > 0] * model.total_rate / rates[rates > 0]
        self.crossing = float(max(caps.sum() / (1 - model.problem.load), filling.max()))
        self._patience = _PATIENCE + 2 * self.crossing / _BATCH
        self._sweep_seconds = 0.25e-9 * model.sweep_terms(stage.steps.period) * stage.region.size + 5e-6

    @cached_property
    def _coarsening(self) -> Coarsening | None:
        """The finest cells whose factorisations take no longer than the sweeps between them, if any are affordable."""
        for widest in (4, 8, 16, 32, 64):
            coarsening = Coarsening.of(self.stage.model, self.stage.region, widest)
            if _COARSE_FACTORISATIONS * coarsening.seconds <= 2 * _COARSE_SWEEPS * self._sweep_seconds:
                break
        return coarsening if self._affordable(coarsening) else None

    def _affordable(self, coarsening: Coarsening) -> bool:
        return coarsening.seconds <= _LONGEST_FACTORISATION and coarsening.memory <= self.spare_memory

    def _coarse_is_quicker_than(self, sweeps: float) -> bool:
        """From four queues on, affordable cells are so wide that they help little, so they wait for a stall."""
        if sweeps < _COARSE_SWEEPS or len(self.stage.region.caps) > 3 or self._coarsening is None:
            return False
        return sweeps > _COARSE_SWEEPS + _COARSE_FACTORISATIONS * self._coarsening.seconds / self._sweep_seconds

    def _use(self, coarsening: Coarsening | None) -> None:
        stage = self.stage
        self.chain = None if coarsening is None else CoarseChain(stage.model, stage.region, stage.layout, coarsening)

    def _batches(self, count: int) -> list[int]:
        """Where each sweep takes long, they run in pairs, so that the time budget can end a batch."""
        return [count] if self._sweep_seconds < 0.1 else [2] * (count // 2)

    def _sweep_values(self, iteration: ValueIteration, rise: float, count: int, from_zero: bool) -> None:
        for number, part in enumerate(self._batches(count)):
            if number > 0 and not self.go_on():
                return
            iteration.sweep(rise, part, from_zero and number == 0)
            self.value_sweeps += part
            self.stage.work += part * self._sweep_seconds

    def converge(self, goal: float) -> bool:
        """Iterate until the stage's `span` is within `goal`. False if every method stalled, or it was told to stop."""
        stage = self.stage
        if self._may_join:
            # The true bounds divide by a brief set-up's time in place of a step's, so the values must be that much
            # nearer. It is usually the shortest step that counts, and at worst the longest.
            briefest = stage.steps.switch_times[stage.model.brief].min()
            durations = stage.steps.durations[:-1]
            for duration in (durations.min(), durations.max()):
                stage.set_steps(joined=True)
                self._try_each_method(max(min(1, briefest / duration) * goal, 1e-12), last_resorts=False)
                stage.set_steps(joined=False)
                stage.backup()
                if stage.span <= goal or not self.go_on():
                    return stage.span <= goal
            self._may_join = False  # Two switches in a row must pay somewhere.
        self._try_each_method(goal, last_resorts=True)
        return stage.span <= goal

    def _try_each_method(self, goal: float, last_resorts: bool) -> None:
        def finished() -> bool:
            return self.stage.span <= goal or not self.go_on()

        expected_sweeps = math.inf if self.stage.sweeps_are_slow else 2 * self.crossing
        if self.chain is None and not self._coarse_is_quicker_than(expected_sweeps):
            self._iterate_with_mixing(goal, depth=8)
            if finished():
                return
            self.stage.sweeps_are_slow = True
        if self.chain is None:
            self._use(self._coarsening)
        while self.chain is not None:
            self._iterate_with_corrections(goal, self.chain)
            if finished() or not last_resorts:
                return
            if self.chain.coarsening.widest == 1:
                break
            finer = Coarsening.of(self.stage.model, self.stage.region, max(1, self.chain.coarsening.widest // 4))
            if not self._affordable(finer):
                break
            self._use(finer)
        if last_resorts:
            self._iterate_with_mixing(goal, depth=1)

    def _value_iteration(self) -> ValueIteration:
        stage = self.stage
        grid = stage.layout.single_grid
        return ValueIteration(stage.model, grid, stage.steps, stage.pipeline, stage.bellman.advantages)

    def _iterate_with_mixing(self, goal: float, depth: int) -> None:
        """Batches of sweeps, with Anderson acceleration if `depth` is over 1. That gives way to a quicker method."""
        stage = self.stage
        bellman = stage.bellman
        iteration = self._value_iteration()
        mixer = Anderson(iteration.changes, depth, stage.pipeline, bellman.values, bellman.advantages.unit)
        weights = stage.mass[:: mixer.stride].ravel() + np.float32(1e-20)
        weights /= weights.sum()
        progress = _Progress(self._patience if depth > 1 else _PATIENCE)

        start_width = self._width()
        start_gain = stage.gain
        rise = 0.0
        while True:
            self._sweep_values(iteration, rise, _BATCH, from_zero=True)
            mixer.mix(float(np.einsum("i,i->", iteration.changes[:: mixer.stride].ravel(), weights)))
            gain = stage.gain
            found = stage.backup()
            rise = found.estimate - gain
            width = stage.bounds.upper - stage.bounds.lower
            if not found.upper - found.lower <= _DIVERGED * max(start_width, start_gain):
                bellman.values[:] = 0
                stage.gain = start_gain
                stage.forget_bounds()
                self._width()
                return

            too_slow = depth > 1 and self._coarse_is_quicker_than(progress.rounds * _BATCH)
            if stage.span <= goal or too_slow or progress.has_stalled(width) or not self.go_on():
                return
            gain_is_sound = progress.rounds % 16 == 0 and width <= 2 * progress.narrowest
            if gain_is_sound and stage.raise_penalties():
                mixer.restart()
                progress.narrowest = math.inf
                start_width = max(start_width, self._width())
                rise = 0.0

    def _sweep_and_add(self, iteration: ValueIteration, rise: float, count: int, from_zero: bool) -> float:
        """Sweep, add the changes to the values, and return the width of the bounds that those give."""
        bellman = self.stage.bellman
        self._sweep_values(iteration, rise, count, from_zero)
        bellman.values += bellman.advantages.unit * iteration.changes.astype(np.float64)
        return self._width()

    def _width(self) -> float:
        """Make a backup that leaves the gain as it is, and give the width of that backup's own bounds."""
        found = self.stage.backup(update_gain=False)
        return found.upper - found.lower

    def _iterate_with_corrections(self, goal: float, chain: CoarseChain) -> None:
        """Alternate a coarse correction and a batch of sweeps.

        A correction for a poor policy can do harm. It is then undone, and tried again after more sweeps, over a
        shorter horizon.
        """
        stage = self.stage
        bellman = stage.bellman
        iteration = self._value_iteration()
        progress = _Progress(patience=40)
        longest_horizon = _HORIZON * self.crossing
        horizon = longest_horizon
        setbacks = 0
        # Batches lengthen while the bounds close slowly, until one takes as long as a factorisation.
        batch = _CORRECTED_BATCH
        longest_batch = _CORRECTED_BATCH * math.ceil(chain.coarsening.seconds / self._sweep_seconds / _CORRECTED_BATCH)
        width = self._width()
        if self.value_sweeps < _FIRST_SWEEPS:
            width = self._sweep_and_add(iteration, 0.0, _FIRST_SWEEPS, from_zero=True)

        while stage.span > goal and setbacks < 8 and not progress.has_stalled(width) and self.go_on():
            if chain.follow_policy(stage.steps, bellman.actions, horizon):
                stage.work += chain.coarsening.seconds
            values_before = bellman.values.copy()
            gain_before = stage.gain
            rise = chain.correct_values(bellman.advantages, bellman.actions, iteration.changes)
            if stage.gain + rise > 0:
                stage.gain += rise
            width_before = width
            width = self._sweep_and_add(iteration, rise, batch, from_zero=False)
            if not width < 0.5 * width_before:
                batch = min(2 * batch, longest_batch)

            # Policy iteration on single states converges even though its bounds widen for a while.
            allowed = math.inf if chain.coarsening.widest == 1 else _SETBACK * progress.narrowest
            if not width < allowed:
                bellman.values[:] = values_before
                stage.gain = gain_before
                stage.forget_bounds()
                self._width()
                # Sweeps alone can widen the bounds too, so the next correction is judged against what they give.
                width = self._sweep_and_add(iteration, 0.0, _FIRST_SWEEPS, from_zero=True)
                progress.narrowest = max(progress.narrowest, width)
                horizon = max(_CORRECTED_BATCH, horizon / 8)
                setbacks += 1
            elif stage.span < 0.5 and stage.raise_penalties():  # With wider bounds, the gain may be far out.
                progress.narrowest = math.inf
                width = self._width()
            elif progress.rounds_without_gain in (8, 16, 24):  # The correction and the sweeps undo each other.
                horizon = max(_CORRECTED_BATCH, horizon / 8)
            else:
                horizon = min(longest_horizon, 1.5 * horizon)
        chain.forget_policy()

    def find_occupancy(self, negligible: float) -> bool:
        """Find the time in each state under the present actions, and from that the stage's `edge_cost`.

        An edge cost below `negligible` need not be steady. Returns false if it was told to stop.
        """
        stage = self.stage
        bellman = stage.bellman
        worth = stage.edge.worth(bellman.values, stage.charges)
        loss_costs = stage.edge.loss_costs(worth, stage.prices, stage.penalties, stage.gain).sum(axis=1)
        grid = stage.layout.single_grid
        power = PowerIteration(stage.model, grid, stage.steps, stage.pipeline, bellman, stage.mass)
        if self.chain is None and stage.fixed and self._coarse_is_quicker_than(2 * self.crossing):
            self._use(self._coarsening)
        mixer = Anderson(stage.mass, 6, stage.pipeline) if self.chain is None else None

        history: list[float] = []
        while True:
            for number, part in enumerate(self._batches(_BATCH if mixer else _CORRECTED_BATCH)):
                if number == 0 or self.go_on():
                    power.sweep(part)
                    self.mass_sweeps += part
                    stage.work += part * self._sweep_seconds
            total = float(power.seen.sum())
            stage.occupancy = power.seen.ravel().astype(np.float64) / total
            history.append(float(np.einsum("i,i->", stage.occupancy[stage.edge.states], loss_costs)))

            recent = history[-max(2, len(history) // 3) :]
            steady = 0 < max(recent) <= 1.2 * min(recent)
            fading = max(recent) < negligible * (1 if recent[-1] < recent[0] else 1e-9)
            if mixer:
                # The values took many sweeps to cross the region, so a pause before half as many proves little.
                long_enough = len(history) >= 2 and self.mass_sweeps >= self.value_sweeps / 2
                hopeless = len(history) > self._patience + self.value_sweeps / 4
            else:
                long_enough = len(history) >= 3
                hopeless = len(history) >= 12
            if (long_enough and (steady or fading)) or hopeless:
                break
            if not self.go_on():
                stage.edge_cost = math.inf
                return False
            if mixer:
                mixer.mix(total)
            elif self.chain is not None:
                horizon = 1000 * self.crossing
                self.chain.correct_mass(stage.steps, bellman.actions, stage.mass, stage.occupancy, horizon)
                stage.work += self.chain.coarsening.seconds

        stage.forced = stage.edge.forced_visits(bellman.values, stage.penalties, stage.occupancy, stage.region.caps)
        if not stage.fixed:
            stage.forced += stage.edge.forced_departures(bellman, stage.mass, stage.occupancy, stage.gain)
        stage.edge_cost = max(recent) + float(stage.forced.sum())
        stage.review_prices(worth)
        return True
