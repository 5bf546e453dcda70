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
    """Answer until standard input closes. An empty answer leaves the kernel to the asker."""
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # Numba prints its debugging output there.
    answers.write(b"\n" + GREETING)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    gc.disable()  # Compiling makes many objects that last, and collecting would visit them again and again.
    while True:
        request = pickle.loads(requests.get())
        try:
            code = _compile(request)
        except Exception:  # The asker meets the same error when it compiles, and raises it.
            code = None
        send(answers, code or b"")
        gc.collect(0)


def _listen(requests: queue.SimpleQueue[bytes]) -> None:
    """In a thread, so that this process ends with the one that started it, even in the middle of a kernel."""
    try:
        with os.fdopen(0, "rb", buffering=0, closefd=False) as pipe:
            while True:
                requests.put(receive(pipe))
    finally:
        os._exit(0)


def _compile(request: Request) -> bytes | None:
    kernel = getattr(import_alone(request.module), request.name)
    signature = pickle.loads(request.signature)
    if cache.source_key(kernel.py_func, signature) != request.key:  # The source has changed since its import.
        return None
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
