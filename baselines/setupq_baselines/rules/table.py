"""The numbers of a threshold rule, and the kernel that follows them.

At queue i, a number in line j is reached when queue j holds at least that many jobs. While i has jobs, go to the
first line whose `busy` number is reached, or else serve. Once i is empty, idle until an `empty` number is reached.
Then go to the first line reached in the first column of `choices` that has one, or else in `empty`.

So `empty` says when to leave and `choices` where to go: a cheap queue that is not worth leaving for can still be
served on the way to a dear one. The columns of `choices` are the contours of an index, which needs no arithmetic.
"""

from typing import NamedTuple

import numpy as np

from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.model.paths import direct_hops

MAX_CHOICES = 20
_RANK, _VIA, _VIA_JOBS, _BUSY, _EMPTY, _CHOICES = range(6)  # the columns of one position's figures


@kernel(inline="always")
def _first_reached(lengths: Ints, figures: Floats, block: int, column: int) -> int:
    """The queue of the earliest line whose number in this column is reached, or -1 if there is none."""
    n = len(lengths)
    first = -1
    first_rank = np.inf
    for j in range(n):
        if lengths[j] >= figures[block + column * n + j] and figures[block + _RANK * n + j] < first_rank:
            first = j
            first_rank = figures[block + _RANK * n + j]
    return first


@kernel(inline="always")
def follow_table(lengths: Ints, position: int, figures: Floats, choices: int) -> int:
    """The action, from `RuleTable.packed` figures with this many columns of choices."""
    block = position * (_CHOICES + choices) * len(lengths)
    if lengths[position] > 0:
        target = _first_reached(lengths, figures, block, _BUSY)
        if target < 0:
            return SERVE
    else:
        target = _first_reached(lengths, figures, block, _EMPTY)
        if target < 0:
            return IDLE
        for column in range(_CHOICES, _CHOICES + choices):
            chosen = _first_reached(lengths, figures, block, column)
            if chosen >= 0:
                target = chosen
                break
    hop = int(figures[block + _VIA * len(lengths) + target])
    needed = figures[block + _VIA_JOBS * len(lengths) + target]
    return SWITCH + (hop if lengths[hop] >= needed else target)


@kernel()
def threshold_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return follow_table(lengths, position, figures, table[0])


class RuleTable(NamedTuple):
    """Each array ends in the axes [at, to]. A threshold is whole, or infinite for never, as on the diagonal."""

    busy: Floats
    empty: Floats
    choices: Floats  # [column, at, to]
    ranks: Ints  # the lower, the earlier the line
    via: Ints  # where to switch for this line: its own queue, or the next hop of a path to it
    via_jobs: Floats  # that hop is left out unless it has this many jobs

    def packed(self) -> Floats:
        """The figures for `follow_table`. Axes before [at, to] are a batch of rules, and are kept."""
        *batch, columns, n, _ = self.choices.shape
        figures = np.empty((*batch, n, _CHOICES + columns, n))
        for column, values in enumerate((self.ranks, self.via, self.via_jobs, self.busy, self.empty)):
            figures[..., column, :] = values
        figures[..., _CHOICES:, :] = self.choices.swapaxes(-3, -2)
        return figures.reshape(*batch, -1)


class Line(NamedTuple):
    """One line of a card or a file. With `at` None it holds at any queue that has no line of its own for `to`.

    Its busy number then holds only at the queues listed below it, or two queues would interrupt each other.
    """

    at: int | None
    to: int
    numbers: tuple[float, ...]  # busy, empty, then the choices
    via: int
    via_jobs: float = 0


def table_of(lines: list[Line], n: int, choices: int) -> RuleTable:
    """The table that these lines give, in their order. A pair of queues with no line is never."""
    numbers = np.full((2 + choices, n, n), np.inf)
    ranks = np.full((n, n), len(lines))
    via = direct_hops(n)
    via_jobs = np.zeros((n, n))
    above = np.zeros(n, np.bool_)
    # The lines for any queue are filled in first, so that a queue's own lines overwrite them.
    for rank, line in sorted(enumerate(lines), key=lambda each: each[1].at is not None):
        if line.at is None:
            numbers[:, :, line.to] = np.array(line.numbers)[:, None]
            numbers[0, above, line.to] = np.inf
            above[line.to] = True
            ranks[:, line.to] = rank
            via[:, line.to] = line.via
            via_jobs[:, line.to] = line.via_jobs
            via[line.via, line.to] = line.to
        else:
            numbers[:, line.at, line.to] = line.numbers
            ranks[line.at, line.to] = rank
            via[line.at, line.to] = line.via
            via_jobs[line.at, line.to] = line.via_jobs
    numbers[:, range(n), range(n)] = np.inf
    return RuleTable(numbers[0], numbers[1], numbers[2:], ranks, via, via_jobs)


def _columns(table: RuleTable) -> Floats:
    return np.concatenate([table.busy[None], table.empty[None], table.choices])


def own_lines(table: RuleTable) -> list[Line]:
    """A line for each pair of queues."""
    numbers = np.moveaxis(_columns(table), 0, -1)
    return [
        Line(at, to, tuple(numbers[at, to].tolist()), int(table.via[at, to]), float(table.via_jobs[at, to]))
        for at, order in enumerate(np.argsort(table.ranks, axis=1, kind="stable").tolist())
        for to in order
        if to != at
    ]


def shared_lines(table: RuleTable) -> list[Line] | None:
    """One list of lines that holds at any queue, or None if no such list gives this table."""
    n = len(table.ranks)
    numbers = _columns(table)
    least = numbers.min(axis=1).T.tolist()
    lines = [Line(None, to, tuple(least[to]), to) for to in np.argsort(table.ranks[0], kind="stable").tolist()]
    rebuilt = table_of(lines, n, len(table.choices))
    same_order = (table.ranks == table.ranks[0]).all()
    same_entries = (table.via == rebuilt.via).all() and (_columns(rebuilt) == numbers).all()
    return lines if n > 2 and same_order and same_entries else None
