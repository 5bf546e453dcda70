"""How a function becomes machine code: Numba, with the options that every kernel shares.

Compiled code allocates nothing, checks no bounds and does not hold the GIL. Its arrays are contiguous, and
each argument always has the same dtype and rank, since any other would be compiled anew.
"""

import math
import os
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable
from numpy.typing import NDArray

from torchfractal.kernels.cache import DiskCache

Array: TypeAlias = NDArray[Any]
Record: TypeAlias = Any  # one element of a structured array, whose fields compiled code reads as attributes
Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime, passing an array to a helper costs no reference counting.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_CACHE_LINE = 64


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on its first call, or load it from the cache."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = DiskCache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A ``helper`` of an innermost loop, which cannot afford a call."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def empty(*shape: int) -> Array:
    """Uninitialised float32 that starts on a cache line, so that no vector straddles two."""
    count = math.prod(shape)
    room = np.empty(count + _CACHE_LINE // 4, np.float32)
    skip = -room.__array_interface__["data"][0] % _CACHE_LINE // 4
    return room[skip : skip + count].reshape(shape)


if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit a lock that nobody releases.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
