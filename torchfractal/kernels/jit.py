"""How a function becomes machine code: Numba, with the options that every kernel shares.

Compiled code allocates nothing, checks no bounds and does not hold the GIL. Its arrays are contiguous, and
each argument always has the same dtype and rank, since any other would be compiled anew.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from torchfractal.kernels import loading, numba_internals

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array, whose fields compiled code reads as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", **numba_internals.OPTIONS}

_CACHE_LINE = 64
_WORTH_ALIGNING = 1 << 12  # elements; with fewer, aligning takes longer than it saves

# In compiled code ``int(x)`` keeps the type of ``x``, and a variable that holds both a signed and an unsigned
# integer becomes a float. An unsigned index spares an innermost loop the handling of negative ones.
as_int: Callable[[Any], int] = np.int64  # type: ignore[assignment]
as_index: Callable[[Any], int] = np.uint64  # type: ignore[assignment]


class Strided(NamedTuple):
    """Planes that may be a part of larger ones, so that a kernel can read a crop without a copy."""

    values: Array  # flat, from the first pixel on
    planes: int
    height: int
    width: int
    plane_stride: int
    row_stride: int

    @classmethod
    def part_of(cls, planes: Array, top: int, left: int, height: int, width: int) -> "Strided":
        """A rectangle of contiguous planes ``[P, H, W]``."""
        count, rows, columns = planes.shape
        return cls(planes.ravel()[top * columns + left :], count, height, width, rows * columns, columns)


def kernel(function: Function) -> Function:
    """A function that only Python calls. Its first call loads it from the cache, or has it compiled."""
    options = {"nogil": True, **_OPTIONS}
    if not numba.config.DISABLE_JIT:
        dispatcher = numba.njit(**options)(function)
    elif (dispatcher := numba_internals.dispatcher_without_jit(function, options)) is None:
        return cast(Function, loading.refuse_without_jit)
    numba_internals.replace_compiling(dispatcher, loading.provide)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(Function, register_jitable(forceinline=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A ``helper`` of an innermost loop, which cannot afford a call."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def empty(*shape: int) -> Array:
    """Uninitialised float32 that starts on a cache line, so that no vector straddles two."""
    if (count := math.prod(shape)) < _WORTH_ALIGNING:
        return np.empty(shape, np.float32)
    room = np.empty(count + _CACHE_LINE // 4, np.float32)
    return np.ndarray(shape, np.float32, room, _to_next_line(room))


@kernel
def _to_next_line(array: Array) -> int:
    """The bytes up to the next cache line. Python would take ten times as long to find an address."""
    return -as_int(array.ctypes.data) % _CACHE_LINE


def zeros(*shape: int) -> Array:
    """``empty``, cleared."""
    array = empty(*shape)
    array.fill(0)
    return array
