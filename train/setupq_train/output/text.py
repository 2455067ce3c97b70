"""Figures and users' names as people read them, the same in a terminal, a page and a plot."""

import math
import re
import shlex
import sys
import unicodedata
from collections.abc import Sequence
from decimal import ROUND_FLOOR, Context
from itertools import accumulate

_JOINERS = "\u200c\u200d"  # invisible, but part of the spelling in Persian and in Indic scripts
_UNPRINTABLE = ("Cc", "Cf", "Cs", "Zl", "Zp")
_TELLING_GAP = 0.5  # A larger gap to a lower bound says more about the bound than about the policy.


def plain(text: object, longest: int | None = None) -> str:
    """The text on one line, with control characters spelt out. If it is over `longest` columns, its middle is cut."""
    line = "".join(ascii(char)[1:-1] if _is_control(char) else char for char in str(text))
    if longest is None or _fitting(line, longest) == line:
        return line
    tail = longest // 3
    return f"{_fitting(line, longest - tail - 1)}…{_fitting(line[::-1], tail)[::-1]}"


def _fitting(line: str, columns: int) -> str:
    """The start of the line that fits. A Chinese, Japanese or Korean character takes two columns."""
    widths = accumulate(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in line)
    return line[: sum(width <= columns for width in widths)]


def _is_control(char: str) -> bool:
    return char in "\ufffe\uffff" or (unicodedata.category(char) in _UNPRINTABLE and char not in _JOINERS)


def number(value: float, digits: int = 4, like: float | None = None) -> str:
    """`value` to this many significant digits, or to the decimal place that `like` would have."""
    scale = abs(value if like is None else like)
    if not math.isfinite(scale) or scale == 0:
        return f"{value:.{digits}g}"
    magnitude = math.floor(math.log10(scale))
    if not -5 < magnitude < 12:
        return f"{value:.{digits - 1 if like is None else 1}e}"
    decimals = max(0, digits - 1 - magnitude)
    if value and not round(value, decimals):  # an interval must not read as 0
        return f"{value:.1g}"
    return f"{value:z,.{decimals}f}"


def with_interval(value: float, ci: float, digits: int = 4) -> str:
    """Such as "23.15 ± 0.11"."""
    return f"{number(value, digits)} ± {number(ci, digits, like=value)}"


def percent(fraction: float, signed: bool = False) -> str:
    """Such as "0.25%", "4.1%" or "138%"."""
    size = abs(100 * fraction)
    decimals = 2 if size < 1 else 1 if size < 100 else 0
    if 0.0005 < size < 0.005:  # so that a narrow interval does not read as 0
        decimals = 3
    return f"{100 * fraction:{'+' if signed else ''}z,.{decimals}f}%"


def count(amount: int, noun: str) -> str:
    """Such as "1 queue" or "1,024 states"."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])} and {items[-1]}"


def sentence(words: str) -> str:
    """The words with a capital letter and a full stop."""
    return f"{words[:1].upper()}{words[1:].rstrip('.')}."


def command_line(*words: object) -> str:
    """A command to paste into this system's shell. cmd.exe knows only double quotes, and PowerShell takes them too."""
    if sys.platform != "win32":
        return shlex.join(map(str, words))
    parts = [re.sub(r"(?<!:)[\\]$", "", str(word)) for word in words]  # a last backslash would escape the quote
    return " ".join(part if re.fullmatch(r"[\w.:/\\+-]+", part) else f'"{part}"' for part in parts)


def per(time_unit: str | None) -> str:
    """Such as "per hour"."""
    return f"per {plain(time_unit or 'unit of time')}"


def in_units(words: str, time_unit: str | None) -> str:
    """A heading of times, such as "Set-up time (hours)"."""
    return f"{words} ({plain(time_unit).removesuffix('s')}s)" if time_unit else words


def duration(time: str, time_unit: str | None) -> str:
    """Such as "3 hours"."""
    unit = plain(time_unit).removesuffix("s") + "s" * (time != "1") if time_unit else "units of time"
    return f"{time} {unit}"


def rounded_down(value: float) -> str:
    """A lower bound as text. It is rounded down, so that the figure shown is still a bound."""
    return number(float(Context(4, ROUND_FLOOR).create_decimal(value)))


def no_less_than(bound: float, time_unit: str | None) -> str:
    return f"No policy can cost less than {rounded_down(bound)}" + (f" {per(time_unit)}" if time_unit else "")


def left_to_win(bound: float, time_unit: str | None, subject: str, highest: float) -> str:
    """What a lower bound says about a policy. `highest` is the top of the interval for that policy's cost."""
    floor = no_less_than(bound, time_unit)
    if highest < bound:
        return f"{floor}, so the simulation of {subject} was too short or lucky."
    if highest > (1 + _TELLING_GAP) * bound or bound <= 0:
        return f"{floor}, but that bound is too loose to tell how close {subject} is to the best possible."
    rounded_up = math.ceil(1000 * (highest / bound - 1)) / 1000
    return f"{floor}, so {subject} is within {percent(rounded_up)} of the best possible."
