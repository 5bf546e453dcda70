"""The ``.frac`` container: a header, a method's payload and a checksum. See ``docs/format.md``."""

import zlib
from typing import NamedTuple

from torchfractal._support.errors import FormatError
from torchfractal.bitstream import records
from torchfractal.bitstream.fields import Reader, inflate, varints
from torchfractal.bitstream.records import NO_RECORDS, Records

MAGIC = b"FRAC"
VERSION = 3  # the newest, which holds all that the others do
MAX_CHANNELS = 16

# Pillow's hard limit: twice ``Image.MAX_IMAGE_PIXELS``.
MAX_PIXELS = 178_956_970

# Pillow reads profiles of up to 64 MiB; larger ones can only be decompression bombs.
MAX_PROFILE = 1 << 26

_DEEP, _PROFILE, _RECORDS = 0x10, 0x20, 0x40
_UNKNOWN_FLAGS = {1: 0xC0, 2: 0x80, 3: 0x80}  # by version


class Header(NamedTuple):
    """What a file says of its image, whatever the method."""

    method: int
    shape: tuple[int, int, int]  # channels, height, width
    window: tuple[int, int] | None  # of a 16-bit image: the two values that the method sees as 0 and 255
    icc_profile: bytes | None
    records: Records = NO_RECORDS
    version: int = 1  # as a file states it; for ``pack``, the lowest that the body needs

    @property
    def dtype(self) -> str:
        """Of the decoded image, by the name that torch gives it."""
        stated = self.records.grid or self.records.shift
        return stated.dtype if stated else "uint16" if self.window else "uint8"


def pack(header: Header, body: bytes) -> bytes:
    """The file with this header, whose ``body`` is the method's settings and payload."""
    more = records.pack(header.records)
    version = max(header.version, records.lowest_version(header.records))
    channels, height, width = header.shape
    flags = channels - 1 | (_DEEP if header.window else 0) | (_PROFILE if header.icc_profile else 0)
    flags |= _RECORDS if more else 0
    data = MAGIC + bytes([version, header.method, flags]) + varints(height, width, *header.window or ())
    if header.icc_profile:
        if len(header.icc_profile) > MAX_PROFILE:
            raise ValueError(
                f"the ICC profile has {len(header.icc_profile)} bytes; at most {MAX_PROFILE} fit"
            )
        profile = zlib.compress(header.icc_profile, 9)
        data += varints(len(profile)) + profile
    data += more + body
    return data + zlib.crc32(data).to_bytes(4, "little")


def unpack(data: bytes) -> tuple[Header, Reader]:
    """Check a file, and return its header and a reader at the start of its body."""
    if not data or not MAGIC.startswith(data[: len(MAGIC)]):
        raise FormatError(f"not a .frac file: it starts with {data[: len(MAGIC)]!r} instead of {MAGIC!r}")
    reader = Reader(data[len(MAGIC) : -4])
    version = reader.byte()
    if version not in _UNKNOWN_FLAGS:
        raise FormatError(
            f"unknown format version {version}: the file is damaged or needs a newer torchfractal"
        )
    if zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise FormatError("the checksum does not match: the file is truncated or damaged")
    method, flags = reader.byte(), reader.byte()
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
    if version < (needed := records.lowest_version(more)):
        raise FormatError(f"the file is damaged: it states version {version} but needs version {needed}")
    return Header(method, shape, window, profile, more, version), reader


def check_size(height: int, width: int, max_pixels: int | None) -> None:
    """Refuse an image larger than the caller allows, before any of it is allocated."""
    if max_pixels is not None and height * width > max_pixels:
        raise FormatError(
            f"the image would be {width} wide and {height} high, above max_pixels={max_pixels}; "
            "raise the limit if you trust the file"
        )
