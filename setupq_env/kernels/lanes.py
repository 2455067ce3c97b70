"""Short vectors for kernels, held in the processor's vector registers, where numba would not see them by itself.

A `Lanes` value supports + − × / with another or with a number, and the functions below. Arrays must be C-contiguous.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature


class Lanes(types.Type):
    def __init__(self, count: int, dtype: types.Float = types.float64) -> None:
        self.count = count
        self.dtype = dtype
        super().__init__(name=f"Lanes({count}, {dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _vector(builder: ir.IRBuilder, elements: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(elements[0].type, len(elements)), ir.Undefined)
    for index, element in enumerate(elements):
        vector = builder.insert_element(vector, element, ir.IntType(32)(index))
    return vector


def _lanewise(result: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of `result(builder, *vectors)`. A number among the arguments fills all lanes."""
    lanes = next(kind for kind in kinds if isinstance(kind, Lanes))

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        vectors = [
            value if kind == lanes else _vector(builder, [value] * lanes.count)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return result(builder, *vectors)

    return lanes(*(lanes if kind == lanes else lanes.dtype for kind in kinds)), generate


def _arithmetic(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]), a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    overload(function)(choose)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def if_less(_: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Any:
    """In each lane, `then if a < b else otherwise`."""
    return _lanewise(lambda code, x, y, *arms: code.select(code.fcmp_ordered("<", x, y), *arms), a, b, then, otherwise)


@intrinsic
def if_equal(_: object, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type) -> Any:
    """In each lane, `then if a == b else otherwise`."""
    return _lanewise(lambda code, x, y, *arms: code.select(code.fcmp_ordered("==", x, y), *arms), a, b, then, otherwise)


@intrinsic
def lanes_of(_: object, numbers: types.UniTuple) -> Any:
    """A tuple of floats as lanes."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        return _vector(builder, [builder.extract_value(values[0], index) for index in range(numbers.count)])

    return Lanes(numbers.count)(numbers), generate


def _converted(builder: ir.IRBuilder, vector: Any, kind: ir.Type) -> Any:
    if isinstance(kind.element, ir.IntType):
        return builder.fptosi(vector, kind)
    return (builder.fpext if isinstance(kind.element, ir.DoubleType) else builder.fptrunc)(vector, kind)


@intrinsic
def cast(_: object, lanes: Lanes, like: Lanes) -> Any:
    """The same numbers in the precision of `like`."""
    return like(lanes, like), lambda context, builder, _, values: _converted(builder, values[0], values[1].type)


@intrinsic
def square_root(_: object, lanes: Lanes) -> Any:
    def root(builder: ir.IRBuilder, vector: Any) -> Any:
        name = f"llvm.sqrt.v{lanes.count}f{lanes.dtype.bitwidth}"
        kind = ir.FunctionType(vector.type, [vector.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [vector])

    return _lanewise(root, lanes)


@intrinsic
def lane(_: object, lanes: Lanes, index: types.Type) -> Any:
    """The number in one lane."""
    return lanes.dtype(lanes, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic(prefer_literal=True)
def shifted(_: object, low: Lanes, high: Lanes, count: types.IntegerLiteral) -> Any:
    """With `low` and `high` laid end to end, the lanes from this constant place on."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    places = ir.Constant(ir.VectorType(ir.IntType(32), low.count), [count.literal_value + k for k in range(low.count)])
    return low(low, high, count), lambda context, builder, _, values: builder.shuffle_vector(*values[:2], places)


def _row_pointer(
    context: BaseContext, builder: ir.IRBuilder, array: types.Array, value: ir.Value, index: ir.Value, count: int
) -> Any:
    if array.layout != "C":
        raise TypeError("lanes need a C-contiguous array")
    offset = index if array.ndim == 1 else builder.mul(index, index.type(count))
    start = builder.gep(context.make_array(array)(context, builder, value).data, [offset])
    return builder.bitcast(start, ir.VectorType(context.get_data_type(array.dtype), count).as_pointer())


@intrinsic
def row(_: object, array: types.Array, index: types.Type, like: Lanes) -> Any:
    """`array[index]`, or of a flat array the numbers from there on. `like` is a tuple or lanes of the same width.

    Integers become floats in the precision of `like`.
    """
    lanes = Lanes(like.count, array.dtype if isinstance(array.dtype, types.Float) else like.dtype)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        loaded = builder.load(_row_pointer(context, builder, array, values[0], values[1], like.count), align=1)
        return loaded if array.dtype == lanes.dtype else builder.sitofp(loaded, context.get_value_type(lanes))

    return lanes(array, types.int64, like), generate


@intrinsic
def whole_row(_: object, array: types.Array, index: types.Type, like: types.UniTuple) -> Any:
    """`array[index]` as a tuple of integers, which can stay in registers while arrays are written."""
    numbers = types.UniTuple(types.int64, like.count)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        pointer = _row_pointer(context, builder, array, values[0], values[1], like.count)
        start = builder.bitcast(pointer, context.get_data_type(array.dtype).as_pointer())
        loaded = [builder.load(builder.gep(start, [ir.IntType(64)(k)])) for k in range(like.count)]
        return context.make_tuple(
            builder, numbers, [context.cast(builder, x, array.dtype, types.int64) for x in loaded]
        )

    return numbers(array, types.int64, like), generate


@intrinsic
def set_row(_: object, array: types.Array, index: types.Type, lanes: Lanes) -> Any:
    """`array[index] = lanes`, for an array of floats or signed integers."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        pointer = _row_pointer(context, builder, array, values[0], values[1], lanes.count)
        kind = ir.VectorType(context.get_data_type(array.dtype), lanes.count)
        builder.store(_converted(builder, values[2], kind), pointer, align=1)

    return types.void(array, types.int64, lanes), generate


@intrinsic
def prefetch(_: object, array: types.Array, index: types.Type, like: Lanes) -> Any:
    """Start to load what `row` would. The index may be outside the array."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        pointer = _row_pointer(context, builder, array, values[0], values[1], like.count)
        whole = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), whole(0), whole(3), whole(1)])

    return types.void(array, types.int64, like), generate


def _on_stack(dtype: types.Float, size: types.IntegerLiteral) -> Any:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> Any:
        array = context.make_array(signature.return_type)(context, builder)
        data = cgutils.alloca_once(builder, context.get_data_type(dtype), size=size.literal_value)
        data.align = 64
        count, stride = (context.get_constant(types.intp, value) for value in (size.literal_value, dtype.bitwidth // 8))
        cgutils.memset(builder, data, builder.mul(count, stride), 0)
        context.populate_array(array, data=data, shape=[count], strides=[stride], itemsize=stride, meminfo=None)
        return array._getvalue()

    return dtype[::1](size), generate


@intrinsic(prefer_literal=True)
def scratch(_: object, size: types.IntegerLiteral) -> Any:
    """This constant number of float32 zeros on the caller's stack: a kernel cannot allocate, nor threads share."""
    return _on_stack(types.float32, size)


@intrinsic(prefer_literal=True)
def double_scratch(_: object, size: types.IntegerLiteral) -> Any:
    """The same in float64."""
    return _on_stack(types.float64, size)
