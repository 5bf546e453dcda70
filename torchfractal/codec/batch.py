"""Pictures on their way into files: prepared one by one, and coded in batches of one shape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream import container
from torchfractal.bitstream.container import Header
from torchfractal.bitstream.fields import varints
from torchfractal.bitstream.records import Records
from torchfractal.bitstream.sample_types import NoData
from torchfractal.bitstream.tiles import Index, Tiling
from torchfractal.codec.exact_samples import write_missing, write_outliers
from torchfractal.codec.payloads import MeasurementCoder, PayloadCoder, Region, coder_for_method, coder_of
from torchfractal.codec.samples import Mapping, mapping_of
from torchfractal.images import metrics
from torchfractal.images.levels import Depth, from_levels, windows_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import WHOLE
from torchfractal.methods import Adaptive, Method, measurements
from torchfractal.methods.target import Outcome, Target


class CodedTile(NamedTuple):
    """The bytes of one tile."""

    outliers: bytes
    missing: bytes
    payload: bytes


class Prepared(NamedTuple):
    """A picture with the header, the payload coder and the sample mapping of its file, and its method."""

    picture: Picture
    method: Method[Any]
    header: Header  # all that the file says of the picture, before its tiles are known
    coder: PayloadCoder
    mapping: Mapping

    def pack(self, tiles: Sequence[CodedTile], tiling: Tiling | None = None) -> bytes:
        """The file of these tiles. Without a ``tiling`` there is one, which needs no index."""
        header, payloads = self.header, [tile.payload for tile in tiles]
        method = self.coder.stated(self.method, payloads)
        header = header._replace(
            version=max(map(coder_of(header, coder_for_method(method)).version, payloads))
        )
        if tiling is None:
            ((outliers, missing, payload),) = tiles
            records = header.records._replace(outliers=outliers or None, missing=missing or None)
            return container.pack(header._replace(records=records), method.pack() + payload)
        data = [
            (varints(len(outliers)) + outliers if header.window else b"")
            + (varints(len(missing)) + missing if header.records.takes_mask else b"")
            + payload
            for outliers, missing, payload in tiles
        ]
        index = Index.of(tiling, data, lossless=all(map(self.coder.is_lossless, payloads)))
        return container.pack(header._replace(tiles=index), method.pack(), data)


def prepare(picture: Picture, method: Method[Any], max_error: float = 0, *, wide: bool = False) -> Prepared:
    """Choose a picture's header, and with it the payload coder and the sample mapping.

    A raw picture is coded as measurements, within ``max_error``. If ``wide``, a 16-bit picture gets one
    window that holds all its samples.
    """
    dtype = str(picture.dtype or picture.pixels.dtype).removeprefix("torch.")
    records = Records(
        metadata=picture.metadata,
        shift=picture.shift,
        labels=dtype if picture.labels else None,
        nodata=None if picture.nodata is None else NoData(dtype, picture.nodata),
    )
    if picture.labels and isinstance(method, Adaptive) and method.fast_decode is None:
        method = replace(method, fast_decode=True)  # The mark needs version 4 anyway.
    coder: PayloadCoder = coder_for_method(method)
    window = None
    if picture.raw:
        quantizer = measurements.choose_quantizer(picture.pixels.cpu(), max_error, picture.nodata)
        coder, records = MeasurementCoder(quantizer.grid, quantizer), records._replace(grid=quantizer.grid)
    elif picture.indexed:
        records = records._replace(palette=picture.indexed.palette)
    elif windows := windows_of(picture.pixels, wide=wide):
        window, records = windows[0], records._replace(windows=windows[1:])
    channels, height, width = picture.pixels.shape
    header = Header(method.tag, (channels, height, width), window, picture.icc_profile, records)
    return Prepared(picture, method, header, coder, mapping_of(header))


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
        payloads = zip(self._bare_tiles, self.coder.write(symbols, self.shape), strict=True)
        return [tile._replace(payload=payload) for tile, payload in payloads]

    def files(self, symbols: Any) -> list[bytes]:
        """Each part as a whole file."""
        return [part.pack([tile]) for part, tile in zip(self.parts, self.tiles(symbols), strict=True)]

    def overhead(self) -> int:
        """The bytes of the first part's file beside the method's settings and its payload."""
        return len(self.parts[0].pack(self._bare_tiles[:1])) - len(self.method.pack())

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
    def _bare_tiles(self) -> list[CodedTile]:
        """Each part's bytes but its payload. They are made once, since rate control writes many files."""
        return [
            CodedTile(
                write_outliers(depth.outliers, depth.windows) if depth and depth.outliers else b"",
                b"" if part.picture.missing is None else write_missing(part.picture.missing),
                b"",
            )
            for part, depth in zip(self.parts, self.depths, strict=True)
        ]
