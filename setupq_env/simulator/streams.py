"""Random streams, and the times drawn from them.

A stream is one 64-bit counter of SplitMix64 (Steele, Lea and Flood, 2014), so each queue of each copy can have its
own, and a saved state is a plain array.
"""

import math
from typing import Any

import numpy as np

from setupq_env.kernels import kernel
from setupq_env.model.problem import Floats, Queue

EXPONENTIAL, DETERMINISTIC, GAMMA, LOGNORMAL, UNIFORM, EMPIRICAL = range(6)
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@kernel(inline="always")
def _mix(z: Any) -> Any:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel()
def branch(key: Any, number: int) -> Any:
    """The key of an unrelated stream, one for each `number`."""
    return _mix(_mix(key) + _INCREMENT * np.uint64(number + 1))


@kernel(inline="always")
def _fraction(bits: Any) -> float:
    """A number strictly between 0 and 1, from the top 52 bits."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel()
def uniform(stream: Any) -> tuple[Any, float]:
    """The stream's next state, and a draw strictly between 0 and 1."""
    stream += _INCREMENT
    return stream, _fraction(_mix(stream))


def _ziggurat_widths() -> Floats:
    """The widths of 256 layers of equal area that cover exp(−x), from the base up, and then 0."""
    tail = 7.69711747013105  # where the base layer's tail starts, so that the top layer ends at height 1
    area = (tail + 1) * math.exp(-tail)
    widths = [tail + 1, tail]
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat_widths()
_HEIGHTS = np.exp(-_WIDTHS)


@kernel(forceinline=True)
def exponential(stream: Any) -> tuple[Any, float]:
    """A positive draw with mean 1, by Marsaglia and Tsang's ziggurat (2000). A logarithm takes a quarter of a step."""
    while True:
        stream += _INCREMENT
        bits = _mix(stream)
        layer = np.int64(bits & np.uint64(255))
        x = _fraction(bits) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return stream, x
        stream, u = uniform(stream)
        if layer == 0:
            return stream, _WIDTHS[1] - math.log(u)
        if _HEIGHTS[layer] + u * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return stream, x


@kernel()
def _normal(stream: Any) -> tuple[Any, float]:
    stream, radius = uniform(stream)
    stream, angle = uniform(stream)
    return stream, math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)


@kernel()
def _gamma(stream: Any, shape: float) -> tuple[Any, float]:
    """Marsaglia and Tsang's method (2000)."""
    boost = 1.0
    if shape < 1:
        stream, u = uniform(stream)
        boost = u ** (1 / shape)
        shape += 1
    d = shape - 1 / 3
    while True:
        stream, z = _normal(stream)
        stream, u = uniform(stream)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(u) < z * z / 2 + d * (1 - v + math.log(v)):
            return stream, boost * d * v


def service_law(queue: Queue) -> tuple[int, float]:
    """The distribution's code and its one parameter, as `service_time` takes them."""
    scv = queue.service_scv
    if queue.service == "empirical":
        return EMPIRICAL, len(queue.service_samples)
    if queue.service == "exponential":
        return EXPONENTIAL, 0.0
    if queue.service == "deterministic" or scv == 0:
        return DETERMINISTIC, 0.0
    return {
        "gamma": (GAMMA, 1 / scv),
        "lognormal": (LOGNORMAL, math.sqrt(math.log1p(scv))),
        "uniform": (UNIFORM, min(1.0, math.sqrt(3 * scv))),
    }[queue.service]


@kernel(forceinline=True)
def service_time(stream: Any, figures: Any, samples: Floats) -> tuple[Any, float]:
    """The stream's next state, and the next job's service time."""
    law, parameter = figures.law, figures.parameter
    if law == EXPONENTIAL:
        stream, relative = exponential(stream)
    elif law == DETERMINISTIC:
        relative = 1.0
    elif law == GAMMA:
        stream, draw = _gamma(stream, parameter)
        relative = max(draw / parameter, 1e-15)  # a small shape can underflow, and every step takes time
    elif law == LOGNORMAL:
        stream, z = _normal(stream)
        relative = math.exp(parameter * (z - parameter / 2))
    elif law == UNIFORM:
        stream, u = uniform(stream)
        relative = 1 + parameter * (2 * u - 1)
    else:
        stream, u = uniform(stream)
        return stream, samples[figures.first_sample + int(u * parameter)]
    return stream, relative * figures.mean_service_time
