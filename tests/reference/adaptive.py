"""``format-adaptive.md``, "Settings and flags" and "A tree's head"."""

from typing import NamedTuple

import numpy as np

from tests.reference import exact, reconstruction, runs, static, symbols
from tests.reference.fields import Fields
from tests.reference.tree import Tree


class Settings(NamedTuple):
    residuals: bool
    fractal: bool
    tune: int
    static: bool


class Weights(NamedTuple):
    luma_slope: float
    chroma_slope: float
    chroma_gain: float


class Head(NamedTuple):
    """All that is known of a tree before its symbols."""

    version: int
    residuals: bool
    fractal: bool
    secondary: bool
    large_filter: bool
    weights: Weights | None
    step: float
    strengths: tuple  # Luma's and chroma's.
    centres: list
    angles: list


def settings(fields):
    byte = fields.byte()
    tune, is_static = byte >> 6, byte >> 6 == 3
    if is_static:
        tune, others = divmod(fields.byte(), 64)
        assert others == 0x01
    assert 1 <= byte & 0x0F <= 9 and byte & 0x30 and tune <= 2
    return Settings(bool(byte & 0x10), bool(byte & 0x20), tune, is_static)


def version(settings, payload):
    """The lowest version of a file that holds them."""
    return 4 if settings.static else max(1 + settings.tune, 2 if payload[0] & 0x80 else 1)


def has_tree(payload):
    return payload[0] < 0x80 or bool(payload[0] & 0x01)


class Parsed(NamedTuple):
    exact_levels: np.ndarray | None = None
    head: Head | None = None
    tree: Tree | None = None
    layout: static.Layout | None = None


def levels(settings, payload, shape):
    (exact_levels, head, tree, _), (_, height, width) = parse(settings, payload, shape), shape
    if tree is None:
        return exact_levels
    drawn = reconstruction.levels(head, tree)[:, :height, :width]
    if tree.covered is None:
        return drawn
    return np.where(tree.covered.repeat(8, 0).repeat(8, 1)[:height, :width], exact_levels, drawn)


def parse(settings, payload, shape):
    fields, channels = Fields(payload), shape[0]
    flags = fields.byte() if payload[0] & 0x80 else 0x01
    assert flags & 0x03 and not flags & (0x40 if flags & 0x01 else 0x38 if settings.static else 0x78)
    weights = Weights(fields.byte() / 8, fields.byte() / 8, fields.byte() / 64) if flags & 0x10 else None
    spans = np.array([fields.varint() if flags & 0x06 == 0x06 else 255 for _ in range(channels)])
    assert (not weights or weights.chroma_gain) and 1 <= spans.min() <= spans.max() <= 65535

    exact_levels, covered = None, None
    if flags & 0x02:
        data = fields.sized() if flags & 0x01 else fields.rest()
        values, modes = (runs.decode(data, shape), np.ones(1)) if flags & 0x40 else exact.decode(data, shape)
        exact_levels, covered = 255 * values / spans[:, None, None], modes > 0
        assert values.max() <= (65535 if flags & 0x04 else 255)
        assert covered.any() and covered.all() != has_tree(payload)
    if not flags & 0x01:
        return Parsed(exact_levels)

    head = read_head(fields, settings, flags, weights, channels)
    tree = Tree(shape, 4 if head.residuals else 1, covered)
    assert head.version == 2 or not settings.static
    layout = (static if settings.static else symbols).read(fields, head, tree)
    return Parsed(exact_levels, head, tree, layout)


def read_head(fields, settings, flags, weights, channels):
    n, strength = fields.integer(2, "big"), fields.byte()
    assert n <= 27648
    return Head(
        version=2 if flags & 0x80 else 1,
        residuals=settings.residuals,
        fractal=settings.fractal,
        secondary=bool(flags & 0x08),
        large_filter=bool(flags & 0x20),
        weights=weights,
        step=(1 + n % 1024 / 1024) * 2 ** (n // 1024 - 11),
        strengths=((strength >> 4) / 10, (strength & 15) / 10),
        centres=list(fields.take(channels)),
        angles=[fields.integer(1, signed=True) * np.pi / 256 for _ in range(3 if channels >= 3 else 0)],
    )
