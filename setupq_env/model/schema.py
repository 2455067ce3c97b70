"""The keys of a problem file, and the way from a dict of them to a `Problem`.

Single values are checked in `values`, and what must hold between queues in `Problem` itself.
"""

import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from pydantic import ValidationError

from setupq_env.errors import ProblemError
from setupq_env.messages import located, quoted, suggestion
from setupq_env.model.distributions import DISTRIBUTIONS, Distribution, Empirical
from setupq_env.model.problem import FORMAT_VERSION, MAX_QUEUES, Matrix, Problem, Queue
from setupq_env.model.values import as_figure, as_list, as_name, as_switch_figure, given_values, plain

MAX_SAMPLES = 1_000_000  # in all queues together

BREAKDOWN_KEYS = ("mean_time_between_failures", "mean_repair_time", "repair_time_scv")
PROBLEM_KEYS = (
    "format_version",
    "preemptive",
    "time_unit",
    "setup_costs",
    "setup_times",
    *BREAKDOWN_KEYS,
    "queue",
    "notes",
)
QUEUE_KEYS = (
    "name",
    "arrival_rate",
    "service_rate",
    "mean_service_time",
    "holding_cost",
    "setup_cost",
    "setup_time",
    "setup_time_scv",
    "service",
    "service_scv",
    "service_samples",
    "promised_time",
    "family",
    "notes",
)
TIME_UNITS = ("second", "minute", "hour", "shift", "day", "week", "month", "year")
SERVICES = tuple(DISTRIBUTIONS)

SampleReader = Callable[[str], Collection[float]]
TableReader = Callable[[object, str, Sequence[str]], object]  # from what was given, its key and the queues' names


@dataclass(frozen=True)
class Document:
    """A problem as it was read, not yet checked."""

    data: object
    cells: Mapping[int, Mapping[str, str]] = field(default_factory=dict)  # a spreadsheet's cell, by queue and key
    setting_cells: Mapping[str, str] = field(default_factory=dict)  # the same for the keys of the whole problem


@dataclass(frozen=True)
class _Entry:
    """The values given for one queue, or for the whole problem."""

    values: Mapping[str, Any]
    cells: Mapping[str, str]

    def label(self, key: str) -> str:
        return f"{key} (cell {self.cells[key]})" if key in self.cells else key

    def figure(self, key: str, *, may_be_zero: bool = False) -> float:
        if key not in self.values:
            raise ProblemError(f"{self.label(key)} is missing. Give it a value.")
        return as_figure(self.values[key], self.label(key), may_be_zero=may_be_zero)

    def optional(self, key: str) -> float:
        return self.figure(key, may_be_zero=True) if key in self.values else 0.0

    def scv(self, key: str) -> float:
        scv = self.optional(key)
        if scv > (limit := Distribution.largest_scv):
            raise ProblemError(
                f"{self.label(key)} is {scv:g}; the limit is {limit:g}. Check that it is variance / mean²."
            )
        return scv


def build_problem(document: Document, read_samples: SampleReader, read_table: TableReader | None = None) -> Problem:
    """Check a document.

    `read_samples` turns the name of a file into its service times. `read_table` turns the name of a file, or a table
    with labels, into rows in the order of the queues.
    """
    data = _problem_values(document.data)
    preemptive = data.get("preemptive", False)
    if not isinstance(preemptive, bool | np.bool_):
        raise ProblemError(f"preemptive is {quoted(preemptive)}. Give true or false, without quotes.")
    unit = data.get("time_unit")
    if not (unit is None or (isinstance(unit, str) and unit in TIME_UNITS)):
        raise ProblemError(f"time_unit is {quoted(unit)}. Give one of {', '.join(TIME_UNITS)}, or leave it out.")

    queues = []
    samples = 0
    for index, table in enumerate(_queue_tables(data)):
        cells = document.cells.get(index, {})
        queues.append(_queue(index, table, cells, read_samples, tables=data.keys()))
        samples += len(queues[-1].service_samples)
        check_sample_count(samples)

    for key in ("setup_costs", "setup_times"):
        if read_table and key in data:
            _check_names(queues)
            data[key] = read_table(data[key], key, [queue.name for queue in queues])
    costs = _table("cost", data.get("setup_costs"), queues)
    times = _table("time", data.get("setup_times"), queues)
    try:
        return Problem(
            queues=tuple(queues),
            preemptive=bool(preemptive),
            setup_costs=costs,
            setup_times=times,
            time_unit=unit,
            **_breakdown_fields(_Entry(data, document.setting_cells)),
        )
    except ValidationError as error:
        raise ProblemError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def check_version(version: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float | np.integer) or not 1 <= version < math.inf:
        raise ProblemError(f"format_version is {quoted(version)}. Give the number {FORMAT_VERSION}, or leave it out.")
    if version > FORMAT_VERSION:
        raise ProblemError(
            f"format_version is {quoted(version)}, newer than this setupq can read ({FORMAT_VERSION}). Upgrade setupq."
        )


