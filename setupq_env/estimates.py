"""Long-run averages and their intervals, from the totals of independent runs."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from setupq_env.errors import SetupqError
from setupq_env.problem import Floats

CONFIDENCE = 0.99
Status = Literal["ok", "unstable", "undetermined"]


class Estimate(NamedTuple):
    """A simulated value, and the half-width of its 99% interval."""

    value: float
    ci: float


def student_quantile(runs: int, tail: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(runs - 1, 1 - tail))


def _half_width(deviations: Floats) -> float:
    runs = len(deviations)
    return student_quantile(runs, (1 - CONFIDENCE) / 2) * float(np.std(deviations, ddof=1)) / math.sqrt(runs)


def _linearised(amounts: Floats, durations: Floats) -> tuple[float, Floats]:
    """The ratio of the sums, and each run's share in its error."""
    rate = float(amounts.sum() / durations.sum())
    return rate, (amounts - rate * durations) / durations.mean()


def per_time(amounts: Floats, durations: Floats) -> Estimate:
    """An amount per unit of time, from each run's amount and duration."""
    rate, deviations = _linearised(amounts, durations)
    return Estimate(rate, _half_width(deviations))


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages per unit of time. Each `ci` is the half-width of a 99% interval.

    `status` is "ok", "unstable" (a queue grows without bound) or "undetermined" (the budget ended before the queues
    settled). Unless it is "ok", every average is None and `reason` says what was seen.
    """

    status: Status
    jobs: int  # expected arrivals in all runs together, warm-up included
    runs: int
    seed: int
    reason: str = ""
    converged: bool = False  # whether ci / cost met the precision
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
    # For each run length that was reached: each run's cost and duration after the warm-up.
    _by_horizon: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, repr=False, compare=False)

    def difference(self, other: "Evaluation") -> Estimate:
        """This cost less the other's, with a paired interval, over the jobs that both met.

        If one ran for longer, its extra jobs are left out, so the value can differ a little from `cost - other.cost`.
        """
        if self.status != "ok" or other.status != "ok":
            raise SetupqError("Only two policies whose status is 'ok' have a difference in cost.")
        shared = self._by_horizon.keys() & other._by_horizon.keys()
        if self.seed != other.seed or not shared:
            raise SetupqError("These two met different jobs. Evaluate both with the same problem, seed and jobs.")
        runs = min(self.runs, other.runs)
        (cost, deviations), (other_cost, other_deviations) = (
            _linearised(*(column[:runs] for column in each._by_horizon[max(shared)])) for each in (self, other)
        )
        return Estimate(cost - other_cost, _half_width(deviations - other_deviations))

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in public.items()}
