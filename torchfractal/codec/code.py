"""``FractalCode``, the coded image that users hold, and the ways to read one from a file."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch

from torchfractal import methods
from torchfractal._support.errors import FormatError, check_number
from torchfractal._support.files import FileBytes, InputFile, OutputFile, name_of, read_file, write_file
from torchfractal._support.moved import pickled_by_old_path
from torchfractal.bitstream.container import MAX_PIXELS, has_tiles
from torchfractal.codec.file import File


@pickled_by_old_path
class FractalCode:
    """One coded image: the bytes of a ``.frac`` file. Get one from ``encode``, ``load`` or ``from_bytes``.

    Codes are immutable, compare by their bytes and pickle as little more than those.
    """

    def __init__(self, data: bytes | FileBytes, device: torch.device | None = None) -> None:
        """Parse the header and the settings. The payload waits until it is needed."""
        self._file = File(data, device)

    @classmethod
    def from_bytes(
        cls, data: bytes | bytearray | memoryview, *, max_pixels: int | None = MAX_PIXELS
    ) -> "FractalCode":
        """Check a file in memory, as ``load`` does. Anything wrong with it is a ``FormatError``.

        Args:
            data: A whole ``.frac`` file.
            max_pixels: Refuse a larger image with ``FormatError``. None lifts the limit.

        Returns:
            The code, which ``decode`` turns into pixels.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(
                f"expected the bytes of a .frac file, got {type(data).__name__}; for a file use load()"
            )
        max_pixels = check_max_pixels(max_pixels)
        code = opened(bytes(data), max_pixels, cropped=False)
        code._file.check_size(max_pixels)
        code._file.parse()
        return code

    def to_bytes(self) -> bytes:
        """The file's contents."""
        return self._file.data[:]

    def save(self, path: OutputFile) -> None:
        """Write the file.

        Args:
            path: A path, where the file appears whole or not at all, or a binary file object.
        """
        write_file(path, self.to_bytes())

    @property
    def shape(self) -> tuple[int, int, int]:
        """``(C, H, W)`` of the decoded image."""
        return self._file.header.shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype that ``decode`` gives by default: uint8, uint16, or the source's own."""
        return self._file.dtype

    @property
    def bpp(self) -> float:
        """Bits of the whole file per pixel (not per channel)."""
        return 8 * len(self._file.data) / (self.shape[1] * self.shape[2])

    @property
    def method(self) -> methods.Method[Any]:
        """The coder and its settings, as stored in the file."""
        return self._file.stated_method

    @property
    def icc_profile(self) -> bytes | None:
        """The source's colour profile, if it had one."""
        return self._file.header.icc_profile

    @property
    def labels(self) -> bool:
        """Whether the samples are labels, as ``encode(labels=True)`` marks them. No resizing blends those."""
        return self._file.header.records.labels is not None

    @property
    def nodata(self) -> float | None:
        """The no-data value that the file states, if any. It is an int unless the samples are floats."""
        stated = self._file.header.records.nodata
        return stated.value if stated else None

    @property
    def version(self) -> int:
        """The version of the file format."""
        return self._file.header.version

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FractalCode) and self.to_bytes() == other.to_bytes()

    def __hash__(self) -> int:
        return hash(self.to_bytes())

    def __reduce__(self) -> tuple[type["FractalCode"], tuple[bytes]]:
        return FractalCode, (self.to_bytes(),)

    def __repr__(self) -> str:
        size = len(self._file.data)
        return f"<FractalCode {self.method.name} {self.shape}, {size} bytes, {self.bpp:.3f} bpp>"


def load(path: InputFile, *, max_pixels: int | None = MAX_PIXELS) -> FractalCode:
    """Read and check a ``.frac`` file. Anything wrong with it is a ``FormatError``.

    Args:
        path: A path, or a binary file object, which is read from its position to its end.
        max_pixels: Refuse a larger image with ``FormatError``. None lifts the limit.

    Returns:
        The code, which ``decode`` turns into pixels.
    """
    if isinstance(path, bytes | bytearray | memoryview):
        raise TypeError("expected a path, got bytes; for a file's contents use FractalCode.from_bytes()")
    with naming(path):
        return FractalCode.from_bytes(read_file(path), max_pixels=max_pixels)


def opened(
    data: bytes | FileBytes, max_pixels: int | None = MAX_PIXELS, *, cropped: bool = True
) -> FractalCode:
    """The code of a file from outside, of which only the header is parsed, and that within ``max_pixels``."""
    code = FractalCode.__new__(FractalCode)
    code._file = File(data, None, max_pixels, cropped=cropped)
    return code


def read_lazily(file: InputFile) -> bytes | FileBytes:
    """The contents of a file. If it has tiles and can seek, each is read only when it is needed."""
    if isinstance(file, str | os.PathLike):
        # An ordinary file is opened only once, since a loader does little else.
        with Path(file).open("rb") as stream:
            if not (has_tiles(stream.peek()) and stream.seekable()):
                return stream.read()
    return lazy if (lazy := FileBytes.of(file)) and has_tiles(lazy) else read_file(file)


def file_of(code: FractalCode) -> File:
    """The opened file inside a code. This is a function so that the class has only what users need."""
    return code._file


def check_max_pixels(max_pixels: object) -> int | None:
    """Return the limit as an int, or None for no limit."""
    if max_pixels is None or max_pixels is MAX_PIXELS:
        return max_pixels
    return int(check_number("max_pixels", max_pixels, 1))


_IN_MEMORY = FractalCode, bytes, bytearray, memoryview, torch.Tensor
_UNNAMED = nullcontext()  # made once: a generator's context manager would slow the decoding of small images


def naming(
    source: FractalCode | bytes | bytearray | memoryview | torch.Tensor | InputFile,
) -> AbstractContextManager[None]:
    """Put the file's name in front of a ``FormatError``'s message, if ``source`` is a file."""
    return _UNNAMED if isinstance(source, _IN_MEMORY) else _naming(source)


@contextmanager
def _naming(file: InputFile) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{name_of(file)}: {error}") from None
