"""A wheel or a card as a table that a spreadsheet can edit, with one row for each kind."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from setupq_baselines.rules.card_numbers import BATCHES, CHOOSE, CardNumbers
from setupq_baselines.rules.labels import Labels, bare
from setupq_baselines.rules.records import Layout, Record, Records, as_cell, as_csv, is_never
from setupq_env import Problem, ProblemError
from setupq_env.files.cells import Cell, Row, as_text, squeezed
from setupq_env.files.numbers import is_number, read_count, read_numbers
from setupq_env.files.units import parse_unit
from setupq_env.messages import quoted

FORMAT_VERSION = 1
_COLUMNS = ("kind", "family", "urgency", *BATCHES, "longest_wait", "time_unit", "choose")
_OTHER_HEADINGS = dict.fromkeys(["queue", "name", "product"], "kind") | dict.fromkeys(
    ["minbatch", "minimumbatch", "changeovertoitat"], "least_batch"
)
CARD_LAYOUT = Layout(
    version=FORMAT_VERSION,
    columns=_COLUMNS,
    required=("kind", "least_batch"),
    counts=BATCHES,
    other_headings=_OTHER_HEADINGS,
    listing=f"A card's columns are {', '.join(_COLUMNS)}",
)
_KEYS = CARD_LAYOUT.keys


def card_csv(problem: Problem, numbers: CardNumbers, family_names: Sequence[str]) -> bytes:
    """Only the columns that the card uses are written."""
    n = problem.n_queues
    columns: dict[str, Sequence[object]] = {"kind": Labels(problem.names).written}
    if numbers.uses("family_batch"):
        columns["family"] = [as_text(name) for name in family_names]
    if not numbers.urgency_follows_rows:
        columns["urgency"] = numbers.urgency.tolist()
    for column in (*BATCHES, "longest_wait"):
        if numbers.uses(column) or column == "least_batch":
            columns[column] = [as_cell(number) for number in getattr(numbers, column)]
    if numbers.uses("longest_wait") and problem.time_unit:
        columns["time_unit"] = [problem.time_unit] * n
    columns["choose"] = [CHOOSE[numbers.choose]] * n
    columns["format_version"] = [FORMAT_VERSION] * n
    rows = [[cells[queue] for cells in columns.values()] for queue in numbers.order]
    return as_csv([list(columns), *rows])


def card_header_score(row: Row) -> int:
    """How many columns the row names, if it names the kind and one of a card's numbers."""
    keys = {_KEYS.get(squeezed(cell.text)) for cell in row} - {None}
    return len(keys) if "kind" in keys and keys.intersection(BATCHES) else 0


def _by_queue(records: Records, names: Sequence[str]) -> dict[int, Record]:
    """Each queue's record, in the order of the rows."""
    labels = Labels(names)
    found: dict[int, Record] = {}
    for record in records:
        if "kind" not in record:
            row = next(iter(record.values())).row
            raise ProblemError(f"row {row} names no kind. Name one, or delete the row.")
        queue = labels.find(record["kind"])
        if queue in found:
            raise record["kind"].refusal(
                f"which row {found[queue]['kind'].row} names too. A card has one row for each kind, so keep one."
            )
        found[queue] = record
    if missing := [quoted(name) for k, name in enumerate(names) if k not in found]:
        raise ProblemError(f"no row names {missing[0]}. Add a row for it, or give the problem that the card is for.")
    return found


def _choose(cells: list[Cell]) -> str:
    for cell in cells:
        if squeezed(cell.text) not in CHOOSE:
            raise cell.refusal(f"which is no way to choose. Give one of {', '.join(CHOOSE)}.")
        if squeezed(cell.text) != squeezed(cells[0].text):
            raise cell.refusal(f"but cell {cells[0].address} is {quoted(cells[0].text)}. Give the same in every row.")
    return squeezed(cells[0].text) if cells else "next"


def _check_time_unit(cells: list[Cell], problem: Problem) -> None:
    for cell in cells:
        unit = parse_unit(cell.text)
        if problem.time_unit and (unit is None or unit.time != problem.time_unit):
            raise cell.refusal(
                f"but the problem's times are in {problem.time_unit}s. Give longest_wait and time_unit in those."
            )


def _longest_waits(cells: dict[int, Cell], n: int, remarks: list[str]) -> list[float]:
    given = {queue: cell for queue, cell in cells.items() if not is_never(cell)}
    waits = dict(zip(given, read_numbers(list(given.values()), remarks, assume_point=True), strict=True))
    for queue, wait in waits.items():
        if not wait > 0:
            raise given[queue].refusal("but a longest wait must be above 0. Give a time, or never.")
    return [waits.get(queue, math.inf) for queue in range(n)]


def _urgency(cell: Cell | None) -> float:
    if cell is None or not squeezed(cell.text):
        return 0
    number = read_count(cell) if is_number(cell.value) else -1
    if number < 0 or number % 1:
        raise cell.refusal("which is no urgency. Give a whole number from 0 up, and the highest to the most urgent.")
    return number


def _family_names(cells: dict[int, Cell], n: int) -> list[str]:
    """Names that differ only in case or spacing are one family, spelt as in its first row."""
    spellings = {"": ""}  # a dash is no family
    names = [""] * n
    for queue, cell in cells.items():
        name = bare(cell.text)
        names[queue] = spellings.setdefault(squeezed(name), name)
    return names


def read_card(records: Records, problem: Problem, remarks: list[str]) -> dict[str, Any]:
    """The arguments of `CardRule`."""
    n = problem.n_queues
    found = _by_queue(records, problem.names)
    cells = {key: {queue: record[key] for queue, record in found.items() if key in record} for key in _COLUMNS}
    _check_time_unit(list(cells["time_unit"].values()), problem)

    arguments: dict[str, Any] = {"order": list(found), "choose": _choose(list(cells["choose"].values()))}
    for key in BATCHES:
        interrupts = key == "break_off_batch"
        arguments[key] = np.array([records.threshold(cells[key].get(k), interrupts=interrupts) for k in range(n)])
    arguments["least_batch"][[k for k in range(n) if k not in cells["least_batch"]]] = 1
    arguments["longest_wait"] = _longest_waits(cells["longest_wait"], n, remarks)
    if cells["family"]:
        arguments["family"] = _family_names(cells["family"], n)
    if cells["urgency"]:
        arguments["urgency"] = [_urgency(cells["urgency"].get(k)) for k in range(n)]

    unreached = np.isinf([arguments[key] for key in (*BATCHES, "longest_wait")]).all(axis=0)
    if n > 1 and unreached.any():
        name = quoted(problem.names[unreached.argmax()])
        remarks.append(f"{name} has no number in its row, so the machine never changes over for it.")
    return arguments
