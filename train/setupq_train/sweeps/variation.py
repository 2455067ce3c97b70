"""One parameter of a problem, set to other values or multiplied by factors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from setupq_env import Problem, ProblemError, SetupqError, load_problem
from setupq_env.arguments import finite_number
from setupq_env.arrays import Floats
from setupq_env.messages import quoted, suggestion
from setupq_env.model.problem import NEVER, Queue
from setupq_env.model.routes import routes
from setupq_train.arguments import find_queue
from setupq_train.choices import MACHINE_PARAMETERS, PARAMETERS
from setupq_train.output.files import Json

_MOST_POINTS = 1000  # more is surely a slip


def parse_range(text: str) -> list[float]:
    """The numbers in "0.5,1,2", or COUNT evenly spaced ones for "FIRST:LAST:COUNT"."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, count = text.split(":")
        if 2 <= int(count) <= _MOST_POINTS and math.isfinite(float(last) - float(first)):
            return [float(f"{point:.12g}") for point in np.linspace(float(first), float(last), int(count))]
    except ValueError:
        pass
    raise SetupqError(
        f"Cannot read the range {quoted(text)}. Give numbers such as 0.5,1,2, or FIRST:LAST:COUNT such as 0:100:5, "
        f"with a COUNT from 2 to {_MOST_POINTS}."
    )


@dataclass(frozen=True)
class Variation:
    """`parameter` takes each of `points`, as a value or as a factor, in the named queue or in all."""

    parameter: str
    points: tuple[float, ...]
    relative: bool
    queue: str | None

    def to_dict(self) -> Json:
        kind = "factor" if self.relative else "value"
        return {"parameter": self.parameter, "queue": self.queue, "kind": kind, "points": list(self.points)}

    def check(self, problem: Problem) -> None:
        """Refuse a variation that makes no sense for this problem at any point."""
        chosen = self._chosen(problem)
        if self.parameter in MACHINE_PARAMETERS and problem.mean_repair_time is None:
            raise ProblemError("this machine never fails. Give it a mean_time_between_failures and a mean_repair_time.")
        if self.parameter == "service_scv" and any(problem.queues[k].service == "empirical" for k in chosen):
            raise ProblemError("service_scv cannot be varied for empirical service: the samples fix it. Use gamma.")
        if self.parameter == "setup_time_scv" and not _open_figures(problem, "setup_time")[:, chosen].any():
            raise ProblemError("these changeovers take no time, so setup_time_scv changes nothing. Give set-up times.")
        if self.relative and not any(self._is_scalable(problem, k) for k in chosen):
            raise ProblemError(f"{self.parameter} is 0 or not given, so no factor changes it. Give values instead.")

    def apply(self, problem: Problem, point: float) -> Problem:
        """The changed problem. Raises `ProblemError` if it is not a valid one, such as an overloaded machine."""
        if self.relative and point == 1:
            return problem
        document = problem.to_dict()
        del document["format_version"]  # the change may need a newer one
        if self.parameter in MACHINE_PARAMETERS:
            document[self.parameter] = self._moved(getattr(problem, self.parameter), point)
        elif table := document.get(f"{self.parameter}s"):  # setup_costs or setup_times, if the problem has that table
            self._move_columns(problem, table, point)
        else:
            for k in self._chosen(problem):
                present = self._present(problem.queues[k])
                if present is not None or not self.relative:  # a factor gives no promise to a queue that has none
                    _set(document["queue"][k], problem.queues[k], self.parameter, self._moved(present or 0.0, point))
        return load_problem(document)

    def _move_columns(self, problem: Problem, table: list[list[Any]], point: float) -> None:
        """Change each switch into the chosen queues. One that is closed, by `never` or by a 9999, stays closed."""
        closed = routes(problem).closed
        for target in self._chosen(problem):
            for origin, row in enumerate(table):
                if closed[origin, target]:
                    row[target] = NEVER
                elif origin != target:
                    row[target] = self._moved(row[target], point)

    def _moved(self, present: float, point: float) -> float:
        return present * point if self.relative else point

    def _present(self, queue: Queue) -> float | None:
        return 1 / queue.service_rate if self.parameter == "mean_service_time" else getattr(queue, self.parameter)

    def _is_scalable(self, problem: Problem, k: int) -> bool:
        if self.parameter in MACHINE_PARAMETERS:
            return bool(getattr(problem, self.parameter))
        if self.parameter in ("setup_cost", "setup_time"):
            return bool(_open_figures(problem, self.parameter)[:, k].any())
        return bool(self._present(problem.queues[k]))

    def _chosen(self, problem: Problem) -> list[int]:
        return list(range(problem.n_queues)) if self.queue is None else [find_queue(problem, self.queue)]


def _open_figures(problem: Problem, parameter: str) -> Floats:
    """Each switch's `setup_cost` or `setup_time`, with 0 for those that are closed."""
    changeovers = problem.changeovers
    return np.where(routes(problem).closed, 0.0, changeovers.costs if parameter == "setup_cost" else changeovers.times)


def _set(entry: Json, queue: Queue, parameter: str, value: float) -> None:
    """Change a queue's entry in a problem file, and whatever must change with it."""
    if parameter in ("service_rate", "mean_service_time"):
        if value == 0:
            raise ProblemError(f"{parameter} must be above 0.")
        if queue.service == "empirical":
            mean = 1 / value if parameter == "service_rate" else value
            entry["service_samples"] = [time * mean * queue.service_rate for time in queue.service_samples]
            return
        del entry["service_rate"]
    elif parameter == "service_scv":
        if value == 0:
            entry["service"] = "deterministic"
        elif queue.service in ("exponential", "deterministic"):
            entry["service"] = "exponential" if value == 1 else "gamma"
    entry[parameter] = value


def read_variation(
    vary: str | None, values: Iterable[float] | None, factors: Iterable[float] | None, queue: str | None
) -> Variation | None:
    """The variation that these arguments of a sweep ask for, if any."""
    choices = ", ".join(PARAMETERS)
    if vary is None:
        if values is not None or factors is not None or queue is not None:
            raise SetupqError(f"Say which parameter to vary (--vary): one of {choices}.")
        return None
    if vary not in PARAMETERS:
        raise SetupqError(f"Cannot vary {quoted(vary)}.{suggestion(vary, PARAMETERS)} The choices are {choices}.")
    if vary in MACHINE_PARAMETERS and queue is not None:
        raise SetupqError(f"{vary} belongs to the machine, not to a queue. Leave out --queue.")
    given = factors if values is None else values
    if given is None or (values is not None and factors is not None):
        raise SetupqError(f"To vary {vary}, give either --values or --factors.")
    noun = "factor" if values is None else "value"
    points = sorted({finite_number(f"Each {noun}", point) + 0.0 for point in given})  # + 0.0 turns -0.0 into 0.0
    if not points or points[0] < 0:
        raise SetupqError(f"Give at least one {noun} for {vary}, and none below 0.")
    return Variation(vary, tuple(points), values is None, None if queue is None else str(queue))
