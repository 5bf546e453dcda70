"""Pixel by pixel: mixing channels, and rounding to bytes."""

import numpy as np

from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array, empty, kernel
from torchfractal.kernels.simd import LANES, fma, load_first, maximum, minimum, rint, store_first


def mix(matrix: Array, gain: Array, centre: Array, planes: Array, subtract: bool) -> Array:
    mixed, nothing = empty(*planes.shape), np.zeros(centre.shape, np.float32)
    _mix(planes, -centre if subtract else nothing, matrix, gain, nothing if subtract else centre, mixed)
    return mixed


@kernel
def _mix(planes: Array, before: Array, matrix: Array, gain: Array, after: Array, mixed: Array) -> None:
    count, channels, height, width = planes.shape
    area, together = height * width, 3 if has_chroma(channels) else 0
    for image in range(count):
        start = image * channels * area
        for at in range(0, area if together else 0, LANES):
            a = load_first(planes, start + at, area - at) + before[image, 0]
            b = load_first(planes, start + area + at, area - at) + before[image, 1]
            c = load_first(planes, start + 2 * area + at, area - at) + before[image, 2]
            for channel in range(3):
                row, scale = matrix[image, channel], gain[image]
                value = fma(b, row[1] * scale, a * (row[0] * scale) + after[image, channel])
                value = fma(c, row[2] * scale, value)
                store_first(mixed, start + channel * area + at, area - at, value)
        for channel in range(together, channels):
            for at in range(0, area, LANES):
                value = load_first(planes, start + channel * area + at, area - at) + before[image, channel]
                value = fma(value, gain[image], after[image, channel])
                store_first(mixed, start + channel * area + at, area - at, value)


def rounded_to_bytes(images: Array) -> tuple[Array, ...]:
    """Each image in memory of its own, so that keeping one does not keep its batch."""
    rounded = tuple(np.empty(images.shape[1:], np.uint8) for _ in range(len(images)))
    for number, pixels in enumerate(rounded):
        _round(images[number], pixels)
    return rounded


@kernel
def _round(levels: Array, pixels: Array) -> None:
    for at in range(0, levels.size, LANES):
        value = load_first(levels, at, levels.size - at)
        store_first(pixels, at, levels.size - at, rint(minimum(maximum(value, 0), 255)))
