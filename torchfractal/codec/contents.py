"""A file taken apart: the package's own view of a ``FractalCode``."""

from collections.abc import Hashable
from typing import Any

import torch

from torchfractal import methods
from torchfractal._support.errors import FormatError
from torchfractal.bitstream import container
from torchfractal.bitstream.container import MAX_PIXELS, VERSION
from torchfractal.bitstream.fields import Reader
from torchfractal.bitstream.records import Metadata
from torchfractal.codec import outlier_record
from torchfractal.images.levels import Depth
from torchfractal.methods import measurements
from torchfractal.methods.adaptive import Adaptive, inspection
from torchfractal.methods.adaptive.format import payload

_CPU = torch.device("cpu")


class Contents:
    """The header, method and payload of a file, and the ``device`` that it is decoded on by default."""

    def __init__(self, data: bytes, device: torch.device | None = None) -> None:
        self.device = device or _CPU
        self.header, body = container.unpack(data)
        self.palette, self.grid = self.header.records.palette, self.header.records.grid
        self.dtype: torch.dtype = getattr(torch, self.header.dtype)
        self.shape = self.header.shape  # of what the method codes, which for a palette image is its indices
        if self.palette:
            self.shape = (2 if self.palette.mode == "PA" else 1, *self.shape[1:])
        self.method = _read_method(self.header.method, body)
        self.payload, self._is_adaptive = body.rest(), isinstance(self.method, Adaptive) and not self.grid
        if self.grid and not isinstance(self.method, Adaptive):
            raise FormatError(f"the file is damaged: the {self.method.name} method cannot hold measurements")
        stated = self.header.version
        if stated < VERSION and stated < (needed := version_of(self.method, self.payload)):
            raise FormatError(f"the file is damaged: it states version {stated} but needs version {needed}")
        self._symbols: Any = None
        self._depth: Depth | None = None

    def parse(self, keep: bool = False) -> None:
        """Check all that lies beyond the header."""
        self.symbols(keep)
        self.depth(keep)

    def depth(self, keep: bool = False) -> Depth | None:
        """The windows and outliers of a 16-bit image. Like the symbols, they are only kept if asked for."""
        if self.header.window is None or self._depth:
            return self._depth
        windows, data = (self.header.window, *self.header.records.windows), self.header.records.outliers
        depth = Depth(windows, outlier_record.read(data, self.shape, windows) if data else None)
        if keep:
            self._depth = depth
        return depth

    def symbols(self, keep: bool = False) -> Any:
        """The parsed payload, or the samples of measurements. Being large, it is only kept if asked for."""
        if self._symbols is not None:
            return self._symbols
        if self.grid:
            symbols = measurements.read(self.payload, self.shape, self.grid)
        else:
            symbols = self.method.read([self.payload], self.shape)
        if keep:
            self._symbols = symbols
        return symbols

    def kind(self) -> Hashable:
        """What files must share to be decoded together."""
        variant = payload.variant(self.payload) if self._is_adaptive else None
        return self.shape, not self.palette, not self.grid, self.method, variant, self.device

    def is_lossless(self) -> bool:
        """Whether all pixels are coded exactly, which the payload's first byte tells."""
        return self._is_adaptive and not payload.has_tree(self.payload)

    def exact_share(self) -> float:
        """The share of the pixels that the method codes without loss."""
        if self.grid:
            return float(not self.grid.max_error)
        return inspection.exact_share(self.symbols(), self.shape) if self._is_adaptive else 0.0

    def leaves(self) -> list[inspection.Leaves] | None:
        """The partition, if the method can show one."""
        return inspection.leaves(self.symbols(), self.shape) if self._is_adaptive else None

    def described(self, icc_profile: bytes | None, metadata: Metadata) -> bytes | None:
        """A file of the same pixels with this description, or None if this one has it already."""
        records = self.header.records._replace(metadata=metadata)
        if (header := self.header._replace(icc_profile=icc_profile, records=records)) == self.header:
            return None
        lowest = header._replace(version=1 if self.grid else version_of(self.method, self.payload))
        return container.pack(lowest, self.method.pack() + self.payload)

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


def version_of(method: methods.Method[Any], data: bytes) -> int:
    """The lowest version of the format that holds a payload. Those of the papers' coders fit the first."""
    return method.version(data) if isinstance(method, Adaptive) else 1


def _read_method(tag: int, body: Reader) -> methods.Method[Any]:
    if tag not in methods.BY_TAG:
        raise FormatError(f"unknown method {tag}: the file needs a newer torchfractal")
    try:
        return methods.BY_TAG[tag].unpack(body)
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(f"the file holds impossible settings: {error}") from None
