"""A small network's layers, for kernels.

numba unrolls a short loop of fixed length and then leaves it scalar, which makes a forward pass several times
slower. So the two inner operations are given to LLVM as operations on vectors of `LANES` float32s.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from setupq_env.kernels import kernel

LANES = 32
WIDEST = 2 * LANES
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def _lanes(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@intrinsic
def scratch(typing_context: Any) -> Any:
    """`WIDEST` zeros on the caller's stack: a kernel cannot allocate, and threads cannot share an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.return_type)(context, builder)
        data = cgutils.alloca_once(builder, ir.FloatType(), size=WIDEST)
        cgutils.memset(builder, data, context.get_constant(numba.intp, 4 * WIDEST), 0)
        size, stride = (context.get_constant(numba.intp, value) for value in (WIDEST, 4))
        context.populate_array(array, data=data, shape=[size], strides=[stride], itemsize=stride, meminfo=None)
        return array._getvalue()

    return numba.float32[::1](), generate


@intrinsic
def add_scaled(typing_context: Any, out: Any, start: Any, factor: Any, values: Any, offset: Any) -> Any:
    """`out[start:][:LANES] += factor * values[offset:][:LANES]`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = _lanes(context, builder, out, *arguments[:2])
        source = _lanes(context, builder, values, *arguments[3:])
        first = builder.insert_element(_VECTOR(None), arguments[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
        product = builder.fmul(factors, builder.load(source, align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(target, align=4), product, flags=["contract"]), target, align=4)

    return numba.void(out, numba.intp, numba.float32, values, numba.intp), generate


@intrinsic
def rectify(typing_context: Any, out: Any, start: Any) -> Any:
    """Put 0 in place of each negative number in `out[start:][:LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = _lanes(context, builder, out, *arguments)
        values, zeros = builder.load(target, align=4), _VECTOR(None)
        builder.store(builder.select(builder.fcmp_ordered(">", values, zeros), values, zeros), target, align=4)

    return numba.void(out, numba.intp), generate


@kernel(inline="always")
def affine(layer: Any, inputs: Any, rows: int, columns: int) -> Any:
    """The outputs of a flat layer, which has a row for each input and then the biases, in whole groups of `LANES`."""
    out = scratch()
    for start in range(0, columns - LANES + 1, LANES):
        add_scaled(out, start, 1.0, layer, rows * columns + start)
        for row in range(rows):
            add_scaled(out, start, inputs[row], layer, row * columns + start)
    return out


@kernel(inline="always")
def one_output(layer: Any, inputs: Any, rows: int, columns: int, column: int) -> np.float32:
    total = layer[rows * columns + column]
    for row in range(rows):
        total += inputs[row] * layer[row * columns + column]
    return total
