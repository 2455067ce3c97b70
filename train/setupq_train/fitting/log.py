"""Reading a log: from a CSV or xlsx file to arrays, with an entry for each row of one machine that can be used."""

import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from setupq_env.arrays import Bools, Floats, Ints
from setupq_env.errors import ProblemError
from setupq_env.files.cells import Cell, Names, Row, is_comment, top_rows
from setupq_env.files.tables import long_table
from setupq_env.files.text import check_guessed_names
from setupq_env.messages import quoted
from setupq_train.fitting.columns import STAMP_ROLES, TEXT_ROLES, Columns, activity_of, find_columns, header_score
from setupq_train.fitting.stamps import DAY, HOUR, NO_VALUE, StampColumn, read_dates
from setupq_train.fitting.wording import flag, some_of
from setupq_train.output.text import count

ACTIVITIES = ("run", "setup", "down", "ignore")
RUN, SETUP, DOWN, IGNORE = range(4)
NONE = -1  # the code of an empty cell

_SAMPLE_ROWS = 2000  # the columns are told apart by these
_LONGEST_NIGHT_RUN = 23 * HOUR  # a finish that is only just before its start is a slip, and not on the next day


class TextColumn:
    """Collects a column's cells as codes, with an entry for each row of the log. Case makes no difference."""

    def __init__(self) -> None:
        self.texts: list[str] = []  # by code, as first spelt
        self._known = dict.fromkeys(NO_VALUE, NONE)
        self._codes = array("i")

    def add(self, cell: Cell | None) -> None:
        if cell and cell.fault:
            cell.check_as_text()
        text = unicodedata.normalize("NFC", cell.text) if cell else ""
        code = self._known.setdefault(text.casefold(), len(self.texts))
        if code == len(self.texts):
            self.texts.append(text)
        self._codes.append(code)

    def codes(self, n_rows: int) -> Ints:
        return np.array(self._codes, dtype=np.int64) if self._codes else np.full(n_rows, NONE)


@dataclass
class Log:
    """All the rows of a log. Stamps are in clock seconds, or NaN. `kept` marks the machine's rows that are in use."""

    columns: Columns
    numbers: Ints  # each row's number in the file
    orders: Ints
    kinds: Ints
    activities: Ints
    arrived: Floats
    started: Floats
    finished: Floats
    due: Floats
    order_names: list[str]
    kind_names: list[str]
    kept: Bools
    elsewhere: Bools  # the rows of other machines
    dropped: dict[str, Ints]  # the numbers of the rows that were dropped, by the reason

    def drop(self, rows: Bools, reason: str) -> None:
        if (rows := rows & self.kept).any():
            self.dropped[reason] = self.numbers[rows]
            self.kept = self.kept & ~rows


def read_log(
    path: Path,
    headings: Mapping[str, str],
    activities: Mapping[str, str],
    machine: str | None,
    date_order: str | None,
    notes: list[str],
) -> Log:
    """`headings` has the columns that the user has named, by role, and `activities` the meanings of their words."""
    score = partial(header_score, given=headings)
    remarks: list[str] = []
    table = long_table(path, score, "a header row with columns such as kind, started and finished", remarks)
    top = top_rows(table.rows)
    scores = list(map(score, top))
    if not any(scores):
        raise ProblemError("there is no header row. Put headings such as kind, started and finished above the rows.")
    index = scores.index(max(scores))
    rows = (row for row in chain(top[index + 1 :], table.rows) if not is_comment(row))
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise ProblemError(f"there is nothing below the header in row {top[index][0].row}. Export the log again.")
    columns = find_columns(top[index], sample, headings)

    texts = {role: TextColumn() for role in TEXT_ROLES}
    stamps = {cell.column: StampColumn() for role in STAMP_ROLES for cell in columns.get(role, ())}
    readers = [(columns[role][0].column, texts[role]) for role in TEXT_ROLES if role in columns]
    numbers, widths = _collect(chain(sample, rows), [*readers, *stamps.items()])
    times = _times(columns, stamps, len(numbers), date_order, notes)
    if table.is_encoding_guessed:
        remarks += check_guessed_names(texts["kind"].texts)
    notes.extend(remark[0].upper() + remark[1:] for remark in remarks)

    is_timed = np.isfinite(times["started"]) & np.isfinite(times["finished"])
    machines = texts["machine"].codes(len(numbers))
    is_here = _machine_rows(machines, texts["machine"].texts, is_timed, machine, notes)
    log = Log(
        columns=columns,
        numbers=numbers,
        orders=texts["order"].codes(len(numbers)),
        kinds=texts["kind"].codes(len(numbers)),
        activities=np.full(len(numbers), RUN),
        **{role: np.where(np.isfinite(column), column, np.nan) for role, column in times.items()},
        order_names=texts["order"].texts,
        kind_names=texts["kind"].texts,
        kept=is_here | (machines == NONE),
        elsewhere=~is_here & (machines != NONE) & is_timed,
        dropped={},
    )
    if table.is_comma_separated:
        log.drop(widths > top[index][-1].column, "more cells than headings, as when a comma in a text is not in quotes")
    log.drop(np.isinf(times["started"]) | np.isinf(times["finished"]), "a start or finish that cannot be read")
    log.drop(~is_timed, "no date and time for the start, or for the finish")
    log.drop(~is_here, "no machine")
    log.drop(log.finished < log.started, "a finish before the start")
    log.drop(log.finished == log.started, "a finish at the same time as the start")
    log.activities = _activities(texts["activity"], log.kept, activities, notes)
    log.drop(log.activities == IGNORE, "an activity that is ignored")
    _fill_in_kinds(log)
    log.drop((log.activities == RUN) & (log.kinds == NONE), "no kind")
    log.drop(_repeats(log), "a repeat of an earlier row")
    for role in ("arrived", "due"):
        if (unreadable := numbers[np.isinf(times[role]) & log.kept]).size:
            where = f"{count(len(unreadable), 'row')}, such as row {unreadable[0]}"
            notes.append(f"{quoted(columns[role][0].text)} could not be read in {where}, and was taken as empty there.")
    return log


