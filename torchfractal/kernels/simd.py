"""Vectors of 16 floats for compiled code, which LLVM maps to whatever registers the processor has.

Explicit vectors are faster than loops left to the compiler, and quicker to compile. They also fix the order
of every sum, so a result never depends on its lane or its batch.

``+ - * /`` work lane by lane, and wherever a vector is expected a number stands for 16 of itself. Addresses
count elements from the start of an array, whatever its shape.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchfractal.kernels.lowering import INT32, Value, broadcast, call, on_vectors, shuffle
from torchfractal.kernels.numba_internals import check_bounds

LANES = 16

Vector: TypeAlias = Any  # exists in compiled code only

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(INT32, LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_VECTOR = _VectorType("Vector")
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic
_lowering = partial(on_vectors, _VECTOR, types.float32, LANES)


def _function(count: int, build: Callable[..., Value], result: Any = _VECTOR) -> Any:
    """A function of ``count`` vectors, from what it builds of their LLVM values."""
    typers = (
        lambda _, a: (result(a), _lowering(build)),
        lambda _, a, b: (result(a, b), _lowering(build)),
        lambda _, a, b, c: (result(a, b, c), _lowering(build)),
        lambda _, a, b, c, d: (result(a, b, c, d), _lowering(build)),
    )
    return intrinsic(typers[count - 1])


def _llvm(name: str, count: int) -> Any:
    return _function(count, lambda builder, *values: call(builder, f"{name}.v16f32", _FLOATS, *values))


def _operator(name: str, build: Callable[..., Value]) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
        for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
            lower_builtin(function, *kinds)(_lowering(build))


_operator("add", ir.IRBuilder.fadd)
_operator("sub", ir.IRBuilder.fsub)
_operator("mul", ir.IRBuilder.fmul)
_operator("truediv", ir.IRBuilder.fdiv)


def _where_less(builder: Any, a: Value, b: Value, then: Value, otherwise: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _larger(builder: Any, a: Value, b: Value) -> Value:
    return _where_less(builder, b, a, a, b)


def _smaller(builder: Any, a: Value, b: Value) -> Value:
    return _where_less(builder, a, b, a, b)


def _reduction(combine: Callable[..., Value]) -> Any:
    def build(builder: Any, value: Value) -> Value:
        for half in (8, 4, 2, 1):
            low, high = (shuffle(builder, value, value, range(at, at + half)) for at in (0, half))
            value = combine(builder, low, high)
        return builder.extract_element(value, INT32(0))

    return _function(1, build, types.float32)


def _permutation(lanes: Iterable[int]) -> Any:
    """A function that picks ``lanes`` from two vectors laid end to end."""
    chosen = list(lanes)
    return _function(2, lambda builder, a, b: shuffle(builder, a, b, chosen))


def _exponent(builder: Any, value: Value) -> Value:
    biased = builder.ashr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.sitofp(builder.sub(biased, _INTEGERS([127] * LANES)), _FLOATS)


def _mantissa(builder: Any, value: Value) -> Value:
    fraction = builder.and_(builder.bitcast(value, _INTEGERS), _INTEGERS([(1 << 23) - 1] * LANES))
    return builder.bitcast(builder.or_(fraction, _INTEGERS([127 << 23] * LANES)), _FLOATS)


splat = _function(1, lambda _, value: value)
fma = _llvm("fmuladd", 3)  # a × b + c
absolute, sqrt, copysign = _llvm("fabs", 1), _llvm("sqrt", 1), _llvm("copysign", 2)
floor, rint = _llvm("floor", 1), _llvm("rint", 1)
maximum, minimum = _function(2, _larger), _function(2, _smaller)
where_less = _function(4, _where_less)  # c where a < b, else d
exponent, mantissa = _function(1, _exponent), _function(1, _mantissa)  # of positive floats; from 1 to 2
total, largest, smallest = _reduction(ir.IRBuilder.fadd), _reduction(_larger), _reduction(_smaller)
evens, odds = _permutation(range(0, 32, 2)), _permutation(range(1, 32, 2))
_INTERLEAVED = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
zip_low, zip_high = _permutation(_INTERLEAVED[:LANES]), _permutation(_INTERLEAVED[LANES:])
delayed = _permutation([LANES, *range(LANES - 1)])  # the first lane of b, then a
lane_numbers = intrinsic(lambda _: (_VECTOR(), lambda *_: _FLOATS([float(lane) for lane in range(LANES)])))


class _Memory:
    """``count`` elements of an array from the address ``at``, as the lanes of one vector."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Value, at: Value, count: Value) -> None:
        if kind.layout != "C":
            raise TypeError("vectors need contiguous arrays")
        fields = context.make_array(kind)(context, builder, array)
        if context.enable_boundscheck:
            with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
                for index in (at, builder.add(at, builder.sub(count, count.type(1)))):
                    check_bounds(context, builder, index, fields.nitems)
        self.builder, self.dtype, self.element = builder, kind.dtype, context.get_data_type(kind.dtype)
        self.start, self.count = builder.gep(fields.data, [at]), count
        self.lanes = ir.VectorType(self.element, LANES)
        self.pointer = builder.bitcast(self.start, self.lanes.as_pointer())

    def read(self) -> Value:
        builder = self.builder
        if isinstance(self.count, ir.Constant):
            value = builder.load(self.pointer, align=1)
        else:
            alignment, zeros = INT32(1), self.lanes(None)
            arguments = self.pointer, alignment, self._mask(), zeros
            value = call(builder, self._masked("load"), self.lanes, *arguments)
        if self.dtype == types.float32:
            return value
        return (builder.sitofp if self.dtype.signed else builder.uitofp)(value, _FLOATS)

    def write(self, value: Value) -> None:
        builder = self.builder
        if self.dtype != types.float32:
            value = builder.trunc(builder.fptosi(value, _INTEGERS), self.lanes)
        if isinstance(self.count, ir.Constant):
            builder.store(value, self.pointer, align=1)
            return
        # Some processors are slow to store under a mask.
        with builder.if_else(self._is_whole(), likely=True) as (whole, part):
            with whole:
                builder.store(value, self.pointer, align=1)
            with part:
                alignment = INT32(1)
                arguments = value, self.pointer, alignment, self._mask()
                call(builder, self._masked("store"), ir.VoidType(), *arguments)

    def _is_whole(self) -> Value:
        return self.builder.icmp_signed("==", self.count, self.count.type(LANES))

    def _mask(self) -> Value:
        count = broadcast(self.builder, self.builder.trunc(self.count, INT32), LANES)
        return self.builder.icmp_signed("<", _INTEGERS(list(range(LANES))), count)

    def _masked(self, access: str) -> str:
        return f"masked.{access}.v16{self.element.intrinsic_name}.p0"


