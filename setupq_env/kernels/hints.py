"""Hints to the compiler and the processor. They change a kernel's speed, and never its results."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from setupq_env.kernels import kernel

_LINE = 64  # the bytes that are loaded together


@kernel(inline="always")
def unsigned(index: int) -> int:
    """The same index, which the compiler now knows not to be negative. It then adds no code to count from the end."""
    return index & 0x7FFF_FFFF


@intrinsic
def _empty_assembly(_: object) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return types.void(), generate


@kernel(inline="always")
def short_loop() -> None:
    """Keep the enclosing loop from being unrolled or vectorised, which over a few queues costs more than it saves."""
    _empty_assembly()


@intrinsic
def _prefetch_byte(_: object, array: types.Array, offset: types.Type) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> Any:
        start = builder.bitcast(context.make_array(array)(context, builder, values[0]).data, cgutils.voidptr_t)
        whole = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.gep(start, [values[1]]), whole(0), whole(3), whole(1)])

    return types.void(array, types.int64), generate


@kernel(forceinline=True)
def prefetch_item(array: NDArray[Any], index: int) -> None:
    """Start to load one item of a flat, contiguous array."""
    _prefetch_byte(array, index * array.itemsize)


@kernel(forceinline=True)
def prefetch_all(array: NDArray[Any]) -> None:
    """Start to load a small, contiguous array."""
    size = array.size * array.itemsize
    offset = 0
    while offset < size:
        _prefetch_byte(array, offset)
        short_loop()
        offset += _LINE
    _prefetch_byte(array, size - 1)
