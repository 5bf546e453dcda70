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
    store,
    store_first,
    where_less,
    zip_high,
    zip_low,
)


def expand(means: Array, limit: float) -> Array:
    planes, rows, columns = means.shape
    quarters = empty(planes, 2 * rows, 2 * columns)
    _expand(means.reshape(-1), planes, rows, columns, limit, lines_for(columns), quarters.reshape(-1))
    return quarters


def lines_for(columns: int) -> Array:
    """The working memory of ``expand_into``, for at most this many columns."""
    return empty(3, (columns // LANES + 1) * 2 * LANES)


@kernel
def _expand(
    means: Array, planes: int, rows: int, columns: int, limit: float, lines: Array, quarters: Array
) -> None:
    expand_into(means, planes, rows, columns, limit, lines, quarters)


@helper
def expand_into(
    means: Array, planes: int, rows: int, columns: int, limit: float, lines: Array, quarters: Array
) -> None:
    """On flat arrays. Each row is widened into one of three ``lines``; then the row before is halved."""
    length = lines.shape[1]
    for plane in range(planes):
        above = here = below = 0
        for row in range(-1, rows):
            above, here = here if row else below, below
            if row + 1 < rows:
                below = (row + 1) % 3 * length
                _widen(means, (plane * rows + row + 1) * columns, columns, limit, lines, below)
            to = (plane * rows + row) * 4 * columns
            for x in range(0, 2 * columns if row >= 0 else 0, LANES):
                mean = load(lines, here + x)
                slope = _slope(load(lines, above + x), mean, load(lines, below + x), limit)
                store_first(quarters, to + x, 2 * columns - x, mean - slope)
                store_first(quarters, to + 2 * columns + x, 2 * columns - x, mean + slope)


@inlined
def _widen(means: Array, at: int, columns: int, limit: float, lines: Array, to: int) -> None:
    """The first and the last cell are their own neighbours."""
    for x in range(0, columns, LANES):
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
    low, high = minimum(maximum(before, after), 0), maximum(minimum(before, after), 0)
    return minimum(maximum((before + after) * (1 / 8 / limit), low), high) * limit


@helper
def add_details(cells: Array, details: Array, first: int, rows: int, columns: int, scale: float) -> None:
    """Add to flat ``cells`` ``scale`` times those of the Haar details in ``details[:3, first:]``."""
    for row in range(rows):
        for x in range(0, columns, LANES):
            at, count, part = first + row * columns + x, columns - x, details.shape[1]
            across = load_first(details, at, count) * (scale / 2)
            down = load_first(details, part + at, count) * (scale / 2)
            diagonal = load_first(details, 2 * part + at, count) * (scale / 2)
            for half in range(2):
                to, sign, rest = (2 * row + half) * 2 * columns + 2 * x, 1 - 2 * half, 2 * count - LANES
                mean, step = down * sign, across + diagonal * sign
                low, high = zip_low(mean + step, mean - step), zip_high(mean + step, mean - step)
                store_first(cells, to, 2 * count, load_first(cells, to, 2 * count) + low)
                store_first(cells, to + LANES, rest, load_first(cells, to + LANES, rest) + high)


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
