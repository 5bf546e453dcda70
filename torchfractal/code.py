"""A coded image."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchfractal import methods
from torchfractal.bitstream import container
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.bitstream.fields import Reader
from torchfractal.errors import FormatError, check_number
from torchfractal.storage import write_atomically


class FractalCode:
    """One coded image: the bytes of a ``.frac`` file. Get one from ``encode``, ``load`` or ``from_bytes``.

    Codes are immutable, compare by their bytes and pickle as little more than those.
    """

    def __init__(self, data: bytes, device: torch.device | None = None) -> None:
        """Parse the header and the settings. The payload waits until it is needed."""
        self._data = data
        self._device = device or torch.device("cpu")
        self._header, body = container.unpack(data)
        self._method = _read_method(self._header.method, body)
        self._payload = body.rest()
        self._symbols: Any = None

    @classmethod
    def from_bytes(
        cls, data: bytes | bytearray | memoryview, *, max_pixels: int | None = MAX_PIXELS
    ) -> "FractalCode":
        """Read and check a whole file. Anything wrong with it, or too large, is a ``FormatError``."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(
                f"expected the bytes of a .frac file, got {type(data).__name__}; for a path use load()"
            )
        code = cls(bytes(data))
        code._check_size(check_max_pixels(max_pixels))
        code._symbols = code.method.read([code._payload], code.shape)
        return code

    def to_bytes(self) -> bytes:
        """The file's contents."""
        return self._data

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file. It appears whole or not at all."""
        write_atomically(path, self._data)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Channels, height and width."""
        return self._header.shape

    @property
    def dtype(self) -> torch.dtype:
        """What ``decode`` returns by default: uint16 for a 16-bit source, else uint8."""
        return torch.uint8 if self._header.window is None else torch.uint16

    @property
    def bpp(self) -> float:
        """Bits of the whole file per pixel (not per channel)."""
        return 8 * len(self._data) / (self.shape[1] * self.shape[2])

    @property
    def method(self) -> methods.Method[Any]:
        """The coder and its settings, as stored in the file."""
        return self._method

    @property
    def icc_profile(self) -> bytes | None:
        """The source's colour profile, if it had one."""
        return self._header.icc_profile

    @property
    def version(self) -> int:
        """The version of the file format."""
        return self._data[len(container.MAGIC)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FractalCode) and self._data == other._data

    def __hash__(self) -> int:
        return hash(self._data)

    def __reduce__(self) -> tuple[type["FractalCode"], tuple[bytes]]:
        return FractalCode, (self._data,)

    def __repr__(self) -> str:
        return f"<FractalCode {self.method.name} {self.shape}, {len(self._data)} bytes, {self.bpp:.3f} bpp>"

    def _check_size(self, max_pixels: int | None, zoom: int = 1) -> None:
        """Refuse a large image, and a thin one that padding makes large on a grid ``zoom`` times as fine."""
        container.check_size(*self.shape[1:], max_pixels)
        height, width = (side * zoom for side in self.method.canvas(self.shape))
        # Pillow's limit is meant for up to four channels; more count in proportion.
        samples = height * width * max(self.shape[0], 4)
        if max_pixels is not None and samples > 8 * max(max_pixels, MAX_PIXELS):
            raise FormatError(
                f"with its padding the image would be {self.shape[0]}×{height}×{width}, "
                "far above max_pixels; raise the limit if you trust the file"
            )


def load(path: str | os.PathLike[str], *, max_pixels: int | None = MAX_PIXELS) -> FractalCode:
    """Read and check a ``.frac`` file. Anything wrong with it, or too large, is a ``FormatError``."""
    if isinstance(path, bytes | bytearray | memoryview):
        raise TypeError("expected a path, got bytes; for a file's contents use FractalCode.from_bytes()")
    with naming(path):
        return FractalCode.from_bytes(Path(path).read_bytes(), max_pixels=max_pixels)


def check_max_pixels(max_pixels: object) -> int | None:
    """Return the limit as an int, or None for no limit."""
    return None if max_pixels is None else int(check_number("max_pixels", max_pixels, 1))


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the path in front of a ``FormatError``'s message, if ``source`` is one."""
    try:
        yield
    except FormatError as error:
        if isinstance(source, str | os.PathLike):
            raise FormatError(f"{os.fspath(source)}: {error}") from None
        raise


def _read_method(tag: int, body: Reader) -> methods.Method[Any]:
    if tag not in methods.BY_TAG:
        raise FormatError(f"unknown method {tag}: the file needs a newer torchfractal")
    try:
        return methods.BY_TAG[tag].unpack(body)
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(f"the file holds impossible settings: {error}") from None
