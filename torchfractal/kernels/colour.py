"""Pixel by pixel: mixing channels, and rounding to bytes."""

import numpy as np

from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array, Strided, empty, kernel
from torchfractal.kernels.simd import LANES, fma, load_first, maximum, minimum, rint, store_first


def mix(matrix: Array, gain: Array, centre: Array, planes: Strided, subtract: bool) -> Array:
    mixed, nothing = empty(*centre.shape, planes.height, planes.width), np.zeros(centre.shape, np.float32)
    _mix(planes, -centre if subtract else nothing, matrix, gain, nothing if subtract else centre, mixed)
    return mixed


@kernel
def _mix(planes: Strided, before: Array, matrix: Array, gain: Array, after: Array, mixed: Array) -> None:
    count, channels, height, width = mixed.shape
    source, apart, together = planes.values, planes.plane_stride, 3 if has_chroma(channels) else 0
    for image in range(count):
        for y in range(height):
            start, to = (
                image * channels * apart + y * planes.row_stride,
                (image * channels * height + y) * width,
            )
            for channel in range(together):
                weights, shift, scale = matrix[image, channel], after[image, channel], gain[image]
                first, second, third = weights[0] * scale, weights[1] * scale, weights[2] * scale
                shifts = before[image, 0], before[image, 1], before[image, 2]
                for x in range(0, width, LANES):
                    a = load_first(source, start + x, width - x) + shifts[0]
                    b = load_first(source, start + apart + x, width - x) + shifts[1]
                    c = load_first(source, start + 2 * apart + x, width - x) + shifts[2]
                    value = fma(c, third, fma(b, second, a * first + shift))
                    store_first(mixed, to + channel * height * width + x, width - x, value)
            for channel in range(together, channels):
                for x in range(0, width, LANES):
                    value = (
                        load_first(source, start + channel * apart + x, width - x) + before[image, channel]
                    )
                    value = fma(value, gain[image], after[image, channel])
                    store_first(mixed, to + channel * height * width + x, width - x, value)


def rounded_to_bytes(levels: Array) -> Array:
    pixels = np.empty(levels.shape, np.uint8)
    _round(levels, pixels)
    return pixels


@kernel
def _round(levels: Array, pixels: Array) -> None:
    for at in range(0, levels.size, LANES):
        value = load_first(levels, at, levels.size - at)
        store_first(pixels, at, levels.size - at, rint(minimum(maximum(value, 0), 255)))
