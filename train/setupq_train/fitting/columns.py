"""Which column of a log is which. A wrong guess is worse than a question, so every doubt is put to the user."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Names, Row, spaced, squeezed
from setupq_env.files.quantities import is_figure
from setupq_env.messages import quoted, suggestion
from setupq_train.fitting.stamps import contents_of
from setupq_train.fitting.wording import flag, some_of

TEXT_ROLES = ("order", "kind", "machine", "activity")
STAMP_ROLES = ("arrived", "started", "finished", "due")
ROLES = (*TEXT_ROLES, *STAMP_ROLES)
ACTIVITY_WORDS = {
    "run": "run running production producing produce processing process machining working work job produktion",
    "setup": "setup setups changeover changeovers setting makeready rüsten umrüsten",
    "down": "down downtime breakdown failure fault repair störung",
    "ignore": "idle waiting break lunch closed off noorders",
}

_MOST_ACTIVITIES = 12
_REQUIRED = ("kind", "started", "finished")
_MEANINGS = {
    "order": "the order's number",
    "kind": "the kind of job",
    "machine": "the machine",
    "activity": "whether a row is a run, a set-up or a breakdown",
    "arrived": "when an order arrived",
    "started": "when the work started",
    "finished": "when the work finished",
    "due": "when an order is due",
}
# The heading of a text column must be one of these as a whole, since "Order quantity" is no order.
_LABEL = r"( ?(id|no|nr|num|number|code|name|desc|description|ref))?"
_TEXT_HEADINGS = {
    "order": rf"((work|production|prod|shop|manufacturing) ?)?order{_LABEL}|(job|case|batch|lot|wo|mo|auftrag){_LABEL}",
    "kind": rf"(kind|product|part|item|sku|material|article|artikel|produkt){_LABEL}|(job|product|part|item) ?type",
    "machine": rf"(machine|resource|work ?cent(er|re)|(work ?)?station|line|equipment|asset|press|maschine){_LABEL}",
    "activity": rf"(activity|event){_LABEL}|(activity|event|report|record|entry|transaction|booking|time) ?type",
}
# The heading of a column of stamps need only hold one of these words, since its cells are checked too.
_STAMP_WORDS = {
    "due": r"\b(due|deadline|promised?|required|need(ed)? by|liefertermin)",
    "arrived": r"\b(arriv|release|receiv|created|ordered|queued|ready|order ?(date|time)|eingang|freigabe)",
    "started": r"\b(start|beg[ia]n|from$)",
    "finished": r"\b(end(e|ed|date|time)?\b|finish|complet|stop|done|to$|until)",
}
_NOT_ACTUAL = re.compile(r"\b(plan|sched|target|est\b|estimated|expected|shift|soll)")
_QUANTITY = re.compile(r"\b(qty|quantity|count|pcs|pieces|units)\b")
_DATE = re.compile(r"((production|prod|work|shift|posting|log) )?(date|day|datum)")

Columns = dict[str, tuple[Cell, ...]]  # each role's heading. A stamp in two cells has its date's, then its time's.


def activity_of(text: str) -> str | None:
    """The activity that a word in a log plainly stands for, if any."""
    word = squeezed(text).rstrip(".")
    return next((activity for activity, words in ACTIVITY_WORDS.items() if word in words.split()), None)


def _words(heading: str) -> str:
    """The heading in lower case, without its punctuation and any bracket."""
    return " ".join(re.findall(r"[^\W_]+", re.split(r"[(\[]", spaced(heading))[0].lower()))


@lru_cache(maxsize=1024)
def _role_of(heading: str) -> str | None:
    """The role that a heading's words suggest."""
    words = _words(heading)
    for role, pattern in _TEXT_HEADINGS.items():
        if re.fullmatch(pattern, words):
            return role
    roles = [role for role, pattern in _STAMP_WORDS.items() if re.search(pattern, words)]
    return roles[0] if roles and not _QUANTITY.search(words) else None


