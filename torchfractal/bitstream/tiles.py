"""How a large image is cut into tiles, and the index that finds their bytes. See ``docs/format.md``."""

import itertools
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torchfractal._support.errors import FormatError
from torchfractal._support.files import FileBytes
from torchfractal.bitstream.fields import Reader, varints
from torchfractal.images.view import Rectangle

UNIT = 64  # pixels; a tile's sides are multiples of the largest block's
CHECKSUM = 4  # bytes

# Reading an entry of the index costs about as much as decoding this many pixels. A few are always allowed.
_PIXELS_AN_ENTRY, _FEW = 256, 4096


class Tiling(NamedTuple):
    """Tiles are numbered row by row. The last in each direction may be smaller."""

    height: int  # of the image
    width: int
    tile_height: int
    tile_width: int

    @property
    def columns(self) -> int:
        return -(-self.width // self.tile_width)

    @property
    def numbers(self) -> range:
        return range(-(-self.height // self.tile_height) * self.columns)

    def rectangle(self, number: int) -> Rectangle:
        row, column = divmod(number, self.columns)
        tile = Rectangle(row * self.tile_height, column * self.tile_width, self.tile_height, self.tile_width)
        return tile.grown(0, self.height, self.width)

    def touching(self, crop: Rectangle | None) -> Sequence[int]:
        """The tiles that hold a part of a crop, or all."""
        if crop is None:
            return self.numbers
        rows = range(crop.top // self.tile_height, -(-crop.bottom // self.tile_height))
        columns = range(crop.left // self.tile_width, -(-crop.right // self.tile_width))
        return [row * self.columns + column for row in rows for column in columns]

    def covering(self, crop: Rectangle) -> Rectangle:
        """The rectangle of the tiles that a crop touches."""
        numbers = self.touching(crop)
        first, last = self.rectangle(numbers[0]), self.rectangle(numbers[-1])
        return Rectangle(first.top, first.left, last.bottom - first.top, last.right - first.left)


class Index(NamedTuple):
    tiling: Tiling
    lossless: bool  # whether every tile is wholly of exact pixels
    # Where each tile's bytes start, counted from the first's, and where the last's end.
    bounds: tuple[int, ...]
    checksums: tuple[bytes, ...]

    @classmethod
    def of(cls, tiling: Tiling, tiles: Sequence[bytes], lossless: bool = False) -> "Index":
        return cls(tiling, lossless, (0, *itertools.accumulate(map(len, tiles))), tuple(map(checksum, tiles)))

    def tile_in(self, file: bytes | FileBytes, number: int) -> bytes:
        """The bytes of one tile, checked."""
        first = len(file) - CHECKSUM - self.bounds[-1]
        data = file[first + self.bounds[number] : first + self.bounds[number + 1]]
        if checksum(data) != self.checksums[number]:
            raise FormatError(f"the checksum of tile {number} does not match: the file is damaged")
        return data


def checksum(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(CHECKSUM, "little")


def pack(index: Index) -> bytes:
    sides = varints(index.tiling.tile_height // UNIT, index.tiling.tile_width // UNIT)
    entries = zip(itertools.pairwise(index.bounds), index.checksums, strict=True)
    table = b"".join(varints(end - start) + crc for (start, end), crc in entries)
    return sides + bytes([index.lossless]) + table


def unpack(reader: Reader, height: int, width: int, max_pixels: int | None) -> Index:
    tile_height, tile_width, lossless = UNIT * reader.varint(), UNIT * reader.varint(), reader.byte()
    if not (0 < tile_height < height + UNIT and 0 < tile_width < width + UNIT and lossless <= 1):
        raise FormatError("the index of tiles is damaged: its numbers are impossible")
    tiling = Tiling(height, width, tile_height, tile_width)
    if max_pixels is not None and (count := tiling.numbers.stop) > max(max_pixels // _PIXELS_AN_ENTRY, _FEW):
        raise FormatError(
            f"the image has {count:,} tiles, too many for max_pixels={max_pixels}; "
            "raise the limit if you trust the file"
        )
    # However many tiles it states, the reader ends where the bytes do.
    lengths, checksums = zip(*((reader.varint(), reader.take(CHECKSUM)) for _ in tiling.numbers), strict=True)
    return Index(tiling, bool(lossless), (0, *itertools.accumulate(lengths)), checksums)
