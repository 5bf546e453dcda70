import math
import struct
import zlib

import pytest

from experiments.fuzz import mutants, sealed
from tests.palettes import PALETTE_IMAGES
from torchfractal import FormatError, FractalCode, decode, encode
from torchfractal.bitstream import container, records
from torchfractal.bitstream.container import Header
from torchfractal.bitstream.fields import varints
from torchfractal.bitstream.records import BILEVEL, Metadata, Palette, Records, Resolution, Text

METADATA = Metadata(bytes(4), bytes(32), b"\0", b"\x09\x10\0\1", b"MM\0*", b"<x/>" * 100)


@pytest.mark.parametrize(
    ("channels", "window", "more"),
    [
        (3, (0, 9), Records(((1, 65535), (7, 300)), b"outliers", None, METADATA)),
        (1, None, Records(palette=BILEVEL)),
        (3, None, Records(palette=Palette("P", "RGB", bytes(768)))),
        (4, None, Records(palette=Palette("P", "RGB", b"abc", 0))),
        (4, None, Records(palette=Palette("PA", "RGBA", bytes(range(256)) * 4, bytes(range(256))))),
    ],
)
def test_round_trip(channels, window, more):
    header = Header(1, (channels, 2, 3), window, b"icc", more)
    found, body = container.unpack(container.pack(header, b"body"))
    assert (found, body.rest()) == (header._replace(version=2), b"body")


def test_layout():
    header = Header(7, (1, 2, 3), None, None, Records(palette=BILEVEL, metadata=Metadata(srgb=b"\3")))
    assert container.pack(header, b"x") == sealed(b"FRAC\2\7\x40\2\3" + b"\x82\1\x10" + b"\5\1\3" + b"x")


@pytest.mark.parametrize(
    ("flags", "rest", "message"),
    [
        (0x80, b"", "unknown flags"),
        (0x40, b"", "ends in the middle"),
        (0x40, b"\x3f\1x", "unknown record 63"),
        (0x40, b"\x85\1x\5\1x", "repeated"),
        (0x40, b"\3\1x", "gAMA chunk is damaged"),
        (0x40, b"\x45\1x", "marked as deflated"),
        (0x40, b"\x47\1x", "EXIF block is damaged"),
        (0x40, b"\7\xff\xff\xff\xff\x0f", "ends in the middle"),
        (0x40, b"\1\1x", "8-bit image"),
        (0x50, b"\0\1\2\1\x10", "16-bit image"),
        (0x50, b"\0\1\0\2\0\1", "too long"),
        (0x51, b"\0\1\0\2\1\1", "16-bit range"),
        (0x42, b"\2\1\x10", "cannot give 3 channels"),
        (0x43, b"\2\2\0\0", "cannot give 4 channels"),
        (0x42, b"\2\3\0\x81\2", "257 entries"),
        (0x42, b"\2\3\0\0x", "too long"),
    ],
)
def test_refusals_name_their_cause(flags, rest, message):
    with pytest.raises(FormatError, match=message):
        container.unpack(sealed(b"FRAC\2\1" + bytes([flags, 1, 1]) + rest))


@pytest.mark.parametrize(
    "metadata",
    [
        Metadata(text=(Text("Title", "a\0b"), Text("Title", "凧" * 200, "ja", "題名"), Text("é", ""))),
        Metadata(resolution=Resolution(599.9988, 72)),
        METADATA._replace(text=(Text("a", ""),), resolution=Resolution(2, 1, per_inch=False)),
    ],
)
def test_text_and_resolution_need_version_3(metadata):
    header = Header(1, (1, 2, 3), None, None, Records(metadata=metadata))
    data = container.pack(header, b"body")
    assert container.unpack(data)[0] == header._replace(version=3)
    with pytest.raises(FormatError, match="states version 2 but needs version 3"):
        container.unpack(sealed(b"FRAC\2" + data[5:-4]))


def test_layout_of_text_and_resolution():
    metadata = Metadata(text=(Text("k", "é", "fr"),), resolution=Resolution(1, 2))
    expected = b"\x89\x0a\1\1k\2\xc3\xa9\2fr\0" + b"\x0a\x11" + struct.pack("<dd", 1, 2) + b"\1"
    assert records.pack(Records(metadata=metadata)) == expected


@pytest.mark.parametrize(
    ("number", "content", "message"),
    [
        (9, b"\0\1k\0\0\0", "cannot have 0 entries"),
        (9, varints(records.MAX_TEXTS + 1) + b"\1k\0\0\0", "cannot have 65537 entries"),
        (9, b"\2\1k\0\0\0", "ends in the middle"),
        (9, b"\1\1k\0\0\0x", "too long"),
        (9, b"\1\1k\1\xff\0\0", "not UTF-8"),
        (9, b"\1\0\1x\0\0", "impossible keyword"),
        (9, b"\1\2\xc4\x80\0\0\0", "impossible keyword"),
        (9, b"\1\1k\0\1\0\0", "impossible keyword or language"),
        (9 | 0x40, zlib.compress(bytes(records.MAX_METADATA + 1), 1), "text is damaged or too large"),
        (10, bytes(16), "cannot have 16 bytes"),
        (10, struct.pack("<ddB", 0, 1, 1), "cannot be 0 by 1"),
        (10, struct.pack("<ddB", 1, math.nan, 1), "cannot be 1 by nan"),
        (10, struct.pack("<ddB", 1, 1, 2), "in unit 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_text_and_resolution_are_refused(number, content, message):
    record = bytes([number]) + varints(len(content)) + content
    with pytest.raises(FormatError, match=message):
        container.unpack(sealed(b"FRAC\3\1\x40\1\1" + record))


def test_metadata_is_limited_both_ways():
    large = bytes(records.MAX_METADATA + 1)
    bomb = zlib.compress(large, 1)
    with pytest.raises(FormatError, match="XMP packet is damaged or too large"):
        container.unpack(sealed(b"FRAC\2\1\x40\1\1\x48" + varints(len(bomb)) + bomb))
    with pytest.raises(ValueError, match="at most"):
        records.pack(Records(metadata=Metadata(xmp=large)))
    with pytest.raises(ValueError, match="at most 65536"):
        records.pack(Records(metadata=Metadata(text=(Text("a", ""),) * (records.MAX_TEXTS + 1))))


def test_a_version_too_low_for_the_payload_is_refused(grey):
    data = encode(grey, lossless=True).to_bytes()
    with pytest.raises(FormatError, match="states version 1 but needs version 2"):
        decode(sealed(b"FRAC\1" + data[5:-4]))


@pytest.mark.parametrize("name", ["alphas", "PA", "bilevel"])
def test_a_damaged_palette_file_gives_a_format_error_or_a_picture(name):
    for data in mutants(encode(PALETTE_IMAGES[name](), lossless=True).to_bytes(), 300):
        try:
            code = FractalCode.from_bytes(data, max_pixels=1 << 12)
        except FormatError:
            continue
        assert decode(code).shape == code.shape
