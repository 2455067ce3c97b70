"""A cell's number with its unit, which its heading may give or the cell itself: 30 min, $4/day, 0:30, 1h 30min."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import DATE_OR_TIME, FULL_WIDTH, Cell
from setupq_env.files.numbers import currency_of, is_number, read_numbers
from setupq_env.files.units import CHANGEOVER, Unit, parse_unit
from setupq_env.messages import quoted


class Measure(NamedTuple):
    """What a key measures."""

    noun: str
    examples: tuple[str, ...]  # of its units
    power: int = 0  # of time in its unit: 1 for a time, and -1 for a rate
    is_money: bool = False
    job_power: int = 0  # 1 if it counts jobs, -1 if it is per job, and 0 if it has nothing to do with jobs


_RATE = Measure("a number of jobs in a time", ("per hour", "jobs/min", "per day of 16 h"), -1, job_power=1)
_TIME = Measure("the time for one job", ("min", "s", "h", "h:mm"), 1, job_power=-1)
MEASURES = {
    "arrival_rate": _RATE,
    "service_rate": _RATE,
    "mean_service_time": _TIME,
    "service_samples": _TIME,
    "holding_cost": Measure("money for one job and a time", ("$/h", "EUR per day of 16 h"), -1, True, -1),
    "setup_cost": Measure("money for one changeover", ("$", "EUR"), is_money=True),
    "setup_time": Measure("the time of one changeover", _TIME.examples, 1),
    "promised_time": Measure("the time from a job's arrival to its finish", ("h", "days of 16 h"), 1, job_power=-1),
    "mean_time_between_failures": Measure("the running time between failures", ("h", "min"), 1),
    "mean_repair_time": Measure("the time of one repair", ("h", "min"), 1),
}

_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]{1,9})?))?(?: ?(h|hrs?|hours?))?")
_LAP = re.compile(r"()([0-9]{1,9}):([0-5][0-9][.,][0-9]{1,9})")  # 1:30.5 must be minutes and seconds
_COMPOUND = re.compile(
    r"(?:([0-9]{1,9}) ?(?:h|hrs?|hours?) ?)?(?:([0-5]?[0-9]) ?(?:m|mins?|minutes?|(?<=h[0-9]{2})$) ?)?"
    r"(?:([0-5]?[0-9]) ?(?:s|secs?|seconds?))?"
)
_NUMBER_AND_UNIT = re.compile(r"(\D{0,4}[-+0-9.,' ]{0,40}[0-9]) ?(\D.{0,80})")
_MORE_THAN_A_NUMBER = re.compile(r"[^-+0-9.,' ]")
_SMALL_UNITS = ("minute", "second", "millisecond")


class Quantity(NamedTuple):
    number: float
    unit: Unit


def place_of(cell: Cell) -> str:
    return f"cell {cell.address} ({quoted(cell.value)})"


def checked_unit(unit: Unit | None, key: str, place: str) -> Unit:
    """The unit that is written at `place`, if it is known and suits the key."""
    measure = MEASURES.get(key)
    if measure is None:
        if unit != Unit():
            raise ProblemError(f"{place} has a unit, but {key} takes none. Write just {key}.")
        return unit
    remedy = f"Write it like {' or '.join(f'({example})' for example in measure.examples)}"
    if unit is None:
        raise ProblemError(f"{place} has an unknown unit. {remedy}, and give the figures in that unit.")
    if measure.job_power:
        job_fits = not unit.job or (unit.job != CHANGEOVER and unit.job_power == measure.job_power)
    else:
        job_fits = not unit.job or (unit.job in (CHANGEOVER, "batch", "lot", "run") and unit.job_power < 0)
        unit = unit._replace(job="")
    if not job_fits or unit.power not in (0, measure.power) or (unit.currency and not measure.is_money):
        raise ProblemError(f"{place} has a unit that does not suit {key}, which is {measure.noun}. {remedy}.")
    return unit._replace(place=place)


def is_figure(cell: Cell) -> bool:
    """Whether the cell holds a number, be it plain, with a unit, a duration or a percentage."""
    if not isinstance(cell.value, str):
        return not isinstance(cell.value, bool)
    return is_number(cell.value.removesuffix("%")) or bool(_duration(cell.value) or _with_unit(cell.value))


def read_quantities(
    cells: Iterable[tuple[Cell, str, Unit]], remarks: list[str], *, assume_point: bool
) -> list[Quantity]:
    """The figures of one table. Each cell comes with its key, and the unit of its heading."""
    guesses: list[Cell] = []
    parts = [_split_off_unit(cell, key, unit, guesses) for cell, key, unit in cells]
    numbers = read_numbers([cell for cell, _ in parts], remarks, assume_point=assume_point)
    if guesses:
        remarks.append(
            f"durations such as {place_of(guesses[0])} were read as hours and minutes. If they are minutes and "
            "seconds, put (m:ss) in their heading."
        )
    for number, (cell, unit) in zip(numbers, parts, strict=True):
        if unit.clock and number:
            raise cell.refusal(f"a plain number, but {unit.place} asks for {unit.clock}. Write it like 1:30.")
    return [Quantity(number, unit) for number, (_, unit) in zip(numbers, parts, strict=True)]


def _split_off_unit(cell: Cell, key: str, heading: Unit, guesses: list[Cell]) -> tuple[Cell, Unit]:
    """The cell with just its number, and that number's unit. A duration whose unit is guessed joins `guesses`."""
    if not isinstance(cell.value, str):
        _check_format(cell, heading)
        return cell, heading
    if not _MORE_THAN_A_NUMBER.search(cell.value) or key not in MEASURES or cell.fault not in ("", DATE_OR_TIME):
        return cell, heading
    if is_number(cell.value):
        currency = currency_of(cell.value)
        if not currency or currency == heading.currency:
            return cell, heading
        if heading.time:
            checked_unit(Unit(currency=currency), key, place_of(cell))
        place = heading.place if heading.time and not heading.currency else place_of(cell)
        return cell, heading._replace(currency=currency, place=place)

    if duration := _duration(cell.value):
        if MEASURES[key].power != 1:
            cell.check()
            hint = " For set-up times, head the column 'time from NAME'." if key == "setup_cost" else ""
            raise cell.refusal(f"a duration, but {key} is {MEASURES[key].noun}. Give a number.{hint}")
        seconds = _seconds(cell, duration, heading, guesses)
        unit = heading._replace(time="second", power=1, clock="", place=place_of(cell))
        return cell._replace(value=seconds, fault=""), unit
    if number_and_unit := _with_unit(cell.value):
        number, unit = number_and_unit
        unit = checked_unit(unit._replace(currency=unit.currency or currency_of(number)), key, place_of(cell))
        time = unit if unit.time else heading
        return cell._replace(value=number), unit._replace(time=time.time, power=time.power, multiple=time.multiple)
    return cell, heading


