"""The problem: one machine's queues, rates and costs, checked and immutable."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from setupq_env.arrays import Floats, Ints
from setupq_env.messages import quoted
from setupq_env.model.breakdowns import CompletionTime
from setupq_env.model.changeovers import Changeovers, setup_law
from setupq_env.model.distributions import DISTRIBUTIONS, Distribution, distribution
from setupq_env.model.paths import depends_on_origin, unreachable_pair

# Version 2 added setup_times, setup_time_scv and time_unit. Version 3 added never, breakdowns, promised_time and
# family. A problem is written in the oldest version that can hold it.
FORMAT_VERSION = 3
NEVER = "never"  # how a file writes a switch that is not to be made; a Problem holds infinity
MAX_QUEUES = 1000
_ROUNDING = 1e-12  # loads that add up to 1 on paper can fall just short of it in floating point

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Matrix = tuple[tuple[Annotated[float, Field(ge=0)], ...], ...]
_BREAKDOWN_KEYS = ("mean_time_between_failures", "mean_repair_time", "repair_time_scv")
# The fields that came after version 1, each with the value that means that it is not used.
_UNUSED = {
    "setup_time_scv": 0.0,
    "from_to_times": None,
    "time_unit": None,
    "promised_time": None,
    "family": None,
    "mean_time_between_failures": None,
    "mean_repair_time": None,
    "repair_time_scv": 1.0,
}


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True, ser_json_inf_nan="constants")

    @model_serializer(mode="wrap")
    def _without_unused_fields(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Saved tasks are named for a digest of this dump, so a new field must not alter an old problem's."""
        return {key: value for key, value in dump(self).items() if key not in _UNUSED or value != _UNUSED[key]}


class Queue(_Frozen):
    """One class of jobs, with the keys of a problem file as attributes.

    - `name`, `arrival_rate`, `holding_cost`: as given.
    - `service`, `service_rate`, `service_scv` (variance / mean²): filled in for every distribution.
    - `service_samples`: the measured times, if `service` is "empirical".
    - `setup_cost`, `setup_time`: of a switch into it. They are None and 0 where the problem has a from-to table.
    - `setup_time_scv`: the variance / mean² of the time of a switch into it. 0 is a fixed time, and otherwise gamma.
    - `promised_time`: from arrival to finish, or None. It decides which jobs are late, and changes no cost.
    - `family`: the name of a group of like kinds, or None. Only cards use it.
    """

    name: str
    arrival_rate: NonNegative
    service_rate: Positive
    holding_cost: Positive
    setup_cost: NonNegative | None = None
    setup_time: NonNegative = 0.0
    service: Annotated[str, Field(pattern=f"^({'|'.join(DISTRIBUTIONS)})$")] = "exponential"
    service_scv: NonNegative = 1.0
    service_samples: tuple[Positive, ...] = Field(default=(), repr=False)
    setup_time_scv: NonNegative = 0.0
    promised_time: Positive | None = None
    family: str | None = None

    @property
    def service_law(self) -> Distribution:
        """The distribution of its service times, without any repairs."""
        return distribution(self.service, 1 / self.service_rate, self.service_scv, self.service_samples)