def check_queue_count(count: int) -> None:
    if count > MAX_QUEUES:
        raise ProblemError(f"there are too many queues; the limit is {MAX_QUEUES}. Merge queues that are alike.")


def check_sample_count(count: int) -> None:
    if count > MAX_SAMPLES:
        raise ProblemError(
            f"there are too many service_samples; the limit is {MAX_SAMPLES:,} in all. Keep a random part of them."
        )


def _problem_values(data: object) -> dict[str, Any]:
    if not isinstance(data, Mapping):
        raise ProblemError(f"the problem is {quoted(data)}. Give a table of keys, with the queues under 'queue'.")
    if data.get("format_version") is not None:  # first, since a newer format may have keys that are unknown here
        check_version(plain(data["format_version"]))
    for key in QUEUE_KEYS:
        if key in data and key not in PROBLEM_KEYS:
            raise ProblemError(f"the key '{key}' stands outside any queue. Move it into one, or remove it.")
    values = given_values(data, PROBLEM_KEYS)
    _check_notes(values)
    return values


def _check_names(queues: list[Queue]) -> None:
    """Refuse a duplicate name before a from-to table is searched for the names, where it would look like a gap."""
    first: dict[str, int] = {}
    for number, queue in enumerate(queues, start=1):
        if (earlier := first.setdefault(queue.name, number)) != number:
            raise ProblemError(
                f"queues {earlier} and {number} have a duplicate name, {quoted(queue.name)}. Rename one."
            )


def _check_notes(values: Mapping[str, Any]) -> None:
    if isinstance(values.get("notes"), Mapping):  # a TOML [notes] table would swallow the keys after it
        raise ProblemError("notes is a table of keys. Give it as text.")


def _queue_tables(data: Mapping[str, Any]) -> Collection[Any]:
    tables = as_list(data.get("queue", []), "queue", "queues; in TOML, start each with [[queue]]")
    if len(tables) == 0:
        raise ProblemError("there is no queue. List at least one under 'queue'; in TOML, start each with [[queue]].")
    check_queue_count(len(tables))
    return tables


def _queue(
    index: int, table: object, cells: Mapping[str, str], read_samples: SampleReader, *, tables: Collection[str]
) -> Queue:
    place = f"queue {index + 1}"
    with located(place):
        if not isinstance(table, Mapping):
            raise ProblemError(f"it is {quoted(table)}. Give a table of keys such as arrival_rate.")
        name = "" if table.get("name") is None else as_name(plain(table["name"]))

    with located(f"{place} ({quoted(name)})" if name and name != place else place):
        for key in PROBLEM_KEYS:
            if key in table and key not in QUEUE_KEYS:
                raise ProblemError(f"'{key}' belongs to the whole problem. Move it to the top, above the first queue.")
        entry = _Entry(given_values(table, QUEUE_KEYS), cells)
        _check_notes(entry.values)
        for key in ("setup_cost", "setup_time"):
            if f"{key}s" in tables and key in entry.values:
                raise ProblemError(f"{entry.label(key)} is given as well as from-to {key}s. Remove one.")
        return Queue(
            name=name or place,
            arrival_rate=entry.figure("arrival_rate", may_be_zero=True),
            **_service_fields(entry, read_samples),
            holding_cost=entry.figure("holding_cost"),
            setup_cost=None if "setup_costs" in tables else entry.figure("setup_cost", may_be_zero=True),
            setup_time=entry.optional("setup_time"),
            setup_time_scv=entry.scv("setup_time_scv"),
            promised_time=entry.figure("promised_time") if "promised_time" in entry.values else None,
            family=as_name(entry.values.get("family", ""), "family") or None,
        )


def _breakdown_fields(entry: _Entry) -> dict[str, Any]:
    """Only the keys that are given. `Problem` checks that they belong together."""
    fields = {key: entry.figure(key) for key in BREAKDOWN_KEYS[:2] if key in entry.values}
    if "repair_time_scv" in entry.values:
        fields["repair_time_scv"] = entry.scv("repair_time_scv")
    return fields


def _service_fields(entry: _Entry, read_samples: SampleReader) -> dict[str, Any]:
    service = _service(entry)
    if service.measured:
        return _empirical_fields(entry, read_samples)
    if "service_samples" in entry.values:
        raise ProblemError(
            f"{entry.label('service_samples')} is given, but service is {service.name}. "
            "Set service to empirical, or remove the samples."
        )
    rate = _service_rate(entry)
    return {"service": service.name, "service_rate": rate, "service_scv": _service_scv(entry, service)}


