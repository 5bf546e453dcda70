"""Separable resampling: down the columns, and then along 16 rows at a time, each in a lane."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.colour import last_whole, load_some, to_byte
from torchfractal.kernels.jit import Array, Strided, empty, inlined, kernel, zeros
from torchfractal.kernels.simd import (
    LANES,
    fma,
    item,
    load,
    maximum,
    minimum,
    splat,
    store,
    store_first,
    transpose,
)

_TILE = LANES * LANES


class Taps(NamedTuple):
    """For one direction: each new pixel is a weighted sum of old ones that lie side by side."""

    first: Array  # [new] int64
    weights: Array  # [new, taps] float32


def resample(source: Strided, rows: Taps, columns: Taps, low: float, high: float, rounded: bool) -> Array:
    """The planes at their new size, after clamping them. If ``rounded``, they become bytes."""
    shape, lines = (
        (source.planes, len(rows.first), len(columns.first)),
        zeros(2, (source.width + LANES) * LANES),
    )
    resampled = np.empty(shape, np.uint8) if rounded else empty(*shape)
    tiles, run = np.empty(2 * _TILE, resampled.dtype), _resample_to_bytes if rounded else _resample
    run(source, rows, columns, (float(low), float(high)), lines, tiles, resampled)
    return resampled


@kernel
def _resample(
    source: Strided,
    rows: Taps,
    columns: Taps,
    limits: tuple[float, float],
    lines: Array,
    tiles: Array,
    resampled: Array,
) -> None:
    _resample_into(source, rows, columns, limits, lines, tiles, resampled, False)


@kernel
def _resample_to_bytes(
    source: Strided,
    rows: Taps,
    columns: Taps,
    limits: tuple[float, float],
    lines: Array,
    tiles: Array,
    resampled: Array,
) -> None:
    _resample_into(source, rows, columns, limits, lines, tiles, resampled, True)


@inlined
def _resample_into(
    source: Strided,
    rows: Taps,
    columns: Taps,
    limits: tuple[float, float],
    lines: Array,
    tiles: Array,
    resampled: Array,
    rounds: bool,
) -> None:
    """The first half of ``lines`` takes 16 new rows, and the second the same with a column in each vector."""
    (count, height, width), turned = resampled.shape, lines.shape[1]
    length = turned // LANES
    for plane in range(count):
        for upper in range(0, height, LANES):
            top = last_whole(upper, height)
            for line in range(min(LANES, height)):
                _filter_row(source, plane, rows, top + line, limits, lines, line * length)
            for x in range(0, source.width, LANES):
                transpose(lines, x, length, lines, turned + x * LANES, LANES)
            for leftmost in range(0, width, LANES):
                left = last_whole(leftmost, width)
                _filter_columns(lines, turned, columns, left, tiles, rounds)
                to = (plane * height + top) * width + left
                if min(height, width) >= LANES:
                    transpose(tiles, 0, LANES, resampled, to, width)
                    continue
                transpose(tiles, 0, LANES, tiles, _TILE, LANES)
                for line in range(min(LANES, height)):
                    store_first(resampled, to + line * width, width, load(tiles, _TILE + line * LANES))


@inlined
def _filter_row(
    source: Strided, plane: int, rows: Taps, row: int, limits: tuple[float, float], lines: Array, to: int
) -> None:
    """Make one new row, two vectors at a time."""
    (low, high), taps, width = limits, rows.weights.shape[1], source.width
    start = plane * source.plane_stride + item(rows.first, row) * source.row_stride
    for x in range(0, width, 2 * LANES):
        left, right = last_whole(x, width), last_whole(x + LANES, width)
        first = second = splat(0)
        for tap in range(taps):
            at, weight = start + tap * source.row_stride, item(rows.weights, row * taps + tap)
            first = fma(
                minimum(maximum(load_some(source.values, at + left, width), low), high), weight, first
            )
            second = fma(
                minimum(maximum(load_some(source.values, at + right, width), low), high), weight, second
            )
        store(lines, to + left, first)
        store(lines, to + right, second)


@inlined
def _filter_columns(lines: Array, turned: int, columns: Taps, left: int, tiles: Array, rounds: bool) -> None:
    """Make 16 new columns of 16 rows, two at a time."""
    count, taps = columns.weights.shape
    for column in range(0, min(LANES, count), 2):
        one, other = left + column, min(left + column + 1, count - 1)
        at, other_at = turned + item(columns.first, one) * LANES, turned + item(columns.first, other) * LANES
        first = second = splat(0)
        for tap in range(taps):
            first = fma(load(lines, at + tap * LANES), item(columns.weights, one * taps + tap), first)
            second = fma(
                load(lines, other_at + tap * LANES), item(columns.weights, other * taps + tap), second
            )
        store(tiles, column * LANES, to_byte(first) if rounds else first)
        store(tiles, (column + 1) * LANES, to_byte(second) if rounds else second)