def _collect(rows: Iterable[Row], readers: list[tuple[int, TextColumn | StampColumn]]) -> tuple[Ints, Ints]:
    """Give each reader the cells of its column. Returns each row's number and its last column."""
    numbers = array("q")
    widths = array("q")
    for row in rows:
        cells = {cell.column: cell for cell in row}
        for column, reader in readers:
            reader.add(cells.get(column))
        numbers.append(row[0].row)
        widths.append(row[-1].column)
    return np.array(numbers), np.array(widths)


def _times(
    columns: Columns, stamps: Mapping[int, StampColumn], n_rows: int, date_order: str | None, notes: list[str]
) -> dict[str, Floats]:
    """Each role's stamps in clock seconds. They are NaN where there is none, and -inf where it cannot be read."""
    dates = read_dates((text for column in stamps.values() for text in column.dates), date_order, notes)
    times = {role: np.full(n_rows, np.nan) for role in STAMP_ROLES}
    offsets = {}
    for role in (role for role in STAMP_ROLES if role in columns):
        own = stamps[columns[role][-1].column]
        midnights = own.midnights(dates)
        seconds = own.seconds
        has_time = ~np.isnan(seconds)
        is_work = role in ("started", "finished")
        if is_work and not has_time.any() and np.isfinite(midnights).any():
            raise ProblemError(
                f"{quoted(columns[role][-1].text)} has dates but no times of day, so run times cannot be worked out. "
                f'Export the times too. If they are in another column, name both, as in --column {role}="Date+Time".'
            )

        # A time of day takes its date from the column named with it. Failing that, a finish takes that of the start.
        borrows = np.isnan(midnights) & (has_time | (not is_work))
        date_heading = columns[role][0]
        if role == "finished" and len(columns[role]) == 1 and 2 * borrows.sum() > has_time.sum():
            date_heading = columns["started"][0]
        midnights[borrows] = stamps[date_heading.column].midnights(dates)[borrows]

        # A date with no time means the start of that day. But in a column of such due dates it means the day's end.
        seconds[~has_time] = DAY if role == "due" and not has_time.any() else 0
        times[role] = midnights + seconds
        if role == "finished" and date_heading == columns["started"][0]:
            is_next_day = times["finished"] + DAY <= times["started"] + _LONGEST_NIGHT_RUN
            times["finished"][borrows & is_next_day] += DAY
        offsets[role] = own.offsets
    _to_one_time_zone(times, offsets)
    return times


def _to_one_time_zone(times: dict[str, Floats], offsets: Mapping[str, Floats]) -> None:
    """Put stamps that name a time zone into the zone that the starts had at that moment, which is the plant's own."""
    known = np.isfinite(times["started"] + offsets["started"])
    if not known.any():
        return
    moments, first = np.unique((times["started"] - offsets["started"])[known], return_index=True)
    plant_offsets = offsets["started"][known][first]
    for role, offset in offsets.items():
        utc = times[role] - offset
        latest_start = np.maximum(np.searchsorted(moments, utc, side="right") - 1, 0)
        times[role] = np.where(np.isnan(offset), times[role], utc + plant_offsets[latest_start])


