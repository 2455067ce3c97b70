"""Short vectors for kernels, one lane for each position of the server, held in the processor's vector registers.

Every position does the same arithmetic on the same neighbouring states, but numba does not see that by itself. A
`Lanes` value supports + − × / with another or with a number, and the functions below. Arrays are indexed
[state, position] and must be C-contiguous.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes({count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.count))


def _lane(index: int) -> Any:
    return ir.IntType(32)(index)


def _vector(builder: Any, elements: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), len(elements)), ir.Undefined)
    for index, element in enumerate(elements):
        vector = builder.insert_element(vector, element, _lane(index))
    return vector


def _lanewise(result: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of `result(builder, *vectors)`. A number among the arguments fills all lanes."""
    lanes = next(kind for kind in kinds if isinstance(kind, Lanes))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value if kind == lanes else _vector(builder, [value] * lanes.count)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return result(builder, *vectors)

    return lanes(*(lanes if kind == lanes else types.float64 for kind in kinds)), generate


def _arithmetic(function: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]), a, b)

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the same signature as the lambda's
        return (lambda a, b: apply(a, b)) if isinstance(a, Lanes) or isinstance(b, Lanes) else None

    overload(function)(choose)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if a < b else otherwise`."""
    return _lanewise(lambda code, x, y, *arms: code.select(code.fcmp_ordered("<", x, y), *arms), a, b, then, otherwise)


@intrinsic
def if_equal(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if a == b else otherwise`."""
    return _lanewise(lambda code, x, y, *arms: code.select(code.fcmp_ordered("==", x, y), *arms), a, b, then, otherwise)


@intrinsic
def lanes_of(_: Any, numbers: Any) -> Any:
    """A tuple of floats as lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vector(builder, [builder.extract_value(values[0], index) for index in range(numbers.count)])

    return Lanes(numbers.count)(numbers), generate


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """The number in one lane."""
    return types.float64(lanes, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def with_lane(_: Any, lanes: Any, number: Any, index: Any) -> Any:
    """A copy with this number in one lane."""
    return lanes(lanes, types.float64, types.int64), lambda context, builder, _, values: builder.insert_element(*values)


def _row_pointer(context: Any, builder: Any, array: Any, value: Any, index: Any, count: int) -> Any:
    if array.ndim != 2 or array.layout != "C":
        raise TypeError("lanes need a C-contiguous array of two axes")
    start = builder.gep(
        context.make_array(array)(context, builder, value).data, [builder.mul(index, index.type(count))]
    )
    return builder.bitcast(start, ir.VectorType(context.get_data_type(array.dtype), count).as_pointer())


@intrinsic
def row(_: Any, array: Any, index: Any, like: Any) -> Any:
    """`array[index]`, of floats or signed integers. `like` is a tuple or lanes of the same width."""
    lanes = Lanes(like.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_row_pointer(context, builder, array, values[0], values[1], like.count), align=1)
        return loaded if array.dtype == types.float64 else builder.sitofp(loaded, context.get_value_type(lanes))

    return lanes(array, types.int64, like), generate


@intrinsic
def set_row(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array[index] = lanes`, for an array of floats or signed integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _row_pointer(context, builder, array, values[0], values[1], lanes.count)
        kind = ir.VectorType(context.get_data_type(array.dtype), lanes.count)
        builder.store(values[2] if array.dtype == types.float64 else builder.fptosi(values[2], kind), pointer, align=1)

    return types.void(array, types.int64, lanes), generate
