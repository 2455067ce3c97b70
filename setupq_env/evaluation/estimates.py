"""Long-run averages and their intervals, from the totals of independent runs."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.errors import SetupqError

CONFIDENCE = 0.99
_FALSE_PATTERN = 0.005  # the chance that an interval is widened for no cause
Status = Literal["ok", "unstable", "undetermined"]


class Estimate(NamedTuple):
    """A simulated `value`, and `ci`, the half-width of its 99% interval."""

    value: float
    ci: float


def gap_to(cost: Estimate, reference: Estimate, difference: Estimate | None = None) -> Estimate:
    """`cost / reference − 1`, with an interval that covers both errors. Give their paired `difference` if known."""
    gap = cost.value / reference.value - 1
    if difference is None:
        return Estimate(gap, (cost.ci + (1 + gap) * reference.ci) / reference.value)
    unshared = abs(cost.value - reference.value - difference.value)  # from jobs that only one of the two met
    return Estimate(gap, (difference.ci + unshared + abs(gap) * reference.ci) / reference.value)


def student_quantile(runs: int, tail: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(runs - 1, 1 - tail))


def _margin(deviations: Floats, tail: float) -> Floats:
    """How far chance alone can take the mean over the runs, which are the rows."""
    runs = len(deviations)
    return student_quantile(runs, tail) * np.std(deviations, axis=0, ddof=1) / math.sqrt(runs)


def _half_width(deviations: Floats) -> float:
    """Student's interval over the runs, widened if they share a pattern in time.

    All runs start empty, so under a policy with long, regular cycles they stay in step. They then agree with each
    other though all end at the same point of a cycle. That shows as a window that is off in all runs alike.
    """
    half_width = float(_margin(deviations.sum(axis=1), (1 - CONFIDENCE) / 2))
    shared = np.abs(deviations.mean(axis=0))
    if (shared > _margin(deviations, _FALSE_PATTERN / (2 * len(shared)))).any():
        half_width += 2 * float(shared.max())
    return half_width


def _linearised(amounts: Floats, durations: Floats) -> tuple[float, Floats]:
    """The ratio of the sums, and the share in its error of each window of each run."""
    rate = float(amounts.sum() / durations.sum())
    return rate, (amounts - rate * durations) / durations.sum(axis=1).mean()


def per_time(amounts: Floats, durations: Floats) -> Estimate:
    """An amount per unit of time, from `amounts[run, window]` and `durations[run, window]`."""
    rate, deviations = _linearised(amounts, durations)
    return Estimate(rate, _half_width(deviations))


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages per unit of time. Each `ci` is the half-width of a 99% interval.

    - `status`: "ok", "unstable" (a queue grows without bound) or "undetermined" (the budget ended before the queues
      settled). Unless it is "ok", every average is None.
    - `reason`: what was seen, if there is no cost. With "ok", a warning that the runs were too short, or that they
      drew too few of the rare long times that matter.
    - `converged`: whether `ci / cost` met the precision, with no warning.
    - `cost`, `ci`: the average cost.
    - `holding_cost`, `holding_cost_ci`, `setup_cost`, `setup_cost_ci`: its two parts.
    - `switch_rate`, `switch_rate_ci`: switches per unit of time.
    - `idle_share`, `idle_share_ci`: the share of time spent neither serving nor setting up.
    - `queue_lengths`, `queue_lengths_ci`: each queue's mean length, the job in service included.
    - `times_in_system`, `times_in_system_ci`: the mean time from a job's arrival to the end of its service. None for a
      queue with no arrivals.
    - `run_lengths`, `run_lengths_ci`: the mean number of jobs in a visit that finishes any. None if no such visit
      began, as when the machine never leaves.
    - `times_in_system_p50`, `times_in_system_p50_ci`, `times_in_system_p95`, `times_in_system_p95_ci`: with
      `lead_times=True`, the median and the 95th percentile of that time in each queue.
    - `late_shares`, `late_shares_ci`: with `lead_times=True`, the share of each queue's jobs that take longer than its
      `promised_time`. None for a queue that has none.
    - `jobs`, `runs`, `seed`: what was simulated. `jobs` is the expected number of arrivals, warm-up included.
    """

    status: Status
    jobs: int
    runs: int
    seed: int
    reason: str = ""
    converged: bool = False
    cost: float | None = None
    ci: float | None = None
    holding_cost: float | None = None
    holding_cost_ci: float | None = None
    setup_cost: float | None = None
    setup_cost_ci: float | None = None
    switch_rate: float | None = None
    switch_rate_ci: float | None = None
    idle_share: float | None = None
    idle_share_ci: float | None = None
    queue_lengths: tuple[float, ...] | None = None
    queue_lengths_ci: tuple[float, ...] | None = None
    times_in_system: tuple[float | None, ...] | None = None
    times_in_system_ci: tuple[float | None, ...] | None = None
    run_lengths: tuple[float | None, ...] | None = None
    run_lengths_ci: tuple[float | None, ...] | None = None
    # For each run length that was reached: the cost and duration of each run's windows after the warm-up.
    _by_horizon: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, repr=False, compare=False)
    times_in_system_p50: tuple[float | None, ...] | None = None
    times_in_system_p50_ci: tuple[float | None, ...] | None = None
    times_in_system_p95: tuple[float | None, ...] | None = None
    times_in_system_p95_ci: tuple[float | None, ...] | None = None
    late_shares: tuple[float | None, ...] | None = None
    late_shares_ci: tuple[float | None, ...] | None = None

    def difference(self, other: "Evaluation") -> Estimate:
        """This cost less the other's, with a paired interval, over the jobs that both met.

        If one ran for longer, its extra jobs are left out, so the value can differ a little from `cost - other.cost`.
        If the two never had a cost at the same run length, the interval is the wider, unpaired one.
        """
        if self.cost is None or self.ci is None or other.cost is None or other.ci is None:
            raise SetupqError("Only two policies whose status is 'ok' have a difference in cost.")
        if self.seed != other.seed:
            raise SetupqError("These two met different jobs. Evaluate both with the same problem and seed.")
        shared = self._by_horizon.keys() & other._by_horizon.keys()
        if not shared:
            return Estimate(self.cost - other.cost, math.hypot(self.ci, other.ci))
        runs = min(self.runs, other.runs)
        (cost, deviations), (other_cost, other_deviations) = (
            _linearised(*(column[:runs] for column in each._by_horizon[max(shared)])) for each in (self, other)
        )
        return Estimate(cost - other_cost, _half_width(deviations - other_deviations))

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in public.items()}
