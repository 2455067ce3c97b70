"""From a log's rows to what happened on the machine: its orders, changeovers and repairs, in working hours."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.errors import ProblemError
from setupq_env.messages import quoted
from setupq_env.model.problem import MAX_QUEUES
from setupq_train.fitting.hours import WorkingHours
from setupq_train.fitting.log import DOWN, NONE, RUN, SETUP, Log
from setupq_train.fitting.names import queue_names
from setupq_train.fitting.stamps import HOUR, WEEK, shown_stamp
from setupq_train.fitting.wording import some_of
from setupq_train.output.text import count, number

LEAST_ORDERS = 5  # a kind with fewer is too rare to estimate

_SECOND = 1 / HOUR
_MINUTE = 1 / 60  # a breakdown this near to an order's run belongs to it, as many logs are kept to the minute
_ROUNDING = 1e-7  # of hours


@dataclass(frozen=True, eq=False)
class History:
    """The arrays of orders have an entry for each, in the order in which they started. Times are in working hours."""

    names: list[str]  # of the queues
    order_names: list[str]
    queues: Ints
    arrived: Floats  # its start, if it is not known
    started: Floats
    finished: Floats
    due: Floats
    weeks: Ints  # of arrival
    has_arrival: Bools
    service_times: Floats  # without repairs
    repair_times: Floats  # the sum of its repairs
    setup_times: Floats  # of the changeover before it; NaN if there was none, or if its time is not known
    repairs: Floats  # the time of each repair

    @property
    def span(self) -> float:
        return float(self.finished.max() - self.started.min())

    @property
    def can_be_replayed(self) -> bool:
        return bool(self.has_arrival.mean() >= 0.5)


class _Rows(NamedTuple):
    """The machine's rows of one activity, in the order in which they started."""

    in_log: Ints  # the index of each row there
    started: Floats
    finished: Floats
    hours: Floats  # the part of the machine's time that falls to the row