def _service(entry: _Entry) -> type[Distribution]:
    given = entry.values.get("service", "empirical" if "service_samples" in entry.values else "exponential")
    if not isinstance(given, str) or given.strip().lower() not in SERVICES:
        raise ProblemError(
            f"{entry.label('service')} is {quoted(given)}.{suggestion(given, SERVICES)} "
            f"The distributions are {', '.join(SERVICES)}."
        )
    return DISTRIBUTIONS[given.strip().lower()]


def _service_rate(entry: _Entry) -> float:
    rate = entry.label("service_rate")
    mean = entry.label("mean_service_time")
    if "service_rate" in entry.values and "mean_service_time" in entry.values:
        raise ProblemError(f"both {rate} and {mean} are given. Keep one of them.")
    if "service_rate" in entry.values:
        return entry.figure("service_rate")
    if "mean_service_time" in entry.values:
        return 1 / entry.figure("mean_service_time")
    raise ProblemError(f"{rate} is missing. Give it, or {mean}.")


def _service_scv(entry: _Entry, service: type[Distribution]) -> float:
    label = entry.label("service_scv")
    name = service.name
    fixed = service.fixed_scv
    if "service_scv" not in entry.values:
        if fixed is None:
            raise ProblemError(f"{label} is missing. Give the variance / mean² of the {name} service times.")
        return fixed

    scv = entry.figure("service_scv", may_be_zero=True)
    if fixed is not None and scv != fixed:
        raise ProblemError(
            f"{label} is {scv:g}, but for {name} service it is always {fixed:g}. "
            "Remove it, or set service to gamma, lognormal or uniform."
        )
    if fixed is None and scv == 0:
        raise ProblemError(f"{label} is 0. For times that never vary, set service to deterministic.")
    if scv > (largest := service.largest_scv) and largest < Distribution.largest_scv:
        limit = Fraction(largest).limit_denominator()
        raise ProblemError(f"{label} is {scv}, but {name} service allows at most {limit}. Use gamma or lognormal.")
    if scv > largest:
        raise ProblemError(f"{label} is {scv:g}; the limit is {largest:g}. Check that it is variance / mean².")
    return scv


def _empirical_fields(entry: _Entry, read_samples: SampleReader) -> dict[str, Any]:
    label = entry.label("service_samples")
    if "service_samples" not in entry.values:
        raise ProblemError(f"{label} is missing. Empirical service needs the measured times, or a file of them.")
    for key in ("service_rate", "mean_service_time", "service_scv"):
        if key in entry.values:
            raise ProblemError(f"{entry.label(key)} is given, but it follows from service_samples. Remove it.")

    given = entry.values["service_samples"]
    if isinstance(given, str | os.PathLike):
        with located(label):
            given = read_samples(os.fsdecode(given))
    given = as_list(given, label, "service times, or the name of a file of them")
    if len(given) == 0:
        raise ProblemError(f"{label} is empty. Give at least one service time.")
    check_sample_count(len(given))

    law = Empirical.of(tuple(as_figure(time, f"time {k} of {label}") for k, time in enumerate(given, start=1)))
    return {"service": law.name, "service_rate": 1 / law.mean, "service_scv": law.scv, "service_samples": law.samples}


def _table(noun: str, given: object, queues: list[Queue]) -> Matrix | None:
    """The checked from-to table of costs or of times. `noun` is "cost" or "time"."""
    if given is None:
        return None
    key = f"setup_{noun}s"
    size = len(queues)
    remedy = f"Give {size} rows of {size} {noun}s: a row for each queue left, a column for each queue entered."
    rows = as_list(given, key, "rows, one for each queue, or the name of a file with the table")
    if len(rows) != size:
        raise ProblemError(f"{key} has {len(rows)} row(s) for {size} queue(s). {remedy}")

    names = [quoted(queue.name) for queue in queues]
    matrix: list[tuple[float, ...]] = []
    for left, row in zip(names, rows, strict=True):
        values = as_list(row, f"the row of {key} from {left}", f"{noun}s, one for each queue")
        if len(values) != size:
            raise ProblemError(f"the row of {key} from {left} has {len(values)} {noun}(s). {remedy}")
        labels = (f"{key} from {left} to {entered}" for entered in names)
        figures = [as_switch_figure(value, label) for value, label in zip(values, labels, strict=True)]
        if figures[len(matrix)] == math.inf:  # staying is no switch, so it cannot be forbidden
            figures[len(matrix)] = 0.0
        matrix.append(tuple(figures))
    return tuple(matrix)
