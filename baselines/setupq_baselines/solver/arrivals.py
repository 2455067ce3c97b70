"""How many jobs arrive during one service or one set-up time.

The solver applies Σₙ P(n arrivals) Aⁿ, where A is the one-arrival operator. Each term costs one pass over the
states, but so does a whole geometric series. So a law is held as its first few probabilities, exactly, and a tail
made of geometric series. Exponential service is one series and nothing else.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.distributions import Distribution, Exponential

_LONGEST = 2**14  # Counts of arrivals are tabulated up to about this. Whatever lies beyond counts as error.
_LEAST_TAIL = 0.9  # A rough law keeps at least this share of the arrivals beyond each count.


class Law(NamedTuple):
    """The weight of n is `head[n]`, or past the head Σₘ `weights[m] (1 − ratios[m]) ratios[m] ** (n − len(head))`."""

    head: Floats
    weights: Floats
    ratios: Floats

    def survival(self) -> "Law":
        """The weights P(more than n arrive). That is the chance that a job finds the state after n arrivals."""
        beyond = _sums_from(np.append(self.head, self.weights.sum()))
        return Law(beyond[1:].copy(), self.weights * self.ratios / (1 - self.ratios), self.ratios)

    @property
    def work(self) -> int:
        """A series takes about twice as long to apply as a term of the head."""
        return len(self.head) + 2 * len(self.weights)


def _sums_from(terms: Floats) -> Floats:
    """The sum of the terms from each one on."""
    return np.cumsum(terms[::-1])[::-1]


def _mixture(tail: Floats, mean: float) -> tuple[Floats, Floats]:
    """The weights and ratios of many series, fitted to a tail that falls more slowly than any one."""
    from scipy.optimize import nnls

    counts = np.unique(np.geomspace(1, len(tail), 120).astype(int)) - 1
    widths = np.gradient(counts.astype(float))[:, None]
    # The rows ask for the tail at each of those counts, then for its mass, with a large weight, and for its mean.
    targets = np.append(tail[counts] * widths[:, 0], [1e3 * tail[0], mean]) / tail[0]

    # A series falls e-fold over its scale. The grid of scales is refined around those that the last fit used.
    spacing = 0.5
    log_scales = np.arange(-2, math.log(len(tail)) + 1, spacing)
    mixture = (np.zeros(0), np.zeros(0))
    for _ in range(7):
        ratios = np.exp(-np.exp(-log_scales))
        system = np.vstack([ratios ** counts[:, None] * widths, np.full(len(ratios), 1e3), 1 / (1 - ratios)])
        sizes = np.linalg.norm(system, axis=0)
        try:
            weights = nnls(system / sizes, targets, maxiter=2000)[0] / sizes
        except RuntimeError:  # The series are so alike that rounding makes it cycle.
            break
        used = weights > 0
        mixture = (weights[used] * tail[0] / weights.sum(), ratios[used])
        spacing /= 2
        log_scales = np.unique(np.add.outer(log_scales[used], [-spacing, 0, spacing]))
    return mixture


def _shorter_mixtures(weights: Floats, ratios: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Mixtures of 2, 3, ... series, which have the same mass and mean as this one and come ever nearer to it.

    Each is a Galerkin projection of the matrix diag(1 − ratios) on a rational Krylov space, as in model reduction.
    That matrix is symmetric, so the new weights are positive and the new ratios lie among the old.
    """
    falls = 1 - ratios
    roots = np.sqrt(weights / falls)  # Their squares are each series' part of the mean.
    for count in range(2, len(weights)):
        shifts = np.geomspace(falls.min(), falls.max(), count)[:-1]
        basis, _ = np.linalg.qr(np.column_stack([roots, roots[:, None] / np.add.outer(falls, shifts)]))
        new_falls, vectors = np.linalg.eigh(basis.T * falls @ basis)
        yield (roots @ basis @ vectors) ** 2 * new_falls, 1 - new_falls
    if len(weights):
        yield weights, ratios


