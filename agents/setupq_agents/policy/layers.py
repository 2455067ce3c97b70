"""A small network's layers, for kernels. numba leaves short loops scalar, so they work on whole rows of float32s."""

from typing import Any

import numpy as np

from setupq_env import kernel
from setupq_env.arrays import Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import if_less, row, set_row

HIDDEN = 96
_LOW_LANES = (0,) * 64
_HIGH_LANES = (0,) * (HIDDEN - 64)


def layer_layout(**sizes: tuple[int, int]) -> Layout:
    """Each layer is a matrix with a row for each input, and a last row of biases."""
    return {name: ((inputs + 1, outputs), np.float32) for name, (inputs, outputs) in sizes.items()}


@kernel(inline="always")
def split(array: Any, size: int) -> tuple[Any, Any]:
    return array[:size], array[size:]


@kernel(forceinline=True)
def rectified(lanes: Any) -> Any:
    return if_less(0, lanes, lanes, 0)


@kernel(forceinline=True)
def affine(layer: Singles, inputs: Singles, rows: int, lanes: tuple[int, ...]) -> Any:
    """The outputs of a flattened layer with `rows` inputs and as many outputs as `lanes` has entries."""
    total = row(layer, rows * len(lanes), lanes)
    for index in range(rows):
        total += inputs[index] * row(layer, index * len(lanes), lanes)
    return total


@kernel(forceinline=True)
def add_affine(layer: Singles, inputs: Singles, rows: int, low: Any, high: Any, columns: int, out: Singles) -> None:
    """Add a layer's outputs to `out`, as a `low` and a `high` run of lanes, which may overlap.

    The compiler is several times slower with one run whose length is not a power of 2.
    """
    start = columns - len(high)
    low_total = row(out, 0, low) + row(layer, rows * columns, low)
    high_total = row(out, start, high) + row(layer, rows * columns + start, high)
    for index in range(rows):
        low_total += inputs[index] * row(layer, index * columns, low)
        high_total += inputs[index] * row(layer, index * columns + start, high)
    set_row(out, 0, low_total)
    set_row(out, start, high_total)


@kernel(forceinline=True)
def hidden_layer(layer: Singles, inputs: Singles, rows: int, biases: Singles, out: Singles) -> None:
    """A rectified layer of `HIDDEN` units, with further `biases`. `out` must not be `inputs`."""
    for column in range(HIDDEN):
        out[column] = biases[column]
    add_affine(layer, inputs, rows, _LOW_LANES, _HIGH_LANES, HIDDEN, out)
    set_row(out, 0, rectified(row(out, 0, _LOW_LANES)))
    set_row(out, len(_LOW_LANES), rectified(row(out, len(_LOW_LANES), _HIGH_LANES)))


@kernel(inline="always")
def one_output(layer: Singles, inputs: Singles, rows: int, columns: int, column: int) -> np.float32:
    total = layer[rows * columns + column]
    for index in range(rows):
        total += inputs[index] * layer[index * columns + column]
    return total
