"""What the words around a table say of it: its unit, and which way a from-to table runs.

These are titles, footnotes, the corner cell and the sheet's name. They are prose, so only plain statements count.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from setupq_env.errors import ProblemError
from setupq_env.files.cells import COVERED, FULL_WIDTH, Cell
from setupq_env.files.conversion import Converter
from setupq_env.files.numbers import CURRENCY
from setupq_env.files.quantities import MEASURES, checked_unit, place_of
from setupq_env.files.units import IN_AN_HOUR, MOST_HOURS, Unit, parse_unit
from setupq_env.messages import quoted

FROM, TO, UNCLEAR = "from", "to", "unclear"  # what a row of a from-to table stands for

_LONGEST_LABEL = 300
_BRACKET = re.compile(r"[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]")
_CLOCK_WORD = r"(?:(?:second|minute|min|hour|hr|sec)s|minuten|minutos|stunden|heures|horas)"
_UNIT_IN_PROSE = (
    r"\b(?:in|units?:?) ((?!\d)[^\s,;.)]+(?: of [\d.,]+ ?(?:h|min)\w*)?)",
    r"\b(?:times?|costs?|durations?) ?[,:/ -] ?([^\s,;.]+)\.?$",
    rf"(?<![\d ]) ?\b(h+:mm(?::ss)?|mm?:ss|{_CLOCK_WORD}|min|sec)\b(?![ ./:]*(?:max|\d+$))",
    rf"(?<![\w$])((?-i:{CURRENCY}))(?![\w$]| \d)",
)
_SCALED = re.compile(
    rf"thousand|hundred|million|tenths|\bcents\b|(?<![\d,.])000|\b[kmt](?:[$€£]|eur|usd)|[$€£] ?[km]\b|[x×] ?10+\b"
    rf"|\b(?:man|labou?r|person|of|quarter|half|in \d+)[ -]?(?:{_CLOCK_WORD}|hour|minute|min)\b",
    re.IGNORECASE,
)
_ENDS = re.compile(r"\b(?:(from|previous|before|current|von)|to|next|after|nach)\b")
_AXES = re.compile(r"(\brows?\b|\bside\b|\bdown\b|\bleft\b|[↓▼⬇])|\bcol(?:umn)?s?\b|\btop\b|\bacross\b|[→►▶➡]")


class Label(NamedTuple):
    text: str
    place: str
    # Where it stands: "corner", "above" the corner, on "top" of the names, at their "side", or in the "name" of the
    # file or sheet. Titles and footnotes have no position.
    position: str = ""

    @classmethod
    def of(cls, cell: Cell, position: str = "") -> "Label":
        text = "" if cell.fault == COVERED else cell.text[:_LONGEST_LABEL]
        return cls(text.translate(FULL_WIDTH).replace("_", " "), place_of(cell), position)

    @classmethod
    def of_name(cls, name: str, kind: str) -> "Label":
        """The name of a file or sheet, such as changeover_minutes."""
        return cls(re.sub(r"_|\.\w+$", " ", name).strip(), f"the {kind}'s name ({quoted(name)})", "name")


def unit_among(labels: Iterable[Label], key: str, converter: Converter, given: Unit | None = None) -> Unit:
    """The one unit that the labels give for the key's figures; an empty one if they give none."""
    labels = list(labels)
    for label in labels:
        if _SCALED.search(label.text):
            checked_unit(None, key, label.place)
    found = [(unit, label.place) for label in labels for unit in _units_in(label.text)]
    suitable = [(unit, place) for unit, place in found if bool(unit.currency) == MEASURES[key].is_money]
    units = [given] if given and given.place else []
    # A title may give units for both times and costs. The other kind is a fault only if it is the only one.
    units += [checked_unit(unit, key, place) for unit, place in suitable or found]
    if not units:
        for label in labels:
            if label.position != "name" and any(map(_looks_like_a_unit, _BRACKET.findall(label.text))):
                checked_unit(None, key, label.place)
        return Unit()

    for unit in units:
        converter.note(unit)
    first = max(units, key=lambda unit: (bool(unit.clock), bool(unit.time), bool(unit.working_hours), unit.currency))
    for other in units:
        if other.time not in ("", first.time) or other.clock not in ("", first.clock):
            raise ProblemError(f"{first.place} and {other.place} give different units. Keep the right one.")
    return first


