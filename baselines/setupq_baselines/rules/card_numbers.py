"""The numbers of a card with one row for each kind, and the kernel that follows them.

While the present kind has jobs, serve it, unless a more urgent kind has reached its `break_off_batch`. Once it is
empty, take the first of these that applies:

1. Go to the next kind down the card whose oldest job has waited its `longest_wait`.
2. Go to a kind of the same family that has reached its `family_batch`.
3. Idle, if no other kind has reached its `least_batch`.
4. Go to a kind that has reached its `pick_batch`, or failing that its `least_batch`.

In 2 and 4, `choose` says which of several is taken. A product wheel has only least batches, and takes the next.
"""

from typing import NamedTuple

import numpy as np

from setupq_env import IDLE, SERVE, SWITCH, kernel
from setupq_env.arrays import Bytes, Floats, Ints
from setupq_env.policy import Situation

# The next down the card, the first from the top, or the one with the most jobs for its `pick_batch`. The fullest need
# not have reached that number.
CHOOSE = ("next", "first", "fullest")
NEXT, FIRST, FULLEST = range(3)
BATCHES = ("least_batch", "pick_batch", "break_off_batch", "family_batch")
# A card's figures are a header, and then these columns, each with an entry for each queue.
_CHOOSE, _USES_PICK, _USES_BREAK_OFF, _USES_FAMILY, _HEADER = range(5)
_ROW, _URGENCY, _FAMILY, _LEAST, _PICK, _BREAK_OFF, _FAMILY_BATCH, _LONGEST_WAIT, _COLUMNS = range(9)


class CardNumbers(NamedTuple):
    """All arrays but `order` end in an axis of the problem's queues. Infinity is never reached."""

    order: Ints  # the queue in each row
    choose: int
    urgency: Ints
    family: Ints  # equal for the queues of one family
    least_batch: Floats
    pick_batch: Floats
    break_off_batch: Floats
    family_batch: Floats
    longest_wait: Floats

    @property
    def rows(self) -> Ints:
        """The row of each queue."""
        return np.argsort(self.order)

    @property
    def urgency_follows_rows(self) -> bool:
        """Whether each kind that has a number to break off others is more urgent than just those below it."""
        more_urgent = self.urgency[:, None] > self.urgency
        above = self.rows[:, None] < self.rows
        return bool((more_urgent == above)[np.isfinite(self.break_off_batch)].all())

    def uses(self, column: str) -> bool:
        return bool(np.isfinite(getattr(self, column)).any())

    def packed(self) -> Floats:
        """The figures for `follow_card`. Any earlier axes of the numbers are a batch of cards, and are kept."""
        *batch, n = self.least_batch.shape
        figures = np.empty((*batch, _HEADER + _COLUMNS * n))
        figures[..., _CHOOSE] = self.choose
        figures[..., _USES_PICK] = self.uses("pick_batch")
        figures[..., _USES_BREAK_OFF] = self.uses("break_off_batch")
        figures[..., _USES_FAMILY] = self.uses("family_batch")
        for column, values in enumerate((self.rows, *self[2:])):
            start = _HEADER + column * n
            figures[..., start : start + n] = values
        return figures


@kernel(inline="always")
def _entry(figures: Floats, n: int, column: int, queue: int) -> float:
    return figures[_HEADER + column * n + queue]


@kernel(inline="always")
def _rows_down(figures: Floats, n: int, position: int, queue: int) -> float:
    """How far down the card the queue is from the present one, going on from the top after the bottom."""
    distance = _entry(figures, n, _ROW, queue) - _entry(figures, n, _ROW, position)
    return distance + n if distance < 0 else distance


@kernel(forceinline=True)
def _chosen(lengths: Ints, position: int, figures: Floats, column: int) -> int:
    """The queue that the card takes among those that qualify under this column, or -1 if none does."""
    n = len(lengths)
    choose = figures[_CHOOSE]
    chosen = -1
    best_score = -np.inf
    best_row = np.inf
    for k in range(n):
        needed = _entry(figures, n, column, k)
        if choose == FULLEST and column == _PICK and needed < np.inf:
            needed = 1.0
        if lengths[k] < needed or k == position:
            continue
        if column == _FAMILY_BATCH and _entry(figures, n, _FAMILY, k) != _entry(figures, n, _FAMILY, position):
            continue
        score = 0.0
        if column == _BREAK_OFF:
            score = _entry(figures, n, _URGENCY, k)
            if score <= _entry(figures, n, _URGENCY, position):
                continue
        elif choose == NEXT:
            score = -_rows_down(figures, n, position, k)
        elif choose == FULLEST:
            score = lengths[k] / _entry(figures, n, _PICK, k)
        row = _entry(figures, n, _ROW, k)
        if score > best_score or (score == best_score and row < best_row):
            chosen = k
            best_score = score
            best_row = row
    return chosen


@kernel(forceinline=True)
def _next_overdue(ages: Floats, position: int, figures: Floats) -> int:
    n = len(ages)
    chosen = -1
    nearest = np.inf
    for k in range(n):
        if ages[k] >= _entry(figures, n, _LONGEST_WAIT, k) and k != position:
            distance = _rows_down(figures, n, position, k)
            if distance < nearest:
                chosen = k
                nearest = distance
    return chosen


@kernel(forceinline=True)
def _after_emptying(lengths: Ints, position: int, ages: Floats, figures: Floats) -> int:
    """The queue to go to from an empty one, or -1 to idle."""
    overdue = _next_overdue(ages, position, figures)
    if overdue >= 0:
        return overdue
    in_family = _chosen(lengths, position, figures, _FAMILY_BATCH) if figures[_USES_FAMILY] else -1
    if in_family >= 0:
        return in_family
    worth_leaving_for = _chosen(lengths, position, figures, _LEAST)
    if worth_leaving_for < 0:
        return -1
    picked = _chosen(lengths, position, figures, _PICK) if figures[_USES_PICK] else -1
    return picked if picked >= 0 else worth_leaving_for


@kernel(forceinline=True)
def follow_card(lengths: Ints, position: int, ages: Floats, memory: Ints, figures: Floats, next_hops: Floats) -> int:
    """The action. `ages` may be empty if the card has no longest wait, and `next_hops` if no switch is closed.

    While it goes round a closed switch, `memory[0]` is the number of its destination + 1.
    """
    goes_round = len(next_hops) > 0
    if lengths[position] > 0:
        target = _chosen(lengths, position, figures, _BREAK_OFF) if figures[_USES_BREAK_OFF] else -1
        if target < 0:
            return SERVE
    elif goes_round and memory[0] != 0 and memory[0] != position + 1:
        target = memory[0] - 1
    else:
        target = _after_emptying(lengths, position, ages, figures)
        if target < 0:
            return IDLE
    if not goes_round:
        return SWITCH + target
    hop = int(next_hops[position * len(lengths) + target])
    memory[0] = 0 if hop == target else target + 1
    return SWITCH + hop


@kernel()
def card_action(lengths: Ints, position: int, memory: Ints, figures: Floats, table: Bytes) -> int:
    """`figures` holds the packed card, and then the next hops if any switch is closed."""
    next_hops = figures[_HEADER + _COLUMNS * len(lengths) :]
    no_ages = figures[:0]
    return follow_card(lengths, position, no_ages, memory, figures, next_hops)


@kernel()
def card_action_with_ages(situation: Situation, memory: Ints, figures: Floats, table: Bytes) -> int:
    next_hops = figures[_HEADER + _COLUMNS * len(situation.lengths) :]
    return follow_card(situation.lengths, situation.position, situation.ages, memory, figures, next_hops)