def _machine_rows(codes: Ints, names: list[str], is_timed: Bools, given: str | None, notes: list[str]) -> Bools:
    present = Counter(codes[is_timed & (codes != NONE)].tolist())
    busiest = [names[code] for code, _ in present.most_common()]
    if given is None:
        if len(present) > 1:
            raise ProblemError(
                f"it has rows for {len(present):,} machines, and setupq plans one. From the most rows down, they are "
                f"{some_of(busiest, 40)}. Add a flag such as {flag('machine', busiest[0])}. If they are all one "
                "machine, add --column machine=none."
            )
        return np.ones(len(codes), np.bool_)
    if not present:
        raise ProblemError("no column names the machines. Add --column machine=HEADING, or leave out --machine.")
    index = Names(busiest).find(given)
    starting = [name for name in busiest if name.casefold().startswith(f"{given.casefold()} ")]
    if index is None and len(starting) != 1:
        raise ProblemError(
            f"there is no single machine {quoted(given)}. The machines are {some_of(starting or busiest, 40)}. Name "
            f"one, as in {flag('machine', (starting or busiest)[0])}."
        )
    name = starting[0] if index is None else busiest[index]
    rows: Bools = codes == names.index(name)
    notes.append(f"The machine {quoted(name)} has {rows.sum():,} of the log's {count(len(codes), 'row')}.")
    return rows


def _activities(column: TextColumn, kept: Bools, given: Mapping[str, str], notes: list[str]) -> Ints:
    """Each row's activity. `given` has the meanings of the user's own words, which are in lower case."""
    codes = column.codes(len(kept))
    if given and not column.texts:
        raise ProblemError("--activity is given, but no column of activities was found. Add --column activity=HEADING.")
    if absent := sorted(given.keys() - {text.casefold() for text in column.texts}):
        notes.append(f"No row has {some_of(absent)} as its activity, though --activity names that.")
    present = [column.texts[code] for code, _ in Counter(codes[kept & (codes != NONE)].tolist()).most_common()]
    meanings = {text: given.get(text.casefold()) or activity_of(text) for text in present}
    unknown = [text for text in present if meanings[text] is None]
    if len(unknown) == 1 and "run" not in meanings.values():
        meanings[unknown.pop()] = "run"
    if len(unknown) == len(present) > len(ACTIVITIES):
        raise ProblemError(
            f"its activities, {some_of(unknown)}, look like the names of operations. If every row is a run, add "
            "--column activity=none. If not, name the column that marks set-ups and breakdowns."
        )
    if unknown:
        free = [activity for activity in ACTIVITIES[:IGNORE] if activity not in meanings.values()]
        guesses = zip(unknown[:8], free + 8 * ["ignore"], strict=False)
        examples = [flag("activity", text, key) for text, key in guesses]
        raise ProblemError(
            f"it is not clear which activities {some_of(unknown, 20)} stand for. Check whether each is run, setup, "
            f"down or ignore, and say so with flags such as {' '.join(examples)}. If every row is a run, add "
            "--column activity=none."
        )
    if meanings:
        notes.append(f"Activities: {', '.join(f'{quoted(text)} is {key}' for text, key in meanings.items())}.")
    by_code = [ACTIVITIES.index(meanings.get(text) or "run") for text in column.texts]
    return np.array([*by_code, RUN])[codes]  # the last entry is for the code NONE


def _fill_in_kinds(log: Log) -> None:
    """A row with no kind has that of another row of its order."""
    kind_of_order = np.full(len(log.order_names) + 1, NONE)  # the last entry is for the code NONE
    known = (log.orders != NONE) & (log.kinds != NONE) & (log.activities == RUN)
    kind_of_order[log.orders[known]] = log.kinds[known]
    log.kinds = np.where(log.kinds == NONE, kind_of_order[log.orders], log.kinds)


def _repeats(log: Log) -> Bools:
    rows = np.flatnonzero(log.kept)
    keys = np.array([column[rows] for column in (log.orders, log.kinds, log.activities, log.finished, log.started)])
    order = np.lexsort(keys)
    is_repeat = np.zeros(len(log.kept), np.bool_)
    is_repeat[rows[order[1:]]] = (np.diff(keys[:, order]) == 0).all(axis=0)
    return is_repeat
