"""``format.md``, "Container" and "Tiles"."""

import zlib
from itertools import product
from typing import NamedTuple

from tests.reference import records
from tests.reference.fields import Fields, inflate, round_up


class Tile(NamedTuple):
    rows: slice
    columns: slice
    outliers: bytes  # Its record 1, or nothing.
    mask: bytes  # Its record 15, or nothing.
    payload: bytes


class File(NamedTuple):
    version: int
    method: int
    shape: tuple  # The header's channels, height and width.
    windows: list  # Low and high for each channel. Empty with 8 bits.
    profile: bytes
    records: dict  # Each record's content by its number, inflated.
    settings: object
    tiles: list  # A file without tiles counts as one.
    exact: bool  # The field of that name, in a file with tiles.


def read(data, settings_readers):
    """Take a file apart. ``settings_readers[method]`` reads a method's settings from ``Fields``."""
    fields = Fields(checked(data))
    assert fields.take(4) == b"FRAC"
    version, method, flags = fields.take(3)
    channels, deep, tiled = (flags & 0x0F) + 1, bool(flags & 0x10), bool(flags & 0x80)
    assert (3 if tiled else 2 if flags & 0x40 else 1) <= version <= 4 and method <= (0 if tiled else 5)
    if tiled:
        body, fields = fields, Fields(fields.take(fields.integer(4)))
        body.take(4)
        checked(data[: body.position])

    height, width = fields.varint(), fields.varint()
    assert height >= 1 and width >= 1
    windows = [records.window(fields)] if deep else []
    profile = inflate(fields.sized()) if flags & 0x20 else b""
    found = records.read(fields, version, deep) if flags & 0x40 else {}
    if records.WINDOWS in found:
        windows += records.windows(found[records.WINDOWS], channels)
    else:
        windows *= channels

    if tiled:
        assert not found.keys() & {records.OUTLIERS, records.MASK}
        places, exact = tile_places(fields, height, width), fields.byte()
        index = [(fields.varint(), fields.integer(4)) for _ in places]
        settings = settings_readers[method](fields)
        tiles = [
            tile(body, *place, *entry, deep, records.takes_mask(found))
            for place, entry in zip(places, index, strict=True)
        ]
        assert exact <= 1 and not fields.left and not body.left
    else:
        settings, exact = settings_readers[method](fields), 0
        tiles = [
            Tile(
                slice(0, height),
                slice(0, width),
                found.get(records.OUTLIERS, b""),
                found.get(records.MASK, b""),
                fields.rest(),
            )
        ]
    shape = channels, height, width
    return File(version, method, shape, windows, profile, found, settings, tiles, bool(exact))


def checked(data):
    """The bytes before a checksum."""
    assert zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    return data[:-4]


def tile_places(fields, height, width):
    """The rows and columns of each tile."""
    cuts = []
    for side in (height, width):
        size = 64 * fields.varint()
        assert 64 <= size <= round_up(side, 64)
        cuts.append([slice(start, min(start + size, side)) for start in range(0, side, size)])
    return list(product(*cuts))


def tile(body, rows, columns, length, checksum, deep, takes_mask):
    fields = Fields(body.take(length))
    assert zlib.crc32(fields.data) == checksum
    outliers = fields.sized() if deep else b""
    mask = fields.sized() if takes_mask else b""
    return Tile(rows, columns, outliers, mask, fields.rest())
