"""``format-classic.md``, "Method 5: Julia dictionary"."""

import hashlib
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tests.reference.classic import array, squares, tiling, turned
from tests.reference.fields import Bits, round_up

DIGEST = bytes.fromhex("186f12645080f16fb2801a9d0a1e65f267bf7c6a9df3e1db2c6c37be630caa14")


def settings(fields):
    digest = fields.take(4)
    assert digest == DIGEST[:4]


def levels(_, payload, shape):
    channels, height, width = shape
    bits, planes = Bits.of(payload), np.zeros((channels, round_up(height, 4), round_up(width, 4)))
    ranges = tiling(planes.shape, 4)
    domain, isometry, k, offset = (array(bits, len(ranges), n) for n in (655360, 8, 256, 256))
    bits.finish()
    d = turned(dictionary().reshape(-1, 4, 4)[domain], isometry)
    d = d - d.mean((1, 2), keepdims=True)
    norm = np.sqrt((d**2).sum((1, 2)))
    scale = 510 * (k / 255) ** 2 / np.where(norm, norm, 1)
    planes[squares(ranges[:, 0], ranges[:, 1:], 4)] = offset[:, None, None] + scale[:, None, None] * d
    return planes[:, :height, :width]


@cache
def dictionary():
    """``[queue, place, pixel]``."""
    r, c = 48 * np.indices((256, 256), np.int32)
    a, b = c - 8192, r - 6144
    points = np.stack([a, b], -1)[escape(0 * a, 0 * b, a, b) == 64]
    assert len(points) == 11478

    def blocks_of_set(n):
        picture = 479 * escape(c[:128] - 6144, r[:128] - 6144, *points[4099 * n % 11478]) % 256
        picture = (picture[::2, ::2] + picture[::2, 1::2] + picture[1::2, ::2] + picture[1::2, 1::2]) >> 2
        return sliding_window_view(picture.astype(np.uint8), (4, 4)).reshape(-1, 16)

    queues, filled = np.zeros((65536, 10, 16), np.uint8), np.zeros(65536, int)
    for first in range(0, 600, 10):
        insert(queues, filled, np.concatenate([blocks_of_set(n) for n in range(first, first + 10)]))
    assert filled.sum() == 124096
    for prime in (4273, 4283, 4289):
        insert(queues, filled, queues[np.arange(10) < filled[:, None]] * np.uint8(prime % 256))
    assert filled.sum() == 456772 and hashlib.sha256(queues).digest() == DIGEST
    return queues


def escape(x, y, a, b):
    """The escape times of the points ``x, y``. ``a`` and ``b`` are numbers, or have the points' shape."""
    times, inside = np.zeros(x.shape, np.int32), np.ones(x.shape, bool)
    for _ in range(64):
        # A point that has escaped goes on, and may overflow, but it no longer counts.
        xx, yy = x * x, y * y
        inside &= xx + yy <= 2**26
        times += inside
        x, y = (xx - yy >> 12) + a, (x * y >> 11) + b
    return times


def insert(queues, filled, blocks):
    """Queues do not affect each other, so all take their first block at once, then their second and third."""
    bright = 16 * blocks.astype(np.int16) >= blocks.sum(1, np.int16, keepdims=True)
    numbers = np.packbits(bright, bitorder="little").view("<u2")
    order = np.argsort(numbers, kind="stable")
    numbers = numbers[order]
    earlier = np.arange(len(order)) - np.searchsorted(numbers, numbers)
    for turn in range(3):
        chosen = (earlier == turn) & (numbers != 65535) & (filled[numbers] < 10)
        queue, u = numbers[chosen], blocks[order[chosen]]
        excess, v = e(u, u)[:, None] - 7680, queues[queue]
        free = np.arange(10) >= filled[queue, None]
        taken = ((excess > 0) & (free | (excess * e(v, v) > e(u[:, None], v) ** 2))).all(1)
        queues[queue[taken], filled[queue[taken]]] = u[taken]
        filled[queue[taken]] += 1


def e(u, v):
    u, v = u.astype(np.int64), v.astype(np.int64)
    return 16 * np.einsum("...i,...i", u, v) - np.einsum("...i->...", u) * np.einsum("...i->...", v)
