"""Pixel by pixel: mixing channels, and rounding to bytes."""

import numpy as np

from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array, Strided, empty, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    fma,
    load,
    load_first,
    maximum,
    minimum,
    rint,
    store_first,
)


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
    _mix_into(planes, matrix, gain, centre, subtract, mixed, False)


@kernel
def _mix_to_bytes(planes: Strided, matrix: Array, gain: Array, centre: Array, mixed: Array) -> None:
    _mix_into(planes, matrix, gain, centre, False, mixed, True)


@inlined
def _mix_into(
    planes: Strided, matrix: Array, gain: Array, centre: Array, subtract: bool, mixed: Array, rounds: bool
) -> None:
    count, channels, height, width = mixed.shape
    source, apart, together = planes.values, planes.plane_stride, 3 if has_chroma(channels) else 0
    zero = np.float32(0)
    for image in range(count):
        scale, shifts = gain[image], centre[image]
        for y in range(height):
            start = image * channels * apart + y * planes.row_stride
            for channel in range(channels):
                to = ((image * channels + channel) * height + y) * width
                # A channel that is not mixed is read three times, with the weights 1, 0 and 0.
                at, step, first, second, third = start + channel * apart, 0, scale, zero, zero
                before = shifts[channel], zero, zero
                if channel < together:
                    at, step, weights = start, apart, matrix[image, channel]
                    first, second, third = weights[0] * scale, weights[1] * scale, weights[2] * scale
                    before = shifts[0], shifts[1], shifts[2]
                after = zero if subtract else shifts[channel]
                for left in range(0, width, LANES):
                    x = last_whole(left, width)
                    a, b = load_some(source, at + x, width), load_some(source, at + step + x, width)
                    c = load_some(source, at + 2 * step + x, width)
                    if subtract:
                        a, b, c = a - before[0], b - before[1], c - before[2]
                    value = fma(c, third, fma(b, second, fma(a, first, after)))
                    store_first(mixed, to + x, width, to_byte(value) if rounds else value)


@inlined
def last_whole(start: int, length: int) -> int:
    """Where to take the vector at ``start`` of a row: a last one that is not whole moves back until it is."""
    return min(start, max(length - LANES, 0))


@inlined
def load_some(array: Array, at: int, count: int) -> Vector:
    """``load_first`` for a count that is the same throughout a loop, and so costs no mask if it is large."""
    return load(array, at) if count >= LANES else load_first(array, at, count)


@inlined
def to_byte(levels: Vector) -> Vector:
    return rint(minimum(maximum(levels, 0), 255))


def rounded_to_bytes(levels: Array) -> Array:
    pixels = np.empty(levels.shape, np.uint8)
    _round(levels, pixels)
    return pixels


@kernel
def _round(levels: Array, pixels: Array) -> None:
    for start in range(0, levels.size, LANES):
        at = last_whole(start, levels.size)
        store_first(pixels, at, levels.size, to_byte(load_some(levels, at, levels.size)))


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