def header_score(row: Row, given: Mapping[str, str]) -> int:
    """How well a row would do as the header. Any row of three words or more will do, so that it can be asked about."""
    if not 3 <= len(row) <= 1000 or 2 * sum(is_figure(cell) or cell.text[0].isdigit() for cell in row) >= len(row):
        return 0
    named = {squeezed(heading) for heading in given.values()}
    roles = {_role_of(cell.text) for cell in row} - {None}
    return 1 + len(roles) + sum(squeezed(cell.text) in named for cell in row)


def find_columns(header: Row, sample: Sequence[Row], given: Mapping[str, str]) -> Columns:
    """`sample` has the first rows below the header, and `given` the headings that the user has named, by role."""
    finder = _Finder(header, sample)
    columns = {role: finder.named(role, heading) for role, heading in given.items()}
    taken = {cell for headings in columns.values() for cell in headings}
    for role in ROLES:
        if role not in columns:
            columns[role] = finder.guess(role, [cell for cell in header if cell not in taken])
    if finder.questions:
        headings = some_of([cell.text for cell in header], 60)
        raise ProblemError("\n".join(["some columns are in doubt.", *finder.questions, f"Its columns are {headings}."]))
    columns = {role: columns[role] for role in ROLES if columns[role]}
    if columns["started"][-1] == columns["finished"][-1]:
        raise ProblemError(f"{quoted(columns['started'][-1].text)} cannot be both started and finished. Name two.")
    return columns


