"""Solving on ever larger regions, until the edge no longer matters.

Each stage runs value iteration on one region, finds where the resulting policy spends its time, and estimates from
that how much the edge distorts the cost. The next region reaches further wherever the policy came near the edge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from setupq_baselines.solver.bellman import Bounds
from setupq_baselines.solver.budget import Budget, Meter
from setupq_baselines.solver.model import Model
from setupq_baselines.solver.region import Lengths, Outline, Region
from setupq_baselines.solver.stage import FixedActions, Stage
from setupq_baselines.solver.values import ValueTable
from setupq_env import Problem
from setupq_env.arguments import whole_number
from setupq_env.arrays import Bools, Bytes
from setupq_env.kernels import Threads
from setupq_env.model.features import Feature, require_handled

Progress = Callable[[int, float], None]
_FIRST_DEPTH = 3.0
_CHEAP_STATES = 2000  # cost next to nothing, and give a small problem a policy well beyond its usual states
_EDGE_SHARE = 0.47  # of the tolerance at most, on each side; the proven bounds get the rest
# The next five were tuned on six of the paper's examples and on benchmarks/cases/slow-solve.csv.
_AIM = 0.3  # the share that the last region is meant to have, with room to miss
_NO_REGION = 20.0  # the edge cost, as a multiple of the cost, that a region with no states would seem to have
_STEP = 3.5  # times the states, from one stage to the next
_LEAP = 6.0  # the same, if that should end the search
_SPARE = 1.2  # a smaller core is stretched this much further, so that the shape can change
_HEAVY_LOSS = 0.02
_HANDLED = {
    Feature.GENERAL_SERVICE,
    Feature.PREEMPTION,
    Feature.SETUP_TIMES,
    Feature.RANDOM_SETUP_TIMES,
    Feature.FROM_TO,
    Feature.NEVER,
    Feature.BREAKDOWNS,
}


class Outcome(NamedTuple):
    """What one stage found. `actions[state, position]` follows the region's own list of states."""

    region: Region
    bounds: Bounds
    truncation_error: float
    actions: Bytes
    table: ValueTable | None  # None for a fixed policy
    reason: str = ""  # why the search stopped short, if it did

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
    bounds: Bounds
    edge_cost: float
    states: int


