"""How many jobs arrive during one service or one set-up time.

The solver applies Σₙ P(n arrivals) Aⁿ, where A is the one-arrival operator. Each term costs one pass over the
states, but so does a whole geometric series. So a law is held as its first few probabilities, exactly, and a tail
made of geometric series. Exponential service is one series and nothing else.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.distributions import Distribution, Exponential, Survival

_LONGEST = 2**14  # Counts of arrivals are tabulated up to about this. Whatever lies beyond counts as error.


class Law(NamedTuple):
    """The weight of n is `head[n]`, or past the head Σₘ `weights[m] (1 − ratios[m]) ratios[m] ** (n − len(head))`."""

    head: Floats
    weights: Floats
    ratios: Floats

    def survival(self) -> "Law":
        """The weights P(more than n arrive). That is the chance that a job finds the state after n arrivals."""
        beyond = np.cumsum(np.append(self.head, self.weights.sum())[::-1])[::-1]
        return Law(beyond[1:].copy(), self.weights * self.ratios / (1 - self.ratios), self.ratios)


def _geometric_tail(tail: Floats, mean: float) -> tuple[Floats, Floats]:
    """One series with the tail's mass and mean."""
    return tail[:1], np.array([max(0.0, 1 - tail[0] / max(mean, 1e-300))])


def _mixed_tail(tail: Floats, mean: float) -> tuple[Floats, Floats]:
    """Several series, fitted to a tail that falls more slowly than any one."""
    from scipy.optimize import nnls

    ratios = np.exp(-1 / np.geomspace(0.5, len(tail), 2 + int(3.5 * math.log(len(tail)))))
    counts = np.unique(np.geomspace(1, len(tail), 200).astype(int)) - 1
    widths = np.gradient(counts.astype(float))[:, None]
    # The rows ask for the tail at each of those counts, then for its mass, with a large weight, and for its mean.
    system = np.vstack([ratios ** counts[:, None] * widths, np.full(len(ratios), 1e3), 1 / (1 - ratios)])
    targets = np.append(tail[counts] * widths[:, 0], [1e3 * tail[0], mean])
    weights, _ = nnls(system, targets / tail[0], maxiter=2000)
    return weights[weights > 0] * tail[0] / weights.sum(), ratios[weights > 0]


def _fit(survival: Survival, mean: float, allowed: float) -> tuple[Law, float]:
    """The cheapest law found within `allowed` of the true one, or else the nearest, and its distance."""
    at_least = np.ones(1)  # P(n or more)
    while True:
        at_least = np.append(at_least, survival(np.arange(len(at_least) - 1.0, 2 * len(at_least) + 30)))
        untabulated = max(0.0, mean - math.fsum(at_least[1:]))
        if untabulated < max(allowed / 10, 1e-14 * mean) or len(at_least) > _LONGEST:
            break
    means = np.cumsum(at_least[::-1])[::-1] + untabulated

    def candidate(terms: int, fit_tail: Callable[[Floats, float], tuple[Floats, Floats]]) -> tuple[Law, float]:
        tail = at_least[terms:]
        weights, ratios = fit_tail(tail, means[terms])
        fitted = ratios ** np.arange(len(tail))[:, None] @ weights
        distance = np.abs(fitted - tail).sum() + untabulated + weights @ (ratios ** len(tail) / (1 - ratios))
        return Law(-np.diff(at_least[: terms + 1]), weights, ratios), float(distance)

    tried = []
    terms = 0
    while terms < len(at_least):
        tried.append(candidate(terms, _geometric_tail))
        if tried[-1][1] > allowed and 8 <= terms < len(at_least) - 16:
            tried.append(candidate(terms, _mixed_tail))
        if tried[-1][1] <= max(allowed, 4 * untabulated):
            break
        terms += 1 + terms // 8
    return min(tried, key=lambda each: each[1])


def arrivals_during(time: Distribution, rate: float, allowed: float) -> tuple[Law, float]:
    """The law of arrivals during a service or a set-up, and its error: the mean number of jobs too many or too few."""
    mean = rate * time.mean
    if isinstance(time, Exponential):
        return Law(np.zeros(0), np.ones(1), np.array([mean / (1 + mean)])), 0.0
    return _fit(time.arrivals(rate), mean, allowed)
