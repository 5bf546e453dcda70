"""Integer primitives for compiled code: vectors of eight int32, and plain indexing.

``+ - * ^ & << >>`` work lane by lane and wrap around, so they are the same on every processor. Wherever a
vector is expected, a number stands for eight of its low 32 bits. A number that comes out is always an int64.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchfractal.kernels.lowering import INT32, Value, call, on_vectors
from torchfractal.kernels.numba_internals import check_bounds

LANES = 8

Vector: TypeAlias = Any  # exists in compiled code only

_BIT, _INT64 = ir.IntType(1), ir.IntType(64)
_INTEGERS = ir.VectorType(INT32, LANES)


class _IntegersType(types.Type):  # type: ignore[misc]
    pass


@register_model(_IntegersType)
class _IntegersModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _INTEGERS)


_VECTOR = _IntegersType("Integers")
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic
_lowering = partial(on_vectors, _VECTOR, types.int32, LANES)


def _assemble(builder: Any, values: Iterable[Value]) -> Value:
    result = _INTEGERS(None)
    for lane, value in enumerate(values):
        result = builder.insert_element(result, value, INT32(lane))
    return result


def _unary(build: Callable[..., Value], result: Any = _VECTOR) -> Any:
    return intrinsic(lambda _, a: (result(a), _lowering(build)))


def _binary(build: Callable[..., Value], result: Any = _VECTOR) -> Any:
    return intrinsic(lambda _, a, b: (result(a, b), _lowering(build)))


def _operator(function: Callable[..., Any], build: Callable[..., Value]) -> None:
    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Integer), (types.Integer, _VECTOR)):
        lower_builtin(function, *kinds)(_lowering(build))


_operator(operator.add, ir.IRBuilder.add)
_operator(operator.sub, ir.IRBuilder.sub)
_operator(operator.mul, ir.IRBuilder.mul)
_operator(operator.xor, ir.IRBuilder.xor)
_operator(operator.and_, ir.IRBuilder.and_)
_operator(operator.lshift, ir.IRBuilder.shl)
_operator(operator.rshift, ir.IRBuilder.ashr)


def _total(builder: Any, value: Value) -> Value:
    return builder.sext(call(builder, "vector.reduce.add.v8i32", INT32, value), _INT64)


def _equal(builder: Any, a: Value, b: Value) -> Value:
    return builder.zext(builder.bitcast(builder.icmp_signed("==", a, b), ir.IntType(LANES)), _INT64)


splat = _unary(lambda _, value: value)
absolute = _unary(lambda builder, value: call(builder, "abs.v8i32", _INTEGERS, value, _BIT(0)))
maximum = _binary(lambda builder, a, b: call(builder, "smax.v8i32", _INTEGERS, a, b))
minimum = _binary(lambda builder, a, b: call(builder, "smin.v8i32", _INTEGERS, a, b))
total = _unary(_total, types.int64)
equal_lanes = _binary(_equal, types.int64)  # a set of lanes: bit n is 1 where lane n of both is the same


@_intrinsic
def vector(_: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> Value:
        return _assemble(builder, (builder.trunc(value, INT32) for value in values))

    return _VECTOR(*[types.int64] * LANES), lower


@_intrinsic
def integer(_: Any, value: Any) -> Any:
    """A bool, a constant or a narrower number as an int64, for which a helper is not compiled anew."""
    return types.int64(value), lambda c, b, _, v: c.cast(b, v[0], value, types.int64)


@_intrinsic
def bit_length(_: Any, value: Any) -> Any:
    """Of a number that is not negative."""
    return types.int64(types.int64), lambda _, b, __, v: b.sub(_INT64(64), b.ctlz(v[0], _BIT(0)))


def _address(context: Any, builder: Any, kind: Any, array: Value, index: Value, count: int = 1) -> Value:
    """Of ``count`` elements. Indices count from the start of an array, whatever its shape."""
    if kind.layout != "C":
        raise TypeError("expected a contiguous array")
    fields = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, _INT64(count - 1))):
            check_bounds(context, builder, end, fields.nitems)
    return builder.gep(fields.data, [index])


def _lanes_at(context: Any, builder: Any, kind: Any, array: Value, index: Value) -> Value:
    first = _address(context, builder, kind, array, index, LANES)
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer())


def _addresses(context: Any, builder: Any, kind: Any, array: Value, indices: Value) -> list[Value]:
    """One for each lane. A processor's own gather and scatter were no faster, and not all have them."""
    if kind.dtype != types.int32:
        raise TypeError("expected an array of int32")
    lanes = (builder.extract_element(indices, INT32(lane)) for lane in range(LANES))
    return [_address(context, builder, kind, array, builder.zext(index, _INT64)) for index in lanes]


@_intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """An element. Unlike ``array[index]`` it spends nothing on negative indices, and is never unsigned."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        element = builder.load(_address(context, builder, array, *values))
        return context.cast(builder, element, array.dtype, types.int64)

    return types.int64(array, types.int64), lower


@_intrinsic
def constant_at(_: Any, array: Any, index: Any) -> Any:
    """``at`` for an array that no kernel writes, so that the compiler may read it once before a loop."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        element = builder.load(_address(context, builder, array, *values))
        element.set_metadata("invariant.load", builder.module.add_metadata([]))
        return context.cast(builder, element, array.dtype, types.int64)

    return types.int64(array, types.int64), lower


@_intrinsic
def word_at(_: Any, array: Any, index: Any) -> Any:
    """Eight elements of a uint8 array as one int64. The first is lowest on every processor that Numba has."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        first = _address(context, builder, array, values[0], values[1], 8)
        return builder.load(builder.bitcast(first, _INT64.as_pointer()), align=1)

    return types.int64(array, types.int64), lower


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element's cache line near. The index may lie outside the array."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        element = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        pointer = builder.bitcast(element, ir.IntType(8).as_pointer())
        call(builder, "prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(3), INT32(1))  # to read, as data

    return types.void(array, types.int64), lower


@_intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        element = context.cast(builder, values[2], types.int64, array.dtype)
        builder.store(element, _address(context, builder, array, *values[:2]))

    return types.void(array, types.int64, types.int64), lower


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Eight elements of an array of int32 or a narrower type."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        lanes = builder.load(_lanes_at(context, builder, array, *values), align=1)
        return (builder.sext if array.dtype.signed else builder.zext)(lanes, _INTEGERS)

    return _VECTOR(array, types.int64), lower


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        element = context.get_data_type(array.dtype)
        narrow = values[2] if element == INT32 else builder.trunc(values[2], ir.VectorType(element, LANES))
        builder.store(narrow, _lanes_at(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.int64, _VECTOR), lower


@_intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        return _assemble(builder, map(builder.load, _addresses(context, builder, array, *values)))

    return _VECTOR(array, _VECTOR), lower


@_intrinsic
def scatter(_: Any, array: Any, indices: Any, lanes: Any) -> Any:
    """Of lanes with the same index, the last is kept."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        for lane, address in enumerate(_addresses(context, builder, array, *values[:2])):
            builder.store(builder.extract_element(values[2], INT32(lane)), address)

    return types.void(array, _VECTOR, _VECTOR), lower
