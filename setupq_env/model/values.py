"""Checks on the single values of a problem: figures, names, lists and tables of keys."""

import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from setupq_env.errors import ProblemError
from setupq_env.messages import quoted, suggestion

# A cost is a product of a few figures. Within this range it stays finite, and a step's cost fits a float32.
SMALLEST_FIGURE = 1e-15
LARGEST_FIGURE = 1e15
MAX_NAME_LENGTH = 200

INSTEAD_OF_AVAILABILITY = (
    "Give mean_time_between_failures and mean_repair_time instead: 90% availability with repairs of 4 hours is 36 and "
    "4 hours. Dividing the service times by the availability is not enough. That gets the load right but not the "
    "waiting, because a few long stops build far longer queues than many short ones. Put any losses of speed or "
    "quality into the service times, and changeovers into the set-up times."
)
_AVAILABILITY = re.compile(r"(?<![a-z])(availab|avail\b|oee|o\.e\.e|(up|down)[ _-]?time)", re.IGNORECASE)
# Control characters, the marks that reorder a line of text, and code points that UTF-8 or XML cannot hold.
_UNSAFE_IN_NAMES = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def plain(value: object) -> object:
    """The scalar inside a 0-d array; any other value as it is."""
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def as_figure(value: object, label: str, *, may_be_zero: bool = False) -> float:
    """A rate, time or cost. `label` is what a message calls it."""
    number = value if type(value) is float else _as_float(plain(value), label)
    if SMALLEST_FIGURE <= number <= LARGEST_FIGURE:
        return number
    if number == 0 and may_be_zero:
        return 0.0
    if not math.isfinite(number):
        raise ProblemError(f"{label} is {number}. Give a finite number.")
    if number <= 0:
        remedy = "It cannot be negative." if may_be_zero else "It must be positive."
        raise ProblemError(f"{label} is {number:g}. {remedy}")
    raise ProblemError(
        f"{label} is {number:g}, too extreme to compute with. "
        f"Choose units that bring it between {SMALLEST_FIGURE:g} and {LARGEST_FIGURE:g}."
    )


def is_never(value: object) -> bool:
    """Whether an entry of a from-to table forbids its switch: the word never, in any case, or infinity."""
    if isinstance(value, str):
        return value.strip().lower() in ("never", "inf", "∞")
    return isinstance(value, float | np.floating) and bool(value == math.inf)


def as_switch_figure(value: object, label: str) -> float:
    """The cost or time of one switch in a from-to table. It is infinite if the switch is never to be made."""
    if is_never(plain(value)):
        return math.inf
    if isinstance(value, str):
        raise ProblemError(f'{label} is {quoted(value)}. Give a number, without quotes, or "never".')
    return as_figure(value, label, may_be_zero=True)


def _as_float(value: object, label: str) -> float:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real | Decimal):
        remedy = "Give a number, without quotes." if isinstance(value, str) else "Give a number."
        raise ProblemError(f"{label} is {quoted(value)}. {remedy}")
    try:
        return float(value)
    except (OverflowError, ValueError):
        raise ProblemError(f"{label} is {quoted(value)}. Give a number up to {LARGEST_FIGURE:g}.") from None


def as_name(value: object, key: str = "name") -> str:
    """A queue's name, or its family's. A whole number will do, as part numbers are often typed without quotes."""
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and abs(int(value)) < 10**30:
        return str(value)
    if not isinstance(value, str):
        raise ProblemError(f"{key} is {quoted(value)}. Give the {key} as text, in quotes.")
    name = unicodedata.normalize("NFC", str(value)[: 2 * MAX_NAME_LENGTH]).strip()
    if max(len(name), len(value) // 2) > MAX_NAME_LENGTH:
        raise ProblemError(f"the {key} {quoted(value)} is too long. Use at most {MAX_NAME_LENGTH} characters.")
    if _UNSAFE_IN_NAMES.search(name):
        raise ProblemError(f"the {key} {quoted(name)} holds a control character. Type it again as plain text.")
    return re.sub(r"\s", " ", name)  # a no-break space looks like any other


def as_list(value: object, label: str, contents: str) -> Collection[Any]:
    """A list, tuple or array. `contents` says what belongs in it."""
    if isinstance(value, list | tuple):
        return value
    if hasattr(value, "__array__") and np.ndim(array := np.asanyarray(value)) > 0:
        return np.asarray(array) if isinstance(array, np.matrix) else array
    raise ProblemError(f"{label} is {quoted(value)}. Give a list of {contents}.")


def speaks_of_availability(key: str) -> bool:
    return _AVAILABILITY.search(key[:MAX_NAME_LENGTH]) is not None


def given_values(table: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """The table without its empty values. A key that is not known is refused."""
    for key in table:
        if not isinstance(key, str) or key not in known:
            if isinstance(key, str) and speaks_of_availability(key):
                raise ProblemError(f"unknown key {quoted(key)}. {INSTEAD_OF_AVAILABILITY}")
            raise ProblemError(f"unknown key {quoted(key)}.{suggestion(key, known)} The keys are {', '.join(known)}.")
    return {key: plain(value) for key, value in table.items() if value is not None}
