"""Numbers as spreadsheets show them: decimal commas, thousands separators and currency signs.

1,200 and 1.200 can each be read in two ways. The file's other numbers decide, and if they do not, it is refused.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import FULL_WIDTH, Cell
from setupq_env.messages import quoted

_CODES = "AUD BRL CAD CHF CNY CZK DKK EUR GBP HKD HUF INR JPY KRW MXN NOK NZD PLN RON RUB SEK SGD TRY USD ZAR"
CURRENCY = rf"[A-Z]{{0,2}}\$|[£¤¥฿\u20a0-\u20c0￥]|{_CODES.replace(' ', '|')}|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|lei|円|元"
_PARTS = re.compile(rf"(?P<sign>[+-]?)(?:(?P<before>{CURRENCY}) ?)?(?P<digits>[-+0-9.,' eE]+?) ?(?P<after>{CURRENCY})?")
_LOOKALIKES = str.maketrans("−’", "-'") | FULL_WIDTH
_PLAIN = re.compile(r"[0-9]+(?P<fraction>\.(?:[0-9]{1,2}|[0-9]{4,}))?")  # the usual case, which needs no search
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,](?P<last>[0-9]{3})")
_LONGEST_NUMBER = 100


def _notation(mark: str, separator: str) -> re.Pattern[str]:
    # Groups of three, or the Indian lakhs: groups of two before the last three.
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{separator}' ])(?:(?:[0-9]{{3}}(?P=gap))*|(?:[0-9]{{2}},)+)[0-9]{{3}}"
    ungrouped = rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped}(?:[{mark}][0-9]*)?)")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}


class Reading(NamedTuple):
    """A number's value if the decimal mark is a point and if it is a comma; None where it is not valid so."""

    point: float | None
    comma: float | None
    currency: str = ""


def _reading(value: str | float | bool) -> Reading | None:
    if not isinstance(value, str):
        return None if isinstance(value, bool) else Reading(value, value)
    if plain := _PLAIN.fullmatch(value):
        return Reading(float(value), None if plain["fraction"] else float(value))
    parts = _PARTS.fullmatch(value.translate(_LOOKALIKES)) if len(value) <= _LONGEST_NUMBER else None
    if parts is None or (parts["before"] and parts["after"]):
        return None
    currency = parts["before"] or parts["after"] or ""
    digits = parts["sign"] + parts["digits"].strip()
    if currency and digits == "-":  # zero, in the accounting format
        return Reading(0.0, 0.0, currency)
    point, comma = (
        float(digits.translate(_TO_PLAIN[mark])) if notation.fullmatch(digits) else None
        for mark, notation in _NOTATIONS.items()
    )
    return None if point is None and comma is None else Reading(point, comma, currency)


def is_number(value: str | float | bool) -> bool:
    return _reading(value) is not None


def shows_decimal_mark(cell: Cell) -> bool:
    """Whether the cell holds a number that is valid with only one of the two marks, as 0.25 and 1.200,5 are."""
    reading = _reading(cell.value)
    return reading is not None and None in (reading.point, reading.comma)


def currency_of(text: str) -> str:
    return reading.currency if (reading := _reading(text)) else ""


def read_numbers(cells: Sequence[Cell], remarks: list[str], *, assume_point: bool) -> list[float]:
    """The numbers of one file. With `assume_point`, 1.200 is a decimal unless another number says otherwise."""
    readings = [checked_reading(cell) for cell in cells]
    _check_currencies(cells, readings)
    mark = _decimal_mark(cells, readings)

    numbers = []
    doubts = []
    for cell, (point, comma, currency) in zip(cells, readings, strict=True):
        number = comma if mark == "," else point
        assert number is not None  # a number that is valid in one notation only has fixed the mark
        numbers.append(number)
        if point is None or comma is None or point == comma:
            continue
        small, large = sorted((point, comma), key=abs)
        if not mark and not (assume_point and number == small and not currency):
            raise cell.refusal(
                f"which is ambiguous: it could be {small:g} or {large:g}, and no other number shows the decimal "
                "mark. Remove the thousands separator, or, if it is a decimal, add a 0 at its end."
            )
        if number == large or not mark:
            doubts.append((cell, number, small if number == large else large))
    if doubts:
        cell, taken, other = doubts[0]
        remarks.append(f"cell {cell.address}, {quoted(cell.value)}, was read as {taken:g} and not as {other:g}.")
    return numbers


def read_count(cell: Cell, others: Iterable[Cell] = ()) -> float:
    """The number in a cell that should hold a whole one. `others` are more such cells of the same table.

    1,200 and 1.200 must be thousands, or they would not be whole. 1,000 could be 1 shown with three decimals, so it
    is a thousand only if another count is written with no decimals, or if the others show the decimal mark.
    """
    checked_reading(cell)
    thousands = _THOUSANDS.fullmatch(cell.value) if isinstance(cell.value, str) else None
    if thousands is None:
        return read_numbers([cell], [], assume_point=False)[0]
    numbers = [other for other in others if is_number(other.value) and not other.fault]
    if thousands["last"] != "000" or any(other.text.isdecimal() for other in numbers):
        return float(re.sub("[.,]", "", cell.text))
    return read_numbers([cell, *numbers], [], assume_point=False)[0]


def checked_reading(cell: Cell) -> Reading:
    cell.check()
    reading = _reading(cell.value)
    if reading is not None:
        return reading
    if "%" in cell.text:
        raise cell.refusal("a percentage. Give the plain number: a cost as an amount of money, 25% as 0.25.")
    raise cell.refusal("which is not a number. Give a plain number such as 0.25, or empty the cell.")


def _check_currencies(cells: Sequence[Cell], readings: Sequence[Reading]) -> None:
    priced = {reading.currency: cell for cell, reading in zip(cells, readings, strict=True) if reading.currency}
    if len(priced) > 1:
        first, second, *_ = priced.values()
        raise ProblemError(f"{_both(first, second)} have different currency signs. Give all costs in one currency.")


def _decimal_mark(cells: Sequence[Cell], readings: Sequence[Reading]) -> str:
    """The mark that the numbers show, or '' if none does."""
    point = next((cell for cell, reading in zip(cells, readings, strict=True) if reading.comma is None), None)
    comma = next((cell for cell, reading in zip(cells, readings, strict=True) if reading.point is None), None)
    if point and comma:
        raise ProblemError(f"{_both(point, comma)} have different decimal marks. Use the same one throughout.")
    if comma:
        return ","
    return "." if point else ""


def _both(first: Cell, second: Cell) -> str:
    return f"cells {first.address} ({quoted(first.value)}) and {second.address} ({quoted(second.value)})"
