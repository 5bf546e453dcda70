"""Vectors of floats, usually 16, for compiled code, which LLVM maps to whatever registers the processor has.

Explicit vectors are faster than loops left to the compiler, and quicker to compile. They also fix the order
of every sum, so a result never depends on its lane or its batch.

``+ - * /`` work lane by lane, and wherever a vector is expected a number stands for as many of itself.
Addresses count elements from the start of an array, whatever its shape.

Blocks of 4 and 8 pixels take vectors of that many lanes, since masked stores are slow or missing on most
processors. A helper serves all three widths if it takes a vector of zeros, and loads with ``load_like``.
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
from torchfractal.kernels.processors import has_wide_registers

LANES = 16

Vector: TypeAlias = Any  # exists in compiled code only

_floats, _integers = partial(ir.VectorType, ir.FloatType()), partial(ir.VectorType, INT32)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _floats(kind.lanes))


_VECTOR = _VectorType(LANES)
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


def _vector_among(*kinds: Any) -> Any:
    """The type of the vectors among some arguments, which must have one width; or None."""
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _lowering(build: Callable[..., Value]) -> Callable[..., Value]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        kind = _vector_among(*signature.args) or _VECTOR
        return on_vectors(kind, types.float32, kind.lanes, build)(context, builder, signature, values)

    return lower


def _function(count: int, build: Callable[..., Value], result: Any = None) -> Any:
    """A function of ``count`` vectors, from what it builds of their LLVM values."""

    def typed(*kinds: Any) -> Any:
        return (result or _vector_among(*kinds) or _VECTOR)(*kinds), _lowering(build)

    typers = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
        lambda _, a, b, c, d: typed(a, b, c, d),
    )
    return intrinsic(typers[count - 1])


def _llvm(name: str, count: int) -> Any:
    def build(builder: Any, *values: Value) -> Value:
        return call(builder, f"{name}.v{values[0].type.count}f32", values[0].type, *values)

    return _function(count, build)


def _operator(name: str, build: Callable[..., Value]) -> None:
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda _: lambda a, b: _vector_among(a, b))
        for kinds in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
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
        while half := value.type.count // 2:
            low, high = (shuffle(builder, value, value, range(at, at + half)) for at in (0, half))
            value = combine(builder, low, high)
        return builder.extract_element(value, INT32(0))

    return _function(1, build, types.float32)


def _permutation(picks: Callable[[int], Iterable[int]]) -> Any:
    """A function of two vectors laid end to end, which takes the lanes that ``picks`` gives for a width."""
    return _function(2, lambda builder, a, b: shuffle(builder, a, b, picks(a.type.count)))


def _interleaved(lanes: int) -> list[int]:
    return [lane // 2 + lane % 2 * lanes for lane in range(2 * lanes)]


def _exponent(builder: Any, value: Value) -> Value:
    integers = _integers(value.type.count)
    biased = builder.ashr(builder.bitcast(value, integers), integers(23))
    return builder.sitofp(builder.sub(biased, integers(127)), value.type)


def _mantissa(builder: Any, value: Value) -> Value:
    integers = _integers(value.type.count)
    fraction = builder.and_(builder.bitcast(value, integers), integers((1 << 23) - 1))
    return builder.bitcast(builder.or_(fraction, integers(127 << 23)), value.type)


def _bit_pattern(builder: Any, value: Value) -> Value:
    return builder.sitofp(builder.bitcast(value, _integers(value.type.count)), value.type)


def _joined(builder: Any, *parts: Value) -> Value:
    """Vectors of one width, end to end."""
    if len(parts) == 1:
        return parts[0]
    low, high = _joined(builder, *parts[: len(parts) // 2]), _joined(builder, *parts[len(parts) // 2 :])
    return shuffle(builder, low, high, range(2 * low.type.count))


def _zeros_of(lanes: int) -> Any:
    return _VectorType(lanes)(), lambda *_: _floats(lanes)(None)


def _zeros(lanes: int) -> Any:
    return intrinsic(lambda _: _zeros_of(lanes))


def _counting(kind: Any) -> Value:
    return kind([float(lane) for lane in range(kind.count)])


splat = _function(1, lambda _, value: value)
fma = _llvm("fmuladd", 3)  # a × b + c
absolute, sqrt, copysign = _llvm("fabs", 1), _llvm("sqrt", 1), _llvm("copysign", 2)
floor, rint = _llvm("floor", 1), _llvm("rint", 1)
maximum, minimum = _function(2, _larger), _function(2, _smaller)
where_less = _function(4, _where_less)  # c where a < b, else d
exponent, mantissa = _function(1, _exponent), _function(1, _mantissa)  # of positive floats; from 1 to 2
bit_pattern = _function(1, _bit_pattern)  # each float's bits, read as an integer
total, largest, smallest = _reduction(ir.IRBuilder.fadd), _reduction(_larger), _reduction(_smaller)
evens, odds = _permutation(lambda n: range(0, 2 * n, 2)), _permutation(lambda n: range(1, 2 * n, 2))
zip_low, zip_high = _permutation(lambda n: _interleaved(n)[:n]), _permutation(lambda n: _interleaved(n)[n:])
delayed = _permutation(lambda n: [n, *range(n - 1)])  # the first lane of b, then a
lane_numbers = intrinsic(lambda _: (_VECTOR(), lambda *_: _counting(_floats(LANES))))

four_zeros, eight_zeros, sixteen_zeros = _zeros(4), _zeros(8), _zeros(LANES)
# For a loop that is short of registers. It must only work lane by lane, so that the width changes no result.
register_zeros = intrinsic(lambda _: _zeros_of(LANES if has_wide_registers() else 8))
join_two, join_four = _function(2, _joined, _VECTOR), _function(4, _joined, _VECTOR)  # into 16 lanes
lanes_of = _function(1, lambda _, value: ir.IntType(64)(value.type.count), types.int64)  # a constant
lane_numbers_like = _function(1, lambda _, value: _counting(value.type))


class _Memory:
    """``count`` elements of an array from the address ``at``, as the lanes of one vector."""

    def __init__(
        self, context: Any, builder: Any, kind: Any, array: Value, at: Value, count: Value, width: int = LANES
    ) -> None:
        if kind.layout != "C":
            raise TypeError("vectors need contiguous arrays")
        fields = context.make_array(kind)(context, builder, array)
        if context.enable_boundscheck:
            with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
                for index in (at, builder.add(at, builder.sub(count, count.type(1)))):
                    check_bounds(context, builder, index, fields.nitems)
        self.builder, self.dtype, self.element = builder, kind.dtype, context.get_data_type(kind.dtype)
        self.start, self.count = builder.gep(fields.data, [at]), count
        self.lanes = ir.VectorType(self.element, width)
        self.pointer = builder.bitcast(self.start, self.lanes.as_pointer())

    def read(self) -> Value:
        builder = self.builder
        value = (
            builder.load(self.pointer, align=1) if isinstance(self.count, ir.Constant) else self._read_some()
        )
        if self.dtype == types.float32:
            return value
        return (builder.sitofp if self.dtype.signed else builder.uitofp)(value, _floats(self.lanes.count))

    def _read_some(self) -> Value:
        """Arm loads under a mask lane by lane, so a whole vector takes none."""
        builder = self.builder
        with builder.if_else(self._is_whole(), likely=True) as (whole, part):
            with whole:
                all_lanes = builder.load(self.pointer, align=1), builder.block
            with part:
                alignment, zeros = INT32(1), self.lanes(None)
                arguments = self.pointer, alignment, self._mask(), zeros
                some_lanes = call(builder, self._masked("load"), self.lanes, *arguments), builder.block
        value = builder.phi(self.lanes)
        value.add_incoming(*all_lanes)
        value.add_incoming(*some_lanes)
        return value

    def write(self, value: Value) -> None:
        builder = self.builder
        if self.dtype != types.float32:
            integers = _integers(self.lanes.count)
            value = builder.fptosi(value, integers)
            if self.dtype == types.uint8:  # Processors narrow with saturation in one instruction.
                value = builder.select(builder.icmp_signed(">", value, integers(0)), value, integers(0))
                value = builder.select(builder.icmp_signed("<", value, integers(255)), value, integers(255))
            value = builder.trunc(value, self.lanes)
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
        return self.builder.icmp_signed("<", _integers(LANES)(list(range(LANES))), count)

    def _masked(self, access: str) -> str:
        return f"masked.{access}.v16{self.element.intrinsic_name}.p0"


def _at_most_all(builder: Any, count: Value) -> Value:
    return builder.select(builder.icmp_signed("<", count, count.type(LANES)), count, count.type(LANES))


def _whole(context: Any, builder: Any, kind: Any, array: Value, at: Value, width: int = LANES) -> _Memory:
    return _Memory(context, builder, kind, array, at, at.type(width), width)


@_intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """16 elements, as floats."""
    return _VECTOR(array, types.intp), lambda c, b, _, v: _whole(c, b, array, *v).read()


@_intrinsic
def load_like(_: Any, like: Any, array: Any, at: Any) -> Any:
    """``load`` for as many elements as the vector ``like`` has lanes."""
    return like(like, array, types.intp), lambda c, b, _, v: _whole(
        c, b, array, v[1], v[2], like.lanes
    ).read()


@_intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """One element, without the handling of negative indices that an innermost loop cannot afford."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Value:
        return builder.load(_Memory(context, builder, array, values[0], values[1], values[1].type(1)).start)

    return array.dtype(array, types.intp), lower


