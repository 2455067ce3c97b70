"""The distributions of service and set-up times. One class holds all that is known of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numba.extending import register_jitable

from setupq_env.arrays import Floats, Record
from setupq_env.kernels import NO_REFERENCE_COUNTS, kernel
from setupq_env.kernels.streams import Stream, exponential, gamma, normal, uniform

Survival = Callable[[Floats], Floats]  # from counts n to P(more than n)


class Sampler(Record):
    """A distribution as `draw` takes it."""

    code: int  # its place in DISTRIBUTIONS
    mean: float
    parameter: float
    first_sample: int


@dataclass(frozen=True)
class Distribution(ABC):
    """A random time with this `mean` and `scv` (variance / mean²)."""

    name: ClassVar[str]
    fixed_scv: ClassVar[float | None] = None
    largest_scv: ClassVar[float] = 1000.0  # beyond this nearly every draw is 0, and no simulation sees the mean
    measured: ClassVar[bool] = False  # whether it is given by `samples`
    sample: ClassVar[Callable[[Stream, Sampler, Floats], tuple[Stream, float]]]  # a kernel

    mean: float
    scv: float
    samples: tuple[float, ...] = ()

    @property
    def second_moment(self) -> float:
        return (1 + self.scv) * self.mean**2

    @property
    def parameter(self) -> float:
        """What `sample` needs besides the mean."""
        return 0.0

    def sampler(self, first_sample: int = 0) -> tuple[int, float, float, int]:
        return list(DISTRIBUTIONS).index(self.name), self.mean, self.parameter, first_sample

    @abstractmethod
    def arrivals(self, rate: float) -> Survival:
        """The law of the number of Poisson arrivals at this rate during one such time."""


def _mixed_poisson(means: Floats, weights: Floats) -> Survival:
    """The law of a Poisson count whose mean is one of `means`, with chances in proportion to `weights`."""
    from scipy.special import gammainc

    order = np.argsort(means)
    means = means[order]
    shares = weights[order] / weights.sum()
    above = np.append(np.cumsum(shares[::-1])[::-1], 0.0)

    def beyond(n: float) -> float:
        reach = 9 * math.sqrt(n + 1)  # only the means within nine deviations of n need the gamma function
        low, high = np.searchsorted(means, (n - reach, n + reach + 40))
        return gammainc(n + 1, means[low:high]) @ shares[low:high] + above[high]

    return lambda counts: np.array([beyond(n) for n in counts])


class Deterministic(Distribution):
    name = "deterministic"
    fixed_scv = 0.0

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        return stream, law.mean

    def arrivals(self, rate: float) -> Survival:
        return _mixed_poisson(np.array([rate * self.mean]), np.ones(1))


class Gamma(Distribution):
    name = "gamma"

    @property
    def parameter(self) -> float:
        return 1 / self.scv

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        stream, x = gamma(stream, law.parameter)
        return stream, max(x / law.parameter, 1e-15) * law.mean  # a tiny shape can give 0, but a step needs time

    def arrivals(self, rate: float) -> Survival:
        from scipy.special import betainc

        if self.scv < 1e-12:
            return Deterministic(self.mean, 0.0).arrivals(rate)
        spread = rate * self.mean * self.scv
        return lambda counts: betainc(counts + 1, 1 / self.scv, spread / (1 + spread))  # negative binomial


class Exponential(Gamma):
    name = "exponential"
    fixed_scv = 1.0

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        stream, x = exponential(stream)
        return stream, x * law.mean


class Lognormal(Distribution):
    name = "lognormal"

    @property
    def parameter(self) -> float:
        return math.sqrt(math.log1p(self.scv))

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        stream, z = normal(stream)
        return stream, math.exp(law.parameter * (z - law.parameter / 2)) * law.mean

    def arrivals(self, rate: float) -> Survival:
        sigma = self.parameter
        z = np.arange(-8.5, 8.5 + sigma, min(0.25, 0.005 / sigma))  # neighbouring times are within 0.5%
        return _mixed_poisson(rate * self.mean * np.exp(sigma * (z - sigma / 2)), np.exp(-(z**2) / 2))


class Uniform(Distribution):
    name = "uniform"
    largest_scv = 1 / 3

    @property
    def parameter(self) -> float:
        return min(1.0, math.sqrt(3 * self.scv))

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        stream, u = uniform(stream)
        return stream, (1 + law.parameter * (2 * u - 1)) * law.mean

    def arrivals(self, rate: float) -> Survival:
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(32 + int(8 * math.sqrt(rate * self.mean)))
        return _mixed_poisson(rate * self.mean * (1 + self.parameter * nodes), weights)


class Empirical(Distribution):
    name = "empirical"
    measured = True

    @classmethod
    def of(cls, samples: tuple[float, ...]) -> "Empirical":
        """Each sample is equally likely, so the variance is the population's, not the estimate with n − 1."""
        mean = samples[0] if min(samples) == max(samples) else math.fsum(samples) / len(samples)
        return cls(mean, math.fsum((time / mean - 1) ** 2 for time in samples) / len(samples), samples)

    @property
    def parameter(self) -> float:
        return len(self.samples)

    @staticmethod
    @kernel(forceinline=True)
    def sample(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        stream, u = uniform(stream)
        return stream, samples[law.first_sample + int(u * law.parameter)]

    def arrivals(self, rate: float) -> Survival:
        times, repeats = np.unique(self.samples, return_counts=True)
        return _mixed_poisson(rate * times, repeats.astype(np.float64))


_KINDS: tuple[type[Distribution], ...] = (Exponential, Deterministic, Gamma, Lognormal, Uniform, Empirical)
DISTRIBUTIONS = {kind.name: kind for kind in _KINDS}


def distribution(name: str, mean: float, scv: float, samples: tuple[float, ...] = ()) -> Distribution:
    return DISTRIBUTIONS[name](mean, scv, samples) if scv or samples else Deterministic(mean, 0.0)


def _samplers_from(code: int) -> Any:
    """A chain of branches, one for each distribution from this code on, that compiles into its caller."""
    own = _KINDS[code].sample
    if code == len(_KINDS) - 1:
        return own
    rest = _samplers_from(code + 1)

    def choose(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
        return own(stream, law, samples) if law.code == code else rest(stream, law, samples)

    choose.__qualname__ = f"choose_{code}"  # compiled code is linked by name
    return register_jitable(forceinline=True, **NO_REFERENCE_COUNTS)(choose)


_any_sampler = _samplers_from(0)


@kernel(inline="always")
def draw(stream: Stream, law: Sampler, samples: Floats) -> tuple[Stream, float]:
    """The stream's next state, and a time from this distribution."""
    return _any_sampler(stream, law, samples)