class Problem(_Frozen):
    """One machine and its queues. Get one from `load_problem` or `random_problem`.

    - `queues`: in the user's order.
    - `preemptive`: whether a job in service can be interrupted.
    - `setup_costs`, `from_to_times`: the tables `[from][to]` given as `setup_costs` and `setup_times`, or None.
      A switch marked `never` is `math.inf`.
    - `time_unit`: such as "hour", if the figures came with units. All rates, times and costs are then in it.
    - `mean_time_between_failures`, `mean_repair_time`, `repair_time_scv`: the first is in running time, and is None for
      a machine that never fails. A job resumes after a repair.
    """

    queues: tuple[Queue, ...]
    preemptive: bool = False
    setup_costs: Matrix | None = None
    from_to_times: Matrix | None = Field(default=None, alias="setup_times")
    time_unit: str | None = None
    mean_time_between_failures: Positive | None = None
    mean_repair_time: Positive | None = None
    repair_time_scv: Annotated[NonNegative, Field(le=Distribution.largest_scv)] = 1.0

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
    def _check_breakdowns(self) -> Self:
        if (self.mean_time_between_failures is None) != (self.mean_repair_time is None):
            raise ValueError("breakdowns need both mean_time_between_failures and mean_repair_time. Give the other.")
        if self.mean_repair_time is None and self.repair_time_scv != 1:
            raise ValueError("repair_time_scv needs mean_time_between_failures and mean_repair_time. Give them too.")
        if self.preemptive and self.mean_repair_time is not None:
            raise ValueError("preemptive needs a machine that never breaks down. Set preemptive to false.")
        return self

    @model_validator(mode="after")
    def _check_load(self) -> Self:
        if not self.arrival_rates.any():
            raise ValueError("every arrival_rate is 0, so there is nothing to schedule. Make at least one positive.")
        if self.load >= 1 - _ROUNDING:
            busiest = int(self.loads.argmax())
            formula = "arrival_rate / service_rate, summed" + (", with repairs" if self.mean_repair_time else "")
            raise ValueError(
                f"the machine is overloaded: its load ({formula}) is {self.load:.4g} and "
                f"must be below 1. The largest part is {self.loads[busiest]:.4g}, from {quoted(self.names[busiest])}. "
                "Check that all figures use the same unit of time; if so, the machine needs less work or more speed."
            )
        return self

    @model_validator(mode="after")
    def _check_changeovers(self) -> Self:
        if any((queue.setup_cost is None) == (self.setup_costs is None) for queue in self.queues):
            raise ValueError("give either a setup_cost for every queue, or setup_costs.")
        if self.from_to_times is not None and self._column("setup_time").any():
            raise ValueError("give either a setup_time for each queue, or setup_times.")
        for key, table in self._tables().items():
            if [len(row) for row in table] != [self.n_queues] * self.n_queues:
                raise ValueError(f"{key} has the wrong shape. Give a row and a column for each queue.")
            for k, name in enumerate(self.names):
                if table[k][k] != 0:
                    raise ValueError(f"{key} from {quoted(name)} to itself is {table[k][k]:g}. The diagonal must be 0.")
        if self._tables() and (pair := unreachable_pair(~self.changeovers.never)):
            origin, target = (quoted(self.names[k]) for k in pair)
            raise ValueError(
                f"so many changeovers are marked never that {target} cannot be reached from {origin}, even by way of "
                "other queues. Give a figure for at least one of them."
            )
        return self

    @model_validator(mode="after")
    def _check_preemption(self) -> Self:
        for queue, time in zip(self.queues, self.changeovers.longest_times, strict=True) if self.preemptive else ():
            if queue.service != "exponential" or time > 0:
                obstacle = "a setup_time" if time > 0 else f"{queue.service} service"
                raise ValueError(
                    f"preemptive needs exponential service and no set-up times, but {quoted(queue.name)} has "
                    f"{obstacle}. Set preemptive to false."
                )
        return self

    def _tables(self) -> dict[str, Matrix]:
        tables = {"setup_costs": self.setup_costs, "setup_times": self.from_to_times}
        return {key: table for key, table in tables.items() if table is not None}

    def _column(self, key: str) -> Floats:
        return np.array([getattr(queue, key) for queue in self.queues], dtype=np.float64)

    @property
    def n_queues(self) -> int:
        """The number of queues."""
        return len(self.queues)

    @property
    def names(self) -> tuple[str, ...]:
        """Each queue's name."""
        return tuple(queue.name for queue in self.queues)

    @property
    def arrival_rates(self) -> Floats:
        """Each queue's λ."""
        return self._column("arrival_rate")

    @property
    def service_laws(self) -> tuple[Distribution, ...]:
        """The distribution of the time to complete each queue's job, with any repairs."""
        laws = tuple(queue.service_law for queue in self.queues)
        if self.mean_time_between_failures is None or self.mean_repair_time is None:
            return laws
        repair = setup_law(self.mean_repair_time, self.repair_time_scv)
        return tuple(CompletionTime.of(law, repair, 1 / self.mean_time_between_failures) for law in laws)

    @property
    def service_rates(self) -> Floats:
        """Each queue's μ, which is 1 / its mean service time, with any repairs."""
        if self.mean_repair_time is None:
            return self._column("service_rate")
        return np.array([1 / law.mean for law in self.service_laws])

    @property
    def holding_costs(self) -> Floats:
        """Each queue's c, for one job and one unit of time."""
        return self._column("holding_cost")

    @property
    def setup_times(self) -> Floats:
        """The mean set-up times as they were given: one for each queue entered, or a matrix [from, to]."""
        return self._column("setup_time") if self.from_to_times is None else np.array(self.from_to_times, np.float64)

    @property
    def service_second_moments(self) -> Floats:
        """The mean square of each queue's service time, with any repairs."""
        if self.mean_repair_time is None:
            return (1 + self._column("service_scv")) / self.service_rates**2
        return np.array([law.second_moment for law in self.service_laws])

    @property
    def setup_matrix(self) -> Floats:
        """The cost of a switch from the row's queue to the column's, however the problem gave it."""
        if self.setup_costs is not None:
            return np.array(self.setup_costs, dtype=np.float64)
        return self._column("setup_cost") * (1 - np.eye(self.n_queues))

    @property
    def changeovers(self) -> Changeovers:
        """The cost and time of each switch, from and to."""
        costs = self.setup_matrix
        times = np.broadcast_to(self.setup_times, costs.shape).copy()
        never = np.isinf(costs) | np.isinf(times)
        longest_times = np.where(never, 0.0, times).max(axis=0)
        np.fill_diagonal(times, 0.0)
        costs[never] = times[never] = np.inf
        from_to = self.setup_costs is not None or depends_on_origin(times)
        return Changeovers(costs, times, self._column("setup_time_scv"), longest_times, from_to)

    @property
    def loads(self) -> Floats:
        """Each queue's ρ = λ / μ."""
        return self.arrival_rates / self.service_rates

    @property
    def load(self) -> float:
        """The share of time that the machine must spend serving, with any repairs."""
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
        extras: dict[str, Any] = {}
        for key, table in self._tables().items():
            extras[key] = [[NEVER if math.isinf(figure) else figure for figure in row] for row in table]
        if self.time_unit:
            extras["time_unit"] = self.time_unit
        extras |= self.model_dump(include=set(_BREAKDOWN_KEYS))
        return {"format_version": self._oldest_version(), "preemptive": self.preemptive, **extras, "queue": queues}

    def _oldest_version(self) -> int:
        labelled = any(queue.promised_time is not None or queue.family is not None for queue in self.queues)
        if labelled or self.mean_repair_time is not None or self.changeovers.never.any():
            return 3
        return 2 if self.time_unit or self.from_to_times or self._column("setup_time_scv").any() else 1


def without_names(problem: Problem) -> Problem:
    """All that costs depend on, for telling whether two problems are the same."""
    labels = {"name": "", "family": None, "promised_time": None}
    queues = tuple(queue.model_copy(update=labels) for queue in problem.queues)
    return problem.model_copy(update={"queues": queues, "time_unit": None})


def reordered(problem: Problem, order: Ints) -> Problem:
    """The same problem, whose queue k is the given one's queue `order[k]`."""
    changes: dict[str, Any] = {"queues": tuple(problem.queues[k] for k in order)}
    for field, table in (("setup_costs", problem.setup_costs), ("from_to_times", problem.from_to_times)):
        if table is not None:
            changes[field] = tuple(tuple(table[origin][target] for target in order) for origin in order)
    return problem.model_copy(update=changes)
