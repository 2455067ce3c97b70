"""A rule's printed form, and that of a threshold rule. All is plain text, for a page or a terminal to lay out."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from setupq_baselines.rules.table import RuleTable, own_lines, shared_lines
from setupq_env import Problem

_NEVER = "–"
_ONE_PAGE = 10  # up to this many queues, a table for each of them fits on one page


@dataclass(frozen=True)
class CardTable:
    """What to look at while the machine is set up for one queue.

    - `title`: such as "At red", or "" for the one table of a `CardRule`.
    - `at`: the queue's name, or None if this table holds at any queue.
    - `rows`: each has a cell for each of the card's headings. Their order is part of the rule.
    """

    title: str
    at: str | None
    rows: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Card:
    """A rule for the wall. `str(card)` is the whole of it as text.

    - `steps`: the instructions, in order.
    - `headings`: the columns of every table. "Queue", "By way of", "Kind", "Family" and "From here, go round" hold
      text, and the rest numbers.
    - `tables`: one for each queue, or one for all. A single queue needs none.
    - `notes`: small print that settles what the steps leave open. Print it too.
    """

    steps: tuple[str, ...]
    headings: tuple[str, ...]
    tables: tuple[CardTable, ...]
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        parts = ["\n".join(f"{number}. {step}" for number, step in enumerate(self.steps, start=1))]
        rows = [self.headings, *(row for table in self.tables for row in table.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for table in self.tables:
            lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (self.headings, *table.rows))
            parts.append("\n".join([table.title, *lines] if table.title else lines))
        if self.notes:
            parts.append("\n".join(self.notes))
        return "\n\n".join(parts)


ONE_QUEUE = Card(("Do the jobs as they come. With one queue there is nothing to change over to.",), (), ())


def has_instant_changeovers(problem: Problem) -> bool:
    return int(np.count_nonzero(problem.changeovers.times)) < problem.n_queues * (problem.n_queues - 1)


def number_cell(number: float) -> str:
    return str(float(number)).removesuffix(".0") if math.isfinite(number) else _NEVER


def _steps(
    problem: Problem, choices: list[str], via_headings: list[str], *, busy: bool, shared: bool, zero: bool
) -> list[str]:
    table = "the table" if shared else "the table of the queue that the machine is set up for"
    when = "each job, each changeover and, while you wait, each arrival"
    if problem.preemptive:
        when = "each job and each arrival, even in the middle of a job"
    steps = [
        f"After {when}, look at {table}. A number is reached when its line's queue has at least that many jobs."
        + (" So 0 is always reached, and a dash never." if zero else " A dash is never reached.")
        + (" Skip the line of the queue that the machine is set up for." if shared else "")
    ]
    if busy:
        lines = " as far as this queue's own line" if shared else ""
        steps.append(
            f"While jobs remain here, read down Busy{lines}, and change over to the first queue whose number is "
            "reached. If none is, do the next job here."
        )
    else:
        steps.append("While jobs remain here, do the next one.")
    columns = ", then ".join([*choices, "Empty"])
    steps.append(
        f"Once no job remains here, wait unless a number under Empty is reached. If one is, read down {columns}, and "
        "change over to the first queue whose number is reached."
    )
    if via_headings:
        only = ", and that queue has at least the jobs under Needs" if len(via_headings) > 1 else ""
        steps.append(f"If that line names a queue under By way of{only}, change over to that one instead.")
    if has_instant_changeovers(problem):
        steps.append("After a changeover that takes no time, start a job or wait for an arrival before you look again.")
    return steps


def make_card(problem: Problem, table: RuleTable) -> Card:
    """Columns and words that the rule makes no use of are left out."""
    names = problem.names
    if len(names) == 1:
        return ONE_QUEUE
    shared = shared_lines(table) if len(names) > _ONE_PAGE else None
    lines = shared or own_lines(table)
    busy = bool(np.isfinite(table.busy).any())
    via_headings = []
    if any(line.via != line.to for line in lines):
        via_headings = ["By way of", "Needs"] if table.via_jobs.any() else ["By way of"]
    used = [2 + k for k, column in enumerate(table.choices) if np.isfinite(column).any()]
    choices = [chr(ord("A") + k) for k in range(len(used))]
    columns = [*([0] if busy else []), 1, *used]

    tables = []
    for at, group in groupby(lines, key=lambda line: line.at):
        rows = []
        for line in group:
            numbers = [number_cell(line.numbers[k]) for k in columns]
            via_cells = [names[line.via], number_cell(line.via_jobs)] if line.via != line.to else ["", ""]
            rows.append((names[line.to], *numbers, *via_cells[: len(via_headings)]))
        name = None if at is None else names[at]
        tables.append(CardTable("At any queue" if name is None else f"At {name}", name, tuple(rows)))
    zero = any(0 in line.numbers for line in lines)
    steps = _steps(problem, choices, via_headings, busy=busy, shared=bool(shared), zero=zero)
    headings = ("Queue", *(["Busy"] if busy else []), "Empty", *choices, *via_headings)
    return Card(tuple(steps), headings, tuple(tables))
