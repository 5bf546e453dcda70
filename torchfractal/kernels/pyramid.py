"""Planes at twice or half their size."""

import math

from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    delayed,
    evens,
    lane_numbers,
    load,
    load_first,
    maximum,
    minimum,
    odds,
    splat,
    store,
    store_first,
    where_less,
    zip_high,
    zip_low,
)


def expand(means: Array, limit: float) -> Array:
    planes, rows, columns = means.shape
    quarters = empty(planes, 2 * rows, 2 * columns)
    _expand(means, limit, empty(3, line_length(columns)), quarters.reshape(-1))
    return quarters


def line_length(columns: int) -> int:
    """The least length of the three ``lines`` that ``expand_into`` needs for this many columns."""
    return (columns // LANES + 1) * 2 * LANES


@kernel
def _expand(means: Array, limit: float, lines: Array, quarters: Array) -> None:
    planes, rows, columns = means.shape
    for plane in range(planes):
        at = plane * rows * columns
        expand_into(means, at, columns, rows, columns, limit, lines, quarters, 4 * at, 2 * columns)


@helper
def expand_into(
    means: Array,
    at: int,
    stride: int,
    rows: int,
    columns: int,
    limit: float,
    lines: Array,
    quarters: Array,
    to: int,
    to_stride: int,
) -> None:
    """Expand the cells of one plane that start at ``at``. A stride is the distance between rows.

    Each row is widened into one of three ``lines``; then the row before is halved.
    """
    length, whole = lines.shape[1], 2 * columns // LANES * LANES
    above = here = below = 0
    for row in range(-1, rows):
        above, here = here if row else below, below
        if row + 1 < rows:
            below = below + length if row >= 0 and below < 2 * length else 0
            _widen(means, at + (row + 1) * stride, columns, limit, lines, below)
        if row < 0:
            continue
        upper, lower = to + 2 * row * to_stride, to + (2 * row + 1) * to_stride
        for x in range(0, 2 * columns, LANES):
            mean = load(lines, here + x)
            slope = _slope(load(lines, above + x), mean, load(lines, below + x), limit)
            if x < whole:
                store(quarters, upper + x, mean - slope)
                store(quarters, lower + x, mean + slope)
            else:
                store_first(quarters, upper + x, 2 * columns - x, mean - slope)
                store_first(quarters, lower + x, 2 * columns - x, mean + slope)


@inlined
def _widen(means: Array, at: int, columns: int, limit: float, lines: Array, to: int) -> None:
    """Halve each cell of a row. The first and the last are their own neighbours."""
    for x in range(0, columns, LANES):
        if 0 < x < columns - LANES:
            previous, mean, following = load(means, at + x - 1), load(means, at + x), load(means, at + x + 1)
        else:
            mean = load_first(means, at + x, columns - x)
            previous = load_first(means, at + x - 1, columns - x) if x else delayed(mean, mean)
            beyond = load_first(means, at + x + 1, columns - x - 1)
            following = where_less(lane_numbers(), columns - x - 1, beyond, mean)
        slope = _slope(previous, mean, following, limit)
        store(lines, to + 2 * x, zip_low(mean - slope, mean + slope))
        store(lines, to + 2 * x + LANES, zip_high(mean - slope, mean + slope))


@inlined
def _slope(previous: Vector, mean: Vector, following: Vector, limit: float) -> Vector:
    before, after = mean - previous, following - mean
    zero = splat(0 * limit)  # With a constant, LLVM takes two instructions for a minimum or a maximum.
    low, high = minimum(maximum(before, after), zero), maximum(minimum(before, after), zero)
    return minimum(maximum((before + after) * (1 / 8 / limit), low), high) * limit


def contract(planes: Array) -> Array:
    *others, height, width = planes.shape
    halved = empty(*others, height // 2, width // 2)
    _contract(planes.reshape(-1), math.prod(others) * height // 2, width, halved.reshape(-1))
    return halved


@kernel
def _contract(planes: Array, rows: int, width: int, halved: Array) -> None:
    for row in range(rows):
        for x in range(0, width, 2 * LANES):
            at, rest = 2 * row * width + x, width - x - LANES
            low = load_first(planes, at, width - x) + load_first(planes, at + width, width - x)
            high = load_first(planes, at + LANES, rest) + load_first(planes, at + width + LANES, rest)
            means = (evens(low, high) + odds(low, high)) * 0.25
            store_first(halved, (row * width + x) // 2, (width - x) // 2, means)
