"""The ``.frac`` container: a header, a method's payload and a checksum. See ``docs/format.md``."""

import zlib
from typing import NamedTuple

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader, varints

MAGIC = b"FRAC"
VERSION = 1
MAX_CHANNELS = 16

# Pillow's hard limit: twice ``Image.MAX_IMAGE_PIXELS``.
MAX_PIXELS = 178_956_970

# Pillow reads profiles of up to 64 MiB; larger ones can only be decompression bombs.
MAX_PROFILE = 1 << 26

_DEEP, _PROFILE, _UNKNOWN = 0x10, 0x20, 0xC0


class Header(NamedTuple):
    """What a file says of its image, whatever the method."""

    method: int
    shape: tuple[int, int, int]  # channels, height, width
    window: tuple[int, int] | None  # of a 16-bit image: the two values that the method sees as 0 and 255
    icc_profile: bytes | None


def pack(header: Header, body: bytes) -> bytes:
    """The file with this header, whose ``body`` is the method's settings and payload."""
    channels, height, width = header.shape
    flags = channels - 1 | (_DEEP if header.window else 0) | (_PROFILE if header.icc_profile else 0)
    data = MAGIC + bytes([VERSION, header.method, flags]) + varints(height, width, *header.window or ())
    if header.icc_profile:
        if len(header.icc_profile) > MAX_PROFILE:
            raise ValueError(
                f"the ICC profile has {len(header.icc_profile)} bytes; at most {MAX_PROFILE} fit"
            )
        profile = zlib.compress(header.icc_profile, 9)
        data += varints(len(profile)) + profile
    data += body
    return data + zlib.crc32(data).to_bytes(4, "little")


def unpack(data: bytes) -> tuple[Header, Reader]:
    """Check a file, and return its header and a reader at the start of its body."""
    if not data or not MAGIC.startswith(data[: len(MAGIC)]):
        raise FormatError(f"not a .frac file: it starts with {data[: len(MAGIC)]!r} instead of {MAGIC!r}")
    reader = Reader(data[len(MAGIC) : -4])
    version = reader.byte()
    if version != VERSION:
        raise FormatError(
            f"unknown format version {version}: the file is damaged or needs a newer torchfractal"
        )
    if zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise FormatError("the checksum does not match: the file is truncated or damaged")
    method, flags = reader.byte(), reader.byte()
    if flags & _UNKNOWN:
        raise FormatError(f"unknown flags {flags & _UNKNOWN:#04x}: the file needs a newer torchfractal")
    shape = (flags % MAX_CHANNELS + 1, reader.varint(), reader.varint())
    if 0 in shape:
        raise FormatError(f"the file states an empty image, {shape[1]}×{shape[2]}")
    window = (reader.varint(), reader.varint()) if flags & _DEEP else None
    if window and not window[0] < window[1] <= 65535:
        raise FormatError(f"the file states an impossible 16-bit range, {window[0]} to {window[1]}")
    profile = _inflate(reader.take(reader.varint())) if flags & _PROFILE else None
    return Header(method, shape, window, profile), reader


def check_size(height: int, width: int, max_pixels: int | None) -> None:
    """Refuse an image larger than the caller allows, before any of it is allocated."""
    if max_pixels is not None and height * width > max_pixels:
        raise FormatError(
            f"the image would be {width} wide and {height} high, above max_pixels={max_pixels}; "
            "raise the limit if you trust the file"
        )


def _inflate(packed: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        profile = inflater.decompress(packed, MAX_PROFILE)
    except zlib.error as error:
        raise FormatError(f"the ICC profile is damaged: {error}") from None
    if not (profile and inflater.eof) or inflater.unused_data:
        raise FormatError("the ICC profile is damaged or too large")
    return profile
