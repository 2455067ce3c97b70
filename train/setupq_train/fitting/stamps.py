"""Dates and times as people export them.

A stamp becomes clock seconds, counted from the start of Monday 1 January of the year 1, so that the remainder by a
week is the time of the week. Each cell is split into a date and a time of day. A log has few different dates, so each
is parsed only once, after all of them have been seen and the order of day and month can be told.
"""

import math
import re
from array import array
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil import parser

from setupq_env.arrays import Floats
from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell
from setupq_env.messages import quoted

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
DATE_ORDERS = {"day-first": "%d %m %Y", "month-first": "%m %d %Y", "year-first": "%Y %m %d"}
NO_VALUE = {"", "-", "--", "–", "—", "n/a", "#n/a", "null", "nan", "nat"}

_CLOCK = re.compile(
    r"(\d{1,7}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\b\.?)?"
    r" ?(z\b|utc|gmt)?(?:([+-]\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_DOTTED_CLOCK = re.compile(r"(?<=\d )(\d\d?)[.h](\d\d)(?:\.(\d\d))?$")  # as in 2.1.2024 14.30
_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]+[.,]* )?(\d{1,4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?)(\d{1,4})\D{0,8}")
_YEARS = range(1971, 2200)  # systems write a date outside these, such as 1900-01-01 or 9999-12-31, for "none"
_SPREADSHEET_DAYS = (25_934, 109_574)  # the same years, as a spreadsheet counts its days
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_UNIX_EPOCH = datetime(1970, 1, 1)


class Parts(NamedTuple):
    date: str  # not yet parsed; empty if the cell has only a time of day
    seconds: float = math.nan  # since midnight
    offset: float = math.nan  # the seconds by which its time zone is ahead of UTC


def split_stamp(text: str) -> Parts:
    clock = _CLOCK.search(text)
    if clock is None:
        if _NUMBER.fullmatch(text):
            return _split_number(text)
        clock = _CLOCK.search(text := _DOTTED_CLOCK.sub(lambda dots: ":".join(dots.groups("00")), text))
    if clock is None:
        return Parts("" if text.lower() in NO_VALUE else text)
    hours, minutes, seconds, half, utc, offset_hours, offset_minutes = clock.groups()
    hour = int(hours)
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    total = HOUR * hour + 60 * int(minutes) + (float(seconds.replace(",", ".")) if seconds else 0)
    if total >= _SPREADSHEET_DAYS[0] * DAY:  # a workbook's date and time, formatted to show only the time
        return _split_number(str(total / DAY))
    offset = 0.0 if utc else math.nan
    if offset_hours:
        offset = HOUR * int(offset_hours) + 60 * int(offset_hours[0] + (offset_minutes or "0"))
    date = text[: clock.start()].removesuffix("T") + text[clock.end() :]
    return Parts(date.strip(" ,"), total, offset)


def _split_number(text: str) -> Parts:
    """A number may be a spreadsheet's time or date, a run of digits such as 20240131, or Unix time."""
    number = float(text.replace(",", "."))
    if 0 < number < 1:
        return Parts("", round(number * DAY))
    if len(text) == 8 and text.isdecimal():
        return Parts(text)
    if len(text) == 14 and text.isdecimal():
        return split_stamp(f"{text[:8]} {text[8:10]}:{text[10:12]}:{text[12:]}")
    if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        date = (_SPREADSHEET_EPOCH + timedelta(days=int(number))).date()
        return Parts(str(date), round(number % 1 * DAY, 2) if number % 1 else math.nan)
    for per_second in (1, 1000):
        if 1e9 <= number / per_second < 4e9:
            days, seconds = divmod(number / per_second, DAY)
            return Parts(str((_UNIX_EPOCH + timedelta(days=days)).date()), seconds)
    return Parts(text)


def parse_date(text: str, order: str) -> datetime | None:
    """The date, or None if it is none. `order` matters only if the text has just numbers, and no year in front."""
    with suppress(ValueError, OverflowError):
        if numbers := _THREE_NUMBERS.fullmatch(text):
            pattern = DATE_ORDERS["year-first" if len(numbers[1]) == 4 else order]
            has_century = max(map(len, numbers.groups())) == 4
            return datetime.strptime(" ".join(numbers.groups()), pattern if has_century else pattern.replace("Y", "y"))
        if len(text) == 8 and text.isdecimal():
            return datetime.strptime(text, "%Y%m%d")
        if len(text) <= 40 and re.search("[A-Za-z]{3}", text):
            # dateutil takes whatever is missing from a default, so two defaults show whether the date is whole.
            first, second = (
                parser.parse(text, default=default, dayfirst=True, ignoretz=True)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
            )
            return first if first == second and first.hour == first.minute == 0 else None
    return None


def contents_of(cells: Iterable[Cell]) -> str | None:
    """What most of a column's cells are: "stamp" (a date with a time), "date" or "time". None if they are not these."""
    found = []
    for cell in cells:
        parts = split_stamp(cell.text)
        date = next(filter(None, (parse_date(parts.date, order) for order in DATE_ORDERS)), None)
        has_time = not math.isnan(parts.seconds)
        if date and date.year in _YEARS:
            found.append("stamp" if has_time else "date")
        elif has_time and (not parts.date or (date and parts.seconds)):
            found.append("time")
        elif parts.date and not date:
            found.append("")
    return max(("stamp", "date", "time", ""), key=found.count) or None if found else None


class StampColumn:
    """Collects a column's cells in compact arrays, with an entry for each row of the log."""

    def __init__(self) -> None:
        self.dates: dict[str, int] = {"": 0}  # a code for each different text of a date
        self._codes = array("i")
        self._seconds = array("d")
        self._offsets = array("f")

    def add(self, cell: Cell | None) -> None:
        if cell and cell.fault:
            cell.check_as_stamp()
        date, seconds, offset = split_stamp(cell.text) if cell else Parts("")
        self._codes.append(self.dates.setdefault(date, len(self.dates)))
        self._seconds.append(seconds)
        self._offsets.append(offset)

    @property
    def seconds(self) -> Floats:
        """Each row's time of day, or NaN."""
        return np.array(self._seconds)

    @property
    def offsets(self) -> Floats:
        return np.array(self._offsets, dtype=np.float64)

    def midnights(self, dates: Mapping[str, datetime | None]) -> Floats:
        """The start of each row's day in clock seconds. It is NaN for no date, and -inf for an unreadable one."""

        def midnight(text: str) -> float:
            date = dates.get(text)
            if date is None:
                return -math.inf if text else math.nan
            return (date.toordinal() - 1) * DAY if date.year in _YEARS else math.nan

        return np.array([midnight(text) for text in self.dates])[np.array(self._codes)]


def read_dates(texts: Iterable[str], order: str | None, notes: list[str]) -> dict[str, datetime | None]:
    """The date for each text. Unless `order` is given, the texts must show whether the day or the month is first."""
    texts = list(dict.fromkeys(texts))
    doubtful = [text for text in texts if (numbers := _THREE_NUMBERS.fullmatch(text)) and len(numbers[1]) < 4]
    order = order or _date_order(doubtful)
    dates = {text: parse_date(text, order) for text in texts}
    if example := next((text for text in doubtful if dates[text]), None):
        notes.append(f"Dates were read {order}: {quoted(example)} is {dates[example]:%d %B %Y}.")
    return dates


def _date_order(texts: list[str]) -> str:
    readings = {order: {text: date for text in texts if (date := parse_date(text, order))} for order in DATE_ORDERS}
    readable = [text for text in texts if any(text in dates for dates in readings.values())]
    if not readable:
        return "day-first"
    fitting = [order for order, dates in readings.items() if len(dates) == len(readable)]
    if all("." in text for text in readable) and "day-first" in fitting and "month-first" in fitting:
        fitting.remove("month-first")  # no country writes the month first with dots

    # With a year of two digits, 13/01/24 could be 24 January 2013. But a reading that takes days for years spreads the
    # log over decades, which rules it out.
    spans = {order: max(readings[order].values()) - min(readings[order].values()) for order in fitting}
    fitting = [order for order in fitting if spans[order] < min(spans.values()) * 3 + timedelta(days=300)]
    if not fitting:
        only_day, only_month = (
            next(text for text in readable if text not in readings[other]) for other in ("month-first", "day-first")
        )
        raise ProblemError(
            f"its dates do not all have the day and the month in the same order: compare {quoted(only_day)} with "
            f"{quoted(only_month)}. Mend them, or export them as 2024-01-31. With --dates day-first or --dates "
            "month-first, the rows that do not fit are dropped."
        )
    for text in readable:
        if len({readings[order][text] for order in fitting}) > 1:
            choices = [f"--dates {order} if it is {readings[order][text]:%d %B %Y}" for order in fitting]
            raise ProblemError(
                f"the date {quoted(text)} is ambiguous, and no other shows where the day and the month stand. "
                f"Add {', or '.join(choices)}."
            )
    return fitting[0]


def shown_stamp(seconds: float) -> str:
    return f"{datetime.min + timedelta(seconds=seconds):%Y-%m-%d %H:%M}"
