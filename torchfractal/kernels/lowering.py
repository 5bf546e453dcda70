"""Writing LLVM instructions: what the vectors of ``simd`` and ``integer_simd`` share."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir

Value: TypeAlias = Any  # of LLVM

INT32 = ir.IntType(32)


def call(builder: Any, name: str, result: Any, *values: Value) -> Value:
    """Call the intrinsic ``llvm.<name>``, which returns the type ``result``."""
    kind = ir.FunctionType(result, [value.type for value in values])
    module, symbol = builder.module, f"llvm.{name}"
    return builder.call(module.globals.get(symbol) or ir.Function(module, kind, symbol), values)


def shuffle(builder: Any, a: Value, b: Value, lanes: Iterable[int]) -> Value:
    """Pick ``lanes`` from two vectors laid end to end."""
    chosen = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(chosen)), chosen))


def broadcast(builder: Any, value: Value, lanes: int) -> Value:
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), None), value, INT32(0))
    return shuffle(builder, first, first, [0] * lanes)


def on_vectors(vector: Any, element: Any, lanes: int, build: Callable[..., Value]) -> Callable[..., Value]:
    """Numba's lowering of ``build(builder, *vectors)``, where a number stands for ``lanes`` of itself.

    ``vector`` and ``element`` are the Numba types of a vector and of one of its lanes.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        def as_vector(value: Value, kind: Any) -> Value:
            if kind == vector:
                return value
            return broadcast(builder, context.cast(builder, value, kind, element), lanes)

        return build(builder, *map(as_vector, values, signature.args))

    return lower
