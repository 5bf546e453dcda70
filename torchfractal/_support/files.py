"""A file that a caller names: by its path, or as a binary file object, which is never closed."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, TypeAlias, runtime_checkable

from torchfractal._support.storage import write_atomically


@runtime_checkable
class Readable(Protocol):
    def read(self, size: int = ..., /) -> bytes: ...


@runtime_checkable
class Writable(Protocol):
    def write(self, data: bytes, /) -> object: ...


InputFile: TypeAlias = str | os.PathLike[str] | Readable
OutputFile: TypeAlias = str | os.PathLike[str] | Writable


def read_file(file: InputFile, limit: int | None = None) -> bytes:
    """The contents, or their first ``limit`` bytes.

    A file object is read from its position, and is put back there if it can seek: like a path, it can then
    be used again.
    """
    if isinstance(file, str | os.PathLike):
        with Path(file).open("rb") as opened:
            return _rest(opened, limit)
    if not isinstance(file, Readable) or _is_text(file):
        raise _not_binary(file, "rb")
    stream: Any = file
    start = None
    with suppress(AttributeError, OSError):  # Trying is the only test: ``seekable`` may be missing, or wrong.
        start = stream.tell()
    data = _rest(file, limit)
    if start is not None:
        with suppress(AttributeError, OSError):
            stream.seek(start)
    if start and not data:
        raise ValueError(f"{name_of(file)} is at its end, after {start:,} bytes; rewind it with seek(0)")
    return data


class FileBytes:
    """The contents of a file that can seek, read only as they are sliced. It keeps no path open."""

    def __init__(self, file: InputFile) -> None:
        """A file object counts from its position, where it is left."""
        self._file, self._lock = file, threading.Lock()
        with self._opened() as opened:
            self._start = opened.tell()
            opened.seek(0, os.SEEK_END)
            self._length: int = opened.tell() - self._start

    @classmethod
    def of(cls, file: InputFile) -> "FileBytes | None":
        """None for a pipe, and for whatever else ``read_file`` must deal with."""
        if isinstance(file, str | os.PathLike) and not Path(file).is_file():
            return None
        with suppress(AttributeError, OSError, TypeError, ValueError):
            return None if _is_text(file) else cls(file)
        return None

    def __len__(self) -> int:
        return max(self._length, 0)

    def __getitem__(self, part: slice) -> bytes:
        start, stop, _ = part.indices(len(self))
        with self._opened() as opened:
            opened.seek(self._start + start)
            return _rest(opened, stop - start)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        if isinstance(self._file, str | os.PathLike):
            with Path(self._file).open("rb", buffering=0) as opened:
                yield opened
            return
        stream: Any = self._file
        with self._lock:
            position = stream.tell()
            try:
                yield stream
            finally:
                stream.seek(position)


def rereadable(file: Readable) -> Readable:
    """The file object if it can seek, and else what is left of it, in memory and under its name."""
    with suppress(AttributeError, OSError):
        stream: Any = file
        stream.seek(stream.tell())
        return file
    return named_file(read_file(file), name_of(file))


def named_file(data: bytes, name: str) -> io.BytesIO:
    """A file in memory, with a name for messages to call it by."""
    file = io.BytesIO(data)
    file.name = name
    return file


def write_file(file: OutputFile, data: bytes) -> None:
    """Write a path whole or not at all, or a file object at its position."""
    if isinstance(file, str | os.PathLike):
        write_atomically(file, data)
        return
    if not isinstance(file, Writable) or _is_text(file):
        raise _not_binary(file, "wb")
    if isinstance(file, io.RawIOBase):  # An unbuffered file may take only part of what it is given.
        buffered = io.BufferedWriter(file)
        try:
            buffered.write(data)
        finally:
            buffered.detach()
        return
    file.write(data)
    if hasattr(file, "flush"):
        file.flush()


def name_of(file: InputFile | OutputFile) -> str:
    """What a message calls the file."""
    if isinstance(file, str | os.PathLike):
        return os.fsdecode(file)
    name = getattr(file, "name", None)
    return os.fsdecode(name) if name and isinstance(name, str | bytes | os.PathLike) else "the file object"


def suffix_of(file: InputFile | OutputFile) -> str:
    """The extension of the file's name in lower case, with its dot; empty if there is none."""
    return Path(name_of(file)).suffix.lower()


def _rest(file: Readable, limit: int | None) -> bytes:
    if limit is None:
        return _checked(file.read(), file)
    data = b""
    while len(data) < limit and (part := file.read(limit - len(data))):  # A pipe may give less than is asked.
        data += _checked(part, file)
    return data


def _checked(data: object, file: Readable) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise _not_binary(file, "rb")
    return bytes(data)


def _is_text(file: object) -> bool:
    # The wrappers of ``tempfile`` are no subclasses of what they wrap.
    return isinstance(file, io.TextIOBase) or isinstance(getattr(file, "buffer", None), io.IOBase)


def _not_binary(file: object, mode: str) -> TypeError:
    return TypeError(
        f'expected a path or a binary file object, got {type(file).__name__}; open files with mode "{mode}"'
    )
