"""The ``.frac`` container: a header, a method's payload and a checksum. See ``docs/format.md``."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torchfractal._support.errors import FormatError
from torchfractal._support.files import FileBytes
from torchfractal.bitstream import records, tiles
from torchfractal.bitstream.fields import Reader, inflate, varints
from torchfractal.bitstream.records import NO_RECORDS, Records
from torchfractal.bitstream.tiles import CHECKSUM, Index, checksum

MAGIC = b"FRAC"
VERSION = 4  # the newest, which holds all that the others do
MAX_CHANNELS = 16

# Pillow's hard limit: twice ``Image.MAX_IMAGE_PIXELS``.
MAX_PIXELS = 178_956_970

# Pillow reads profiles of up to 64 MiB; larger ones can only be decompression bombs.
MAX_PROFILE = 1 << 26

_DEEP, _PROFILE, _RECORDS, _TILES = 0x10, 0x20, 0x40, 0x80
_UNKNOWN_FLAGS = {1: 0xC0, 2: 0x80, 3: 0x00, 4: 0x00}  # by version
_FLAGS_END, _LENGTH = 7, 4  # in bytes: where the flags end, and the field after them in a file of tiles


class Header(NamedTuple):
    """What a file says of its image, whatever the method."""

    method: int
    shape: tuple[int, int, int]  # channels, height, width
    window: tuple[int, int] | None  # of a 16-bit image: the two values that the method sees as 0 and 255
    icc_profile: bytes | None
    records: Records = NO_RECORDS
    version: int = 1  # as a file states it; for ``pack``, the lowest that the body needs
    tiles: Index | None = None

    @property
    def dtype(self) -> str:
        """Of the decoded image, by the name that torch gives it."""
        if self.records is not NO_RECORDS and (stated := self.records.stated_dtypes):
            return stated.pop()
        return "uint16" if self.window else "uint8"


def pack(header: Header, body: bytes, tile_data: Sequence[bytes] = ()) -> bytes:
    """The file with this header. Its ``body`` is the method's settings, and without tiles the payload."""
    more = records.pack(header.records)
    version = max(header.version, _lowest_version(header))
    channels, height, width = header.shape
    flags = channels - 1 | (_DEEP if header.window else 0) | (_PROFILE if header.icc_profile else 0)
    flags |= (_RECORDS if more else 0) | (_TILES if header.tiles else 0)
    start, data = MAGIC + bytes([version, header.method, flags]), varints(height, width, *header.window or ())
    if header.icc_profile:
        if len(header.icc_profile) > MAX_PROFILE:
            raise ValueError(
                f"the ICC profile has {len(header.icc_profile)} bytes; at most {MAX_PROFILE} fit"
            )
        profile = zlib.compress(header.icc_profile, 9)
        data += varints(len(profile)) + profile
    if header.tiles is None:
        data = start + data + more + body
    else:
        data += more + tiles.pack(header.tiles) + body
        head = start + len(data).to_bytes(_LENGTH, "little") + data
        data = b"".join([head, checksum(head), *tile_data])
    return data + checksum(data)


def has_tiles(data: bytes | FileBytes) -> bool:
    """Whether the start of a file says so."""
    start = data[:_FLAGS_END]
    return len(start) == _FLAGS_END and start.startswith(MAGIC) and start[4] >= 3 and bool(start[6] & _TILES)


def unpack(
    data: bytes | FileBytes, max_pixels: int | None = None, *, cropped: bool = False
) -> tuple[Header, Reader]:
    """Check a file, and return its header and a reader at the start of its body.

    Of a file of tiles that is not in memory, only the part before the tiles is read and checked. Reading its
    index takes time and memory, so ``max_pixels`` is applied first: to the image, or if it is to be
    ``cropped``, to the number of tiles.
    """
    start = data[: _FLAGS_END + _LENGTH]
    if not start or not MAGIC.startswith(start[: len(MAGIC)]):
        raise FormatError(f"not a .frac file: it starts with {start[: len(MAGIC)]!r} instead of {MAGIC!r}")
    tiled = has_tiles(start)
    end = len(start) + int.from_bytes(start[_FLAGS_END:], "little") if tiled else max(len(data) - CHECKSUM, 0)
    head = data[: end if end <= len(data) else len(start)]
    reader = Reader(head[len(MAGIC) :])
    version = reader.byte()
    if version not in _UNKNOWN_FLAGS:
        raise FormatError(
            f"unknown format version {version}: the file is damaged or needs a newer torchfractal"
        )
    is_sound = checksum(head) == data[end : end + CHECKSUM]
    if tiled and isinstance(data, bytes):
        is_sound &= checksum(memoryview(data)[:-CHECKSUM]) == data[-CHECKSUM:]
    if not is_sound:
        raise FormatError("the checksum does not match: the file is truncated or damaged")
    method, flags = reader.byte(), reader.byte()
    reader.take(_LENGTH * tiled)
    if unknown := flags & _UNKNOWN_FLAGS[version]:
        raise FormatError(
            f"unknown flags {unknown:#04x} for version {version}: "
            "the file is damaged or needs a newer torchfractal"
        )
    shape = (flags % MAX_CHANNELS + 1, reader.varint(), reader.varint())
    if 0 in shape:
        raise FormatError(f"the file states an empty image, {shape[1]}×{shape[2]}")
    window = records.read_window(reader) if flags & _DEEP else None
    profile = inflate(reader.take(reader.varint()), MAX_PROFILE, "ICC profile") if flags & _PROFILE else None
    more = records.unpack(reader, shape[0], window is not None) if flags & _RECORDS else NO_RECORDS
    if tiled and not cropped:
        check_size(*shape[1:], max_pixels)
    index = tiles.unpack(reader, *shape[1:], max_pixels) if tiled else None
    if index and len(data) != (length := end + index.bounds[-1] + 2 * CHECKSUM):
        raise FormatError(f"the file is truncated or damaged: it has {len(data):,} bytes, not {length:,}")
    header = Header(method, shape, window, profile, more, version, index)
    if version < (needed := _lowest_version(header)):
        raise FormatError(f"the file is damaged: it states version {version} but needs version {needed}")
    return header, reader


def _lowest_version(header: Header) -> int:
    return max(3 if header.tiles else 1, records.lowest_version(header.records))


def check_size(height: int, width: int, max_pixels: int | None) -> None:
    """Refuse an image larger than the caller allows, before any of it is allocated."""
    if max_pixels is not None and height * width > max_pixels:
        raise FormatError(
            f"the image would be {width} wide and {height} high, above max_pixels={max_pixels}; "
            "raise the limit if you trust the file"
        )


def check_samples(channels: int, height: int, width: int, max_pixels: int) -> None:
    """Refuse an image that its channels, or the padding in this size, make far larger than the limit.

    The limit is meant for up to four channels, as Pillow's is. A lowered one allows ordinary padding.
    """
    allowed = 8 * max_pixels if max_pixels >= MAX_PIXELS else 5 * max_pixels + (1 << 20)
    if height * width * max(channels, 4) > allowed:
        raise FormatError(
            f"with its channels and padding the image would be {channels}×{height}×{width}, "
            f"far above max_pixels={max_pixels}; raise the limit if you trust the file"
        )
