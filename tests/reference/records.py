"""``format.md``, "Records"."""

from typing import NamedTuple

import numpy as np

from tests.reference.fields import Fields, inflate

WINDOWS, OUTLIERS, PALETTE, GAMA, CHRM, SRGB, CICP, EXIF, XMP, TEXT, RESOLUTION, SHIFT, GRID = range(13)
LABELS, NO_DATA, MASK = range(13, 16)
SIZES = {
    WINDOWS: (2, 150),
    OUTLIERS: (1, 2**35),
    PALETTE: (1, 1300),
    GAMA: (4, 4),
    CHRM: (32, 32),
    SRGB: (1, 1),
    CICP: (4, 4),
    EXIF: (1, 2**24),
    XMP: (1, 2**24),
    TEXT: (6, 2**24),
    RESOLUTION: (17, 17),
    SHIFT: (9, 9),
    GRID: (36, 2**25 + 44),
    LABELS: (1, 1),
    NO_DATA: (9, 9),
    MASK: (1, 2**35),
}
MAY_BE_DEFLATED = {PALETTE, EXIF, XMP, TEXT, GRID}


class Palette(NamedTuple):
    colours: np.ndarray  # [256, 4]
    coded_alpha: bool


def read(fields, version, deep):
    """Each record's content by its number."""
    found, first = {}, 0x80
    while first & 0x80:
        first, content = fields.byte(), fields.sized()
        number = first & 0x3F
        assert number in SIZES and number > max(found, default=-1) and (version >= 3 or number < TEXT)
        assert version >= 4 or number < LABELS
        if first & 0x40:
            assert number in MAY_BE_DEFLATED
            content = inflate(content)
        assert SIZES[number][0] <= len(content) <= SIZES[number][1]
        found[number] = content
    assert not found.keys() & ({PALETTE} if deep else {WINDOWS, OUTLIERS})
    assert len(found.keys() & {PALETTE, SHIFT, GRID}) <= 1
    assert MASK not in found or takes_mask(found)
    return found


def takes_mask(found):
    return NO_DATA in found and not found.keys() & {PALETTE, GRID, LABELS}


def window(fields):
    low, high = fields.varint(), fields.varint()
    assert low < high <= 65535
    return low, high


def windows(content, channels):
    """Those of the channels after the first."""
    fields = Fields(content)
    further = [window(fields) for _ in range(channels - 1)]
    assert not fields.left
    return further


def palette(content, channels):
    colours = np.full((256, 4), (0, 0, 0, 255), np.uint8)
    if content == b"\x10":
        assert channels == 1
        colours[1] = 255
        return Palette(colours, False)
    fields = Fields(content)
    form, count = fields.byte(), fields.varint()
    assert form < 0x0C and count <= 256 and channels in ((4,) if form else (1, 3))
    size = 4 if form & 0x02 else 3
    colours[:count, :size] = np.frombuffer(fields.take(count * size), np.uint8).reshape(count, size)
    if form & 0x04:
        colours[fields.byte(), 3] = 0
    if form & 0x08:
        alphas = list(fields.rest())
        assert len(alphas) <= 256
        colours[: len(alphas), 3] = alphas
    assert not fields.left
    return Palette(colours, bool(form & 0x01))


def text(content):
    """The keyword, text, language and translated keyword of each chunk."""
    fields = Fields(content)
    chunks = [tuple(fields.string() for _ in range(4)) for _ in range(fields.varint())]
    assert 1 <= len(chunks) <= 65536 and not fields.left
    for keyword, _, language, translated in chunks:
        assert keyword and max(keyword) <= "\xff" and "\0" not in keyword + language + translated
    return chunks


def resolution(content):
    fields = Fields(content)
    x, y, unit = fields.double(), fields.double(), fields.byte()
    assert x > 0 and y > 0 and unit <= 1
    return x, y, unit
