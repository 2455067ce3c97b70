"""The tables of a replay of real orders."""

from typing import NamedTuple

import numpy as np

from setupq_env import Orders, Replay
from setupq_env.arrays import Floats
from setupq_env.evaluation.schedules import due_times
from setupq_train.comparison.history import History
from setupq_train.comparison.history_findings import replayed_subject
from setupq_train.comparison.result import Standings
from setupq_train.output.text import in_units, number, percent

_ROUNDING = 1e-12  # must not make an order late


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]  # The first cell of each is its title.


class HistoryTables(NamedTuple):
    policies: Table
    forecasts: Table
    compared: list[str]  # the titles of the policies in `kinds`
    kinds: Table  # with the same columns for each of them


def featured(comparison: Standings, history: History) -> list[str]:
    """The policy that the answer is about, and the one that it is measured against."""
    names = [replayed_subject(comparison, history), history.baseline]
    return [name for name in dict.fromkeys(names) if name is not None]


def _ranked(history: History) -> list[str]:
    """The cheapest first. The record comes last, since it is no replay."""
    return sorted(history.replays, key=lambda name: (name == history.recorded, history.replays[name].total_cost))


def _saving_cell(history: History, name: str) -> str:
    saving = history.saving(name)
    if saving is None or name == history.baseline:
        return "–"
    return percent(saving.value) + (f" ± {percent(saving.ci)}" if np.isfinite(saving.ci) else "")


def policy_table(comparison: Standings, history: History) -> Table:
    unit = comparison.problem.time_unit
    has_due = any(done.late_share is not None for done in history.replays.values())
    headings = ["Policy", "Total cost", "Saving", "Changeovers", in_units("Mean time", unit), "19 in 20 within"]
    rows = []
    for name in _ranked(history):
        done = history.replays[name]
        row = [comparison.entry(name).title + comparison.remark(name), number(done.total_cost)]
        row += [_saving_cell(history, name), f"{done.changeovers:,}", number(done.mean_time_in_system, 3)]
        row.append(number(float(np.quantile(done.finished - history.orders.arrived, 0.95)), 3))
        rows.append([*row, percent(done.late_share or 0.0)] if has_due else row)
    return Table([*headings, "Late"] if has_due else headings, rows)


def _forecast_table(comparison: Standings, history: History) -> Table:
    rows = []
    for name in _ranked(history):
        forecast = history.forecast(comparison.results.get(name))
        if forecast is not None:
            done = history.replays[name]
            row = [comparison.entry(name).title + comparison.remark(name)]
            row += [number(forecast.total_cost), number(done.total_cost)]
            row.append(percent(done.total_cost / forecast.total_cost - 1, signed=True))
            rows.append([*row, number(forecast.mean_time_in_system, 3), number(done.mean_time_in_system, 3)])
    mean_time = in_units("Forecast mean time", comparison.problem.time_unit)
    return Table(["Policy", "Forecast cost", "Replayed cost", "Difference", mean_time, "Replayed mean time"], rows)


def _kind_cells(done: Replay, orders: Orders, due: Floats, kind: int) -> list[str]:
    """The median, the 95th percentile, and the share late or, if nothing is due, the longest time."""
    own = orders.kinds == kind
    if not own.any():
        return ["–"] * 3
    times = done.finished[own] - orders.arrived[own]
    cells = [number(time, 3) for time in np.quantile(times, [0.5, 0.95, 1]).tolist()]
    if not np.isnan(due).all():
        dated = own & ~np.isnan(due)
        cells[-1] = (
            percent(float(np.mean(done.finished[dated] - due[dated] > _ROUNDING * np.abs(due[dated]))))
            if dated.any()
            else "–"
        )
    return cells


def _kind_table(comparison: Standings, history: History, names: list[str]) -> Table:
    orders = history.orders
    due = due_times(comparison.problem, orders)
    columns = ["Median", "19 in 20 within", "Longest" if np.isnan(due).all() else "Late"]
    rows = []
    for kind, queue in enumerate(comparison.problem.names):
        rows.append(
            [queue, *(cell for name in names for cell in _kind_cells(history.replays[name], orders, due, kind))]
        )
    return Table(["Kind", *columns * len(names)], rows)


def history_tables(comparison: Standings) -> HistoryTables | None:
    history = comparison.history
    if history is None or not history.replays:
        return None
    names = featured(comparison, history) + ([history.recorded] if history.recorded else [])
    return HistoryTables(
        policy_table(comparison, history),
        _forecast_table(comparison, history),
        [comparison.entry(name).title for name in names],
        _kind_table(comparison, history, names),
    )
