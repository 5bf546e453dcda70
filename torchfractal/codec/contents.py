"""A file taken apart: the package's own view of a ``FractalCode``."""

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal._support.errors import FormatError
from torchfractal._support.files import FileBytes
from torchfractal.bitstream import container
from torchfractal.bitstream.container import VERSION
from torchfractal.bitstream.fields import Reader
from torchfractal.bitstream.records import Metadata
from torchfractal.codec import outlier_record
from torchfractal.codec.parallel import in_parallel
from torchfractal.images.levels import Depth
from torchfractal.images.view import WHOLE, Rectangle, View
from torchfractal.methods import measurements
from torchfractal.methods.adaptive import Adaptive, inspection
from torchfractal.methods.adaptive.format import payload

Result = TypeVar("Result")

_CPU = torch.device("cpu")


class Contents:
    """The header, method and payload of a file, and the ``device`` that it is decoded on by default."""

    def __init__(self, data: bytes | FileBytes, device: torch.device | None = None) -> None:
        self.device = device or _CPU
        self.header, body = container.unpack(data)
        self.palette, self.grid = self.header.records.palette, self.header.records.grid
        self.dtype: torch.dtype = getattr(torch, self.header.dtype)
        self.shape = self.header.shape  # of what the method codes, which for a palette image is its indices
        if self.palette:
            self.shape = (2 if self.palette.mode == "PA" else 1, *self.shape[1:])
        self.method = _read_method(self.header.method, body)
        self.payload, self._is_adaptive = body.rest(), isinstance(self.method, Adaptive) and not self.grid
        self.tiles, self._file = self.header.tiles, data  # With tiles, the payloads are theirs.
        if (self.grid or self.tiles) and not isinstance(self.method, Adaptive):
            raise FormatError(
                f"the file is damaged: the {self.method.name} method has no tiles or measurements"
            )
        if self.tiles and (self.payload or self.header.records.outliers):
            raise FormatError("the file is damaged: it holds samples outside its tiles")
        stated = self.header.version
        if stated < VERSION and stated < (needed := version_of(self.method, self.payload)):
            raise FormatError(f"the file is damaged: it states version {stated} but needs version {needed}")
        self._symbols: Any = None
        self._depth: Depth | None = None

    def tile(self, number: int) -> "Contents":
        """One tile, as if it were a file."""
        assert self.tiles is not None
        tile, reader = copy.copy(self), Reader(self.tiles.tile_in(self._file, number))
        outliers = reader.take(reader.varint()) if self.header.window else b""
        size = self.tiles.tiling.rectangle(number)[2:]
        records = self.header.records._replace(outliers=outliers)
        tile.header = self.header._replace(shape=(self.header.shape[0], *size), records=records, tiles=None)
        tile.shape, tile.payload = (self.shape[0], *size), reader.rest()
        tile.tiles = tile._depth = None
        if self.tiles.lossless and not tile.is_lossless():
            raise FormatError(f"the file is damaged: it states that tile {number} is exact")
        return tile

    def each_tile(
        self,
        work: Callable[[Rectangle, "Contents"], Result],
        crop: Rectangle | None = None,
        device: torch.device = _CPU,
        inputs: Sequence[Tensor] = (),
    ) -> Iterator[Result]:
        """``work`` on the place and the contents of each tile that a crop touches, ``in_parallel``.

        A file without tiles is its own one.
        """
        if self.tiles is None:
            return iter([work(Rectangle(0, 0, *self.shape[1:]), self)])
        tiling = self.tiles.tiling
        return in_parallel(
            lambda n: work(tiling.rectangle(n), self.tile(n)), tiling.touching(crop), device, *inputs
        )

    def parse(self, keep: bool = False) -> None:
        """Check all that lies beyond the header. What tiles hold is too large to keep."""
        if self.tiles:
            list(self.each_tile(lambda _, tile: tile.parse()))
        else:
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
        return self.shape, not self.palette, not self.grid, not self.tiles, self.method, variant, self.device

    def is_lossless(self) -> bool:
        """Whether all pixels are coded exactly, which the index or the payload's first byte tells."""
        return self.tiles.lossless if self.tiles else self._is_adaptive and not payload.has_tree(self.payload)

    def exact_share(self) -> float:
        """The share of the pixels that the method codes without loss."""
        if not self._is_adaptive:
            return float(bool(self.grid and not self.grid.max_error))
        counts = self.each_tile(lambda _, tile: inspection.exact_pixels(tile.symbols(), tile.shape))
        return sum(counts) / (self.shape[1] * self.shape[2])

    def outlier_count(self) -> int:
        def count(_: Rectangle, tile: Contents) -> int:
            return int(depth.outliers.mask.sum()) if (depth := tile.depth()) and depth.outliers else 0

        return sum(self.each_tile(count))

    def leaves(self) -> list[inspection.Leaves] | None:
        """The partition, if the method can show one."""

        def placed(place: Rectangle, tile: Contents) -> list[inspection.Leaves]:
            corner = torch.tensor([0, *place[:2]], device=_CPU)
            found = inspection.leaves(tile.symbols(), tile.shape)
            return [leaves._replace(corners=leaves.corners + corner) for leaves in found]

        return list(itertools.chain(*self.each_tile(placed))) if self._is_adaptive else None

    def described(self, icc_profile: bytes | None, metadata: Metadata) -> bytes | None:
        """A file of the same pixels with this description, or None if this one has it already."""
        records = self.header.records._replace(metadata=metadata)
        if (header := self.header._replace(icc_profile=icc_profile, records=records)) == self.header:
            return None
        lowest = header._replace(version=1 if self.grid else version_of(self.method, self.payload))
        tiles = [self.tiles.tile_in(self._file, n) for n in self.tiles.tiling.numbers] if self.tiles else []
        return container.pack(lowest, self.method.pack() + self.payload, tiles)

    def check_size(self, max_pixels: int | None, view: View = WHOLE) -> None:
        """Refuse a view that takes more memory or time than an ordinary image of ``max_pixels``."""
        if max_pixels is None:
            return
        channels, height, width = self.shape
        output = view.output_size(height, width)
        if self.tiles and view.crop:
            tiling = self.tiles.tiling
            numbers = tiling.touching(view.crop)
            first, last = tiling.rectangle(numbers[0]), tiling.rectangle(numbers[-1])
            height, width = last.bottom - first.top, last.right - first.left
        else:
            container.check_size(height, width, max_pixels)
        container.check_size(*output, max_pixels)
        zoom = 1 if isinstance(self.method, Adaptive) else math.ceil(view.scale)
        height, width = (side * zoom for side in self.method.canvas((channels, height, width)))
        container.check_samples(channels, *max((height, width), output, key=math.prod), max_pixels)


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