def history_of(log: Log, hours: WorkingHours, notes: list[str]) -> History:
    _drop_closed_rows(log, hours, notes)
    if (log.kept & (log.activities == RUN)).sum() < 2:
        reasons = "".join(f" {count(len(rows), 'row')} had {reason}." for reason, rows in log.dropped.items())
        raise ProblemError(f"fewer than two runs can be used.{reasons} Check the columns, or export a longer period.")
    runs, setups, downs = _machine_rows(log, hours, notes)
    orders = _Orders(log, runs)
    names, queue_of_kind = _group_kinds(orders.kinds, log.kind_names, notes)
    queues = queue_of_kind[orders.kinds]
    is_change = np.append(False, queues[1:] != queues[:-1])

    service_times = np.maximum(orders.total(orders.of_run, runs.hours), _SECOND)
    setup_times, extra_times = _setup_times(setups, orders, is_change, notes)
    repairs, repair_times = _repairs(downs, orders, notes)
    arrival_stamps, has_arrival = _arrivals(log, orders, notes)
    arrived = np.minimum(hours.elapsed(arrival_stamps), orders.started)
    if not len(setups.in_log):
        setup_times = _pauses_as_setups(orders, downs, np.where(has_arrival, arrived, np.inf), is_change, notes)

    origin = arrived.min()
    weeks = (arrival_stamps // WEEK).astype(np.int64)
    return History(
        names=names,
        order_names=[log.order_names[order] if order != NONE else "" for order in orders.codes],
        queues=queues,
        arrived=arrived - origin,
        started=orders.started - origin,
        finished=orders.finished - origin,
        due=hours.elapsed(orders.earliest(log.due)) - origin,
        weeks=weeks - weeks.min() + 1,
        has_arrival=has_arrival,
        service_times=service_times + extra_times,
        repair_times=repair_times,
        setup_times=np.where(is_change, setup_times, np.nan),
        repairs=repairs,
    )


def _drop_closed_rows(log: Log, hours: WorkingHours, notes: list[str]) -> None:
    def is_closed(start: Floats, end: Floats) -> Bools:
        return hours.elapsed(end) - hours.elapsed(start) < _ROUNDING

    log.drop(is_closed(log.started, log.finished), "no time within the working hours")
    margin = 15 * 60  # seconds, for those who clock in early or out late
    starts_closed = is_closed(log.started - margin, log.started + margin)
    finishes_closed = is_closed(log.finished - margin, log.finished + margin)
    if (outside := log.numbers[log.kept & (starts_closed | finishes_closed)]).size:
        notes.append(
            f"{count(len(outside), 'row')}, such as row {outside[0]}, started or finished outside the working hours. "
            "Only the time within them counts. If the machine often works then, widen --hours."
        )


def _machine_rows(log: Log, hours: WorkingHours, notes: list[str]) -> tuple[_Rows, _Rows, _Rows]:
    """The runs, set-ups and breakdowns. Each moment counts once: for a breakdown, else a set-up, else a run."""
    index = np.flatnonzero(log.kept)
    index = index[np.lexsort((log.finished[index], log.started[index]))]
    started = hours.elapsed(log.started[index])
    finished = hours.elapsed(log.finished[index])
    activities = log.activities[index]

    # Time is cut into pieces at every start and finish. Rows of one activity share a piece equally.
    edges = np.unique(np.append(started, finished))
    first = np.searchsorted(edges, started)
    last = np.searchsorted(edges, finished)
    unclaimed = np.diff(edges)
    rows = {}
    for activity in (DOWN, SETUP, RUN):
        own = activities == activity
        steps = np.bincount(first[own], minlength=len(edges)) - np.bincount(last[own], minlength=len(edges))
        sharing = np.cumsum(steps)[:-1]
        so_far = np.append(0, np.cumsum(unclaimed / np.maximum(sharing, 1) * (sharing > 0)))
        rows[activity] = _Rows(index[own], started[own], finished[own], so_far[last[own]] - so_far[first[own]])
        unclaimed = np.where(sharing > 0, 0, unclaimed)

    work = activities != DOWN
    pauses = started[work][1:] - np.maximum.accumulate(finished[work])[:-1]
    later_rows = index[work][1:]
    if (overlapping := log.numbers[later_rows[pauses < -_SECOND]]).size:
        notes.append(
            f"{count(len(overlapping), 'row')}, such as row {overlapping[0]}, overlapped an earlier one. The machine "
            "does one thing at a time, so each moment was counted once: for a set-up, or else shared between the runs."
        )
    if pauses.max() > max(0.8 * hours.per_week, 0.1 * (edges[-1] - edges[0])):
        notes.append(
            f"There is no work in the {number(pauses.max(), 3)} working hours before "
            f"{shown_stamp(log.started[later_rows[pauses.argmax()]])}, which lowers every arrival rate. If that is a "
            "shutdown or a wrong date, fit the rows on one side of it."
        )
    return rows[RUN], rows[SETUP], rows[DOWN]


class _Orders:
    """The orders that the runs belong to. Rows with the same number and kind are one order, as is a row with none."""

    def __init__(self, log: Log, runs: _Rows) -> None:
        self._log = log
        self.runs = runs
        codes = log.orders[runs.in_log]
        keys = np.where(codes == NONE, -1 - runs.in_log, codes * len(log.kind_names) + log.kinds[runs.in_log])
        _, first_runs, of_run = np.unique(keys, return_index=True, return_inverse=True)
        self.of_run = np.argsort(np.argsort(first_runs))[of_run]  # renumbered in the order in which they started
        self.first_runs = np.sort(first_runs)
        self.codes = codes[self.first_runs]
        self.kinds = log.kinds[runs.in_log[self.first_runs]]
        self.started = runs.started[self.first_runs]
        self.finished = self.started.copy()
        np.maximum.at(self.finished, self.of_run, runs.finished)

    def total(self, owners: Ints, hours: Floats) -> Floats:
        return np.bincount(owners, hours, minlength=len(self.codes)).astype(np.float64)

    def earliest(self, stamps: Floats) -> Floats:
        """The earliest of a column of the log among each order's runs."""
        earliest = np.full(len(self.codes), np.nan)
        np.fmin.at(earliest, self.of_run, stamps[self.runs.in_log])
        return earliest

    def named_by(self, index: Ints) -> Ints:
        """The order whose number these rows of the log bear, or NONE. A number with several kinds names none."""
        size = len(self._log.order_names) + 1  # the last entry is for the code NONE
        order_of_code = np.full(size, NONE)
        order_of_code[self.codes] = np.arange(len(self.codes))
        order_of_code[np.bincount(self.codes % size, minlength=size) > 1] = NONE
        order_of_code[NONE] = NONE
        return order_of_code[self._log.orders[index]]


def _group_kinds(kinds: Ints, kind_names: list[str], notes: list[str]) -> tuple[list[str], Ints]:
    """The queues' names, with the most frequent first, and the queue of each kind."""
    counts = np.bincount(kinds, minlength=len(kind_names))
    ranked = sorted(np.flatnonzero(counts).tolist(), key=lambda kind: (-counts[kind], kind_names[kind]))
    n_own = min(max(int((counts >= LEAST_ORDERS).sum()), 2), MAX_QUEUES - 1)
    rare = ranked[n_own:] if len(ranked) > n_own + 1 else []
    own = ranked[: len(ranked) - len(rare)]
    names = queue_names([kind_names[kind] for kind in own] + ["other"] * bool(rare))
    queue_of_kind = np.full(len(kind_names), len(own))
    queue_of_kind[own] = np.arange(len(own))
    if rare:
        notes.append(
            f"{len(rare):,} kinds with at most {count(counts[rare[0]], 'order')} each are too rare to estimate, and "
            f"were grouped as one kind, {quoted(names[-1])}: {some_of([kind_names[kind] for kind in rare], 10)}."
        )
    sizes = np.bincount(queue_of_kind[kinds])
    if few := [name for name, size in zip(names, sizes, strict=True) if size < LEAST_ORDERS]:
        notes.append(
            f"With fewer than {LEAST_ORDERS} orders, the figures for {some_of(few)} are little more than guesses, and "
            "the scv of the run times is that of all kinds together."
        )
    return names, queue_of_kind


def _setup_times(setups: _Rows, orders: _Orders, is_change: Bools, notes: list[str]) -> tuple[Floats, Floats]:
    """The time of the changeover before each order, and that of its other set-ups, which count as running time."""
    runs = orders.runs
    next_run = np.searchsorted(np.maximum.accumulate(runs.finished), setups.finished, side="right")
    owners = np.append(orders.of_run, NONE)[next_run]
    named = orders.named_by(setups.in_log)
    owners = np.where((named != NONE) & (setups.started < orders.finished[named]), named, owners)

    # What came before the log's first order is not known, so its set-up is used for nothing.
    comes_first = setups.started < runs.finished[orders.first_runs[owners]]
    is_used = (owners != NONE) & ~(comes_first & (owners == 0))
    is_changeover = is_used & comes_first & is_change[owners]
    is_extra = is_used & ~is_changeover
    setup_times = orders.total(owners[is_changeover], setups.hours[is_changeover])
    extra_times = orders.total(owners[is_extra], setups.hours[is_extra])
    np.minimum.at(orders.started, owners[is_extra], setups.started[is_extra])
    if is_extra.any():
        notes.append(
            f"{count(is_extra.sum(), 'set-up row')}, with {number(extra_times.sum(), 3)} hours in all, came within an "
            "order or between two of one kind. That is no changeover, so the time was added to the orders' run times."
        )
    if len(setups.in_log) and (n_without := (is_change & (setup_times == 0)).sum()):
        notes.append(
            f"{n_without:,} of the {is_change.sum():,} changes of kind had no set-up row, and count as 0 hours."
        )
    return setup_times, extra_times


def _repairs(downs: _Rows, orders: _Orders, notes: list[str]) -> tuple[Floats, Floats]:
    """The time of each repair that held up an order, and each order's sum of them. Rows that touch are one repair."""
    is_new = downs.started > np.append(-np.inf, np.maximum.accumulate(downs.finished)[:-1]) + _SECOND
    times = np.bincount(np.cumsum(is_new) - 1, downs.hours).astype(np.float64)
    started = downs.started[is_new]

    last_run = np.searchsorted(orders.runs.started, started + _ROUNDING) - 1
    owners = np.append(orders.of_run, NONE)[last_run]
    named = orders.named_by(downs.in_log[is_new])
    finished = started + times
    is_named = (named != NONE) & (orders.started[named] <= finished + _MINUTE) & (started <= orders.finished[named])
    owners = np.where(is_named, named, owners)
    is_used = (owners != NONE) & (started <= orders.finished[owners] + _MINUTE)
    np.minimum.at(orders.started, owners[is_used], started[is_used])
    np.maximum.at(orders.finished, owners[is_used], finished[is_used])
    if not is_used.all():
        notes.append(
            f"{count((~is_used).sum(), 'breakdown')}, with {number(times[~is_used].sum(), 3)} hours in all, began "
            "while no order was running. The model has no such stops, so the forecast leaves out any delay from them."
        )
    return times[is_used], orders.total(owners[is_used], times[is_used])


def _arrivals(log: Log, orders: _Orders, notes: list[str]) -> tuple[Floats, Bools]:
    """The stamp of each order's arrival, or else of its start, and whether its arrival is known."""
    given = orders.earliest(log.arrived)
    started = orders.earliest(log.started)
    rows = np.flatnonzero(log.elsewhere)
    owners = orders.named_by(rows)
    is_before = (owners != NONE) & (log.started[rows] < started[owners])
    previous_ends = np.full(len(given), np.nan)
    np.fmax.at(previous_ends, owners[is_before], log.finished[rows[is_before]])

    last_started = -orders.earliest(-log.started)
    is_between = (owners != NONE) & ~is_before & (log.finished[rows] <= last_started[owners])
    if n_returning := len(np.unique(owners[is_between])):
        notes.append(
            f"{count(n_returning, 'order')} had work on other machines between the rows on this one. Each counts as "
            "one visit, so its recorded lead time includes the time away, and its replayed one does not."
        )

    stamps = np.where(np.isnan(given), previous_ends, given)
    is_known = ~np.isnan(stamps)
    if n_derived := (is_known & np.isnan(given)).sum():
        notes.append(f"{count(n_derived, 'order')} had no arrival time, and arrived when the previous operation ended.")
    if n_elsewhere := (given < previous_ends).sum():
        notes.append(
            f"{count(n_elsewhere, 'order')} had not finished on other machines at the arrival time given. To let them "
            "arrive when their previous operation ended, add --column arrived=none."
        )
    if n_late := (stamps > started).sum():
        notes.append(f"{count(n_late, 'order')} started before arriving, so the start was taken as the arrival.")
    if is_known.mean() < 0.5:
        notes.append(
            f"There can be no replay, and orders.csv was not written: {(~is_known).sum():,} of the {len(given):,} "
            "orders have neither an arrival time nor a previous operation. If a column has the arrivals, name it with "
            "--column arrived=HEADING."
        )
    elif not is_known.all():
        notes.append(f"{count((~is_known).sum(), 'order')} had no arrival time, so the start was taken as the arrival.")
    return np.fmin(stamps, started), is_known


def _pauses_as_setups(orders: _Orders, downs: _Rows, arrived: Floats, is_change: Bools, notes: list[str]) -> Floats:
    """Changeover times for a log with no set-up rows, from the pauses before orders that were already waiting."""
    free_at = np.append(-np.inf, np.maximum.accumulate(orders.finished)[:-1])
    down_so_far = np.append(0, np.cumsum(downs.hours))
    down_hours = (
        down_so_far[np.searchsorted(downs.started, orders.started)]
        - down_so_far[np.searchsorted(downs.started, free_at)]
    )
    pauses = np.maximum(orders.started - free_at - down_hours, 0)
    was_waiting = arrived <= free_at
    if not (was_waiting & is_change).any():
        notes.append(
            "The log has no set-up rows, and no pause in it is known to be a changeover, so all set-up times are 0. "
            "Fill them in, or name the column that marks set-ups with --column activity=HEADING."
        )
        return np.full(len(pauses), np.nan)
    usual = float(np.median(pauses[was_waiting & ~is_change])) if (was_waiting & ~is_change).any() else 0.0
    notes.append(
        "The log has no set-up rows. A changeover was taken to be the pause before a waiting order of another kind, "
        f"less the usual pause of {number(60 * usual, 2)} minutes within a kind. Check these times, since a pause may "
        "have other causes."
    )
    return np.where(was_waiting, np.maximum(pauses - usual, 0), np.nan)