def kind_among(labels: Iterable[Label]) -> str | None:
    """setup_times or setup_costs, if the labels speak of just one."""
    texts = [label.text for label in labels]
    units = [unit for text in texts for unit in _units_in(text)]
    words = " ".join(texts).lower()
    times = any(unit.time for unit in units) or re.search(r"times?\b|duration", words)
    costs = any(unit.currency for unit in units) or re.search(r"costs?\b", words)
    return None if bool(times) == bool(costs) else "setup_times" if times else "setup_costs"


def _units_in(text: str) -> Iterator[Unit]:
    if whole := _stated_unit(text):
        yield whole._replace(job="") if whole.job_power > 0 else whole  # as in "changeover minutes"
        return
    for bracket in _BRACKET.findall(text):
        if unit := _stated_unit(bracket, in_brackets=True):
            yield unit
            text = text.replace(bracket, "")
        else:
            yield from filter(None, map(_stated_unit, re.split("[,;]", bracket)))
    for pattern in _UNIT_IN_PROSE:
        yield from filter(None, map(_stated_unit, re.findall(pattern, text, re.IGNORECASE)))


def _stated_unit(text: str, *, in_brackets: bool = False) -> Unit | None:
    """The unit that the text states, if it can be nothing else.

    A lone letter outside brackets may be a family or a size. "Day" or "8-hour shift" may say when the table applies.
    """
    unit = parse_unit(text) if in_brackets or not re.fullmatch("[A-Zm]", text) else None
    is_plural = re.search(f"(?i)({'|'.join(MOST_HOURS)})s", text)
    return unit if unit and (unit.time in IN_AN_HOUR or unit.currency or (unit.time and is_plural)) else None


def _looks_like_a_unit(bracket: str) -> bool:
    is_one_word = re.fullmatch(r"[^\W\d]+|%", bracket) and not _ENDS.search(bracket.lower())
    names_a_unit = re.search(rf"\b(?:{_CLOCK_WORD}|second|minute|min|hour|hr|sec|h)\b|[$€£]", bracket)
    return bool(is_one_word or names_a_unit) and not _AXES.search(bracket.lower())


def row_meaning(labels: Iterable[Label]) -> str:
    """FROM, unless the labels say that a row is the queue entered. If they hint at it or disagree, it is refused."""
    votes = {vote: label for label in labels if (vote := _vote(label))}
    if FROM in votes and TO in votes:
        doubt = f"{votes[FROM].place} and {votes[TO].place} disagree on"
    elif votes.keys() == {UNCLEAR}:
        doubt = f"{votes[UNCLEAR].place} leaves in doubt"
    else:
        return TO if TO in votes else FROM
    raise ProblemError(
        f"{doubt} which way the table runs. Replace it with 'from \\ to' if a row is the queue left, or with "
        "'to \\ from' if a row is the queue entered."
    )


def _vote(label: Label) -> str | None:
    """What one label says that a row stands for, or None if it says nothing about that."""
    text = label.text.lower()
    ends = [FROM if match[1] else TO for match in _ENDS.finditer(text)]
    are_rows = [bool(match[1]) for match in _AXES.finditer(text)]
    if len(ends) == len(are_rows) == len(set(ends)) == len(set(are_rows)) > 0:  # "from row to column", "to →"
        return ends[0] if are_rows[0] else _other(ends[0])
    if len(set(ends)) == len(ends) == 2 and "\\" in text:  # the row's word stands before a corner's diagonal
        return ends[0]
    if label.position in ("corner", "above") and ends:
        if ends[0] == TO:
            return UNCLEAR
        return FROM if len(ends) > 1 or label.position == "corner" else None
    if len(ends) == 1 and _ENDS.match(text) and label.position in ("top", "side"):
        return ends[0] if label.position == "side" else _other(ends[0])
    return UNCLEAR if re.search(r"\bto ?[-/] ?from\b|transposed", text) else None


def _other(end: str) -> str:
    return TO if end == FROM else FROM