def _at_most_all(builder: Any, count: Value) -> Value:
    return builder.select(builder.icmp_signed("<", count, count.type(LANES)), count, count.type(LANES))


def _whole(context: Any, builder: Any, kind: Any, array: Value, at: Value) -> _Memory:
    return _Memory(context, builder, kind, array, at, at.type(LANES))


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """16 elements, as floats."""
    return _VECTOR(array, types.intp), lambda c, b, _, v: _whole(c, b, array, *v).read()


@_intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """One element, without the handling of negative indices that an innermost loop cannot afford."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        return builder.load(_Memory(context, builder, array, values[0], values[1], values[1].type(1)).start)

    return array.dtype(array, types.intp), lower


@_intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write 16 elements. For an array of integers they must be whole and within its range."""
    return types.void(array, types.intp, _VECTOR), lambda c, b, _, v: _whole(c, b, array, *v[:2]).write(v[2])


@_intrinsic
def load_first(_: Any, array: Any, at: Any, count: Any) -> Any:
    """``load`` that reads at most ``count`` elements. The other lanes are zero."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        return _Memory(context, builder, array, values[0], values[1], _at_most_all(builder, values[2])).read()

    return _VECTOR(array, types.intp, types.intp), lower


@_intrinsic
def store_first(_: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    """``store`` that writes at most ``count`` elements."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        count = _at_most_all(builder, values[2])
        _Memory(context, builder, array, values[0], values[1], count).write(values[3])

    return types.void(array, types.intp, types.intp, _VECTOR), lower


@_intrinsic
def transpose(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, target_stride: Any) -> Any:
    """Copy a 16×16 tile with rows and columns exchanged. A stride is the distance between rows."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        def rows(kind: Any, array: Value, first: Value, step: Value) -> list[_Memory]:
            starts = (builder.add(first, builder.mul(step, step.type(row))) for row in range(LANES))
            return [_whole(context, builder, kind, array, start) for start in starts]

        tile = [row.read() for row in rows(source, *values[:3])]
        for _ in range(4):  # four perfect shuffles of the 256 elements make a transposition
            halves = _INTERLEAVED[:LANES], _INTERLEAVED[LANES:]
            tile = [shuffle(builder, tile[k], tile[k + 8], half) for k in range(8) for half in halves]
        for row, value in zip(rows(target, *values[3:]), tile, strict=True):
            row.write(value)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), lower


@_intrinsic
def count_at_most(_: Any, array: Any, at: Any, limit: Any) -> Any:
    """How many of 32 elements of a uint16 array, all below 2¹⁵, are at most ``limit``. It uses no floats."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        memory = _Memory(context, builder, array, values[0], values[1], values[1].type(32))
        row = builder.bitcast(memory.start, ir.VectorType(memory.element, 32).as_pointer())
        limits = broadcast(builder, builder.trunc(values[2], memory.element), 32)
        below = builder.bitcast(builder.icmp_signed("<=", builder.load(row, align=1), limits), INT32)
        return builder.zext(builder.ctpop(below), values[1].type)

    return types.intp(array, types.intp, types.intp), lower
