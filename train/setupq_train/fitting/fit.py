"""`fit`: the steps from a log to the two files, and what it reports."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from setupq_env import Problem, SetupqError, load_problem
from setupq_env.messages import located, printable, quoted, suggestion
from setupq_train.fitting.columns import ROLES
from setupq_train.fitting.estimates import Figure, estimate
from setupq_train.fitting.files import ORDERS_FILE, PROBLEM_FILE, check_not_edited, orders_csv, problem_workbook
from setupq_train.fitting.history import history_of
from setupq_train.fitting.hours import ALWAYS, parse_hours, suggest_hours
from setupq_train.fitting.log import ACTIVITIES, Log, read_log
from setupq_train.fitting.stamps import DATE_ORDERS, shown_stamp
from setupq_train.fitting.wording import flag
from setupq_train.output.folders import check_output_files, write_files
from setupq_train.output.text import count, number

_COSTS = (
    "A log holds no money. Each order costs 1 for each hour from arrival to finish, and a changeover costs only its "
    "time, so the aim is the least mean lead time. Put your own costs into problem.xlsx to count money."
)


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    - `problem`: the `Problem` that is saved in `problem_file`, in working hours.
    - `orders_file`: the orders for a replay, or None if most have no arrival time.
    - `figures`: each estimate, with its `key`, `queue`, `origin`, `value`, 99% interval `low` to `high`, and `cases`.
    - `columns`: the heading that was taken for each role.
    - `dropped`: how many rows were dropped, by the reason.
    - `notes`: all that it decided or noticed, in sentences. Read them before you trust the problem.
    """

    problem: Problem
    problem_file: Path
    orders_file: Path | None
    figures: tuple[Figure, ...]
    columns: dict[str, str]
    dropped: dict[str, int]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """As `setupq fit --json` prints it."""
        return {
            "problem": self.problem.to_dict(),
            "problem_file": str(self.problem_file),
            "orders_file": self.orders_file and str(self.orders_file),
            "figures": [figure._asdict() for figure in self.figures],
            "columns": self.columns,
            "dropped": self.dropped,
            "notes": list(self.notes),
        }


def fit(
    log: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    activities: Mapping[str, str | Iterable[str]] | None = None,
    machine: str | None = None,
    hours: str | None = None,
    dates: str | None = None,
    overwrite: bool = False,
) -> Fit:
    """Estimate a problem from a plant's CSV or xlsx log, and write problem.xlsx and orders.csv into the folder `out`.

    - `columns`: headings that it does not find by itself, as in `{"kind": "Part Desc."}`. The roles are order, kind,
      machine, activity, arrived, started, finished and due.
    - `activities`: the log's words for run, setup, down and ignore, as in `{"setup": "S", "down": ["B", "M"]}`.
    - `machine`: the one to fit, if the log has several.
    - `hours`: the working hours, as in "Mon-Fri 06:00-22:00". Without them, every hour counts.
    - `dates`: "day-first", "month-first" or "year-first", if the dates do not show it.
    - `overwrite`: replace a problem.xlsx even if it was edited after an earlier fit.

    Where anything is in doubt, it raises `SetupqError` with the flag to add. Each flag is the argument of that name.
    """
    for name, path in (("log", log), ("out", out)):
        if not isinstance(path, str | os.PathLike):
            raise SetupqError(f"{name} is {quoted(path)}. Give a path.")
    headings = {_one_of(role, ROLES, "column"): str(text or "") for role, text in _items(columns, "columns")}
    meanings = _meanings(activities)
    date_order = None if dates is None else _one_of(dates, DATE_ORDERS, "order of dates")
    working_hours = ALWAYS if hours is None else parse_hours(str(hours))
    folder = Path(out)
    if not overwrite:
        check_not_edited(folder / PROBLEM_FILE)

    notes: list[str] = []
    with located(printable(os.fsdecode(log))):
        rows = read_log(Path(log), headings, meanings, None if machine is None else str(machine), date_order, notes)
        history = history_of(rows, working_hours, notes)
        fields, figures = estimate(history, notes)
        fields = _rounded(fields)
        problem = load_problem(fields)
    notes = [*_overview(rows, len(history.queues), history.span, hours), *notes, _COSTS]

    contents = {
        PROBLEM_FILE: problem_workbook(fields, problem, figures, notes),
        ORDERS_FILE: orders_csv(history) if history.can_be_replayed else None,
    }
    check_output_files(folder, contents, [log])
    write_files(folder, contents)
    return Fit(
        problem=problem,
        problem_file=folder / PROBLEM_FILE,
        orders_file=folder / ORDERS_FILE if history.can_be_replayed else None,
        figures=tuple(figures),
        columns={role: "+".join(cell.text for cell in cells) for role, cells in rows.columns.items()},
        dropped={reason: len(numbers) for reason, numbers in rows.dropped.items()},
        notes=tuple(notes),
    )


def _items(given: Mapping[str, Any] | None, name: str) -> Iterable[tuple[str, Any]]:
    if not isinstance(given, Mapping | None):
        raise SetupqError(f"{name} is {quoted(given)}. Give a dict.")
    return (given or {}).items()


def _one_of(word: object, known: Iterable[str], noun: str) -> str:
    if not isinstance(word, str) or word.strip().lower() not in known:
        raise SetupqError(
            f"There is no {noun} {quoted(word)}.{suggestion(word, known)} Give one of {', '.join(known)}."
        )
    return word.strip().lower()


def _meanings(activities: Mapping[str, str | Iterable[str]] | None) -> dict[str, str]:
    """The activity that each of the log's words, in lower case, stands for."""
    meanings: dict[str, str] = {}
    for key, words in _items(activities, "activities"):
        activity = _one_of(key, ACTIVITIES, "activity")
        for word in words if isinstance(words, Iterable) and not isinstance(words, str) else [words]:
            if meanings.setdefault(str(word).strip().casefold(), activity) != activity:
                raise SetupqError(f"{quoted(word)} is given for two activities. Keep one.")
    return meanings


def _rounded(value: Any) -> Any:
    """With each figure to six digits, so that the workbook is easy to read and holds exactly this problem."""
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_rounded(each) for each in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _overview(log: Log, n_orders: int, span: float, hours: str | None) -> list[str]:
    started = log.started[log.kept]
    finished = log.finished[log.kept]
    notes = [
        f"{count(len(started), 'row')} gave {count(n_orders, 'order')}, from {shown_stamp(started.min())} to "
        f"{shown_stamp(finished.max())}. That is {number(span)} working hours."
    ]
    for reason, numbers in log.dropped.items():
        notes.append(f"Dropped {count(len(numbers), 'row')}, such as row {numbers[0]}, with {reason}.")
    if hours is None and (suggested := suggest_hours(started, finished)):
        notes.append(
            "Every hour was counted as a working hour, but the machine seems to be closed at regular times. If so, "
            f"the figures are wrong until you add a flag such as {flag('hours', suggested)}."
        )
    return notes