def _check_format(cell: Cell, heading: Unit) -> None:
    shown = parse_unit(cell.format_words) if cell.format_words and heading.time else None
    if shown and shown.time not in ("", heading.time):
        raise cell.refusal(
            f"shown with {quoted(cell.format_words)}, but {heading.place} has another unit. Make them agree."
        )


def _with_unit(text: str) -> tuple[str, Unit] | None:
    parts = _NUMBER_AND_UNIT.fullmatch(text)
    unit = parse_unit(parts[2]) if parts and is_number(parts[1]) else None
    if parts and unit and unit.working_hours and unit.power > 0 and " of " not in text:
        return None  # 1d 2h is a sum, and not a day of 2 hours
    return (parts[1], unit) if parts and unit and (unit.time or unit.currency) else None


def _duration(text: str) -> re.Match[str] | None:
    text = text[:40].translate(FULL_WIDTH).lower()
    compound = _COMPOUND.fullmatch(text)
    if compound and compound.groups().count(None) < 2:
        return compound
    return _CLOCK.fullmatch(text) or _LAP.fullmatch(text)


def _seconds(cell: Cell, duration: re.Match[str], heading: Unit, guesses: list[Cell]) -> float:
    first, second, third = (float((part or "0").replace(",", ".")) for part in duration.groups()[:3])
    in_minutes = heading.time in _SMALL_UNITS
    if duration.re is _CLOCK and duration[3] and in_minutes and first >= 24 and not third:
        raise cell.refusal(
            f"which is what a spreadsheet makes of {first:.0f}:{second:02.0f} typed as minutes and seconds. "
            "Give a plain number with its unit, such as 25.5 min."
        )
    if duration.re is _CLOCK and not duration[3] and not duration[4] and (first or second):
        if heading.clock == "m:ss":
            return 60 * first + second
        if in_minutes:
            raise cell.refusal(
                f"which could be hours and minutes, or minutes and seconds, below {heading.place}. "
                "Give a plain number, or write the unit as (h:mm) or (m:ss)."
            )
        if not heading.time:
            guesses.append(cell)
    return 3600 * first + 60 * second + third
