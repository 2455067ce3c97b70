"""The solver's main loop: solving on ever larger regions, until the edge no longer matters.

Each stage solves the model on one region, finds where the resulting policy spends its time, and estimates from that
how much the edge distorts the cost. The next region reaches further wherever the policy came near the edge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from setupq_baselines.solver import growth
from setupq_baselines.solver.bellman import Bounds
from setupq_baselines.solver.budget import Budget, Meter
from setupq_baselines.solver.iteration import StageSolver
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import Lengths, Outline, Region
from setupq_baselines.solver.stage import FixedActions, Stage
from setupq_baselines.solver.values import ValueTable
from setupq_env import Problem
from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes, Floats
from setupq_env.kernels import Threads
from setupq_env.model.features import Feature, require_handled

Progress = Callable[[int, float], None]
_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}
_FIRST_DEPTH = 3.0
_CHEAP_STATES = 2000  # The first region is enlarged to about this size, which costs next to nothing.
_EDGE_SHARE = 0.47  # The truncation error may take this share of the tolerance on each side. The bounds get the rest.

# A given policy is trapped by the edge if it loses this share of a queue's jobs there. That may be because it is
# unstable, or because it waits for a longer queue than the region holds.
_TRAPPED = 0.02
_STATES_BEFORE_SIMULATING = 50_000
_STATES_BEFORE_GIVING_UP = 1_000_000


class FixedPolicy(NamedTuple):
    """A policy to evaluate, in place of the search for the best one."""

    actions_of: FixedActions
    left_out: Bools  # [from, to]: the switches that it does not make
    simulated_status: Callable[[], str]  # what `evaluate` says of it


class Outcome(NamedTuple):
    """What one stage found. `actions[state, position]` follows the region's own list of states."""

    region: Region
    bounds: Bounds
    truncation_error: float
    actions: Bytes
    table: ValueTable | None  # None for a fixed policy
    reason: str = ""  # why the tolerance was not met, if it was not

    @property
    def lower(self) -> float:
        return max(0.0, self.bounds.lower - self.truncation_error)

    @property
    def upper(self) -> float:
        return self.bounds.upper + self.truncation_error

    @property
    def error(self) -> float:
        """The whole width, as a share of the cost."""
        return (self.upper - self.lower) / self.bounds.estimate


class _Earlier(NamedTuple):
    """What is kept of the stage before the present one."""

    bounds: Bounds
    edge_cost: float
    losses: float
    states: int
    in_check: bool  # whether the present stage checks it


class _StopError(Exception):
    """The expansion cannot go on. The message is the reason."""