class Expansion:
    """For a fixed policy, `actions_of(lengths)` gives its actions and `is_unstable()` a verdict from simulation."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        progress: Progress | None = None,
        actions_of: FixedActions | None = None,
        is_unstable: Callable[[], bool] = lambda: False,
        left_out: Bools | None = None,
        covering: Lengths | None = None,
    ) -> None:
        require_handled(problem, "the solver", _HANDLED)
        self.covering = covering
        self.tolerance, self.meter = float(budget.tolerance), Meter(budget)
        self.outline = Outline.of(problem)
        self.meter.check(self.outline, _FIRST_DEPTH, self.tolerance)
        self.model = Model(problem, self.tolerance, left_out)
        self.progress, self.actions_of, self.is_unstable = progress, actions_of, is_unstable
        self.best: Outcome | None = None
        self.stage: Stage | None = None  # the latest
        self._earlier: _Earlier | None = None  # the stage before it
        self._expected = math.inf  # its truncation error, as a share of the cost

    def run(self, threads: int | None = None) -> Outcome:
        with Threads(None if threads is None else whole_number("threads", threads, 1)) as pool:
            try:
                reason = self._grow(pool)
            except MemoryError:
                if self.best is None:
                    raise
                reason = "the machine ran out of memory"
        assert self.best is not None
        return self.best._replace(reason=reason)

    def _first_region(self, threads: int) -> Region:
        depth = _FIRST_DEPTH
        while depth < 30 and self.outline.log_size(depth + 1) < math.log(_CHEAP_STATES):
            depth += 1
        roomy = self.outline.region(depth)
        return roomy if self.meter.fits(roomy, self.model, threads) else self.outline.region(_FIRST_DEPTH)

    def _grow(self, threads: Threads) -> str:
        """Run stage after stage. Returns why it stopped short of the tolerance, or nothing."""
        problem = self.model.problem
        guess = float(problem.holding_costs @ (self.outline.batches + self.outline.congestion))
        stage = Stage(self.model, self._first_region(threads.count), guess, threads, self.actions_of)
        lost_before = math.inf
        while True:
            self.stage = stage
            finished = self._solve(stage)
            outcome = self._outcome(stage)
            if self.best is None or outcome.error <= self.best.error or (finished and self.meter.has_time):
                self.best = outcome
            if outcome.error <= self.tolerance:
                self.best = outcome
                if self.covering is None or (stage.region.places(self.covering) >= 0).all():
                    return ""
                if not self.meter.can_hold(self.covering.max(axis=0), stage.region.axis):
                    return ""
                cover = stage.region.including(self.covering)
                if not self.meter.fits(cover, self.model, threads.count):
                    return ""
                self._expected = 0.0
                smaller, stage = stage, Stage(self.model, cover, stage.gain, threads)
                stage.continue_from(smaller)
                del smaller
                continue
            if not self.meter.has_time:
                return f"the time budget of {self.meter.seconds:g} s ran out"
            if stage.lost_share > max(1e-3, lost_before / 2) and self.is_unstable():
                self.best = outcome._replace(truncation_error=math.inf)
                return "the policy is unstable: it runs into the edge however far out that is"
            if not finished and stage.lost_share < 1e-3:
                in_arrivals = problem.changeovers.times * problem.arrival_rates.sum()
                tiny = ((in_arrivals > 0) & (in_arrivals < 1e-3)).any()
                return "the bounds stopped closing" + "; try 0 for set-up times that are next to nothing" * bool(tiny)
            if stage.edge_cost < 0.01 * self.model.law_error * stage.gain:
                return "the service times have too long a tail for this tolerance"
            region = self._next_region(stage)
            if region is None:
                return f"the memory budget of {self.meter.memory / 1e9:.2g} GB ran out"
            self._earlier, lost_before = _Earlier(stage.bounds, stage.edge_cost, stage.region.size), stage.lost_share
            smaller, stage = stage, Stage(self.model, region, stage.gain, threads, self.actions_of)
            stage.continue_from(smaller)
            del smaller

    def _next_region(self, stage: Stage) -> Region | None:
        """The region that should meet the tolerance, or a step towards it. It is smaller if the budget is short.

        Tails are geometric, so the logarithm of the edge cost falls in a line with the region's side.
        """
        size, dimensions = stage.region.size, int((stage.region.caps > 0).sum())
        growth, error = min(_STEP, 1.6**dimensions), self._truncation_error(stage) / stage.gain
        self._expected = error / 10
        if error < 0.1:
            charged = (stage.charges > 0.1 * stage.gain * self.model.job_weights).any()
            fall = math.log(_NO_REGION * (20 if charged else 1) / error)  # for each further side; charges fade too
            if self._earlier and 0 < 1.5 * stage.edge_cost < self._earlier.edge_cost:
                before = (self._earlier.states / size) ** (1 / dimensions)
                fall = min(fall, math.log(self._earlier.edge_cost / stage.edge_cost) / (1 - before))
            needed = (1 + max(0, math.log(error / (_AIM * self.tolerance)) / fall)) ** dimensions
            leap = min(_STEP if charged else _LEAP, 2**dimensions)  # with charges, a long leap overshoots
            if self._earlier and 1.5 * stage.edge_cost >= self._earlier.edge_cost:  # it is not in its tail yet
                growth = min(growth, max(1.5, needed, (size / self._earlier.states) ** 1.5))
            else:
                growth = max(1.25, needed) if needed <= leap else min(growth, max(1.5, needed / growth))
            self._expected = error * math.exp(-fall * (growth ** (1 / dimensions) - 1))
        while True:
            region = stage.next_region(growth * size, _SPARE * growth ** (1 / dimensions))
            if self.meter.fits(region, self.model, stage.pipeline.threads.count):
                return region
            if growth <= 1.25:
                return None
            growth = max(1.25, 0.8 * growth)

    def _solve(self, stage: Stage) -> bool:
        """Narrow the bounds as far as this region's edge makes worthwhile. False if that was cut short."""

        def go_on() -> bool:
            if self.progress:
                self.progress(stage.region.size, self.best.error if self.best else math.inf)
            return self.meter.has_time

        negligible = 1e-3 * self.tolerance * stage.gain
        if self.actions_of and stage.settle(negligible, go_on) and stage.lost_share > _HEAVY_LOSS:
            return False  # the edge may trap a fixed policy, and then the bounds never close
        goal = max((1 - 2 * _AIM) * self.tolerance, min(0.05, self._expected / 2))
        while True:
            converged = stage.converge(goal, go_on)
            if not self.meter.has_time:
                return False
            stage.settle(negligible, go_on)
            stage.measure()  # with the settled distribution, the estimate is far inside the bounds
            if not converged or not self.meter.has_time:
                return False
            error = self._truncation_error(stage) / stage.gain
            last = error <= _EDGE_SHARE * self.tolerance
            goal = 0.999 * (self.tolerance - 2 * error) if last else error
            if stage.span <= goal:
                return True
            if stage.span <= self.tolerance or not last:  # the policy is as good as final, or the region is not
                return stage.converge((0.9 if last else 1) * goal, go_on)

    def _truncation_error(self, stage: Stage) -> float:
        """The edge cost, scaled up if the last stage's proved too small for how far the cost then moved."""
        error = stage.edge_cost
        if self._earlier and error < math.inf:
            bounds, edge_cost, _ = self._earlier
            moved = max(stage.bounds.lower - bounds.upper, bounds.lower - stage.bounds.upper)
            if 0 < edge_cost < 2 * moved:
                error *= 2 * moved / edge_cost
        return error + self.model.law_error * stage.gain

    def _outcome(self, stage: Stage) -> Outcome:
        error = self._truncation_error(stage) if stage.lost_share <= _HEAVY_LOSS or not self.actions_of else math.inf
        actions = stage.layout.listed(stage.bellman.actions)
        table = None if self.actions_of else stage.value_table()
        return Outcome(stage.region, stage.bounds._replace(estimate=stage.gain), error, actions, table)
