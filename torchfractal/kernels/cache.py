"""Keeping compiled kernels between processes, in the user's cache folder.

Numba's own cache fails at import where no folder is writable, runs damaged code, and misses a change to a
helper or a constant in another file. Here a file's name stands for all that its code was made from, and its
checksum is tested before it is loaded. Whatever goes wrong, the kernel is simply compiled again.
"""

import functools
import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from torchfractal import __version__
from torchfractal._support.permissions import let_others_read, writable_by_others
from torchfractal._support.storage import cache_folder, write_atomically
from torchfractal.kernels import processors
from torchfractal.kernels.numba_internals import Signature

_DIGEST_BYTES = hashlib.sha256().digest_size
_TOOLCHAIN_FILES = "jit.py", "lowering.py", "simd.py", "integer_simd.py", "numba_internals.py"

# Anyone may read, since the code holds nothing of its user's, and only the owner may write.
_FOLDER_MODE, _FILE_MODE = 0o755, 0o644


def folder() -> Path:
    """Where the files are. It raises ``RuntimeError`` for a user without a home."""
    return cache_folder() / "kernels"


def source_key(function: Callable[..., Any], signature: Signature) -> str:
    """A name for all that a kernel's code is made from, but for the processor."""
    digest = hashlib.sha256(repr((signature, _settings())).encode())
    for ingredient in _ingredients(function, set()):
        digest.update(ingredient)
    return f"{function.__name__}-{digest.hexdigest()[:24]}"


def read(key: str, processor: str) -> bytes | None:
    """The code stored under a ``source_key``, if it is whole and no other user can have written it."""
    with suppress(OSError, RuntimeError):
        path = _path(key, processor)
        if not writable_by_others(path, cache_folder()):
            data = path.read_bytes()
            if data[:_DIGEST_BYTES] == _checksum(path, code := data[_DIGEST_BYTES:]):
                return code
    return None


def write(key: str, processor: str, code: bytes) -> None:
    """Store ``code`` in one rename, if the folder allows it."""
    with suppress(OSError, RuntimeError):
        make_folder()
        path = _path(key, processor)
        path.unlink(missing_ok=True)  # or it would pass on its owner and mode
        write_atomically(path, _checksum(path, code) + code, _FILE_MODE)


def make_folder(umask_applies: bool = True) -> None:
    """Make the folder, or raise ``OSError`` if it is not fit to hold code."""
    if problem := _exposure():
        raise PermissionError(problem)
    for place in (*reversed(folder().parents), folder()):
        if not place.is_dir():
            place.mkdir(_FOLDER_MODE, exist_ok=True)
            if not umask_applies:
                let_others_read(place)


def share(key: str, processor: str) -> None:
    """Open a stored file and its folder to every user."""
    let_others_read(folder())
    let_others_read(_path(key, processor))


def open_lock(processor: str) -> int:
    """A descriptor of the file that a process locks while it compiles what others like it would."""
    make_folder()
    digest = hashlib.sha256(repr((processors.identity(processor), _settings())).encode())
    # Whoever can open it can hold the others up.
    return os.open(folder() / f"{digest.hexdigest()[:12]}.lock", os.O_RDWR | os.O_CREAT, 0o600)


def warn_if_exposed() -> None:
    """Say why every process compiles anew, where that is for a folder that others can write."""
    with suppress(OSError, RuntimeError):
        if problem := _exposure():
            _warn_once(problem)


@functools.cache
def _warn_once(problem: str) -> None:
    warnings.warn(problem, RuntimeWarning, stacklevel=1)


def _exposure() -> str | None:
    if (place := writable_by_others(folder(), cache_folder())) is None:
        return None
    return (
        f"no compiled code is kept in {folder()} or loaded from it, since another user can write to {place}; "
        "let only yourself or root do so, or set TORCHFRACTAL_CACHE to another folder"
    )


def _path(key: str, processor: str) -> Path:
    digest = hashlib.sha256(repr(processors.identity(processor)).encode())
    return folder() / f"{key}-{digest.hexdigest()[:12]}.bin"


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _settings() -> tuple[object, ...]:
    return _toolchain(), numba.config.OPT, bool(numba.config.BOUNDSCHECK)


def code_size(function: Callable[..., Any]) -> int:
    """The bytecode of a kernel and its helpers, with which the time to compile it grows."""
    functions: set[Any] = set()
    for _ in _ingredients(function, functions):
        pass
    return sum(len(function.__code__.co_code) for function in functions)


@functools.cache
def _toolchain() -> bytes:
    """All that turns a function into machine code."""
    versions = __version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__
    sources = (Path(__file__).with_name(name).read_bytes() for name in _TOOLCHAIN_FILES)
    return hashlib.sha256(repr(versions).encode() + b"".join(sources)).digest()


def _ingredients(value: object, seen: set[object]) -> Iterator[bytes]:
    """A function's code, with the helpers that it calls and the constants that compiling freezes into it."""
    if isinstance(value, FunctionType):
        if value not in seen:
            seen.add(value)
            code = value.__code__
            names = [value.__globals__[name] for name in code.co_names if name in value.__globals__]
            for part in (code, value.__defaults__, *names):
                yield from _ingredients(part, seen)
    elif isinstance(value, CodeType):
        yield value.co_code + repr((value.co_names, value.co_consts)).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif not isinstance(value, ModuleType):
        yield repr(value).encode()
