"""One process of the compile pool: it reads requests on standard input, and answers with compiled code."""

import gc
import importlib
import importlib.util
import os
import pickle
import queue
import sys
import threading
from typing import IO, NamedTuple

from torchfractal.kernels import cache, numba_internals

# The first line that is meant for the pool. A site's start-up code may have printed others.
GREETING = b"torchfractal compile server\n"

_LENGTH_BYTES = 8
_STD_INPUT_HANDLE = -10  # as the Windows API numbers it


class Request(NamedTuple):
    module: str
    name: str
    signature: bytes  # pickled apart, since unpickling it imports modules
    key: str  # the asker's ``source_key``


def send(pipe: IO[bytes], message: bytes) -> None:
    """Write to an unbuffered pipe what ``receive`` reads."""
    rest = memoryview(len(message).to_bytes(_LENGTH_BYTES, "little") + message)
    while rest:
        rest = rest[pipe.write(rest) :]


def receive(pipe: IO[bytes]) -> bytes:
    """The next message, or ``EOFError`` if the other process has gone."""
    return _read(pipe, int.from_bytes(_read(pipe, _LENGTH_BYTES), "little"))


def _read(pipe: IO[bytes], count: int) -> bytes:
    data = bytearray()
    while len(data) < count:
        if not (part := pipe.read(count - len(data))):
            raise EOFError
        data += part
    return bytes(data)


def serve() -> None:
    """Answer requests until their pipe closes. An empty answer leaves the kernel to the asker."""
    pipe = _take_standard_input()
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Numba prints its debugging output there.
    answers.write(b"\n" + GREETING)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, requests), daemon=True).start()
    gc.disable()  # Compiling makes many objects that last, and collecting would visit them again and again.
    while True:
        request = pickle.loads(requests.get())
        try:
            code = _compile(request)
        except Exception:  # The asker meets the same error when it compiles, and raises it.
            code = None
        send(answers, code or b"")
        gc.collect(0)


def _take_standard_input() -> IO[bytes]:
    """Move the pipe on standard input to a private descriptor, and leave the null device in its place.

    On Windows any operation on a pipe waits for a pending read of it, and a DLL may inspect standard input as
    it loads. SciPy's BLAS, which Numba imports, would so wait for ever (numpy issue 24290).
    """
    pipe = os.fdopen(os.dup(0), "rb", buffering=0)
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)
    if sys.platform == "win32":  # dup2 moves the standard handle only in a console program, not in pythonw.
        import ctypes
        import msvcrt
        from ctypes import wintypes

        handle = wintypes.HANDLE(msvcrt.get_osfhandle(0))
        ctypes.windll.kernel32.SetStdHandle(wintypes.DWORD(_STD_INPUT_HANDLE), handle)
    return pipe


def _listen(pipe: IO[bytes], requests: queue.SimpleQueue[bytes]) -> None:
    """Queue the requests, and end this process as soon as the asker has gone, even in mid-kernel."""
    try:
        while True:
            requests.put(receive(pipe))
    finally:
        os._exit(0)


def _compile(request: Request) -> bytes | None:
    kernel = getattr(import_alone(request.module), request.name)
    signature = pickle.loads(request.signature)
    if cache.source_key(kernel.py_func, signature) != request.key:  # The source has changed since its import.
        return None
    numba_internals.avoid_repeated_work(kernel.typingctx)
    numba_internals.optimise_only(kernel)
    type(kernel).compile(kernel, signature)
    return numba_internals.dump(kernel, signature)


def import_alone(module: str) -> object:
    """Import a module without running the packages above it, which would take seconds to import torch."""
    parts = module.split(".")
    for package in (".".join(parts[:count]) for count in range(2, len(parts))):
        if package not in sys.modules and (spec := importlib.util.find_spec(package)):
            sys.modules[package] = importlib.util.module_from_spec(spec)
    return importlib.import_module(module)
