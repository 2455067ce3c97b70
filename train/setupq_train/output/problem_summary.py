"""A problem as it was understood, for the reader to check before trusting the results."""

import math
from typing import NamedTuple

import numpy as np

from setupq_env import Problem
from setupq_env.arrays import Floats
from setupq_env.model.problem import NEVER, Queue
from setupq_env.model.routes import routes
from setupq_train.output.text import count, duration, in_units, number, per, percent, plain


class FromTo(NamedTuple):
    """A table of changeovers, with a row for each queue left."""

    title: str
    rows: list[list[str]]
    reading: str  # one changeover in words, so that a table given the wrong way round is noticed


def overview(problem: Problem) -> str:
    """Such as "2 queues, load 78.6%, jobs run to completion"."""
    discipline = "jobs can be interrupted" if problem.preemptive else "jobs run to completion"
    return f"{count(problem.n_queues, 'queue')}, load {_load(problem.load)}, {discipline}"


def _breakdowns(problem: Problem) -> str:
    """The machine's failures in words, or nothing if it has none."""
    running = problem.mean_time_between_failures
    repair = problem.mean_repair_time
    if running is None or repair is None:
        return ""
    unit = problem.time_unit
    return (
        f"On average the machine fails after {duration(f'{running:.6g}', unit)} of running, and a repair takes "
        f"{duration(f'{repair:.6g}', unit)} (scv {problem.repair_time_scv:.4g}). So it is available for "
        f"{percent(running / (running + repair))} of the time that it spends on jobs. The loads include the repairs, "
        "and the mean service times do not."
    )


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
    if any(queue.promised_time for queue in queues):
        promises = [f"{queue.promised_time:.6g}" if queue.promised_time else "–" for queue in queues]
        columns[in_units("Promised time", unit)] = promises
    columns["Service"] = [_service(queue) for queue in queues]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _figure(value: float) -> str:
    """A short figure is shown as it was given. One such as a third, from a change of units, is rounded."""
    if math.isinf(value):
        return NEVER
    whole = f"{value:.10g}"
    return whole if len(whole) <= 6 or value.is_integer() else number(value)


def _direction(problem: Problem, table: Floats, verb: str) -> str:
    """The pair of queues whose two directions differ most, in words. A switch marked `never` differs most of all."""
    never = np.isinf(table)
    figures = np.where(never, np.finfo(np.float64).max, table)
    i, j = np.unravel_index((figures - figures.T).argmax(), table.shape)
    if i == j:
        return "It is the same in both directions."
    change = f"So changing from {plain(problem.names[i], 40)} to {plain(problem.names[j], 40)}"
    there = f"{table[i, j]:.6g}"
    back = f"{table[j, i]:.6g}"
    unit = problem.time_unit
    if never[i, j]:
        return f"{change} is never done, and changing back {verb} {duration(back, unit) if verb == 'takes' else back}."
    return f"{change} {verb} {duration(there, unit) if verb == 'takes' else there}, and changing back {back}."


def _from_to(problem: Problem, title: str, table: Floats, verb: str, most: int) -> FromTo:
    shown = table[:most, :most]
    rows = [["–" if i == j else _figure(value) for j, value in enumerate(row)] for i, row in enumerate(shown)]
    sentences = ["Each row is the queue left, and each column the queue entered.", _direction(problem, table, verb)]
    if problem.n_queues > most:
        sentences.append(f"Only the first {most} queues are shown.")
    return FromTo(title, rows, " ".join(sentences))


def _prohibitive_switches(problem: Problem) -> str:
    """What is made of figures such as 9999, in words, or nothing if the tables have none."""
    pairs = np.argwhere(routes(problem).closed & ~problem.changeovers.never)
    if not len(pairs):
        return ""
    origin, target = (plain(problem.names[k], 40) for k in pairs[0])
    others = f" and {count(len(pairs) - 1, 'other')} are" if len(pairs) > 1 else " is"
    return f"The changeover from {origin} to {target}{others} far dearer than the way round, and taken to mean never."


def remarks(problem: Problem) -> list[str]:
    """What the tables do not show."""
    return [words for words in (_breakdowns(problem), _prohibitive_switches(problem)) if words]


def from_to_tables(problem: Problem, most: int) -> list[FromTo]:
    """The tables that the problem gave, for the first `most` queues."""
    tables = []
    changeovers = problem.changeovers
    if problem.setup_costs is not None:
        tables.append(_from_to(problem, "Set-up cost", changeovers.costs, "costs", most))
    if problem.from_to_times is not None:
        tables.append(_from_to(problem, in_units("Set-up time", problem.time_unit), changeovers.times, "takes", most))
    return tables