class Expansion:
    """One run of the solver.

    - `covering[state, queue]`: states that the last region should hold, if the budget allows.
    - `check`: whether a result is checked on a larger region, where that is cheap.
    """

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        progress: Progress | None = None,
        policy: FixedPolicy | None = None,
        covering: Lengths | None = None,
        check: bool = True,
    ) -> None:
        require_handled(problem, "the solver", _HANDLED)
        self.tolerance = float(budget.tolerance)
        self.meter = Meter(budget)
        self.outline = Outline.of(problem).with_trips_from_home(problem)
        self.meter.check(self.outline, _FIRST_DEPTH, self.tolerance)
        self.model = Model(problem, self.tolerance, policy.left_out if policy else None)
        self.progress = progress
        self.policy = policy
        self.covering = covering
        self.check = check
        self.best: Outcome | None = None
        self._earlier: _Earlier | None = None
        self._expected_error = math.inf  # of the present stage's truncation, as a share of the cost

    def run(self, threads: int | None = None) -> Outcome:
        reason = ""
        with Threads(None if threads is None else whole_number("threads", threads, 1)) as self._threads:
            try:
                self._expand()
            except _StopError as stop:
                reason = str(stop)
            except MemoryError:
                if self.best is None:
                    raise
                reason = "the machine ran out of memory"
        assert self.best is not None
        # A stage that only checks a result, or enlarges its region, may fail without spoiling that result.
        return self.best if self.best.error <= self.tolerance else self.best._replace(reason=reason)

    def _expand(self) -> None:
        """Solve stage after stage, until one meets the tolerance and there is no reason to look further."""
        stage = self._new_stage(self._first_region(), self._first_guess())
        while True:
            solved = self._solve(stage)
            met_tolerance = self._record(stage, solved)
            if not self.meter.has_time:
                raise _StopError(f"the time budget of {self.meter.seconds:g} s ran out")

            check_failed = solved and self._unforeseen_move(stage) > _EDGE_SHARE * self.tolerance * stage.gain
            if met_tolerance:
                region = self._region_beyond_tolerance(stage)
            elif check_failed:
                region = self._region_after_failed_check(stage)
            elif self._is_trapped(stage):
                region = self._region_out_of_trap(stage)
            else:
                self._stop_if_growing_cannot_help(stage, solved)
                region = self._region_towards_tolerance(stage)
            if region is None:
                return

            bounds = stage.bounds._replace(estimate=stage.gain)
            in_check = met_tolerance or check_failed
            self._earlier = _Earlier(bounds, stage.edge_cost, float(stage.losses.sum()), stage.region.size, in_check)
            larger = self._new_stage(region, stage.gain, stage.next_prices)
            larger.continue_from(stage)
            stage = larger

    def _new_stage(self, region: Region, gain: float, prices: Floats | None = None) -> Stage:
        return Stage(self.model, region, gain, self._threads, self.policy.actions_of if self.policy else None, prices)

    def _spare_memory(self, region: Region) -> float:
        return self.meter.spare_memory(region, self.model, self._threads.count)

    def _first_guess(self) -> float:
        """A gain that is rather too high than too low, since the penalties at the edge are sized by it."""
        lengths = 1.5 * self.outline.batches + self.outline.congestion
        return float(self.model.problem.holding_costs @ lengths)

    def _first_region(self) -> Region:
        depth = _FIRST_DEPTH
        while depth < 30 and self.outline.log_size(depth + 1) < math.log(_CHEAP_STATES):
            depth += 1
        roomy = self.outline.region(depth)
        return roomy if self._spare_memory(roomy) >= 0 else self.outline.region(_FIRST_DEPTH)

    def _solve(self, stage: Stage) -> bool:
        """Narrow the bounds as far as this region's edge makes worthwhile. False if that was cut short."""

        def go_on() -> bool:
            if self.progress:
                self.progress(stage.region.size, self.best.error if self.best else math.inf)
            return self.meter.has_time

        solver = StageSolver(stage, go_on, self._spare_memory(stage.region))
        negligible = 1e-3 * self.tolerance * stage.gain
        if self.policy and solver.find_occupancy(negligible) and self._is_trapped(stage):
            return False  # Its bounds might never close.

        # There is no use in bounds that are much narrower than the truncation error, which is not yet known.
        goal = max((1 - 2 * growth.AIM) * self.tolerance, min(0.05, self._expected_error / 2))
        while True:
            converged = solver.converge(goal)
            if not self.meter.has_time:
                return False
            solver.find_occupancy(negligible)
            stage.backup()  # With the true distribution as weights, the estimate is far better than the bounds.
            if not converged or not self.meter.has_time:
                return False

            error = self._truncation_error(stage) / stage.gain
            if error > _EDGE_SHARE * self.tolerance:  # A larger region will follow.
                return stage.span <= error or solver.converge(error)
            goal = 0.999 * (self.tolerance - 2 * error)
            if stage.span <= goal:
                return True
            if stage.span <= self.tolerance:  # The policy is as good as final, so its occupancy will not change.
                return solver.converge(0.9 * goal)

    def _unforeseen_move(self, stage: Stage) -> float:
        """How much further the cost moved in a check than the edge cost had foreseen. It may move as far again."""
        earlier = self._earlier
        if earlier is None or not earlier.in_check:
            return 0.0
        return max(0.0, abs(stage.gain - earlier.bounds.estimate) - earlier.edge_cost)

    def _truncation_error(self, stage: Stage) -> float:
        """The edge cost, raised if the last stage's proved too small for how far the cost then moved."""
        error = stage.edge_cost
        earlier = self._earlier
        if earlier and error < math.inf:
            proven_move = max(stage.bounds.lower - earlier.bounds.upper, earlier.bounds.lower - stage.bounds.upper)
            if 0 < earlier.edge_cost < 2 * proven_move:
                error = min(error * 2 * proven_move / earlier.edge_cost, max(error, 2 * proven_move))
        return max(error, self._unforeseen_move(stage)) + self.model.law_error * stage.gain

    def _record(self, stage: Stage, solved: bool) -> bool:
        """Keep this stage's outcome if it is the best so far. Returns whether it meets the tolerance."""
        outcome = Outcome(
            region=stage.region,
            bounds=stage.bounds._replace(estimate=stage.gain),
            truncation_error=math.inf if self._is_trapped(stage) else self._truncation_error(stage),
            actions=stage.layout.listed(stage.bellman.actions),
            table=None,
        )
        # A larger region that was solved in full is trusted more than a smaller one, even if it claims less.
        if self.best is None or solved or outcome.error <= self.best.error:
            self.best = outcome  # This frees the last table before the next is made.
            if self.policy is None:
                self.best = outcome._replace(table=stage.value_table())
        return outcome.error <= self.tolerance

    def _region_beyond_tolerance(self, stage: Stage) -> Region | None:
        """The region that covers the states asked for, or that checks this result. None if the work is done."""
        region = None
        if self.covering is not None and (stage.region.places(self.covering) < 0).any():
            if self.meter.can_hold(self.covering.max(axis=0), stage.region.axis):
                region = stage.region.including(self.covering)
        elif self.check and not (self._earlier and self._earlier.in_check):
            region = growth.checking_region(stage)
        self._expected_error = 0.0
        return region if region is not None and self._spare_memory(region) >= 0 else None

    def _region_after_failed_check(self, stage: Stage) -> Region:
        """The edge cost cannot say which way to grow, so the region grows every way until the cost stops moving."""
        region = growth.checking_region(stage, at_any_cost=True)
        if region is None or self._spare_memory(region) < 0:
            raise self._out_of_memory()
        return region

    def _out_of_memory(self) -> _StopError:
        return _StopError(f"the memory budget of {self.meter.memory / 1e9:.2g} GB ran out")

    def _region_towards_tolerance(self, stage: Stage) -> Region:
        """The region that should meet the tolerance, or a step towards it. It is smaller if memory is short."""
        error = self._truncation_error(stage) / stage.gain
        earlier = (self._earlier.states, self._earlier.losses) if self._earlier else None
        factor, self._expected_error = growth.plan_growth(stage, error, self.tolerance, earlier)
        thrifty = False
        while True:
            region = growth.grown_region(stage, factor, self.tolerance, thrifty)
            if self._spare_memory(region) >= 0:
                return region
            if thrifty and factor <= growth.LEAST_GROWTH:
                raise self._out_of_memory()
            thrifty = True
            factor = max(growth.LEAST_GROWTH, 0.8 * factor)

    def _is_trapped(self, stage: Stage) -> bool:
        return self.policy is not None and stage.lost_shares.max() > _TRAPPED

    def _region_out_of_trap(self, stage: Stage) -> Region:
        """Stretch the queues that overflow. Only simulation can show that no region would be large enough."""
        assert self.policy is not None
        overflowing = stage.lost_shares > _TRAPPED / 4
        region = growth.stretched_region(stage, np.where(overflowing, min(2.5, 4 ** (1 / overflowing.sum())), 1.0))
        fits = self._spare_memory(region) >= 0
        if region.size > _STATES_BEFORE_SIMULATING or not fits:
            status = self.policy.simulated_status()
            if status == "unstable":
                raise _StopError("the policy is unstable: it overflows every region tried, and in simulation too")
            if not fits or (status != "ok" and region.size > _STATES_BEFORE_GIVING_UP):
                k = int(stage.lost_shares.argmax())
                raise _StopError(
                    f"its cost is undetermined: {self.model.problem.names[k]} overflows even with room for "
                    f"{stage.region.caps[k]:,} jobs, but the policy may still be stable"
                )
        return region

    def _stop_if_growing_cannot_help(self, stage: Stage, solved: bool) -> None:
        if not solved and stage.lost_shares.max() < 1e-3:
            raise _StopError(self._why_the_bounds_stalled(stage))
        if stage.edge_cost < 0.01 * self.model.law_error * stage.gain and self.model.law_error > self.tolerance / 4:
            raise _StopError("the service or set-up times have too long a tail for this tolerance")

    def _why_the_bounds_stalled(self, stage: Stage) -> str:
        """The bounds divide a difference of values by a step's time, so rounding sets a limit to them."""
        steps = stage.steps
        shortest_service = steps.durations[:-1].min()
        shortest_setup = steps.switch_times.min(where=steps.switch_times > 0, initial=math.inf)
        rounding = np.finfo(float).eps * np.abs(stage.bellman.values).max() / min(shortest_service, shortest_setup)
        if shortest_setup * self.model.total_rate < 1e-3 and shortest_setup < shortest_service:
            return "the bounds stopped closing; try 0 for set-up times that are next to nothing"
        if 100 * rounding > self.tolerance * stage.gain:
            return "rounding stopped the bounds from closing, since the figures are too far apart for this tolerance"
        if self.policy:
            return "the bounds stopped closing; the policy's cost may depend on the state that it starts from"
        return "the bounds stopped closing, and more time would not help"
