"""A plant's working hours: reading them, counting time in them, and noticing them in a log."""

import re
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.errors import SetupqError
from setupq_env.messages import quoted
from setupq_train.fitting.stamps import DAY, HOUR, WEEK

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MINUTES_A_DAY = 24 * 60
_DAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_TIME = r"([01]?\d|2[0-4])(?:[:.]([0-5]\d))? ?(am|pm)?"
_TO = r" ?(?:[-–—]|to) ?"
_TOKEN = re.compile(rf"[ ,;]*(?:{_DAY}(?:{_TO}{_DAY})?|{_TIME}{_TO}{_TIME}(?!\d))[ ,;]*")

_SLOT = HOUR // 2  # closed hours are suggested to the half hour
_QUIET = 0.2  # a slot or a day with less than this share of the usual number of stamps is quiet
_LEAST_MISSING = 15  # a quiet stretch is no chance if so many stamps would otherwise have fallen in it


@dataclass(frozen=True, eq=False)
class WorkingHours:
    is_open: Bools  # for each minute of the week, from Monday 00:00

    @property
    def per_week(self) -> float:
        return float(self.is_open.sum() / 60)

    def elapsed(self, stamps: Floats) -> Floats:
        """The working hours up to each stamp, from a fixed origin. They stand still while the plant is closed."""
        weeks, seconds = np.divmod(stamps, WEEK)
        so_far = np.append(0, np.cumsum(self.is_open)) / 60
        return weeks * self.per_week + np.interp(seconds / 60, np.arange(len(so_far)), so_far)


ALWAYS = WorkingHours(np.ones(7 * _MINUTES_A_DAY, np.bool_))


def parse_hours(text: str) -> WorkingHours:
    """Read hours such as "Mon-Fri 06:00-12:00 13:00-22:00, Sat 6-14". A night shift belongs to its first day."""
    rest = " ".join(text.lower().split())
    if rest == "24/7":
        return ALWAYS
    groups: list[tuple[list[int], list[range]]] = []  # some days, and their shifts in minutes from midnight
    while token := _TOKEN.match(rest):
        rest = rest[token.end() :]
        if token[1]:
            if not groups or groups[-1][1]:
                groups.append(([], []))
            first = _DAYS.index(token[1].title())
            last = _DAYS.index((token[2] or token[1]).title())
            groups[-1][0].extend(range(first, first + (last - first) % 7 + 1))
        else:
            groups = groups or [(list(range(7)), [])]
            opens = _minute(*token.group(3, 4, 5))
            closes = _minute(*token.group(6, 7, 8))
            groups[-1][1].append(range(opens, closes if closes > opens else closes + _MINUTES_A_DAY))
    is_open = np.zeros_like(ALWAYS.is_open)
    for days, shifts in groups:
        for shift in shifts or [range(_MINUTES_A_DAY)]:
            minutes = np.add.outer(_MINUTES_A_DAY * np.array(days), np.array(shift, dtype=np.int64))
            is_open[minutes % len(is_open)] = True
    if rest or not is_open.any():
        raise SetupqError(
            f'The working hours {quoted(text)} cannot be read. Write them like "Mon-Fri 06:00-22:00", or like '
            '"Mon-Thu 06:00-12:00 13:00-17:00, Fri 22:00-06:00".'
        )
    return WorkingHours(is_open)


def _minute(hour: str, minute: str | None, half: str | None) -> int:
    hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
    return 60 * hours + int(minute or 0)


def suggest_hours(started: Floats, finished: Floats) -> str | None:
    """The working hours, as `parse_hours` takes them, if the rows' starts and finishes avoid some regular times."""
    stamps = np.unique(np.append(started, finished - 1))  # a finish at 22:00 belongs to the slot before
    slots = (stamps % WEEK // _SLOT).astype(np.int64)
    slots_a_day = DAY // _SLOT
    by_slot = np.bincount(slots, minlength=7 * slots_a_day)
    covers_weeks = stamps[-1] - stamps[0] > 10 * DAY

    is_open = np.ones(len(by_slot), np.bool_)
    if night := _quiet_stretch(by_slot.reshape(7, -1).sum(axis=0)):
        opens = night.stop % slots_a_day
        days = np.roll(by_slot, -opens).reshape(7, -1).sum(axis=1)
        is_worked = (days >= _QUIET * days.max()) | (not covers_weeks)
        shift = f"{_clock(opens)}-{_clock(night.start or slots_a_day)}"
        return _by_days([shift if worked else "" for worked in is_worked])
    if covers_weeks and (weekend := _quiet_stretch(by_slot)):
        is_open[np.array(weekend) % len(is_open)] = False
        return _by_days([_shifts(day) for day in is_open.reshape(7, -1)])
    return None


def _quiet_stretch(counts: Ints) -> range | None:
    """The run of slots, round the circle, that falls furthest short of its share of the stamps, if it is no chance."""
    usual = counts.mean()
    shortfall = np.append(0, np.cumsum(np.tile(_QUIET * usual - counts, 2)))
    stop = int((shortfall - np.minimum.accumulate(shortfall)).argmax())
    start = int(shortfall[: stop + 1].argmin())
    if stop - start < 4 or usual * (stop - start) < _LEAST_MISSING or stop - start > 0.8 * len(counts):
        return None
    first = start % len(counts)
    return range(first, first + stop - start)


def _clock(slot: int) -> str:
    hours, seconds = divmod(slot * _SLOT, HOUR)
    return f"{hours:02}:{seconds // 60:02}"


def _shifts(is_open: Bools) -> str:
    edges = np.flatnonzero(np.diff(is_open, prepend=False, append=False))
    return " ".join(f"{_clock(opens)}-{_clock(closes)}" for opens, closes in edges.reshape(-1, 2))


def _by_days(shifts: list[str]) -> str:
    """Such as "Mon-Fri 06:00-22:00", from each day's shifts."""
    parts = []
    for shift, run in groupby(range(7), key=lambda day: shifts[day]):
        first, *later = run
        if shift:
            parts.append(f"{_DAYS[first]}-{_DAYS[later[-1]]} {shift}" if later else f"{_DAYS[first]} {shift}")
    return ", ".join(parts)
