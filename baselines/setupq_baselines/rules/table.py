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

MAX_CHOICES = 20
_RANK, _VIA, _VIA_JOBS, _BUSY, _EMPTY, _CHOICES = range(6)  # the columns of one position's figures


@kernel(inline="always")
def _first_reached(lengths: Ints, figures: Floats, block: int, column: int) -> int:
    n = len(lengths)
    first, rank = -1, np.inf
    for j in range(n):
        if lengths[j] >= figures[block + column * n + j] and figures[block + _RANK * n + j] < rank:
            first, rank = j, figures[block + _RANK * n + j]
    return first


@kernel(inline="always")
def follow(lengths: Ints, position: int, figures: Floats, choices: int) -> int:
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
    stop = int(figures[block + _VIA * len(lengths) + target])
    return SWITCH + (stop if lengths[stop] >= figures[block + _VIA_JOBS * len(lengths) + target] else target)


@kernel()
def threshold_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    return follow(lengths, position, figures, table[0])


class RuleTable(NamedTuple):
    """Each array ends in the axes [at, to]. A threshold is whole, or infinite for never, as on the diagonal."""

    busy: Floats
    empty: Floats
    choices: Floats  # [column, at, to]
    ranks: Ints  # the lower, the earlier the line
    via: Ints  # where to switch for this line: its own queue, or the first stop on the way
    via_jobs: Floats  # the stop is passed by unless it has this many

    def packed(self) -> Floats:
        """The figures for `follow`. Axes before [at, to] are a batch of rules, and are kept."""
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
    ranks, via, via_jobs = np.full((n, n), len(lines)), np.tile(np.arange(n), (n, 1)), np.zeros((n, n))
    above = np.zeros(n, np.bool_)
    for rank, line in sorted(enumerate(lines), key=lambda each: each[1].at is not None):
        if line.at is None:
            numbers[:, :, line.to] = np.array(line.numbers)[:, None]
            numbers[0, above, line.to] = np.inf
            above[line.to] = True
            ranks[:, line.to], via[:, line.to], via_jobs[:, line.to] = rank, line.via, line.via_jobs
            via[line.via, line.to] = line.to
        else:
            numbers[:, line.at, line.to] = line.numbers
            ranks[line.at, line.to], via[line.at, line.to] = rank, line.via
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
    """One list for any queue, if the table is no more than that."""
    n, numbers = len(table.ranks), _columns(table)
    least = numbers.min(axis=1).T.tolist()
    lines = [Line(None, to, tuple(least[to]), to) for to in np.argsort(table.ranks[0], kind="stable").tolist()]
    again = table_of(lines, n, len(table.choices))
    same = (table.ranks == table.ranks[0]).all() and (table.via == again.via).all()
    return lines if n > 2 and same and (_columns(again) == numbers).all() else None
