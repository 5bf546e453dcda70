"""``-`` in place of a file: standard input and output as binary file objects."""

import io
import os
import sys
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from torchfractal._support.files import write_file
from torchfractal._support.messages import UsageError
from torchfractal._support.storage import descriptor_of

DASH = "-"


class StandardInput:
    """It is read when it is first needed, so that a usage error waits for nothing."""

    name = "standard input"

    def __str__(self) -> str:
        return DASH

    def read(self, size: int = -1, /) -> bytes:
        return self._file.read(size)

    def read_bytes(self) -> bytes:
        """All of it, however much has been read."""
        return self._file.getvalue()

    def samefile(self, path: Path) -> bool:
        """Whether the shell has redirected it from ``path``."""
        try:
            return os.path.samestat(os.fstat(sys.stdin.fileno()), path.stat())
        except (AttributeError, OSError, ValueError):  # It is closed, or is no file of the system's.
            return False

    @cached_property
    def _file(self) -> io.BytesIO:
        if sys.stdin is None or sys.stdin.isatty():
            raise OSError("nothing is piped to standard input; pipe a file, or name one in place of -")
        return io.BytesIO(sys.stdin.buffer.read())


class StandardOutput:
    name = "standard output"

    def __str__(self) -> str:
        return self.name

    def write(self, data: bytes, /) -> None:
        write_file(sys.stdout.buffer, data)


Input: TypeAlias = Path | StandardInput
Output: TypeAlias = Path | StandardOutput


def parse_input(text: str) -> Input:
    """An argument that names what to read. It is told apart as text, since a ``Path`` forgets ``./``."""
    return StandardInput() if text == DASH else Path(text)


def parse_output(text: str) -> Output:
    """An argument that names one file to write."""
    return StandardOutput() if text == DASH else Path(text)


def parse_folder(text: str) -> Path:
    """An argument that names a folder, which no stream can stand for."""
    if text == DASH:
        raise UsageError("- stands for one file, but a folder is needed here; for one of that name write ./-")
    return Path(text)


def is_standard_output(target: Output) -> bool:
    """Whether ``target`` is ``-`` or a path such as ``/dev/stdout``, so that no text may be printed there."""
    return isinstance(target, StandardOutput) or descriptor_of(target) == 1
