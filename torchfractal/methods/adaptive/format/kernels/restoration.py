"""The restoration network, a row at a time, so that its features never leave the cache.

Each layer keeps the last three rows of its input as *lines*, one for each channel, with a margin on both
sides.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.channels import plane_groups
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel, zeros
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    absolute,
    evens,
    fma,
    item,
    lanes_of,
    load,
    load_first,
    load_like,
    maximum,
    minimum,
    odds,
    register_zeros,
    splat,
    store,
    store_first,
    transpose,
    zip_high,
    zip_low,
)
from torchfractal.kernels.threads import in_slices

_GROUP = 4  # channels that are summed together, each for two registers of cells
_SPAN = 2 * LANES  # the most cells that those hold
_CELL_CHANNELS = 6
_THREADED_CELLS = 1 << 14


class Layer(NamedTuple):
    """A convolution with at most 16 channels, whose sums are clamped from ``low`` to ``high``."""

    kernel: Array  # [outputs, inputs, k, k]
    bias: Array | None = None  # [outputs], or [classes, outputs]
    low: float = -math.inf
    high: float = math.inf
    gate: bool = False  # it reads the magnitudes of its inputs, and multiplies the inputs by its results
    skip: bool = False  # its sums start from the inputs of the layer before


LAYER = np.dtype(
    [
        ("inputs", np.int64),
        ("outputs", np.int64),
        ("radius", np.int64),
        ("embedding", np.int64),  # where the biases of its first class are, if they depend on the class
        ("low", np.float32),
        ("high", np.float32),
        ("gate", bool),
        ("skip", bool),
    ],
    align=True,
)


class Network(NamedTuple):
    """The layers, laid out for the kernel."""

    layers: Array  # of LAYER
    weights: Array  # [layers, groups of outputs, inputs × taps, _GROUP]
    biases: Array  # [layers, 16]
    embeddings: Array  # [rows, 16]

    @classmethod
    def of(cls, layers: list[Layer]) -> "Network":
        weights, biases = zeros(len(layers), LANES, LANES * 9), zeros(len(layers), LANES)
        records, embeddings = np.zeros(len(layers), LAYER), zeros(1, LANES)
        for number, (filters, bias, *rest) in enumerate(layers):
            weights[number, : len(filters), : filters[0].size] = filters.transpose(0, 2, 1, 3).reshape(
                len(filters), -1
            )
            records[number] = filters.shape[1], len(filters), filters.shape[2] // 2, 0, *rest
            if bias is not None and bias.ndim == 2:
                records["embedding"][number] = len(embeddings)
                embeddings = np.vstack([embeddings, np.pad(bias, ((0, 0), (0, LANES - len(filters))))])
            elif bias is not None:
                biases[number, : len(filters)] = bias
        grouped = np.ascontiguousarray(weights.reshape(len(layers), -1, _GROUP, LANES * 9).swapaxes(2, 3))
        return cls(records, grouped, biases, embeddings)


def restore(planes: Array, classes: Array, strength: Array, network: Network, threads: int) -> Array:
    """``planes`` ``[P, H, W]`` plus ``strength`` ``[N, 2]`` times the correction."""
    (_, rows, columns), channels = classes.shape, len(planes) // len(strength)
    restored, length = empty(*planes.shape), -(-columns // _SPAN) * _SPAN + LANES

    def work(strip: slice) -> None:
        lines = zeros((3 * (len(network.layers) + 1) * LANES + 1) * length)
        taps = np.empty(LANES * 9, np.int64)
        shared = strip.start, strip.stop, lines, taps, empty(LANES * LANES)
        for image, shares in enumerate(strength):
            for group in plane_groups(channels):
                first, end = image * channels + group.start, image * channels + group.stop
                _restore(planes[first:end], classes[first], shares, network, *shared, restored[first:end])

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
    (rows, columns), layers, halo = classes.shape, len(network.layers), 0
    length = len(lines) // (3 * (layers + 1) * LANES + 1)
    for layer in range(layers):
        halo += network.layers[layer].radius
    for newest in range(top - halo, bottom + halo):
        _read_cells(planes, min(max(newest, 0), rows - 1), lines, _line(0, newest, length), length)
        row, spare = newest, halo
        for layer in range(layers):
            record = network.layers[layer]
            inputs, radius = record.inputs, record.radius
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
            for x in range(0, columns if record.embedding else 0, LANES):
                for cell in range(min(LANES, columns - x)):
                    at = (record.embedding + classes[row, x + cell]) * LANES
                    store(tile, cell * LANES, load(network.embeddings, at))
                transpose(tile, 0, LANES, lines, to + x, length)
            _convolve(lines, taps, count, network, layer, row, length, columns)
        if row >= top and spare == 0:
            _write_cells(planes, row, lines, _line(layers, row, length), length, strength, restored)


@inlined
def _line(layer: int, row: int, length: int) -> int:
    """The address of the first cell of the first channel of a layer's input."""
    return (layer * 3 + row % 3) * LANES * length + LANES


