"""A problem as it was understood, for the reader to check before trusting the results."""

from typing import NamedTuple

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Floats
from setupq_env.model.problem import Queue
from setupq_train.output.text import count, duration, in_units, per, percent, plain


class FromTo(NamedTuple):
    """A table of changeovers, with a row for each queue left."""

    title: str
    rows: list[list[str]]
    reading: str  # one changeover in words, so that a table given the wrong way round is noticed


def overview(problem: Problem) -> str:
    """Such as "2 queues, load 78.6%, jobs run to completion"."""
    discipline = "jobs can be interrupted" if problem.preemptive else "jobs run to completion"
    return f"{count(problem.n_queues, 'queue')}, load {_load(problem.load)}, {discipline}"


def _load(load: float) -> str:
    return f"{100 * load:.10g}%" if load > 0.999 else percent(load)


def _service(queue: Queue) -> str:
    if queue.service == "empirical":
        return f"{len(queue.service_samples):,} measured"
    fixed_shape = queue.service in ("exponential", "deterministic")
    return queue.service if fixed_shape else f"{queue.service}, scv {queue.service_scv:.4g}"


def queue_table(problem: Problem) -> tuple[list[str], list[list[str]]]:
    """The headers, and a row for each queue. The first column is its name and the last its kind of service."""
    queues = problem.queues
    unit = problem.time_unit
    rate = f" ({per(unit)})" if unit else ""
    columns = {
        "Queue": list(problem.names),
        f"Arrival rate{rate}": [f"{queue.arrival_rate:.6g}" for queue in queues],
        in_units("Mean service", unit): [f"{1 / queue.service_rate:.4g}" for queue in queues],
        "Load": [_load(load) for load in problem.loads],
        f"Holding cost{rate}": [f"{queue.holding_cost:.10g}" for queue in queues],
        "Set-up cost": ["from-to" if queue.setup_cost is None else f"{queue.setup_cost:.10g}" for queue in queues],
    }
    if problem.changeovers.timed:
        times = ["from-to" if problem.from_to_times else f"{queue.setup_time:.6g}" for queue in queues]
        scvs = [f", scv {queue.setup_time_scv:.4g}" if queue.setup_time_scv else "" for queue in queues]
        columns[in_units("Set-up time", unit)] = [time + scv for time, scv in zip(times, scvs, strict=True)]
    columns["Service"] = [_service(queue) for queue in queues]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _from_to(problem: Problem, title: str, table: Floats, verb: str, most: int) -> FromTo:
    rows = [
        ["–" if i == j else f"{value:.10g}" for j, value in enumerate(row)] for i, row in enumerate(table[:most, :most])
    ]
    i, j = np.unravel_index((table - table.T).argmax(), table.shape)
    reading = "It is the same in both directions."
    if i != j:
        there = f"{table[i, j]:.6g}"
        there = duration(there, problem.time_unit) if verb == "takes" else there
        origin, target = (plain(problem.names[k], 40) for k in (i, j))
        reading = f"So changing from {origin} to {target} {verb} {there}, and changing back {table[j, i]:.6g}."
    cut = f" Only the first {most} queues are shown." if problem.n_queues > most else ""
    return FromTo(title, rows, f"Each row is the queue left, and each column the queue entered. {reading}{cut}")


def from_to_tables(problem: Problem, most: int) -> list[FromTo]:
    """The tables that the problem gave, for the first `most` queues."""
    tables = []
    changeovers = problem.changeovers
    if problem.setup_costs is not None:
        tables.append(_from_to(problem, "Set-up cost", changeovers.costs, "costs", most))
    if problem.from_to_times is not None:
        tables.append(_from_to(problem, in_units("Set-up time", problem.time_unit), changeovers.times, "takes", most))
    return tables
