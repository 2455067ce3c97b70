"""Units as engineers write them: (per hour), [h], $/pallet/day, h⁻¹, mm:ss, per 8-hour shift.

A unit with any unknown word is refused, since that word may be a multiplier or another measure, as in k$ or man-hours.
"""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from setupq_env.files.numbers import CURRENCY

IN_AN_HOUR = {"millisecond": 3_600_000, "second": 3600, "minute": 60, "hour": 1}
MOST_HOURS = {"shift": 24, "day": 24, "week": 168, "month": 744, "year": 8784}  # their working hours must be given
CHANGEOVER = "changeover"

_SPELLINGS = {
    "millisecond": "ms msec",
    "second": "s sec secs sekunden secondes segundos",
    "minute": "m mn min mins minuten minutos minuti",
    "hour": "h hr hrs stunden heures horas",
    "shift": "",
    "day": "d workday workdays",
    "week": "wk wks",
    "month": "mo mth",
    "year": "y yr yrs annum",
}
_TIMES = {word: time for time, short in _SPELLINGS.items() for word in (time, f"{time}s", *short.split())}
_JOBS = (
    dict.fromkeys(["job", "arrival", "each", "ea", "no", "number", "count", "qty", "#", "cycle"], "")  # suit any job
    | dict.fromkeys(["piece", "pc", "part", "unit", "item"], "piece")
    | dict.fromkeys(["changeover", "setup", "switch", "change", "event", "occurrence"], CHANGEOVER)
    | {word: word for word in re.split(" ", "order batch lot run pallet rack box case carton crate bin tray container")}
    | {word: word for word in re.split(" ", "coil roll reel sheet board wafer load truck vehicle car sample test task")}
    | {word: word for word in re.split(" ", "customer patient call ticket request packet")}
)
_FILLERS = ("in", "and", "avg", "average", "mean", "decimal", "working", "work", "business", "operating", "machine")
_CURRENCY_WORDS = {"dollar": "$", "euro": "€", "pound": "£", "yen": "¥", "usd": "USD", "eur": "EUR", "gbp": "GBP"}
_MONEY = re.compile(rf"(?<![^\W\d_])(?![KMT]M?\$)(?:{CURRENCY})(?![^\W\d_])|(?i:\b({'|'.join(_CURRENCY_WORDS)})s?\b)")
_REWRITES = {
    r"\b(set|change)[ -](up|over)": r"\1\2",
    r"\b([a-z]+) ?\^?\(?-1\b": r"/\1",
    r"\b[pju]ph\b": "/hour",
    r"\bp\.a\.?": "/year",
    r"\bdaily\b": "/day",
    r"\b(hour|week|month|year)ly\b": r"/\1",
    r"\b(per|an?|every)\b": "/",
}
_LONG = f"(?P<time>{'|'.join(word for word, time in _TIMES.items() if time in MOST_HOURS)})"
_LENGTH = (  # such as 7.5 h, 2,000 hours or 450 min
    r"(?:(?P<grouped>[1-9]\d{0,2}[.,' ]\d{3})|(?P<plain>\d{1,6}(?:[.,]\d{1,2})?))"
    r"[ -]?(?:working )?(?:hours?|hrs?|h|(?P<minutes>minutes?|mins?))"
)
_WORKING_HOURS = (  # each pattern, and what is left in its place
    (rf"(?<=\S) ?[,;(\[] ?(?:1 |a |one )?{_LONG} ?(?:=|of|is) ?{_LENGTH}\b", ""),
    (rf"(?<=\S) ?[,;(\[] ?{_LENGTH} ?(?:/|per|a) ?{_LONG}\b", ""),
    (rf"\b{_LONG} ?(?:of|=|[,(\[])? ?{_LENGTH}\b", r"\g<time>"),
    (rf"(?<![\d.,]){_LENGTH}[ -](?:working )?{_LONG}\b", r"\g<time>"),
)
_CLOCKS = {"h:mm": r"(h+|hrs?|hours?):(mm?|min|minutes)(:ss?)?", "m:ss": r"(mm?|min|minutes):(ss?|sec|seconds)"}
_LONGEST_UNIT = 80


class Unit(NamedTuple):
    time: str = ""  # a key of IN_AN_HOUR or MOST_HOURS
    power: int = 0  # 1 in a time, -1 in a rate
    multiple: Fraction | int = 1  # the 15 of "per 15 min"
    currency: str = ""
    job: str = ""  # what is counted, if that is named
    job_power: int = 0  # 1 in "pallets/h", and -1 in "min per pallet"
    clock: str = ""  # h:mm or m:ss
    working_hours: tuple[str, Fraction] | None = None  # such as ("day", 16)
    place: str = ""  # where it is written, for messages


@lru_cache(maxsize=256)
def parse_unit(text: str) -> Unit | None:
    """None if the text is no unit that is known."""
    if len(text) > _LONGEST_UNIT:
        return None
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("_", " ").strip(" ,:;")
    money = _MONEY.search(text)
    currency = ""
    if money:
        currency = _CURRENCY_WORDS[money[1].lower()] if money[1] else money[0]
    text = _MONEY.sub(" ¤ ", text, count=1).lower().lstrip("([ ")

    working_hours = None
    for pattern, rest in _WORKING_HOURS:
        if found := re.search(pattern, text):
            time = _TIMES[found["time"]]
            hours = _hours(found)
            if working_hours or not 0 < hours <= MOST_HOURS[time]:
                return None
            working_hours = (time, hours)
            text = re.sub(pattern, rest, text, count=1)
    unit = Unit(currency=currency, working_hours=working_hours)

    for clock, pattern in _CLOCKS.items():
        if re.fullmatch(f"(in )?{pattern}", re.sub(r"[()\[\]]", "", text).strip()):
            return unit._replace(time="hour" if clock == "h:mm" else "minute", power=1, clock=clock)
    for pattern, replacement in _REWRITES.items():
        text = re.sub(pattern, replacement, text)
    tokens = re.findall(r"[^\W\d]+|\d+(?:\.\d+)?|[^\s()\[\].,;·⋅*×–—-]", text)
    return _from_tokens([token for token in tokens if token not in _FILLERS], unit)


def _hours(length: re.Match[str]) -> Fraction:
    digits = re.sub(r"\D", "", length["grouped"]) if length["grouped"] else length["plain"].replace(",", ".")
    return Fraction(digits) / (60 if length["minutes"] else 1)


def _from_tokens(tokens: list[str], unit: Unit) -> Unit | None:
    """All that follows the first slash divides, so $/job/day and $/(job·day) are the same."""
    power = 1
    tokens = [] if tokens == ["1"] else tokens  # a pure number
    for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
        job = next((_JOBS[word] for word in (token, token.removesuffix("s"), token[:-2]) if _is_job(word, token)), None)
        if token == "/":
            power = -1
        elif token in _TIMES and not unit.time and (token, power) != ("m", -1):  # per m may be a month or a metre
            unit = unit._replace(time=_TIMES[token], power=power)
        elif re.fullmatch(r"[0-9.]+", token) and power < 0 and following in _TIMES and float(token) > 0:
            unit = unit._replace(multiple=Fraction(token))
        elif job and not unit.job:
            unit = unit._replace(job=job, job_power=power)
        elif job != "" and not (power > 0 and (token == "¤" or (token, following) == ("1", "/"))):
            return None
    return unit


def _is_job(word: str, token: str) -> bool:
    return word in _JOBS and token in (word, f"{word}s", f"{word}es")
