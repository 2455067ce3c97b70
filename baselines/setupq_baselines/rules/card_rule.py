"""A rule with one row for each kind: a product wheel, or a card with a few more numbers in each row."""

import os
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from setupq_baselines.rules.card import Card
from setupq_baselines.rules.card_file import card_csv
from setupq_baselines.rules.card_numbers import (
    CHOOSE,
    FULLEST,
    NEXT,
    CardNumbers,
    card_action,
    card_action_with_ages,
)
from setupq_baselines.rules.card_words import card_in_words
from setupq_baselines.rules.families import family_names, first_members
from setupq_env import CompiledPolicy, Evaluation, SetupqError
from setupq_env.arrays import Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.files.storage import write_atomically
from setupq_env.model.routes import routes


def _column(name: str, values: ArrayLike, n: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, dtype=np.float64), n).copy()
    except (TypeError, ValueError):
        raise SetupqError(f"{name} must be a number, or a list of {n} in the problem's order of queues.") from None


def _batches(name: str, values: ArrayLike, n: int, least: int) -> Floats:
    column = _column(name, values, n)
    if not ((column >= least) & (column == np.floor(column))).all():
        raise SetupqError(f"{name} must hold whole numbers of at least {least}, or math.inf for never.")
    return column


def _order(order: ArrayLike | None, n: int) -> Ints:
    column = _column("order", np.arange(n) if order is None else order, n)
    if not np.array_equal(np.sort(column), np.arange(n)):
        raise SetupqError(f"order must list each queue's number once, from 0 to {n - 1}.")
    return column.astype(np.int64)


def _urgency(urgency: ArrayLike | None, order: Ints) -> Ints:
    n = len(order)
    column = _column("urgency", n - np.argsort(order) if urgency is None else urgency, n)
    if not ((column >= 0) & (column <= 1e15) & (column == np.floor(column))).all():
        raise SetupqError("urgency must hold whole numbers, from 0 up.")
    return column.astype(np.int64)


class CardRule(CompiledPolicy):
    """A card with one row for each kind. Get one from `tune_card`, `tune_wheel` or `load_rule`, or give its numbers.

    `order` lists the queues' numbers from the top row down. Each other list is in the problem's order, and one number
    holds for all. A batch is reached when the kind has at least that many jobs, and `math.inf` is never reached.

    - `least_batch`: once the present kind is empty, idle until another has reached this. 0 sets it up in advance.
    - `pick_batch`: then go to a kind that has reached this, or failing that to one that has reached its least batch.
    - `choose`: of several, take the "next" down the card, the "first" from the top, or the "fullest". The fullest has
      the most jobs for its `pick_batch`, which it need not have reached.
    - `break_off_batch`: leave a less urgent kind, though it still has jobs, for one that has reached this.
    - `urgency`: the higher, the more urgent. By default, each row is more urgent than those below it.
    - `family_batch`: before idling or leaving a family, go to a kind in it that has reached this.
    - `family`: a name for each kind, or "" for none. By default, the problem's families.
    - `longest_wait`: once the present kind is empty, go first to the next kind whose oldest job has waited this long.
      With one, the rule `uses_ages`.

    It keeps `numbers`, with the arrays by the same names, and from a tuner these:

    - `evaluation`: its averages on jobs that it was not tuned on.
    - `keeps_promises`: whether 95% of each kind's jobs are on time. It is None unless `tune_card` met promised times.
    - `cost_of_promises`: if they are kept, what that adds to the cost, and the half-width of its 99% interval.
    - `cheapest`: the card that ignores the promises, if that is another card.
    """

    evaluation: Evaluation | None = None
    keeps_promises: bool | None = None
    cost_of_promises: tuple[float, float] | None = None
    cheapest: "CardRule | None" = None

    def __init__(
        self,
        problem: ProblemSource,
        order: ArrayLike | None = None,
        least_batch: ArrayLike = 1,
        *,
        pick_batch: ArrayLike = np.inf,
        choose: str = "next",
        break_off_batch: ArrayLike = np.inf,
        urgency: ArrayLike | None = None,
        family_batch: ArrayLike = np.inf,
        family: Sequence[str] | None = None,
        longest_wait: ArrayLike = np.inf,
    ) -> None:
        super().__init__(problem)
        n = self.problem.n_queues
        if not isinstance(choose, str) or choose not in CHOOSE:
            raise SetupqError(f"choose must be one of {', '.join(CHOOSE)}.")
        if family is not None and not (isinstance(family, list | tuple | np.ndarray) and len(family) == n):
            raise SetupqError(f"family must be a list of {n} names.")
        self._family_names = family_names(self.problem) if family is None else [str(name) for name in family]
        queues = _order(order, n)
        self.numbers = numbers = CardNumbers(
            order=queues,
            choose=CHOOSE.index(choose),
            urgency=_urgency(urgency, queues),
            family=first_members([name or None for name in self._family_names]),
            least_batch=_batches("least_batch", least_batch, n, 0),
            pick_batch=_batches("pick_batch", pick_batch, n, 0),
            break_off_batch=_batches("break_off_batch", break_off_batch, n, 1),
            family_batch=_batches("family_batch", family_batch, n, 0),
            longest_wait=_column("longest_wait", longest_wait, n),
        )
        if not (numbers.longest_wait > 0).all():
            raise SetupqError("longest_wait must hold times above 0, or math.inf for none.")
        if numbers.choose == FULLEST and not (np.isfinite(numbers.pick_batch) & (numbers.pick_batch > 0)).all():
            raise SetupqError("To choose the fullest, give every kind a pick_batch of 1 or more.")
        if numbers.uses("family_batch") and not any(self._family_names):
            raise SetupqError("There is a family_batch, but no kind has a family. Name the families.")
        for array in numbers:
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

        self.uses_ages = numbers.uses("longest_wait")
        self.figures = numbers.packed()
        closed, next_hops, _ = routes(self.problem)
        if closed.any():
            self.figures = np.append(self.figures, next_hops)
            self.memory_size = 1

    @property
    def decide(self) -> Callable[..., int]:
        """The kernel, which is told the ages only if it needs them."""
        return card_action_with_ages if self.uses_ages else card_action

    @property
    def is_wheel(self) -> bool:
        """Whether it only goes round its rows, with a least batch for each."""
        extras = ("pick_batch", "break_off_batch", "family_batch", "longest_wait")
        return self.numbers.choose == NEXT and not any(map(self.numbers.uses, extras))

    def card(self) -> Card:
        """The rule as sentences and one table. Print it, or lay it out."""
        return card_in_words(self.problem, self.numbers, self._family_names)

    def to_csv(self) -> bytes:
        """The contents of the file that `save` writes."""
        return card_csv(self.problem, self.numbers, self._family_names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file, which a spreadsheet can edit and `load_rule` opens."""
        write_atomically(path, self.to_csv())
