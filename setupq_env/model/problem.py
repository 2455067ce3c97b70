"""The problem: one machine's queues, rates and costs, checked and immutable."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from setupq_env.arrays import Floats
from setupq_env.messages import quoted
from setupq_env.model.changeovers import Changeovers
from setupq_env.model.distributions import DISTRIBUTIONS, Distribution, distribution

FORMAT_VERSION = 1
MAX_QUEUES = 1000
_ROUNDING = 1e-12  # loads that add up to 1 on paper can fall just short of it in floating point

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Queue(BaseModel):
    """One class of jobs. `service_rate` and `service_scv` (variance / mean²) are filled in for every distribution."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str
    arrival_rate: NonNegative
    service_rate: Positive
    holding_cost: Positive
    setup_cost: NonNegative | None = None  # None where the problem has from-to costs
    setup_time: NonNegative = 0.0
    service: Annotated[str, Field(pattern=f"^({'|'.join(DISTRIBUTIONS)})$")] = "exponential"
    service_scv: NonNegative = 1.0
    service_samples: tuple[Positive, ...] = Field(default=(), repr=False)

    @property
    def service_law(self) -> Distribution:
        return distribution(self.service, 1 / self.service_rate, self.service_scv, self.service_samples)


class Problem(BaseModel):
    """One machine and its queues, in the user's order. Get one from `load_problem`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    queues: tuple[Queue, ...]
    preemptive: bool = False
    setup_costs: tuple[tuple[NonNegative, ...], ...] | None = None  # from-to, in place of each queue's setup_cost

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        first: dict[str, int] = {}
        for number, name in enumerate(self.names, start=1):
            if first.setdefault(name, number) != number:
                raise ValueError(
                    f"queues {first[name]} and {number} have a duplicate name, {quoted(name)}. Rename one."
                )
        return self

    @model_validator(mode="after")
    def _check_load(self) -> Self:
        if not self.arrival_rates.any():
            raise ValueError("every arrival_rate is 0, so there is nothing to schedule. Make at least one positive.")
        if self.load >= 1 - _ROUNDING:
            busiest = int(self.loads.argmax())
            raise ValueError(
                f"the machine is overloaded: its load (arrival_rate / service_rate, summed) is {self.load:.4g} and "
                f"must be below 1. The largest part is {self.loads[busiest]:.4g}, from {quoted(self.names[busiest])}. "
                "Check that all figures use the same unit of time; if so, the machine needs less work or more speed."
            )
        return self

    @model_validator(mode="after")
    def _check_setup_costs(self) -> Self:
        if any((queue.setup_cost is None) == (self.setup_costs is None) for queue in self.queues):
            raise ValueError("give either a setup_cost for every queue, or setup_costs.")
        if self.setup_costs is None:
            return self
        if [len(row) for row in self.setup_costs] != [self.n_queues] * self.n_queues:
            raise ValueError("setup_costs has the wrong shape. Give a row and a column for each queue.")
        for name, cost in zip(self.names, self.setup_matrix.diagonal(), strict=True):
            if cost != 0:
                raise ValueError(f"setup_costs from {quoted(name)} to itself is {cost:g}. The diagonal must be 0.")
        return self

    @model_validator(mode="after")
    def _check_preemption(self) -> Self:
        for queue in self.queues:
            if self.preemptive and (queue.service != "exponential" or queue.setup_time > 0):
                obstacle = "a setup_time" if queue.setup_time > 0 else f"{queue.service} service"
                raise ValueError(
                    f"preemptive needs exponential service and no set-up times, but {quoted(queue.name)} has "
                    f"{obstacle}. Set preemptive to false."
                )
        return self

    def _column(self, key: str) -> Floats:
        return np.array([getattr(queue, key) for queue in self.queues], dtype=np.float64)

    @property
    def n_queues(self) -> int:
        return len(self.queues)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(queue.name for queue in self.queues)

    @property
    def arrival_rates(self) -> Floats:
        return self._column("arrival_rate")

    @property
    def service_rates(self) -> Floats:
        return self._column("service_rate")

    @property
    def holding_costs(self) -> Floats:
        return self._column("holding_cost")

    @property
    def setup_times(self) -> Floats:
        return self._column("setup_time")

    @property
    def service_second_moments(self) -> Floats:
        return (1 + self._column("service_scv")) / self.service_rates**2

    @property
    def setup_matrix(self) -> Floats:
        """The cost of a switch from the row's queue to the column's, however the problem gave it."""
        if self.setup_costs is not None:
            return np.array(self.setup_costs, dtype=np.float64)
        return self._column("setup_cost") * (1 - np.eye(self.n_queues))

    @property
    def changeovers(self) -> Changeovers:
        times = self.setup_times
        return Changeovers(self.setup_matrix, times * (1 - np.eye(self.n_queues)), times, self.setup_costs is not None)

    @property
    def loads(self) -> Floats:
        return self.arrival_rates / self.service_rates

    @property
    def load(self) -> float:
        """The share of time that the machine must spend serving."""
        return math.fsum(self.loads)

    def to_dict(self) -> dict[str, Any]:
        """The problem in the shape of a problem file: `load_problem(problem.to_dict()) == problem`."""
        queues = []
        for queue in self.queues:
            entry = queue.model_dump(mode="json", exclude_defaults=True)
            entry.pop("service_scv", None)
            if DISTRIBUTIONS[queue.service].measured:
                del entry["service_rate"]
            elif DISTRIBUTIONS[queue.service].fixed_scv is None:
                entry["service_scv"] = queue.service_scv
            queues.append(entry)
        matrix = {} if self.setup_costs is None else {"setup_costs": [list(row) for row in self.setup_costs]}
        return {"format_version": FORMAT_VERSION, "preemptive": self.preemptive, **matrix, "queue": queues}


def without_names(problem: Problem) -> Problem:
    """All that costs and policies depend on, for telling whether two problems are the same."""
    queues = tuple(queue.model_copy(update={"name": ""}) for queue in problem.queues)
    return problem.model_copy(update={"queues": queues})
