"""A small network's layers, for kernels. numba leaves short loops scalar, so they work on whole rows of float32s."""

from typing import Any

import numpy as np

from setupq_env import kernel
from setupq_env.arrays import Singles
from setupq_env.files.tensors import Layout
from setupq_env.kernels.lanes import if_less, row

HIDDEN = 64
HIDDEN_LANES = (0,) * HIDDEN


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


@kernel(inline="always")
def one_output(layer: Singles, inputs: Singles, rows: int, columns: int, column: int) -> np.float32:
    total = layer[rows * columns + column]
    for index in range(rows):
        total += inputs[index] * layer[index * columns + column]
    return total
