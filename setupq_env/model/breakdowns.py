"""The time to complete a job on a machine that can fail while it runs (Gaver, 1962).

Failures strike as a Poisson process in running time, and the job resumes after each repair. So the machine behaves
exactly like one that never fails, whose service times are these completion times.
"""

import math
from dataclasses import dataclass

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.model.distributions import Distribution, Survival


def _product(first: Floats, second: Floats) -> Floats:
    """The product of two power series, to as many terms as each has."""
    size = 2 ** math.ceil(math.log2(2 * len(first)))
    return np.fft.irfft(np.fft.rfft(first, size) * np.fft.rfft(second, size), size)[: len(first)]


def _composition(outer: Floats, inner: Floats) -> Floats:
    """The power series outer(inner(z)), by Paterson and Stockmeyer's method: Horner's rule on blocks of √n terms."""
    block = math.isqrt(len(outer)) + 1
    powers = np.zeros((block + 1, len(inner)))
    powers[0, 0] = 1
    for k in range(block):
        powers[k + 1] = _product(powers[k], inner)
    total = np.zeros(len(inner))
    for start in reversed(range(0, len(outer), block)):
        terms = outer[start : start + block]
        total = _product(total, powers[block]) + terms @ powers[: len(terms)]
    return total


@dataclass(frozen=True, kw_only=True)
class CompletionTime(Distribution):
    """A run time, with the repairs that interrupt it."""

    name = "completion"

    run: Distribution
    repair: Distribution
    failure_rate: float

    @classmethod
    def of(cls, run: Distribution, repair: Distribution, failure_rate: float) -> "CompletionTime":
        stretch = 1 + failure_rate * repair.mean
        mean = run.mean * stretch
        scv = run.scv + failure_rate * run.mean * repair.second_moment / mean**2
        return cls(mean, scv, run=run, repair=repair, failure_rate=failure_rate)

    def arrivals(self, rate: float) -> Survival:
        """Jobs come in bursts, as a Poisson process in running time: one arrival, or all those of one repair.

        If B(z) generates the size of a burst, and M is the number of bursts, then the chances of more than n jobs are
        the coefficients of Σₘ P(M > m) B(z)ᵐ × Σₙ P(a burst > n) zⁿ.
        """
        during_repair = self.repair.arrivals(rate)
        burst_rate = rate + self.failure_rate * float(during_repair(np.zeros(1))[0])
        bursts = self.run.arrivals(burst_rate)

        def survival(counts: Floats) -> Floats:
            sizes = np.arange(counts.max(initial=0) + 1.0)
            burst_exceeds = self.failure_rate * during_repair(sizes) / burst_rate
            burst_exceeds[0] = 1
            burst_chances = -np.diff(burst_exceeds, prepend=1)
            series = _product(_composition(bursts(sizes), burst_chances), burst_exceeds)
            return np.minimum.accumulate(series.clip(0, 1))[counts.astype(np.int64)]  # without the rounding's ripples

        return survival if rate > 0 else during_repair
