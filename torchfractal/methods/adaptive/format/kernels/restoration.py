"""The restoration network, a row at a time, so that its features never leave the cache.

Each layer keeps the last three rows of its input as *lines*, one for each channel, with a margin on both
sides.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel, zeros
from torchfractal.kernels.simd import (
    LANES,
    evens,
    fma,
    lane_numbers,
    load,
    load_first,
    maximum,
    minimum,
    odds,
    splat,
    store,
    store_first,
    transpose,
    where_less,
    zip_high,
    zip_low,
)
from torchfractal.kernels.threads import in_slices

_GROUP, _SPAN = 4, 2 * LANES  # channels and cells that are summed together, which fills the registers
_CELL_CHANNELS = 6
_THREADED_CELLS = 1 << 14


class Network(NamedTuple):
    """The weights, laid out for the kernel. A layer has at most 16 channels."""

    weights: Array  # [layers, groups of outputs, inputs × taps, _GROUP]
    biases: Array  # [layers, 16]
    shapes: Array  # [layers, 3] inputs, outputs, and 1 for a 3×3 kernel or 0 for a 1×1
    embedding: Array  # [classes, 16] the first layer's bias
    ceiling: float  # of the first layer's features

    @classmethod
    def of(cls, kernels: list[Array], biases: list[Array], embedding: Array, ceiling: float) -> "Network":
        """From convolutions ``[outputs, inputs, k, k]``, and the biases of all but the first."""
        weights, offsets = zeros(len(kernels), LANES, LANES * 9), zeros(len(kernels), LANES)
        for layer, own in enumerate(kernels):
            weights[layer, : len(own), : own[0].size] = own.transpose(0, 2, 1, 3).reshape(len(own), -1)
            offsets[layer, : len(own)] = biases[layer - 1] if layer else 0
        grouped = np.ascontiguousarray(weights.reshape(len(kernels), -1, _GROUP, LANES * 9).swapaxes(2, 3))
        shapes = np.array([(own.shape[1], len(own), own.shape[2] // 2) for own in kernels])
        return cls(
            grouped, offsets, shapes, np.pad(embedding, ((0, 0), (0, LANES - embedding.shape[1]))), ceiling
        )


def restore(planes: Array, classes: Array, strength: Array, network: Network, threads: int) -> Array:
    """``planes`` ``[P, H, W]`` plus ``strength`` ``[N, 2]`` times the correction."""
    (count, rows, columns), channels = classes.shape, len(planes) // len(strength)
    restored, length = empty(*planes.shape), -(-columns // _SPAN) * _SPAN + LANES

    def work(strip: slice) -> None:
        lines, taps = (
            zeros((3 * (len(network.shapes) + 1) * LANES + 1) * length),
            np.empty(LANES * 9, np.int64),
        )
        tile = empty(LANES * LANES)
        for first in range(count):
            image, channel = divmod(first, channels)
            if channels < 3 or not 1 <= channel <= 2:
                group = slice(first, first + (3 if channel == 0 and channels >= 3 else 1))
                _restore(
                    planes[group],
                    classes[first],
                    strength[image],
                    network,
                    strip.start,
                    strip.stop,
                    lines,
                    taps,
                    tile,
                    restored[group],
                )

    in_slices(work, rows, max(32, _THREADED_CELLS // (len(strength) * columns)), threads)
    return restored


@kernel
def _restore(
    planes: Array,
    classes: Array,
    strength: Array,
    network: Network,
    top: int,
    bottom: int,
    lines: Array,
    taps: Array,
    tile: Array,
    restored: Array,
) -> None:
    """Correct the rows of cells from ``top`` to ``bottom``, of one plane or of luma and chroma."""
    (rows, columns), layers, halo = classes.shape, len(network.shapes), 0
    length = len(lines) // (3 * (layers + 1) * LANES + 1)
    for layer in range(layers):
        halo += network.shapes[layer, 2]
    for newest in range(top - halo, bottom + halo):
        _read_cells(planes, min(max(newest, 0), rows - 1), lines, _line(0, newest, length), length)
        row, spare = newest, halo
        for layer in range(layers):
            inputs, radius = network.shapes[layer, 0], network.shapes[layer, 2]
            row, spare = row - radius, spare - radius
            if row < top - spare:
                break
            to, count = _line(layer + 1, row, length), 0
            for y in range(row - radius, row + radius + 1):
                for channel in range(inputs):
                    for x in range(-radius, radius + 1):
                        taps[count] = _line(layer, y, length) + channel * length + x
                        count += 1
            if not 0 <= row < rows:  # beyond the picture, features are zero
                for at in range(to, to + LANES * length, LANES):
                    store(lines, at, splat(0))
                continue
            for x in range(0, columns if layer == 0 else 0, LANES):
                for cell in range(min(LANES, columns - x)):
                    store(tile, cell * LANES, load(network.embedding, classes[row, x + cell] * LANES))
                transpose(tile, 0, LANES, lines, to + x, length)
            _convolve(lines, taps, count, network, layer, to, length, columns)
        if row >= top and spare == 0:
            _write_cells(planes, row, lines, _line(layers, row, length), length, strength, restored)


@inlined
def _line(layer: int, row: int, length: int) -> int:
    """The address of the first cell of the first channel of a layer's input."""
    return (layer * 3 + row % 3) * LANES * length + LANES