@helper
def _convolve(
    lines: Array, taps: Array, count: int, network: Network, layer: int, row: int, length: int, columns: int
) -> None:
    """One row of a layer's output, where any biases of the classes already are."""
    record, to = network.layers[layer], _line(layer + 1, row, length)
    inputs, low, high, gate = _line(layer, row, length), record.low, record.high, record.gate
    added = _line(layer - 1, row, length) if record.skip else to if record.embedding else 0
    zeros = register_zeros()
    lanes = lanes_of(zeros)
    for x in range(0, columns, 2 * lanes):
        for first in range(0, record.outputs, _GROUP):
            weights = network.weights[layer, first // _GROUP]
            if gate:  # Each call is compiled for its own case.
                sums = _sums(lines, taps, count, weights, x, True)
            else:
                sums = _sums(lines, taps, count, weights, x, False)
            for number in range(2 * _GROUP):
                channel = first + number // 2
                at = channel * length + x + number % 2 * lanes
                bias = (
                    load_like(zeros, lines, added + at) if added else zeros + network.biases[layer, channel]
                )
                value = minimum(maximum(sums[number] + bias, low), high)
                store(lines, to + at, value * load_like(zeros, lines, inputs + at) if gate else value)
    for channel in range(record.outputs):  # Beyond the picture, features are zero.
        lines[to + channel * length + columns] = 0


@inlined
def _sums(
    lines: Array, taps: Array, count: int, weights: Array, x: int, of_magnitudes: bool
) -> tuple[Vector, ...]:
    """Two registers of cells from ``x`` on, for each of a group of outputs."""
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = zeros = register_zeros()
    for tap in range(count):
        at = item(taps, tap) + x
        left, right = load_like(zeros, lines, at), load_like(zeros, lines, at + lanes_of(zeros))
        if of_magnitudes:
            left, right = absolute(left), absolute(right)
        a, b = item(weights, _GROUP * tap), item(weights, _GROUP * tap + 1)
        c, d = item(weights, _GROUP * tap + 2), item(weights, _GROUP * tap + 3)
        a0, a1, b0, b1 = fma(a, left, a0), fma(a, right, a1), fma(b, left, b0), fma(b, right, b1)
        c0, c1, d0, d1 = fma(c, left, c0), fma(c, right, c1), fma(d, left, d0), fma(d, right, d1)
    return a0, a1, b0, b1, c0, c1, d0, d1


@helper
def _read_cells(planes: Array, row: int, lines: Array, to: int, length: int) -> None:
    """Luma's four phases and chroma's means, with the first and last cell repeated."""
    channels, height, width = planes.shape
    for x in range(0, width, 2 * LANES):
        for plane in range(3):
            at, count = (plane * height + 2 * row) * width + x, width - x if plane < channels else 0
            a, b = load_first(planes, at, count), load_first(planes, at + LANES, count - LANES)
            c = load_first(planes, at + width, count)
            d = load_first(planes, at + width + LANES, count - LANES)
            if plane:
                means = (evens(a + c, b + d) + odds(a + c, b + d)) * 0.25
                store(lines, to + (3 + plane) * length + x // 2, means)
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
                low = load_first(planes, to, width - x) + zip_low(even, odd)
                high = load_first(planes, to + LANES, rest) + zip_high(even, odd)
                store_first(restored, to, width - x, low)
                store_first(restored, to + LANES, rest, high)
