"""Pixel by pixel: mixing channels, and rounding to bytes."""

from typing import Any

import numpy as np

from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array, Strided, empty, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    fma,
    load_first,
    maximum,
    minimum,
    rint,
    store_first,
)

# What ``mix_into`` makes of its results.
PLAIN, CLAMPED, BYTES = range(3)

_ZERO: Any = np.float32(0)


def mix(matrix: Array, gain: Array, centre: Array, planes: Strided, subtract: bool) -> Array:
    mixed = empty(*centre.shape, planes.height, planes.width)
    _mix(planes, matrix, gain, centre, subtract, mixed)
    return mixed


def mix_to_bytes(matrix: Array, gain: Array, centre: Array, planes: Strided) -> Array:
    """``mix`` and then ``rounded_to_bytes``, without the floats in between."""
    mixed = np.empty((*centre.shape, planes.height, planes.width), np.uint8)
    _mix_to_bytes(planes, matrix, gain, centre, mixed)
    return mixed


@kernel
def _mix(planes: Strided, matrix: Array, gain: Array, centre: Array, subtract: bool, mixed: Array) -> None:
    mix_into(planes, matrix, gain, centre, subtract, mixed, PLAIN)


@kernel
def _mix_to_bytes(planes: Strided, matrix: Array, gain: Array, centre: Array, mixed: Array) -> None:
    mix_into(planes, matrix, gain, centre, False, mixed, BYTES)


@inlined
def mix_into(
    planes: Strided, matrix: Array, gain: Array, centre: Array, subtract: bool, mixed: Array, form: int
) -> None:
    """Write some images' channels to ``mixed`` without gaps. ``subtract`` takes the centre off first."""
    (count, channels), height, width = centre.shape, planes.height, planes.width
    source, apart, area = planes.values, planes.plane_stride, height * width
    together = 3 if has_chroma(channels) else 0
    for image in range(count):
        first, scale, shifts = image * channels, gain[image], centre[image]
        for channel in range(together, channels):
            before, after = (shifts[channel], _ZERO) if subtract else (_ZERO, shifts[channel])
            for y in range(height):
                at, to = (
                    (first + channel) * apart + y * planes.row_stride,
                    (first + channel) * area + y * width,
                )
                for left in range(0, width, LANES):
                    x = last_whole(left, width)
                    value = fma(load_first(source, at + x, width) - before, scale, after)
                    _put(mixed, to + x, width, value, form)
        if not together:
            continue
        red = _weights(matrix[image, 0], scale, _ZERO if subtract else shifts[0])
        green = _weights(matrix[image, 1], scale, _ZERO if subtract else shifts[1])
        blue = _weights(matrix[image, 2], scale, _ZERO if subtract else shifts[2])
        for y in range(height):
            at, to = first * apart + y * planes.row_stride, first * area + y * width
            for left in range(0, width, LANES):
                x = last_whole(left, width)
                a, b = load_first(source, at + x, width), load_first(source, at + apart + x, width)
                c = load_first(source, at + 2 * apart + x, width)
                if subtract:
                    a, b, c = a - shifts[0], b - shifts[1], c - shifts[2]
                _put(mixed, to + x, width, _weighted(a, b, c, red), form)
                _put(mixed, to + area + x, width, _weighted(a, b, c, green), form)
                _put(mixed, to + 2 * area + x, width, _weighted(a, b, c, blue), form)


@inlined
def _weights(row: Array, gain: float, offset: float) -> tuple[float, float, float, float]:
    return row[0] * gain, row[1] * gain, row[2] * gain, offset


@inlined
def _weighted(a: Vector, b: Vector, c: Vector, weights: tuple[float, float, float, float]) -> Vector:
    return fma(c, weights[2], fma(b, weights[1], fma(a, weights[0], weights[3])))


@inlined
def _put(mixed: Array, at: int, count: int, levels: Vector, form: int) -> None:
    if form == CLAMPED:
        levels = minimum(maximum(levels, 0), 255)
    store_first(mixed, at, count, to_byte(levels) if form == BYTES else levels)


@inlined
def last_whole(start: int, length: int) -> int:
    """Where to take the vector at ``start`` of a row: a last one that is not whole moves back until it is."""
    return min(start, max(length - LANES, 0))


@inlined
def to_byte(levels: Vector) -> Vector:
    """Levels rounded for an array of bytes. Storing them there clamps the negative ones."""
    return rint(minimum(levels, 255))


def rounded_to_bytes(levels: Array) -> Array:
    pixels = np.empty(levels.shape, np.uint8)
    _round(levels, pixels)
    return pixels


@kernel
def _round(levels: Array, pixels: Array) -> None:
    for start in range(0, levels.size, LANES):
        at = last_whole(start, levels.size)
        store_first(pixels, at, levels.size, to_byte(load_first(levels, at, levels.size)))


def interleaved(planes: Array) -> Array:
    """Three or four planes of bytes ``[C, H, W]`` as pixels of four bytes, as Pillow holds them."""
    pixels = np.empty(planes[0].size, np.uint32)
    _interleave(planes.reshape(len(planes), -1), pixels)
    return pixels.view(np.uint8)


@kernel
def _interleave(planes: Array, pixels: Array) -> None:
    red, green, blue, alpha, opaque = planes[0], planes[1], planes[2], planes[-1], 255 * (len(planes) == 3)
    for at in range(len(pixels)):
        pixels[at] = red[at] | green[at] << 8 | blue[at] << 16 | (alpha[at] | opaque) << 24