@_intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector's elements. For integers they must be whole, and in range unless they become bytes."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        _whole(context, builder, array, values[0], values[1], vector.lanes).write(values[2])

    return types.void(array, types.intp, vector), lower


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
    """Copy a 16×16 tile with rows and columns exchanged. A stride is the distance between rows.

    Both arrays have one dtype, and the tiles must not overlap. Rows are loaded 16 bytes at a time into their
    place in a register, so that no shuffle crosses the 16-byte lanes within which it is cheap.
    """

    def lower(context: Any, builder: Any, _: Any, values: Any) -> None:
        def memory(kind: Any, tile: list[Value], row: int, column: int, width: int) -> Any:
            array, first, step = tile
            start = builder.add(builder.add(first, builder.mul(step, step.type(row))), step.type(column))
            return _whole(context, builder, kind, array, start, width).pointer

        side = 128 // source.dtype.bitwidth  # of the squares that are transposed within those lanes
        halves = [
            [lane // side * side + lane % side // 2 + lane % 2 * LANES + shift for lane in range(LANES)]
            for shift in (0, side // 2)
        ]
        for left in range(0, LANES, side):
            pieces = [
                builder.load(memory(source, values[:3], row, left, side), align=1) for row in range(LANES)
            ]
            rows = [_joined(builder, *pieces[row::side]) for row in range(side)]
            for _ in range(side.bit_length() - 1):  # So many perfect shuffles make a transposition.
                pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
                rows = [shuffle(builder, *pair, half) for pair in pairs for half in halves]
            for row, value in enumerate(rows):
                builder.store(value, memory(target, values[3:], left + row, 0, LANES), align=1)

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
