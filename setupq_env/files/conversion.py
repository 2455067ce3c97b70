"""Bringing all the figures of a problem, from all its files, to one unit of time."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell
from setupq_env.files.quantities import Quantity
from setupq_env.files.units import IN_AN_HOUR, Unit

_SIGNS = {"$": "USD CAD AUD NZD HKD SGD MXN BRL", "€": "EUR", "£": "GBP", "¥": "JPY CNY 円 元 ￥", "₹": "INR Rs Rs."}
_SIGNS |= {"kr": "SEK NOK DKK kr.", "zł": "PLN", "Kč": "CZK", "Ft": "HUF", "Fr.": "CHF", "lei": "RON", "₩": "KRW"}
_SIGN_OF = {name: sign for sign, names in _SIGNS.items() for name in names.split()}
_DOLLARS = {"US$": "USD", "C$": "CAD", "CA$": "CAD", "A$": "AUD", "AU$": "AUD", "R$": "BRL", "HK$": "HKD", "S$": "SGD"}


class Converter:
    """Converts figures to the problem's unit of time.

    It also checks that all the problem's files use one currency, count the same kind of job, and agree on the working
    hours of a day, a week and so on.
    """

    def __init__(self, time_unit: str | None = None) -> None:
        self.time_unit = time_unit  # None if the problem names no unit
        self.bare_headings: list[str] = []  # a sheet's headings that need a unit of time and have none
        self.is_sheet = False  # a spreadsheet has no time_unit key, so each of its figures needs its own unit
        self._currencies: dict[str, Unit] = {}
        self._job = Unit()
        self._working_hours: dict[str, tuple[Fraction, str]] = {}
        self._factors: dict[Unit, Fraction] = {}

    def settle(self, units: Iterable[Unit], bare_headings: list[str]) -> None:
        """Choose the problem's unit of time from the units in a sheet.

        It is the hour, unless the whole sheet is in one longer unit, such as days, whose working hours are not given.
        """
        self.is_sheet = True
        self.bare_headings = bare_headings
        timed = []
        for unit in units:
            self.note(unit)
            if unit.time:
                timed.append(unit)
        if timed and bare_headings:
            raise self._lack_of_units(timed[0])
        if timed:
            time, *others = {unit.time for unit in timed}
            has_known_length = time in IN_AN_HOUR or time in self._working_hours
            self.time_unit = "hour" if others or has_known_length else time

    def note(self, unit: Unit) -> None:
        """Remember the unit's currency, kind of job and working hours, and refuse any that clash with earlier ones."""
        if unit.currency and unit.currency not in self._currencies:
            for other in self._currencies.values():
                if not _may_be_one_currency(unit.currency, other.currency):
                    raise _clash(other, unit, "have different currencies. Give all costs in one.")
            self._currencies[unit.currency] = unit
        if unit.job and self._job.job not in ("", unit.job):
            raise _clash(self._job, unit, "count different things. Give all figures for the same job, and call it so.")
        self._job = unit if unit.job else self._job
        if unit.working_hours:
            time, hours = unit.working_hours
            first, place = self._working_hours.setdefault(time, (hours, unit.place))
            if first != hours:
                remedy = f"Count only the hours in which the machine works: a {time}'s cost falls on those."
                raise _clash(Unit(place=place), unit, f"give a {time} different hours. {remedy}")

    def check_units(self, cells: Sequence[Cell], times: Sequence[Quantity], remedy: str) -> None:
        """Refuse a time with no unit in a file or sheet of times, unless the problem's time_unit stands for it."""
        if (self.is_sheet and self.time_unit) or any(number and unit.time for number, unit in times):
            for cell, (number, unit) in zip(cells, times, strict=True):
                if number and not unit.time:
                    raise cell.refusal(f"which has no unit, though other figures have. {remedy}")

    def convert(self, quantity: Quantity) -> float:
        """In the problem's unit. A figure with no unit is taken to be in it already."""
        number, unit = quantity
        if unit.currency or unit.job or unit.working_hours:
            self.note(unit)
        if not unit.time or number <= 0:  # a negative figure is refused later, and the message quotes it as typed
            return number
        if (kind := unit._replace(place="")) not in self._factors:
            self._factors[kind] = self._length(unit) ** unit.power
        return number * self._factors[kind].numerator / self._factors[kind].denominator

    def _length(self, unit: Unit) -> Fraction:
        if self.time_unit is None:
            raise self._lack_of_units(unit)
        if unit.time == self.time_unit:
            return Fraction(unit.multiple)
        return unit.multiple * self._hours(unit.time, unit) / self._hours(self.time_unit, unit)

    def _hours(self, time: str, unit: Unit) -> Fraction:
        if time in IN_AN_HOUR:
            return Fraction(1, IN_AN_HOUR[time])
        if time in self._working_hours:
            return self._working_hours[time][0]
        hours = {"shift": 8, "day": 16, "week": 80, "month": 340, "year": 4000}[time]
        if time != unit.time:
            doubt = f"the problem is in {time}s"
            example = f"{unit.time}s, {time} of {hours} h"
        else:
            per = f"{unit.currency}/" if unit.currency else "per "
            doubt = "other figures are not"
            example = f"{per + time if unit.power < 0 else time + 's'} of {hours} h"
        raise ProblemError(
            f"{unit.place} is in {unit.time}s and {doubt}, so the working hours of a {time} are needed. Write the "
            f"hours in which the machine works into that unit, as in ({example})."
        )

    def _lack_of_units(self, unit: Unit) -> ProblemError:
        if not self.is_sheet:
            return ProblemError(
                f'{unit.place} has a unit of time, but the problem names none. Add time_unit = "hour" at its top, or '
                "whichever unit its figures are in."
            )
        return ProblemError(
            f"{unit.place} has a unit of time, but there is none for {', '.join(self.bare_headings)}. Add each one's "
            "unit to its heading, as in 'Arrival rate (per hour)', 'Set-up time (min)' or 'Holding cost ($/h)'."
        )


def _clash(first: Unit, second: Unit, reason: str) -> ProblemError:
    return ProblemError(f"{first.place} and {second.place} {reason}")


def _may_be_one_currency(first: str, second: str) -> bool:
    first, second = (_DOLLARS.get(name, name) for name in (first, second))
    are_two_codes = first != second and all(len(name) == 3 and name.isupper() for name in (first, second))
    return _SIGN_OF.get(first, first) == _SIGN_OF.get(second, second) and not are_two_codes
