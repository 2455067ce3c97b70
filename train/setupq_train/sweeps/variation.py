"""One parameter of a problem, set to other values or multiplied by factors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from setupq_env import Problem, ProblemError, SetupqError, load_problem
from setupq_env.arguments import finite_number
from setupq_env.messages import quoted, suggestion
from setupq_env.model.problem import Queue
from setupq_train.arguments import find_queue
from setupq_train.choices import PARAMETERS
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
        if self.parameter == "service_scv" and any(problem.queues[k].service == "empirical" for k in chosen):
            raise ProblemError("service_scv cannot be varied for empirical service: the samples fix it. Use gamma.")
        if self.parameter == "setup_time_scv" and not problem.changeovers.times[:, chosen].any():
            raise ProblemError("these changeovers take no time, so setup_time_scv changes nothing. Give set-up times.")
        if self.relative and not any(self._is_scalable(problem, k) for k in chosen):
            raise ProblemError(f"{self.parameter} is 0, so no factor changes it. Give values instead.")

    def apply(self, problem: Problem, point: float) -> Problem:
        """The changed problem. Raises `ProblemError` if it is not a valid one, such as an overloaded machine."""
        if self.relative and point == 1:
            return problem
        document = problem.to_dict()
        del document["format_version"]  # the change may need a newer one
        table = document.get(f"{self.parameter}s")  # setup_costs or setup_times, if the problem has that table
        for k in self._chosen(problem):
            if table is not None:
                for origin, row in enumerate(table):
                    row[k] = 0.0 if origin == k else self._moved(row[k], point)
            else:
                value = self._moved(self._present(problem.queues[k]), point)
                _set(document["queue"][k], problem.queues[k], self.parameter, value)
        return load_problem(document)

    def _moved(self, present: float, point: float) -> float:
        return present * point if self.relative else point

    def _present(self, queue: Queue) -> float:
        return 1 / queue.service_rate if self.parameter == "mean_service_time" else getattr(queue, self.parameter)

    def _is_scalable(self, problem: Problem, k: int) -> bool:
        tables = {"setup_cost": problem.changeovers.costs, "setup_time": problem.changeovers.times}
        if self.parameter in tables:
            return bool(tables[self.parameter][:, k].any())
        return self._present(problem.queues[k]) > 0

    def _chosen(self, problem: Problem) -> list[int]:
        return list(range(problem.n_queues)) if self.queue is None else [find_queue(problem, self.queue)]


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
    given = factors if values is None else values
    if given is None or (values is not None and factors is not None):
        raise SetupqError(f"To vary {vary}, give either --values or --factors.")
    noun = "factor" if values is None else "value"
    points = sorted({finite_number(f"Each {noun}", point) + 0.0 for point in given})  # + 0.0 turns -0.0 into 0.0
    if not points or points[0] < 0:
        raise SetupqError(f"Give at least one {noun} for {vary}, and none below 0.")
    return Variation(vary, tuple(points), values is None, None if queue is None else str(queue))
