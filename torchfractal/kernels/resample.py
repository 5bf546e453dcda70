"""Separable resampling: down the columns, and then along 16 rows at a time, each in a lane."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.colour import CLAMPED, last_whole, mix_into, to_byte
from torchfractal.kernels.jit import Array, Strided, empty, inlined, kernel, zeros
from torchfractal.kernels.simd import (
    LANES,
    fma,
    item,
    load,
    load_first,
    splat,
    store,
    transpose,
)

_TILE = LANES * LANES


class Taps(NamedTuple):
    """For one direction: each new pixel is a weighted sum of old ones that lie side by side."""

    first: Array  # [new] int64
    weights: Array  # [new, taps] float32


def resample(source: Strided, rows: Taps, columns: Taps) -> Array:
    """The planes at their new size."""
    resampled = empty(source.planes, len(rows.first), len(columns.first))
    _resample(source, rows, columns, _lines_for(source), empty(_TILE), resampled)
    return resampled


def mix_and_resample(
    matrix: Array, gain: Array, centre: Array, planes: Strided, rows: Taps, columns: Taps
) -> Array:
    """One image's channels as bytes: ``colour.mix``, clamped to 0–255, then ``resample``, then rounded.

    It works on strips, so the channels never exist at their old size.
    """
    resampled = np.empty((planes.planes, len(rows.first), len(columns.first)), np.uint8)
    # Neighbouring new rows start at most as far apart as they have taps.
    tallest = min(LANES * rows.weights.shape[1], planes.height)
    work = np.empty(planes.planes * tallest * planes.width, np.float32), _lines_for(planes)
    _mix_and_resample(
        planes, matrix, gain, centre, rows, columns, *work, np.empty(_TILE, np.uint8), resampled
    )
    return resampled


def _lines_for(source: Strided) -> Array:
    """Memory whose first half takes 16 new rows, and the second the same with a column in each vector."""
    return zeros(2, (source.width + LANES) * LANES)


@kernel
def _resample(
    source: Strided, rows: Taps, columns: Taps, lines: Array, tiles: Array, resampled: Array
) -> None:
    count, height, _ = resampled.shape
    for plane in range(count):
        for upper in range(0, height, LANES):
            top = last_whole(upper, height)
            _filter_rows(source, plane * source.plane_stride, rows, top, lines)
            _filter_columns(lines, columns, tiles, resampled, plane, top, False)


@kernel
def _mix_and_resample(
    planes: Strided,
    matrix: Array,
    gain: Array,
    centre: Array,
    rows: Taps,
    columns: Taps,
    mixed: Array,
    lines: Array,
    tiles: Array,
    resampled: Array,
) -> None:
    (count, height, _), width, stride = resampled.shape, planes.width, planes.row_stride
    for upper in range(0, height, LANES):
        top = last_whole(upper, height)
        first = item(rows.first, top)
        tall = item(rows.first, min(top + LANES, height) - 1) + rows.weights.shape[1] - first
        old = Strided(planes.values[first * stride :], count, tall, width, planes.plane_stride, stride)
        mix_into(old, matrix, gain, centre, False, mixed, CLAMPED)
        strip = Strided(mixed, count, tall, width, tall * width, width)
        for plane in range(count):
            _filter_rows(strip, (plane * tall - first) * width, rows, top, lines)
            _filter_columns(lines, columns, tiles, resampled, plane, top, True)


@inlined
def _filter_rows(source: Strided, origin: int, rows: Taps, top: int, lines: Array) -> None:
    """Make 16 new rows from ``top`` on, and turn them. The plane's row 0 would lie at ``origin``."""
    (height, taps), width, length = rows.weights.shape, source.width, lines.shape[1] // LANES
    for line in range(min(LANES, height)):
        start, weights = origin + item(rows.first, top + line) * source.row_stride, (top + line) * taps
        # A row has as many taps as the widest has, so its last often has no weight.
        used = taps - (item(rows.weights, weights + taps - 1) == 0)
        for x in range(0, width, 4 * LANES):
            one, two = last_whole(x, width), last_whole(x + LANES, width)
            three, four = last_whole(x + 2 * LANES, width), last_whole(x + 3 * LANES, width)
            a = b = c = d = splat(0)
            for tap in range(used):
                at, weight = start + tap * source.row_stride, item(rows.weights, weights + tap)
                a = fma(load_first(source.values, at + one, width), weight, a)
                b = fma(load_first(source.values, at + two, width), weight, b)
                c = fma(load_first(source.values, at + three, width), weight, c)
                d = fma(load_first(source.values, at + four, width), weight, d)
            for place, sums in ((one, a), (two, b), (three, c), (four, d)):
                store(lines, line * length + place, sums)
    for x in range(0, width, LANES):
        transpose(lines, x, length, lines, lines.shape[1] + x * LANES, LANES)


@inlined
def _filter_columns(
    lines: Array, columns: Taps, tiles: Array, resampled: Array, plane: int, top: int, rounds: bool
) -> None:
    """Make the new columns of 16 turned rows, a tile at a time, and turn them back into their place."""
    (_, height, width), taps = resampled.shape, columns.weights.shape[1]
    for leftmost in range(0, width, LANES):
        left = last_whole(leftmost, width)
        if taps == 2:  # The usual counts are constants, so that their loops unroll.
            _filter_tile(lines, columns, 2, left, tiles, rounds)
        elif taps == 3:
            _filter_tile(lines, columns, 3, left, tiles, rounds)
        elif taps == 4:
            _filter_tile(lines, columns, 4, left, tiles, rounds)
        else:
            _filter_tile(lines, columns, taps, left, tiles, rounds)
        to = (plane * height + top) * width + left
        if min(height, width) >= LANES:
            transpose(tiles, 0, LANES, resampled, to, width)
            continue
        for line in range(min(LANES, height)):
            for column in range(min(LANES, width)):
                resampled[plane, top + line, left + column] = item(tiles, column * LANES + line)


@inlined
def _filter_tile(lines: Array, columns: Taps, taps: int, left: int, tiles: Array, rounds: bool) -> None:
    for column in range(left, left + min(LANES, len(columns.first))):
        at, sums = lines.shape[1] + item(columns.first, column) * LANES, splat(0)
        for tap in range(taps):
            sums = fma(load(lines, at + tap * LANES), item(columns.weights, column * taps + tap), sums)
        store(tiles, (column - left) * LANES, to_byte(sums) if rounds else sums)
