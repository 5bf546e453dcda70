"""Separable resampling: down the columns, and then along 16 rows at a time, each in a lane."""

from typing import NamedTuple

from torchfractal.kernels.jit import Array, Strided, empty, kernel, zeros
from torchfractal.kernels.simd import (
    LANES,
    fma,
    item,
    load,
    load_first,
    maximum,
    minimum,
    splat,
    store,
    store_first,
    transpose,
)


class Taps(NamedTuple):
    """For one direction: each new pixel is a weighted sum of old ones that lie side by side."""

    first: Array  # [new] int64
    weights: Array  # [new, taps] float32


def resample(source: Strided, rows: Taps, columns: Taps, low: float, high: float) -> Array:
    resampled = empty(source.planes, len(rows.first), len(columns.first))
    lines = zeros(2, (source.width // LANES + 1) * LANES * LANES)
    _resample(
        source, rows, columns, float(low), float(high), lines[0], lines[1], empty(2, LANES * LANES), resampled
    )
    return resampled


@kernel
def _resample(
    source: Strided,
    rows: Taps,
    columns: Taps,
    low: float,
    high: float,
    lines: Array,
    turned: Array,
    tiles: Array,
    resampled: Array,
) -> None:
    (count, height, width), length = resampled.shape, len(lines) // LANES
    for plane in range(count):
        for top in range(0, height, LANES):
            band = min(LANES, height - top)
            for line in range(band):
                start, weights = (
                    plane * source.plane_stride + rows.first[top + line] * source.row_stride,
                    rows.weights[top + line],
                )
                for x in range(0, source.width, LANES):
                    total = splat(0)
                    for tap in range(len(weights)):
                        pixels = load_first(
                            source.values, start + tap * source.row_stride + x, source.width - x
                        )
                        total = fma(minimum(maximum(pixels, low), high), item(weights, tap), total)
                    store(lines, line * length + x, total)
            for x in range(0, source.width, LANES):
                transpose(lines, x, length, turned, x * LANES, LANES)

            for left in range(0, width, LANES):
                for column in range(min(LANES, width - left)):
                    first, weights, total = (
                        columns.first[left + column],
                        columns.weights[left + column],
                        splat(0),
                    )
                    for tap in range(len(weights)):
                        total = fma(load(turned, (first + tap) * LANES), item(weights, tap), total)
                    store(tiles, column * LANES, total)
                transpose(tiles, 0, LANES, tiles, LANES * LANES, LANES)
                for line in range(band):
                    to = (plane * height + top + line) * width + left
                    store_first(resampled, to, width - left, load(tiles, (LANES + line) * LANES))
