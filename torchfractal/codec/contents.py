"""A file taken apart: the package's own view of a ``FractalCode``."""

from typing import Any

import torch

from torchfractal import methods
from torchfractal._support.errors import FormatError
from torchfractal.bitstream import container
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.bitstream.fields import Reader
from torchfractal.methods.base import Leaves


class Contents:
    """The header, method and payload of a file, and the ``device`` that it is decoded on by default."""

    def __init__(self, data: bytes, device: torch.device | None = None) -> None:
        self.device = device or torch.device("cpu")
        self.header, body = container.unpack(data)
        self.shape = self.header.shape
        self.method = _read_method(self.header.method, body)
        self.payload = body.rest()
        self._symbols: Any = None

    def symbols(self, keep: bool = False) -> Any:
        """The parsed payload. It is many times the file's size, so it is only kept if asked for."""
        symbols = self.method.read([self.payload], self.shape) if self._symbols is None else self._symbols
        if keep:
            self._symbols = symbols
        return symbols

    def leaves(self) -> list[Leaves] | None:
        """The partition, if the method can show one."""
        return self.method.leaves(self.symbols(), self.shape)

    def check_size(self, max_pixels: int | None, zoom: int = 1) -> None:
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


def _read_method(tag: int, body: Reader) -> methods.Method[Any]:
    if tag not in methods.BY_TAG:
        raise FormatError(f"unknown method {tag}: the file needs a newer torchfractal")
    try:
        return methods.BY_TAG[tag].unpack(body)
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(f"the file holds impossible settings: {error}") from None
