"""The full table: a rule with whole numbers for each pair of queues, to compare the queues' lengths with."""

import os

import numpy as np
from numpy.typing import ArrayLike

from setupq_baselines.rules.card import Card, make_card
from setupq_baselines.rules.table import MAX_CHOICES, RuleTable, threshold_action
from setupq_baselines.rules.table_file import table_csv
from setupq_env import CompiledPolicy, Evaluation, Problem, SetupqError
from setupq_env.arrays import Floats, Ints
from setupq_env.files.loading import ProblemSource
from setupq_env.files.storage import write_atomically
from setupq_env.model.routes import routes


def _square(name: str, values: ArrayLike, n: int) -> Floats:
    try:
        return np.broadcast_to(np.asarray(values, dtype=np.float64), (n, n)).copy()
    except (TypeError, ValueError):
        raise SetupqError(f"{name} must be a number, a list of {n}, or {n} such lists, indexed [at][to].") from None


def _thresholds(name: str, values: ArrayLike, n: int, least: int) -> Floats:
    square = _square(name, values, n)
    np.fill_diagonal(square, np.inf)
    if not ((square >= least) & (square == np.floor(square))).all():
        raise SetupqError(f"{name} must hold whole numbers of at least {least}, or math.inf for never.")
    return square


def _hops(via: ArrayLike | None, n: int) -> Ints:
    square = _square("via", np.arange(n) if via is None else via, n)
    np.fill_diagonal(square, np.arange(n))
    if not np.isin(square, np.arange(n)).all() or np.count_nonzero(np.arange(n) == square.T) > n:
        raise SetupqError(f"via[at][to] must be the number of a queue other than at, from 0 to {n - 1}.")
    return square.astype(np.int64)


def _open_hops(problem: Problem, hops: Ints, needed: Floats) -> tuple[Ints, Floats]:
    """The hops and the jobs that they need, changed where the rule would otherwise make a closed switch."""
    closed, next_hops, _ = routes(problem)
    targets = np.arange(problem.n_queues)
    hops = np.where(np.isinf(needed), targets, hops)
    hops = np.take_along_axis(next_hops, hops, axis=1)
    return hops, np.where((hops == targets) | closed, 0.0, needed)


class ThresholdRule(CompiledPolicy):
    """A table of thresholds. Get one from `tune` or `load_rule`, or give its numbers here.

    Each argument is indexed [at][to]; one list holds at every queue, and one number for every pair. A number is
    reached when queue `to` has at least that many jobs, and `math.inf` is never reached.

    - `busy`: while jobs remain here, switch to the first queue whose number is reached, or else serve.
    - `empty`: once none remains, idle until one of these is reached. 0 sets up a queue in advance.
    - `choices`: a list of such tables. On leaving an empty queue, go to the first queue whose number is reached in
      the first of them that has one, or else in `empty`.
    - `ranks`: the lowest comes first. By default, and on a tie, the problem's order holds.
    - `via`: the queue to switch to in place of `to`. A closed switch always gives way to the next hop round it.
    - `via_jobs`: the jobs that the queue in `via` must have for that. With fewer, switch straight to `to`.

    It keeps these:

    - `numbers`: the six arrays in full, by the same names. To change one, make a new rule.
    - `evaluation`: from `tune`, the rule's averages on jobs that it was not tuned on; otherwise None.
    """

    decide = staticmethod(threshold_action)
    evaluation: Evaluation | None = None

    def __init__(
        self,
        problem: ProblemSource,
        busy: ArrayLike = np.inf,
        empty: ArrayLike = 1,
        choices: ArrayLike = (),
        ranks: ArrayLike = 0,
        via: ArrayLike | None = None,
        via_jobs: ArrayLike = 0,
    ) -> None:
        super().__init__(problem)
        n = self.problem.n_queues
        if not isinstance(choices, list | tuple | np.ndarray) or len(choices) > MAX_CHOICES:
            raise SetupqError(f"choices must be a list of at most {MAX_CHOICES} tables.")
        hops, needed = _open_hops(self.problem, _hops(via, n), _thresholds("via_jobs", via_jobs, n, 0))
        self.numbers = RuleTable(
            _thresholds("busy", busy, n, 1),
            _thresholds("empty", empty, n, 0),
            np.reshape([_thresholds("Each of choices", column, n, 0) for column in choices], (-1, n, n)),
            _square("ranks", ranks, n).argsort(axis=1, kind="stable").argsort(axis=1),
            hops,
            needed,
        )
        for array in self.numbers:
            array.flags.writeable = False
        self.figures = self.numbers.packed()
        self.table = np.array([len(choices)], np.int8)

    def card(self) -> Card:
        """The rule as words and tables. Print it, or lay it out."""
        return make_card(self.problem, self.numbers)

    def to_csv(self) -> bytes:
        """The contents of the file that `save` writes."""
        return table_csv(self.problem.names, self.numbers)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file, which a spreadsheet can edit and `load_rule` opens."""
        write_atomically(path, self.to_csv())
