"""Random streams, and standard draws from them.

A stream is one 64-bit counter of SplitMix64 (Steele, Lea and Flood, 2014), so each queue of each copy can have its
own, and a saved state is a plain array.
"""

import math

import numpy as np

from setupq_env.arrays import Floats
from setupq_env.kernels import kernel

Stream = np.uint64
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@kernel(inline="always")
def _mix(z: Stream) -> Stream:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel()
def branch(key: Stream, number: int) -> Stream:
    """The key of an unrelated stream, one for each `number`."""
    return _mix(_mix(key) + _INCREMENT * np.uint64(number + 1))


@kernel(inline="always")
def _fraction(bits: Stream) -> float:
    """A number strictly between 0 and 1, from the top 52 bits."""
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel()
def uniform(stream: Stream) -> tuple[Stream, float]:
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
def exponential(stream: Stream) -> tuple[Stream, float]:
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
def normal(stream: Stream) -> tuple[Stream, float]:
    stream, radius = uniform(stream)
    stream, angle = uniform(stream)
    return stream, math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)


@kernel()
def gamma(stream: Stream, shape: float) -> tuple[Stream, float]:
    """Marsaglia and Tsang's method (2000)."""
    boost = 1.0
    if shape < 1:
        stream, u = uniform(stream)
        boost = u ** (1 / shape)
        shape += 1
    d = shape - 1 / 3
    while True:
        stream, z = normal(stream)
        stream, u = uniform(stream)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(u) < z * z / 2 + d * (1 - v + math.log(v)):
            return stream, boost * d * v
