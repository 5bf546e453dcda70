"""An opened ``.frac`` file: its header, its payload coder, its sample mapping and its tiles."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal._support.errors import FormatError
from torchfractal._support.files import FileBytes
from torchfractal.bitstream import container
from torchfractal.bitstream.fields import Reader
from torchfractal.bitstream.records import Metadata
from torchfractal.codec.exact_samples import read_missing, read_outliers
from torchfractal.codec.parallel import in_parallel
from torchfractal.codec.payloads import PayloadCoder, coder_for_method, coder_of
from torchfractal.codec.samples import mapping_of
from torchfractal.images.levels import Depth
from torchfractal.images.outliers import Outliers
from torchfractal.images.picture import Shape
from torchfractal.images.view import WHOLE, Rectangle, View
from torchfractal.images.windows import Window

Result = TypeVar("Result")

_CPU = torch.device("cpu")


class Tile:
    """A part of an image that is coded by itself. Its bytes are parsed when they are needed."""

    def __init__(
        self,
        place: Rectangle,
        shape: Shape,
        coder: PayloadCoder,
        payload: bytes,
        windows: tuple[Window, ...],
        outlier_data: bytes | None,
        mask_data: bytes | None,
    ) -> None:
        self.place, self.shape, self.coder, self.payload = place, shape, coder, payload
        self._windows, self._outlier_data, self._mask_data = windows, outlier_data, mask_data
        self._symbols: Any = None
        self._outliers: Outliers | None = None
        self._missing: Tensor | None = None

    def symbols(self, lazily: bool = False) -> Any:
        """The parsed payload. If ``lazily``, it is only fit to be drawn once."""
        if self._symbols is not None:
            return self._symbols
        return (self.coder.read_lazily if lazily else self.coder.read)([self.payload], self.shape)

    def outliers(self) -> Outliers | None:
        """The samples of a 16-bit tile that lie outside their window, if it has any."""
        if self._outliers or not self._outlier_data:
            return self._outliers
        return read_outliers(self._outlier_data, self.shape, self._windows)

    def missing(self) -> Tensor | None:
        """The mask ``[C, h, w]`` of the samples that have no data, if the tile has one."""
        if self._missing is not None or not self._mask_data:
            return self._missing
        return read_missing(self._mask_data, self.shape)

    def depth(self) -> Depth | None:
        """The windows and the outliers of a 16-bit tile."""
        return Depth(self._windows, self.outliers()) if self._windows else None

    def keep(self) -> None:
        """Parse all its bytes now, and keep the result, which is many times as large."""
        self._symbols, self._outliers, self._missing = self.symbols(), self.outliers(), self.missing()


class File:
    """The package's own view of a ``FractalCode``. Opening reads the header and the settings alone.

    Attributes:
        header: What the file says of its image.
        stated_method: The method that the header names. A file of measurements names one, and uses none.
        coder: What reads and draws its payloads.
        mapping: What turns the coder's numbers into samples.
        shape: ``(C, H, W)`` of those numbers. Its channels differ from the image's if it has a palette.
        whole: Its one tile, or None if it has an index of tiles.
        device: Where it is decoded by default.
    """

    def __init__(
        self,
        data: bytes | FileBytes,
        device: torch.device | None = None,
        max_pixels: int | None = None,
        *,
        cropped: bool = False,
    ) -> None:
        """Open a file. ``max_pixels`` and ``cropped`` limit its index, as in ``container.unpack``."""
        header, body = container.unpack(data, max_pixels, cropped=cropped)
        self.data, self.header, self.device = data, header, device or _CPU
        self.stated_method = _read_method(header.method, body)
        self._stated_coder = coder_for_method(self.stated_method)
        self.coder, self.mapping = coder_of(header, self._stated_coder), mapping_of(header)
        self.shape = self.mapping.coded_shape(header.shape)
        self.dtype: torch.dtype = getattr(torch, header.dtype)
        payload, records, place = body.rest(), header.records, Rectangle(0, 0, *self.shape[1:])
        self._check(payload)
        self.whole = None if header.tiles else self._tile(place, payload, records.outliers, records.missing)

    def each_tile(
        self,
        work: Callable[[Tile], Result],
        crop: Rectangle | None = None,
        device: torch.device = _CPU,
        inputs: Sequence[Tensor] = (),
    ) -> Iterator[Result]:
        """The results of ``work`` on each tile that a crop touches, ``in_parallel``."""
        if self.whole:
            return iter([work(self.whole)])
        assert self.header.tiles is not None
        numbers = self.header.tiles.tiling.touching(crop)
        return in_parallel(lambda number: work(self._indexed_tile(number)), numbers, device, *inputs)

    def parse(self) -> None:
        """Check all that lies beyond the header. A file of one tile keeps what it has parsed."""
        list(self.each_tile(Tile.keep))

    def kind(self) -> Hashable:
        """What files must share to be drawn together. A file of several tiles is drawn by itself."""
        if self.whole is None:
            return self
        return self.shape, self.coder, self.coder.variant(self.whole.payload), self.device

    def is_lossless(self) -> bool:
        """Whether it is wholly of exact pixels, which the index or the payload's first byte tells."""
        if self.whole:
            return self.coder.is_lossless(self.whole.payload)
        return bool(self.header.tiles and self.header.tiles.lossless)

    def is_exact(self) -> bool:
        """Whether every sample is the source's: it is lossless, or its ``max_error`` allows no change."""
        if grid := self.header.records.grid:
            return grid.max_error == 0 or (grid.max_error < 1 and not self.dtype.is_floating_point)
        return self.is_lossless()

    def described(self, icc_profile: bytes | None, metadata: Metadata) -> bytes:
        """A file of the same pixels with this description."""
        records, index = self.header.records._replace(metadata=metadata), self.header.tiles
        if (header := self.header._replace(icc_profile=icc_profile, records=records)) == self.header:
            return self.data[:]
        payload = self.whole.payload if self.whole else b""
        tiles = [index.tile_in(self.data, number) for number in index.tiling.numbers] if index else []
        lowest = header._replace(version=self.coder.version(payload))
        return container.pack(header if index else lowest, self.stated_method.pack() + payload, tiles)

    def check_size(self, max_pixels: int | None, view: View = WHOLE) -> None:
        """Refuse a view that takes more memory or time than an ordinary image of ``max_pixels``."""
        if max_pixels is None:
            return
        channels, height, width = self.shape
        output = view.output_size(height, width)
        if self.header.tiles and view.crop:
            height, width = self.header.tiles.tiling.covering(view.crop)[2:]
        else:
            container.check_size(height, width, max_pixels)
        container.check_size(*output, max_pixels)
        container.check_samples(channels, height, width, max_pixels)
        if self.header.tiles and max_pixels >= container.MAX_PIXELS:
            # Tiles are padded one at a time, so a thin image only costs time. A lower limit counts that.
            height, width = self.header.tiles.tiling.rectangle(0)[2:]
        canvas = self.coder.canvas((channels, height, width), view.scale)
        container.check_samples(channels, *max(canvas, output, key=math.prod), max_pixels)

    def _check(self, payload: bytes) -> None:
        """Refuse a header that contradicts the method or the payload after it."""
        header, method = self.header, self.stated_method
        if (header.records.grid or header.tiles) and not method.takes_target:
            raise FormatError(f"the file is damaged: the {method.name} method has no tiles or measurements")
        if header.tiles and (payload or header.records.outliers or header.records.missing):
            raise FormatError("the file is damaged: it holds samples outside its tiles")

    def _indexed_tile(self, number: int) -> Tile:
        index = self.header.tiles
        assert index is not None
        reader = Reader(index.tile_in(self.data, number))
        outliers = reader.take(reader.varint()) if self.header.window else None
        mask = reader.take(reader.varint()) if self.header.records.takes_mask else None
        tile = self._tile(index.tiling.rectangle(number), reader.rest(), outliers, mask)
        if index.lossless and not self.coder.is_lossless(tile.payload):
            raise FormatError(f"the file is damaged: it states that tile {number} is exact")
        return tile

    def _tile(self, place: Rectangle, payload: bytes, outliers: bytes | None, mask: bytes | None) -> Tile:
        if (stated := self.header.version) < (needed := self._stated_coder.version(payload)):
            raise FormatError(f"the file is damaged: it states version {stated} but needs version {needed}")
        shape = self.shape[0], place.height, place.width
        return Tile(place, shape, self.coder, payload, self.mapping.windows, outliers, mask)


def _read_method(tag: int, body: Reader) -> methods.Method[Any]:
    if tag not in methods.BY_TAG:
        raise FormatError(f"unknown method {tag}: the file needs a newer torchfractal")
    try:
        return methods.BY_TAG[tag].unpack(body)
    except FormatError:
        raise
    except ValueError as error:
        raise FormatError(f"the file holds impossible settings: {error}") from None