class _Table:
    """`at_least[n]` is the true P(n or more arrive), and `excess[n]` is the sum of those chances from n on."""

    def __init__(self, time: Distribution, rate: float, allowed: float) -> None:
        survival = time.arrivals(rate)
        mean = rate * time.mean
        at_least = np.ones(1)
        while True:
            at_least = np.append(at_least, survival(np.arange(len(at_least) - 1.0, 2 * len(at_least) + 30)))
            self.untabulated = max(0.0, mean - math.fsum(at_least[1:]))
            if self.untabulated < max(allowed / 10, 1e-14 * mean) or len(at_least) > _LONGEST:
                break
        self.at_least = at_least
        self.excess = _sums_from(at_least) + self.untabulated

        # A tail is smooth, so far out it is compared at counts that are 2% apart.
        self._counts = np.unique(np.geomspace(1, len(at_least), int(50 * math.log(len(at_least)))).astype(int)) - 1

    def _excess_error(self, law: Law) -> Floats:
        """The law's excess less the true one, at counts from the end of its head to the end of the table."""
        terms = len(law.head)
        counts = self._counts[self._counts + terms < len(self.excess)]
        return law.ratios ** counts[:, None] @ (law.weights / (1 - law.ratios)) - self.excess[terms + counts]

    def distance(self, law: Law) -> float:
        """The mean number of jobs too many or too few, which is the sum over n of the error in P(n or more)."""
        return float(np.abs(np.diff(self._excess_error(law), append=0.0)).sum() + 2 * self.untabulated)

    def hidden_losses(self, law: Law) -> float:
        """The most by which the jobs beyond any count fall short of `_LEAST_TAIL` times their true number."""
        errors = self._excess_error(law)
        true = self.excess[len(law.head) + self._counts[: len(errors)]]
        return float(np.max(-errors - (1 - _LEAST_TAIL) * true))

    def _laws_with_head(self, terms: int, mixed: bool) -> Iterator[Law]:
        head = -np.diff(self.at_least[: terms + 1])
        tail = self.at_least[terms:]
        mean = self.excess[terms]
        ratio = max(0.0, 1 - tail[0] / max(mean, 1e-300))
        yield Law(head, tail[:1], np.array([ratio]))

        # Several series can only make a tail heavier than one does.
        if mixed and len(tail) > 16 and self.excess[terms:].sum() * (1 - ratio) > mean > 0:
            for weights, ratios in _shorter_mixtures(*_mixture(tail, mean)):
                yield Law(head, weights, ratios)

    def cheapest(self, is_near: Callable[[Law], bool]) -> Law:
        """The law of least work that is near enough. The head can grow until the whole table is in it."""
        best = None
        terms = 0
        next_mixed = 0
        while best is None or terms + 2 < best.work:
            mixed = terms >= next_mixed and best is None
            for law in self._laws_with_head(terms, mixed):
                if best is not None and law.work >= best.work:
                    break
                if is_near(law) or terms == len(self.at_least) - 1:
                    best = law
            if mixed:
                next_mixed = 2 * terms + 1
            terms = min(terms + 1 + terms // 8, len(self.at_least) - 1)
        return best


class Arrivals(NamedTuple):
    """The laws of the arrivals during one service or set-up."""

    exact: Law
    rough: Law  # has the same mean, and a tail that is hardly lighter, so that it hides no loss at the edge
    error: float  # of the exact law: the jobs too many or too few, for each step or each job, whichever are more


def arrivals_during(time: Distribution, rate: float, exact_error: float, rough_error: float) -> Arrivals:
    """Each law is within its error, unless the tail is too long to be tabulated."""
    mean = rate * time.mean
    if isinstance(time, Exponential):
        law = Law(np.zeros(0), np.ones(1), np.array([mean / (1 + mean)]))
        return Arrivals(law, law, 0.0)

    jobs = max(1.0, mean)  # A step in which many jobs arrive is that much rarer.
    table = _Table(time, rate, exact_error * jobs)
    allowed = max(exact_error * jobs, 4 * table.untabulated)
    exact = table.cheapest(lambda law: table.distance(law) <= allowed)
    rough_allowed = max(rough_error * jobs, allowed)
    rough = table.cheapest(lambda law: table.distance(law) <= rough_allowed and table.hidden_losses(law) <= allowed)
    return Arrivals(exact, rough, table.distance(exact) / jobs)
