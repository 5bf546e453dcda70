"""Pictures on their way into files: prepared one by one, and coded in batches of one shape."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream import container
from torchfractal.bitstream.container import Header
from torchfractal.bitstream.fields import varints
from torchfractal.bitstream.records import Records
from torchfractal.bitstream.tiles import Index, Tiling
from torchfractal.codec import samples
from torchfractal.codec.payloads import MeasurementCoder, PayloadCoder, Region, coder_for_method, coder_of
from torchfractal.codec.samples import Mapping
from torchfractal.images import metrics
from torchfractal.images.levels import Depth, from_levels, windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import WHOLE
from torchfractal.methods import Method, measurements
from torchfractal.methods.target import Outcome, Target


class CodedTile(NamedTuple):
    """The bytes of one tile."""

    outliers: bytes
    payload: bytes


class Prepared(NamedTuple):
    """A picture with the payload coder and the sample mapping of its file, and the method that it states."""

    picture: Picture
    method: Method[Any]
    coder: PayloadCoder
    mapping: Mapping

    def header(self) -> Header:
        """All that the file says of the picture, before its tiles are known."""
        picture, (channels, height, width) = self.picture, self.picture.pixels.shape
        records = Records(metadata=picture.metadata)
        header = Header(self.method.tag, (channels, height, width), None, picture.icc_profile, records)
        return self.mapping.stated_in(header)

    def pack(self, tiles: Sequence[CodedTile], tiling: Tiling | None = None) -> bytes:
        """The file of these tiles. Without a ``tiling`` there is one, which needs no index."""
        header, payloads = self.header(), [tile.payload for tile in tiles]
        method = self.coder.stated(self.method, payloads)
        header = header._replace(
            version=max(map(coder_of(header, coder_for_method(method)).version, payloads))
        )
        if tiling is None:
            ((outliers, payload),) = tiles
            header = header._replace(records=header.records._replace(outliers=outliers or None))
            return container.pack(header, method.pack() + payload)
        data = [
            varints(len(outliers)) + outliers + payload if header.window else payload
            for outliers, payload in tiles
        ]
        index = Index.of(tiling, data, lossless=all(map(self.coder.is_lossless, payloads)))
        return container.pack(header._replace(tiles=index), method.pack(), data)


def prepare(picture: Picture, method: Method[Any], max_error: float = 0, *, wide: bool = False) -> Prepared:
    """Choose a picture's payload coder and sample mapping.

    A raw picture is coded as measurements, within ``max_error``. If ``wide``, a 16-bit picture gets one
    window that holds all its samples.
    """
    if picture.raw:
        quantizer = measurements.choose_quantizer(picture.pixels.cpu(), max_error)
        coder = MeasurementCoder(quantizer.grid, quantizer)
        return Prepared(picture, method, coder, samples.Gridded(quantizer.grid))
    mapping: Mapping = samples.BYTES
    if picture.indexed:
        mapping = samples.Paletted(picture.indexed.palette, len(picture.pixels))
    elif windows := windows_of(picture.pixels, wide=wide):
        mapping = samples.Windowed(windows)
    if picture.shift:
        mapping = samples.Signed(mapping, picture.shift)
    return Prepared(picture, method, coder_for_method(method), mapping)


class Batch:
    """Prepared pictures, or tiles of them, that have one shape and one coder.

    ``images`` holds their packed numbers as ``[N, C, H, W]``, which for a method are on the 0–255 scale.
    """

    def __init__(self, parts: Sequence[Prepared], device: torch.device) -> None:
        self.parts, self.method, self.coder = parts, parts[0].method, parts[0].coder
        packed = [part.mapping.pack(part.picture.samples, device) for part in parts]
        self.images = torch.stack([one.numbers for one in packed]) if packed[1:] else packed[0].numbers[None]
        _, channels, height, width = self.images.shape
        self.shape = channels, height, width
        self.depths = [
            Depth(part.mapping.windows, one.outliers) if part.mapping.windows else None
            for part, one in zip(parts, packed, strict=True)
        ]
        self.spans = [depth and depth.spans(channels) for depth in self.depths]

    @classmethod
    def of(cls, pictures: Sequence[Picture], method: Method[Any], device: torch.device) -> "Batch":
        """The batch of some whole pictures, to be coded with loss."""
        return cls([prepare(picture, method) for picture in pictures], device)

    def choose(self, target: Target) -> Any:
        """The coder's symbols, at the target's quality."""
        return self.coder.choose(self.images, target, self.spans)

    def tiles(self, symbols: Any) -> list[CodedTile]:
        """The bytes of each part."""
        return list(map(CodedTile, self._outliers, self.coder.write(symbols, self.shape)))

    def files(self, symbols: Any) -> list[bytes]:
        """Each part as a whole file."""
        return [part.pack([tile]) for part, tile in zip(self.parts, self.tiles(symbols), strict=True)]

    def overhead(self) -> int:
        """The bytes of the first part's file beside the method's settings and its payload."""
        return len(self.parts[0].pack([CodedTile(self._outliers[0], b"")])) - len(self.method.pack())

    def pixels(self, symbols: Any, dtype: torch.dtype | None = None) -> list[Tensor]:
        """What ``decode`` would make of ``files(symbols)``, before any shift or palette."""
        drawn = self.coder.draw(symbols, self.shape, Region(WHOLE, self.images.device))
        return [from_levels(levels, depth, dtype) for levels, depth in zip(drawn, self.depths, strict=True)]

    def outcome(self, symbols: Any) -> Outcome:
        """The file and the PSNR that ``symbols`` give, for a batch of one."""
        return Outcome(
            lambda: self.files(symbols)[0],
            lambda: metrics.pooled_psnr([(self.parts[0].picture.pixels, self.pixels(symbols)[0])]),
            self.shape[1] * self.shape[2],
        )

    @cached_property
    def _outliers(self) -> list[bytes]:
        """Each part's coded outliers. They are made once, since rate control writes many files."""
        return [
            samples.write_outliers(depth.outliers, depth.windows) if depth and depth.outliers else b""
            for depth in self.depths
        ]
