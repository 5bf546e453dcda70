"""Domains contracted by the weights ``[1, 3, 3, 1] / 8``, and passes of the maps that draw them."""

import math

import numpy as np

from torchfractal.kernels.dependencies import schedule
from torchfractal.kernels.jit import Array, Record, empty, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    evens,
    fma,
    load,
    load_first,
    odds,
    splat,
    store,
    store_first,
    total,
)

# A map without an isometry, whose size is a multiple of 4. One that is not normalised has no largest gain.
MAP = np.dtype(
    [
        ("size", np.int64),
        ("plane", np.int64),
        ("ranges", np.int64, 2),
        ("domains", np.int64, 2),
        ("across", np.int64),  # whether the domain is a block of another plane, at its own size
        *((name, np.float32) for name in ("scale", "offset", "max_gain", "factor")),
    ]
)


class Passes:
    """The memory that passes of ``maps`` over planes like ``base`` need."""

    def __init__(self, base: Array, maps: Array) -> None:
        pixels, largest_size = _measure(maps)
        self.base, self.maps = base, maps
        self.domains, self.window = empty(pixels), empty((2 * largest_size + 2) ** 2)

    def collage(self, planes: Array) -> Array:
        self._draw(planes, collage := self._copy_of_base(), self.maps)
        return collage

    def again(self, collage: Array) -> None:
        self._draw(collage, collage, self.maps)

    def attractor(self, passes: int) -> Array:
        """So many passes from the base. Most maps read luma and give chroma, and need only one of them."""
        first, between, last = schedule(self.maps, self.base.shape) if passes > 1 else [self.maps] * 3
        planes = self._copy_of_base()
        for number in range(passes):
            self._draw(planes, planes, last if 0 < number == passes - 1 else between if number else first)
        return planes

    def _copy_of_base(self) -> Array:
        planes = empty(*self.base.shape)
        planes[:] = self.base
        return planes

    def _draw(self, planes: Array, collage: Array, maps: Array) -> None:
        _read(planes.reshape(-1), planes.shape[1], planes.shape[2], maps, self.window, self.domains)
        _write(self.base, maps, self.domains, collage)


@kernel
def _measure(maps: Array) -> tuple[int, int]:
    pixels = largest_size = 0
    for block in maps:
        pixels, largest_size = pixels + block.size * block.size, max(largest_size, block.size)
    return pixels, largest_size


@kernel
def _read(planes: Array, height: int, width: int, maps: Array, window: Array, domains: Array) -> None:
    """Put each map's centred domain into ``domains``, and set its factor."""
    to = 0
    for block in maps:
        size, at = block.size, (block.plane * height + block.domains[0]) * width + block.domains[1]
        sums = splat(0)
        if block.across:
            for y in range(size):
                for x in range(0, size, LANES):
                    value = load_first(planes, at + y * width + x, size - x)
                    store_first(domains, to + y * size + x, size - x, value)
                    sums += value
        else:
            sums = _contract(planes, height, width, block, window, domains, to)
        norm = centre(domains, to, size * size, total(sums))
        block.factor = limited_factor(block.scale, norm, block.max_gain) if block.max_gain else block.scale
        to += size * size


@inlined
def _contract(
    planes: Array, height: int, width: int, block: Record, window: Array, domains: Array, to: int
) -> Vector:
    """Returns lanes that add up to the sum of the domain. One at the edge is first copied to ``window``."""
    size, side, top, left = block.size, 2 * block.size + 2, block.domains[0] - 1, block.domains[1] - 1
    source, at, stride = planes, (block.plane * height + top) * width + left, width
    if top < 0 or left < 0 or top + side > height or left + side > width:
        source, at, stride = window, 0, side
        for y in range(side):
            row = (block.plane * height + min(max(top + y, 0), height - 1)) * width
            for x in range(side):
                window[y * side + x] = planes[row + min(max(left + x, 0), width - 1)]
    sums = splat(0)
    for x in range(0, size, LANES):
        line, count = at + 2 * x, 2 * (size - x)
        first, second = _halved(source, line, count), _halved(source, line + stride, count)
        for y in range(size):
            line += 2 * stride
            third, fourth = _halved(source, line, count), _halved(source, line + stride, count)
            value = fma(second + third, 3, first + fourth) * (1 / 64)
            store_first(domains, to + y * size + x, size - x, value)
            first, second, sums = third, fourth, sums + value
    return sums


@inlined
def _halved(source: Array, at: int, count: int) -> Vector:
    """The sums with weights 1, 3, 3, 1 that start at every other one of ``count`` places."""
    a, b = load_first(source, at, count), load_first(source, at + LANES, count - LANES)
    c, d = load_first(source, at + 2, count), load_first(source, at + 2 + LANES, count - LANES)
    return fma(odds(a, b) + evens(c, d), 3, evens(a, b) + odds(c, d))


@inlined
def centre(block: Array, start: int, count: int, pixel_sum: float) -> float:
    """Subtract the mean from a block's pixels, and return their norm."""
    energy, mean = splat(0), splat(pixel_sum / count)
    for at in range(start, start + count, LANES):
        value = load(block, at) - mean
        store(block, at, value)
        energy = fma(value, value, energy)
    return math.sqrt(total(energy))


@inlined
def limited_factor(scale: float, norm: float, max_gain: float) -> float:
    """What brings a domain of this ``norm`` to the norm ``scale``, but at most ``max_gain``."""
    return scale / max(norm, max(abs(scale) / max_gain, 1e-6))


@kernel
def _write(base: Array, maps: Array, domains: Array, collage: Array) -> None:
    _, height, width = base.shape
    at = 0
    for block in maps:
        size, to = block.size, (block.plane * height + block.ranges[0]) * width + block.ranges[1]
        for _ in range(size):
            for x in range(0, size, LANES):
                fixed = load_first(base, to + x, size - x) + block.offset
                domain = load_first(domains, at + x, size - x)
                store_first(collage, to + x, size - x, fma(domain, block.factor, fixed))
            at, to = at + size, to + width


def soft_means(planes: Array, margin: int) -> Array:
    count, height, width = planes.shape
    means = empty(count, height + 2 * margin, width + 2 * margin)
    _soft_means(planes, margin, empty(width + 2 * margin + 3), means)
    return means


@kernel
def _soft_means(planes: Array, margin: int, line: Array, means: Array) -> None:
    (count, height, width), (_, rows, columns) = planes.shape, means.shape
    for plane in range(count):
        for row in range(rows):
            for x in range(0, width, LANES):
                value = splat(0)
                for tap in range(4):
                    y = min(max(row - margin - 1 + tap, 0), height - 1)
                    pixels = load_first(planes, (plane * height + y) * width + x, width - x)
                    value = fma(pixels, 3 if 1 <= tap <= 2 else 1, value)
                store_first(line, margin + 1 + x, width - x, value)
            for x in range(0, margin + 2, LANES):
                store_first(line, x, margin + 1 - x, splat(line[margin + 1]))
                store_first(line, margin + 1 + width + x, margin + 2 - x, splat(line[margin + width]))
            for x in range(0, columns, LANES):
                outer = load_first(line, x, columns - x) + load_first(line, x + 3, columns - x)
                inner = load_first(line, x + 1, columns - x) + load_first(line, x + 2, columns - x)
                value = fma(inner, 3, outer) * (1 / 64)
                store_first(means, (plane * rows + row) * columns + x, columns - x, value)