class _Finder:
    def __init__(self, header: Row, sample: Sequence[Row]) -> None:
        self.questions: list[str] = []
        self._header = header
        self._below: dict[int, dict[int, Cell]] = defaultdict(dict)  # the sample's cells, by column and row
        for row in sample:
            for cell in row:
                self._below[cell.column][cell.row] = cell
        self._contents = {cell: contents_of(list(self._below[cell.column].values())[:50]) for cell in header}

    def named(self, role: str, text: str) -> tuple[Cell, ...]:
        """The column that the user has named. It may be two with a + between them, or none."""
        headings = Names([cell.text for cell in self._header])
        is_one = headings.find(text.strip()) is not None
        if not is_one and text.strip().lower() in ("", "none") and role not in _REQUIRED:
            return ()
        found = []
        for part in [text] if is_one or role in TEXT_ROLES else text.split("+", 1):
            if (index := headings.find(part.strip())) is None:
                known = [cell.text for cell in self._header]
                raise ProblemError(
                    f"there is no column {quoted(part.strip())} for {role}.{suggestion(part, known)} Its columns are "
                    f"{some_of(known, 60)}."
                )
            found.append(self._header[index])
        if role in TEXT_ROLES:
            return tuple(found)
        for cell in found:
            if self._below[cell.column] and not self._contents[cell]:
                raise ProblemError(self._no_stamps(cell))
        return self._with_date(role, sorted(found, key=lambda cell: self._contents[cell] == "time"))

    def guess(self, role: str, free: list[Cell]) -> tuple[Cell, ...]:
        alike = [cell for cell in free if _role_of(cell.text) == role]
        if role in STAMP_ROLES:
            return self._guess_stamp(role, alike, free)
        found = [cell for cell in alike if self._below[cell.column]] or alike[:1]
        if role == "activity":
            # The cells tell more than the heading: "Status" may hold set-ups, and "Activity" the names of operations.
            telling = [cell for cell in free if {"setup", "down"} & set(map(activity_of, self._values(cell)))]
            few_words = [cell for cell in found if 1 < len(self._values(cell)) <= _MOST_ACTIVITIES]
            understood = [cell for cell in found if any(map(activity_of, self._values(cell)))]
            found = telling or few_words or understood or found[:1]
        if found and all(self._are_alike(found[0], other) for other in found[1:]):
            return (found[0],)
        if found or role in _REQUIRED:
            self._ask(role, found or self._likely_kinds(free), is_tie=bool(found))
        return ()

    def _guess_stamp(self, role: str, alike: list[Cell], free: list[Cell]) -> tuple[Cell, ...]:
        stamps = [cell for cell in alike if self._contents[cell]]
        actual = [cell for cell in stamps if role == "due" or not _NOT_ACTUAL.search(spaced(cell.text).lower())]
        times = [cell for cell in actual if self._contents[cell] == "time"]
        if len(actual) == 1:
            return self._with_date(role, actual)
        if len(actual) == 2 and len(times) == 1:  # such as Start date and Start time
            return (next(cell for cell in actual if cell not in times), times[0])
        unreadable = [cell for cell in alike if self._below[cell.column]]
        if len(alike) == 1 and not unreadable:  # it is empty in the first rows, but may be filled further down
            return (alike[0],)
        if not stamps and unreadable and (role in _REQUIRED or squeezed(unreadable[0].text) == role):
            self.questions.append(self._no_stamps(unreadable[0]))
        elif stamps or role in _REQUIRED:
            unknown = [cell for cell in free if self._contents[cell] and not _role_of(cell.text)]
            self._ask(role, actual or stamps or unknown, is_tie=bool(stamps))
        return ()

    def _with_date(self, role: str, found: list[Cell]) -> tuple[Cell, ...]:
        """A column of times of day needs one of dates. A finish can do without, as it has the date of its start."""
        if len(found) == 1 and self._contents[found[0]] == "time":
            dated = [cell for cell in self._header if self._contents[cell] in ("date", "stamp")]
            dates = [cell for cell in dated if _role_of(cell.text) == role]
            dates = dates or [cell for cell in dated if _DATE.fullmatch(_words(cell.text))]
            if len(dates) == 1:
                return (dates[0], found[0])
            if role != "finished":
                both = f"{(dates or dated)[0].text if dated else 'Date'}+{found[0].text}"
                self.questions.append(
                    f"{quoted(found[0].text)} holds only times of day. Name the column of its dates too, as in "
                    f"{flag('column', both, role)}."
                )
        return tuple(found)

    def _values(self, heading: Cell) -> list[str]:
        return list(dict.fromkeys(cell.text for cell in self._below[heading.column].values()))

    def _are_alike(self, first: Cell, second: Cell) -> bool:
        """Whether two columns sort the rows into the same groups, as a part's number and its description do."""
        firsts = self._below[first.column]
        seconds = self._below[second.column]
        pairs = {(firsts[row].text, seconds[row].text) for row in firsts.keys() & seconds.keys()}
        return len(pairs) == len(self._values(first)) == len(self._values(second))

    def _likely_kinds(self, free: list[Cell]) -> list[Cell]:
        """The columns of no known role, those with a few different texts first."""
        unknown = [cell for cell in free if not self._contents[cell] and not _role_of(cell.text)]
        return sorted(unknown, key=lambda cell: (len(self._values(cell)) < 2, len(self._values(cell))))

    def _ask(self, role: str, candidates: list[Cell], *, is_tie: bool) -> None:
        if is_tie:
            choices = (f"{quoted(cell.text)} (with {some_of(self._values(cell), 3)})" for cell in candidates[:5])
            doubt = f"It may be {' or '.join(choices)}."
        else:
            doubt = "No heading says so."
        if role == "finished" and not is_tie:
            candidates = candidates[1:] or candidates  # the first is offered as the start
        example = flag("column", candidates[0].text if candidates else "HEADING", role)
        none = "" if role in _REQUIRED else f", or --column {role}=none"
        self.questions.append(f"Which column gives {_MEANINGS[role]}? {doubt} Add a flag such as {example}{none}.")

    def _no_stamps(self, heading: Cell) -> str:
        return (
            f"{quoted(heading.text)} holds {some_of(self._values(heading), 2)}, which cannot be read as dates or "
            "times. Export them like 2024-01-31 14:30, or name another column with --column."
        )
