"""``format-classic.md``, up to method 4."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.reference.fields import Bits, round_up

DIRECTIONS = (0, 1), (1, 1), (1, 0), (1, -1)


class Maps(NamedTuple):
    """Those of the ``N`` ranges of one side."""

    side: int
    ranges: np.ndarray  # [N, 3]: plane, top and left
    domains: np.ndarray  # [N, 2]: top and left
    isometries: np.ndarray  # [N]
    scales: np.ndarray  # [N]
    offsets: np.ndarray  # [N]


class Quantizer(NamedTuple):
    scales: int  # I
    offsets: int  # J
    centred: bool
    scale_and_offset: Callable


def array(bits, count, choices):
    entries = np.array([bits.number((choices - 1).bit_length()) for _ in range(count)], int)
    assert (entries < choices).all()
    return entries


def canvas_for(shape, block):
    return shape[0], *(max(round_up(side, block), 2 * block) for side in shape[1:])


def tiling(canvas, block):
    """The plane, top and left of each range."""
    return np.argwhere(np.ones((canvas[0], canvas[1] // block, canvas[2] // block))) * (1, block, block)


def pool(canvas, block, step):
    """Its rows and columns."""
    return [(side - 2 * block) // step + 1 for side in canvas[1:]]


def squares(planes, corners, side):
    """The index that takes blocks ``[N, side, side]`` from planes, at tops and lefts ``[N, 2]``."""
    top, left = corners.T[:, :, None, None]
    return planes[:, None, None], top + np.arange(side)[:, None], left + np.arange(side)


def turned(blocks, isometries):
    r, c = np.indices(blocks.shape[1:])
    r_, c_ = r[::-1], c[:, ::-1]
    table = np.array([(r, c), (r_, c_), (r, c_), (r_, c), (c, r), (c_, r_), (c_, r), (c, r_)])
    return blocks[np.arange(len(blocks))[:, None, None], table[isometries, 0], table[isometries, 1]]


def draw(all_maps, centred, canvas, shape):
    planes = np.full(canvas, 128.0)
    for _ in range(16 if centred else 40):
        previous = planes.copy()
        for side, ranges, domains, isometries, scales, offsets in all_maps:
            blocks = previous[squares(ranges[:, 0], domains, 2 * side)]
            blocks = turned(blocks.reshape(-1, side, 2, side, 2).mean((2, 4)), isometries)
            if centred:
                blocks -= blocks.mean((1, 2), keepdims=True)
            blocks = blocks * scales[:, None, None] + offsets[:, None, None]
            planes[squares(ranges[:, 0], ranges[:, 1:], side)] = blocks.clip(0, 255)
    return planes[:, : shape[1], : shape[2]]


def mean_scale(scales, offsets, greatest, least):
    def scale_and_offset(i, j):
        return least + i * (greatest - least) / (scales - 1), 255 * j / (offsets - 1)

    return Quantizer(scales, offsets, True, scale_and_offset)


def quantizer_record(fields):
    kind, bits = fields.take(2)
    scales, offsets = 2 << (bits >> 4), 2 << (bits & 15)
    if kind == 0:
        greatest, least = fields.float(), fields.float()
        assert 0.001 <= greatest <= 64 and -64 <= least <= greatest - 0.0005
        return mean_scale(scales, offsets, greatest, least)
    assert kind <= 2 and max(scales, offsets) <= 2**12
    p, q, a, b = (fields.float() for _ in range(4))
    assert max(abs(p), abs(q)) <= 1024 and max(abs(a), abs(b)) <= 16
    angle = fields.float() / 128 if kind == 2 else 0
    cos, sin = math.cos(angle), math.sin(angle)

    def scale_and_offset(i, j):
        u, v = math.exp(a) * ((2 * i + 1) / scales - 1), 128 * math.exp(b) * ((2 * j + 1) / offsets - 1)
        return p + u * cos - v * sin, 128 * q + u * sin + v * cos

    return Quantizer(scales, offsets, False, scale_and_offset)


def jacquin_settings(fields):
    block, step, options = fields.varint(), fields.varint(), fields.varint()
    assert 1 <= block <= 256 and 1 <= step <= 65535 and options <= 31
    return block, step, options % 8 + 1, quantizer_record(fields)


def four_arrays(bits, canvas, ranges, block, step, isometries, quantizer):
    rows, columns = pool(canvas, block, step)
    choices = rows * columns, isometries, quantizer.scales, quantizer.offsets
    domain, isometry, i, j = (array(bits, len(ranges), n) for n in choices)
    domains = step * np.stack(divmod(domain, columns), 1)
    return Maps(block, ranges, domains, isometry, *quantizer.scale_and_offset(i, j))


def jacquin(settings, payload, shape):
    block, _, _, quantizer = settings
    bits, canvas = Bits.of(payload), canvas_for(shape, block)
    maps = four_arrays(bits, canvas, tiling(canvas, block), *settings)
    bits.finish()
    return draw([maps], quantizer.centred, canvas, shape)


def threshold(fields):
    value = fields.float()
    assert 0 <= value <= 65025


def quadtree_settings(fields):
    threshold(fields)
    c = fields.float()
    assert 1 <= c <= 16
    return mean_scale(32, 128, c, -15 * c / 16)


def quadtree(quantizer, payload, shape):
    bits, canvas, all_maps = Bits.of(payload), canvas_for(shape, 16), []
    blocks = tiling(canvas, 16)
    for side in (16, 8, 4):
        split = array(bits, len(blocks), 2 if side > 4 else 1) == 1
        all_maps.append(four_arrays(bits, canvas, blocks[~split], side, 2 * side, 8, quantizer))
        quarters = blocks[split][:, None] + tiling((1, side, side), side // 2)
        blocks = np.unique(quarters.reshape(-1, 3), axis=0)  # This sorts by plane, top and left.
    bits.finish()
    planes = draw(all_maps, True, canvas, shape)
    if shape[0] >= 3:
        y, (u, v) = planes[0], planes[1:3] - 64 * 255 / 127
        planes[:3] = y + u - 2 * v / 3, y + 4 * v / 3, y - u - 2 * v / 3
    return planes


def spatial_settings(fields):
    threshold(fields)


def texture_settings(fields):
    threshold(fields)
    delta, window = fields.varint(), fields.varint()
    assert delta <= 1000 and window <= 1000


def correlation(_, payload, shape):
    bits, canvas = Bits.of(payload), canvas_for(shape, 8)
    ranges, (rows, columns) = tiling(canvas, 8), pool(canvas, 8, 2)
    hits = array(bits, len(ranges), 2)
    links = iter(array(bits, hits.sum(), 16))
    misses = iter(array(bits, len(ranges) - hits.sum(), rows * columns))
    i, j = array(bits, len(ranges), 4), array(bits, len(ranges), 256)
    bits.finish()

    found = {}
    for (plane, r, c), hit in zip(ranges // (1, 8, 8), hits, strict=True):
        if hit:
            neighbour, k = divmod(next(links), 4)
            y, x = DIRECTIONS[neighbour]
            assert r > 0 and c > 0 and (plane, r - y, c - x) in found
            m, n = found[plane, r - y, c - x]
            found[plane, r, c] = np.clip((m + k * y, n + k * x), 0, (rows - 1, columns - 1))
        else:
            found[plane, r, c] = divmod(next(misses), columns)
    domains, quantizer = 2 * np.array(list(found.values())), mean_scale(4, 256, 1, 0.25)
    maps = Maps(8, ranges, domains, np.zeros_like(hits), *quantizer.scale_and_offset(i, j))
    return draw([maps], True, canvas, shape)
