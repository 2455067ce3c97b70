"""A plant's real orders, replayed under each policy and set beside what was recorded."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from setupq_env import Estimate, Evaluation, Orders, Problem, Replay, SetupqError, replay
from setupq_env.arrays import Ints
from setupq_env.evaluation.adapters import Policy
from setupq_env.evaluation.estimates import CONFIDENCE, student_quantile
from setupq_train.comparison.causes import likely_causes
from setupq_train.output.files import Json
from setupq_train.output.progress import Progress
from setupq_train.policies import RECORDED, SEQUENCE, numbered

# The interval of a saving is by batch means. A backlog carries over from week to week, so a long history is cut into
# few batches of several weeks, which are nearly independent.
_FEWEST_WEEKS = 4
_MOST_BATCHES = 12


class Forecast(NamedTuple):
    """What the model expects of a policy, in the terms of a replay."""

    total_cost: float
    mean_time_in_system: float


@dataclass(frozen=True, eq=False)
class History:
    """Real orders, and what each policy would have done with them.

    - `replays`: each policy's `Replay`, by name. `failures` says why any other has none.
    - `sequence`, `recorded`: the names in `replays` of the recorded sequence replayed, and of history as the log has
      it. Both are None if the orders do not say when they were done.
    - `baseline`: the name from which savings are measured: `sequence`, or else the cheapest of today's practice.
    """

    problem: Problem
    orders: Orders
    replays: dict[str, Replay]
    failures: dict[str, str]
    sequence: str | None
    recorded: str | None
    baseline: str | None

    @property
    def span(self) -> float:
        """The time from the first arrival to the last."""
        return float(np.ptp(self.orders.arrived))

    @cached_property
    def weeks(self) -> int | None:
        """The number of calendar weeks in which orders arrived, if it is known and they can serve as batches."""
        weeks = 0 if self.orders.weeks is None else len(np.unique(self.orders.weeks))
        return weeks if weeks >= _FEWEST_WEEKS else None

    @cached_property
    def batches(self) -> Ints:
        """Each order's batch, numbered from 0: a run of whole weeks, or else an equal part of the time."""
        if self.weeks is not None and self.orders.weeks is not None:
            week = np.unique(self.orders.weeks, return_inverse=True)[1]
            parts = week * min(_MOST_BATCHES, self.weeks) // self.weeks
        else:
            edges = np.linspace(self.orders.arrived[0], self.orders.arrived[-1], _MOST_BATCHES + 1)
            parts = np.searchsorted(edges[1:-1], self.orders.arrived)
        return np.unique(parts, return_inverse=True)[1]

    @cached_property
    def causes(self) -> list[str]:
        """The ways in which these orders depart from the model."""
        return likely_causes(self.problem, self.orders)

    def saving(self, name: str) -> Estimate | None:
        """The share of the baseline's cost that a policy saves. With too few batches, its interval is infinite."""
        if self.baseline is None or name not in self.replays or name == self.recorded:
            return None
        before = np.bincount(self.batches, self.replays[self.baseline].costs)
        saved = before - np.bincount(self.batches, self.replays[name].costs)
        share = float(saved.sum() / before.sum())
        count = len(before)
        if count < _FEWEST_WEEKS:
            return Estimate(share, np.inf)
        error = np.std(saved - share * before, ddof=1) / np.sqrt(count) / before.mean()
        return Estimate(share, float(student_quantile(count, (1 - CONFIDENCE) / 2) * error))

    def forecast(self, result: Evaluation | None) -> Forecast | None:
        """A policy's long-run averages, over as long a time as these orders took to arrive."""
        if result is None or result.cost is None or result.queue_lengths is None or not self.span:
            return None
        mean_time = sum(result.queue_lengths) / self.problem.arrival_rates.sum()  # Little's law
        return Forecast(result.cost * self.span, float(mean_time))

    def to_dict(self, results: Mapping[str, Evaluation]) -> Json:
        return {
            "orders": len(self.orders),
            "span": self.span,
            "weeks": self.weeks,
            "baseline": self.baseline,
            "causes": self.causes,
            "policies": {name: self._record(name, results.get(name)) for name in self.replays},
            "failures": self.failures,
        }

    def _record(self, name: str, result: Evaluation | None) -> Json:
        record = self.replays[name].to_dict()
        times = self.replays[name].finished - self.orders.arrived
        record["time_in_system_p50"], record["time_in_system_p95"] = np.quantile(times, [0.5, 0.95]).tolist()
        share, ci = self.saving(name) or (None, np.inf)
        record["saving_share"] = share
        record["saving_share_ci"] = ci if np.isfinite(ci) else None
        record["forecast_total_cost"], record["forecast_mean_time_in_system"] = self.forecast(result) or (None, None)
        return record


def replay_all(
    problem: Problem, orders: Orders, policies: Mapping[str, Policy], practice: list[list[str]], progress: Progress
) -> History:
    """`practice` has groups of names. With no recorded sequence, the baseline is the first group's cheapest."""
    replays = {}
    failures = {}
    for done, (name, policy) in enumerate(policies.items()):
        progress("Replaying the orders", done / len(policies), name)
        try:
            replays[name] = replay(problem, orders, policy)
        except SetupqError as error:
            failures[name] = str(error)
    if (np.isnan(orders.started) & np.isnan(orders.finished)).any():
        groups = [[name for name in group if name in replays] for group in practice]
        rivals = next(filter(None, groups), [])
        baseline = min(rivals, key=lambda name: replays[name].total_cost, default=None)
        return History(problem, orders, replays, failures, None, None, baseline)
    sequence = numbered(SEQUENCE, policies)
    recorded = numbered(RECORDED, policies)
    replays[sequence] = replay(problem, orders, SEQUENCE)
    replays[recorded] = replay(problem, orders, RECORDED)
    return History(problem, orders, replays, failures, sequence, recorded, baseline=sequence)
