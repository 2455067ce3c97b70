"""A small network's layers, for kernels. numba leaves short loops scalar, so they work on `LANES` float32s at once."""

import numpy as np

from setupq_env import kernel
from setupq_env.arrays import Singles
from setupq_env.kernels.lanes import if_less, row, scratch, set_row

LANES = 32
WIDEST = 2 * LANES
_WIDTH = (0,) * LANES


@kernel(forceinline=True)
def add_scaled(out: Singles, start: int, factor: float, values: Singles, offset: int) -> None:
    """`out[start:][:LANES] += factor * values[offset:][:LANES]`"""
    set_row(out, start, row(out, start, _WIDTH) + factor * row(values, offset, _WIDTH))


@kernel(forceinline=True)
def rectify(out: Singles, start: int) -> None:
    """Put 0 in place of each negative number in `out[start:][:LANES]`."""
    values = row(out, start, _WIDTH)
    set_row(out, start, if_less(0, values, values, 0))


@kernel(inline="always")
def affine(layer: Singles, inputs: Singles, rows: int, columns: int) -> Singles:
    """The outputs of a flat layer, which has a row for each input and then the biases, in whole groups of `LANES`."""
    out = scratch(WIDEST)
    for start in range(0, columns - LANES + 1, LANES):
        add_scaled(out, start, 1.0, layer, rows * columns + start)
        for index in range(rows):
            add_scaled(out, start, inputs[index], layer, index * columns + start)
    return out


@kernel(inline="always")
def one_output(layer: Singles, inputs: Singles, rows: int, columns: int, column: int) -> np.float32:
    total = layer[rows * columns + column]
    for index in range(rows):
        total += inputs[index] * layer[index * columns + column]
    return total