@helper
def _convolve(
    lines: Array, taps: Array, count: int, network: Network, layer: int, to: int, length: int, columns: int
) -> None:
    """One row of a layer's output. The first layer finds its biases already there."""
    low = -math.inf if layer == len(network.shapes) - 1 else 0.0
    high = network.ceiling if layer == 0 else math.inf
    for x in range(0, columns, _SPAN):
        for first in range(0, network.shapes[layer, 1], _GROUP):
            weights = network.weights[layer, first // _GROUP]
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0)
            for tap in range(count):
                left, right = load(lines, taps[tap] + x), load(lines, taps[tap] + x + LANES)
                a0, a1 = fma(weights[tap, 0], left, a0), fma(weights[tap, 0], right, a1)
                b0, b1 = fma(weights[tap, 1], left, b0), fma(weights[tap, 1], right, b1)
                c0, c1 = fma(weights[tap, 2], left, c0), fma(weights[tap, 2], right, c1)
                d0, d1 = fma(weights[tap, 3], left, d0), fma(weights[tap, 3], right, d1)
            sums = a0, a1, b0, b1, c0, c1, d0, d1
            for number in range(2 * _GROUP):
                channel, start = first + number // 2, x + number % 2 * LANES
                at = to + channel * length + start
                value = sums[number] + (splat(network.biases[layer, channel]) if layer else load(lines, at))
                store(
                    lines,
                    at,
                    where_less(lane_numbers(), columns - start, minimum(maximum(value, low), high), 0),
                )


@helper
def _read_cells(planes: Array, row: int, lines: Array, to: int, length: int) -> None:
    """Luma's four phases and chroma's means, with the first and last cell repeated."""
    channels, height, width = planes.shape
    for x in range(0, width, 2 * LANES):
        for plane in range(3):
            at, count = (plane * height + 2 * row) * width + x, width - x if plane < channels else 0
            a, b = load_first(planes, at, count), load_first(planes, at + LANES, count - LANES)
            c, d = (
                load_first(planes, at + width, count),
                load_first(planes, at + width + LANES, count - LANES),
            )
            if plane:
                store(
                    lines,
                    to + (3 + plane) * length + x // 2,
                    (evens(a + c, b + d) + odds(a + c, b + d)) * 0.25,
                )
            else:
                store(lines, to + x // 2, evens(a, b))
                store(lines, to + length + x // 2, odds(a, b))
                store(lines, to + 2 * length + x // 2, evens(c, d))
                store(lines, to + 3 * length + x // 2, odds(c, d))
    for at in range(to, to + _CELL_CHANNELS * length, length):
        lines[at - 1], lines[at + width // 2] = lines[at], lines[at + width // 2 - 1]


@helper
def _write_cells(
    planes: Array, row: int, lines: Array, at: int, length: int, strength: Array, restored: Array
) -> None:
    channels, height, width = planes.shape
    for plane in range(channels):
        for half in range(2):
            first = at + (3 + plane if plane else 2 * half) * length
            second, share = first if plane else first + length, strength[min(plane, 1)]
            for x in range(0, width, 2 * LANES):
                even, odd = load(lines, first + x // 2) * share, load(lines, second + x // 2) * share
                to, rest = (plane * height + 2 * row + half) * width + x, width - x - LANES
                store_first(restored, to, width - x, load_first(planes, to, width - x) + zip_low(even, odd))
                store_first(
                    restored, to + LANES, rest, load_first(planes, to + LANES, rest) + zip_high(even, odd)
                )
