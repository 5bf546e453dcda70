"""Collage errors of 8×8 ranges under a centred quantizer: pair by pair, or the least in spans of a pool.

A wavefront has too few ranges to repay streaming a copied pool through a matmul. So domains are gathered
from the contracted planes, which stay in cache, and each product becomes an error while still in a register.

The arguments travel in three tuples:

- ``ranges``: the ``pixels`` ``[R, 64]`` and ``drift`` ``[R]`` of their moments, and the error ``[R]`` that
  each has with a scale of zero.
- ``domains``: the contracted planes ``[P, H, W]``; the address in them of each domain's corner ``[D]``; and
  the whole level that it is lowered by, its ``drift`` and its ``energy``, each ``[D]``.
- ``scales``: the lowest level, the step between levels, the last index, and the energy of a flat domain.
"""

from typing import TypeAlias

import numpy as np
from numpy import inf

from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    fma,
    lane_numbers,
    load,
    load_first,
    maximum,
    minimum,
    rint,
    smallest,
    splat,
    store,
    total,
    transpose,
    where_less,
)
from torchfractal.kernels.threads import in_threads

Ranges: TypeAlias = tuple[Array, ...]
Domains: TypeAlias = tuple[Array, ...]
Scales: TypeAlias = tuple[float, float, float, float]

BLOCK = 8
_PIXELS = BLOCK * BLOCK
# Domains gathered at a time. Two ranges by four vectors are the eight sums that keep two FMA units busy.
_TILE = 4 * LANES
# A tile has a column for each domain, and a row for each pixel and for each of these.
_DRIFT, _ENERGY, _ERROR = _PIXELS, _PIXELS + 1, _PIXELS + 2
# About half a millisecond of work, several times the cost of waking a thread.
_PAIRS_A_THREAD = 1 << 18


def pair_errors(
    ranges: Ranges, domains: Domains, scales: Scales, who: Array, places: Array, tried: Array
) -> Array:
    """The errors of ranges ``who`` ``[...]`` at ``places`` ``[..., K]``; infinite where not ``tried``."""
    errors = np.empty(places.shape, np.float32)
    _pair_errors(ranges, domains, scales, who.ravel(), places.ravel(), tried.ravel(), errors.ravel())
    return errors


def search_spans(
    ranges: Ranges, domains: Domains, scales: Scales, who: Array, spans: Array, threads: int
) -> Array:
    """The first place ``[M]`` of the least error, for each range ``who`` in its span ``[M, 2]``.

    Ranges of one plane share the work of gathering if they follow one another.
    """
    pairs = int((spans[:, 1] - spans[:, 0]).sum())
    parts = max(1, min(threads, pairs // _PAIRS_A_THREAD))
    least = np.full((parts, len(who)), inf, np.float32)
    places = np.repeat(spans[None, :, 0], parts, 0)

    def work(part: int) -> None:
        room = empty(LANES * _PIXELS), empty(_ERROR + 1, _TILE), np.empty(len(who) + 1, np.int64)
        _search_spans(ranges, domains, scales, who, spans, part, parts, *room, least[part], places[part])

    in_threads(work, range(parts), threads)
    first: Array = np.where(least == least.min(0), places, spans[:, 1]).min(0) if parts > 1 else places[0]
    return first


@kernel
def _pair_errors(
    ranges: Ranges, domains: Domains, scales: Scales, who: Array, places: Array, tried: Array, errors: Array
) -> None:
    pixels = ranges[0]
    planes, corners, anchor, drift, energy = domains
    for pair in range(len(places)):
        if not tried[pair]:
            errors[pair] = inf
            continue
        number, place, products = who[pair // (len(places) // len(who))], places[pair], splat(0)
        for row in range(0, BLOCK, 2):
            domain = _two_rows(planes, corners[place], row) - anchor[place]
            products = fma(load(pixels, number * _PIXELS + row * BLOCK), domain, products)
        error = _error(splat(total(products)), ranges, number, drift[place], energy[place], scales)
        errors[pair] = smallest(error)


@kernel
def _search_spans(
    ranges: Ranges,
    domains: Domains,
    scales: Scales,
    who: Array,
    spans: Array,
    part: int,
    parts: int,
    staging: Array,
    tile: Array,
    members: Array,
    least: Array,
    places: Array,
) -> None:
    """Lower ``least`` and move ``places``, with every ``parts``-th tile of each plane's domains."""
    per_plane = len(domains[1]) // len(domains[0])
    first = 0
    while first < len(who):
        plane, last = spans[first, 0] // per_plane, first + 1
        while last < len(who) and spans[last, 0] // per_plane == plane:
            last += 1
        for start in range(plane * per_plane + part * _TILE, (plane + 1) * per_plane, parts * _TILE):
            count = 0
            for member in range(first, last):
                members[count] = member
                count += (spans[member, 0] < start + _TILE) & (start < spans[member, 1])
            if count:
                _gather(domains, start, staging, tile)
                members[count] = members[count - 1]  # an odd one out is paired with itself
            for at in range(0, count, 2):
                a, b = members[at], members[at + 1]
                with_a, with_b = _products(ranges[0], who[a], who[b], tile)
                _keep_best(with_a, ranges, scales, who[a], a, spans, start, tile, least, places)
                _keep_best(with_b, ranges, scales, who[b], b, spans, start, tile, least, places)
        first = last


@helper
def _gather(domains: Domains, start: int, staging: Array, tile: Array) -> None:
    """Fill ``tile`` with the domains from the place ``start`` on."""
    planes, corners, anchor, drift, energy = domains
    for column in range(0, _TILE, LANES):
        at = start + column
        count = min(LANES, len(corners) - at)
        store(tile, _DRIFT * _TILE + column, load_first(drift, at, count))
        store(tile, _ENERGY * _TILE + column, load_first(energy, at, count))
        side_by_side = 0
        while side_by_side < count and corners[at + side_by_side] == corners[at] + side_by_side:
            side_by_side += 1
        if side_by_side == LANES:  # each pixel of all 16 is one run of a plane
            corner, width, anchors = corners[at], planes.shape[2], load(anchor, at)
            for row in range(BLOCK):
                for x in range(BLOCK):
                    run = load(planes, corner + row * width + x)
                    store(tile, (row * BLOCK + x) * _TILE + column, run - anchors)
        else:
            for lane in range(LANES):
                place = min(at + lane, len(corners) - 1)
                corner, level = corners[place], anchor[place]
                for row in range(0, BLOCK, 2):
                    store(staging, lane * _PIXELS + row * BLOCK, _two_rows(planes, corner, row) - level)
            for pixel in range(0, _PIXELS, LANES):
                transpose(staging, pixel, _PIXELS, tile, pixel * _TILE + column, _TILE)


@inlined
def _two_rows(planes: Array, corner: int, row: int) -> Vector:
    """Rows ``row`` and ``row + 1`` of a domain. Neither load reaches past the second of them."""
    width = planes.shape[2]
    at = corner + row * width
    return where_less(lane_numbers(), BLOCK, load(planes, at), load(planes, at + width - BLOCK))


@inlined
def _products(pixels: Array, a: int, b: int, tile: Array) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
    """The dot products of the ranges ``a`` and ``b`` with a tile's domains."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
    for pixel in range(_PIXELS):
        at, x, y = pixel * _TILE, pixels[a, pixel], pixels[b, pixel]
        d0, d1 = load(tile, at), load(tile, at + LANES)
        d2, d3 = load(tile, at + 2 * LANES), load(tile, at + 3 * LANES)
        a0, a1, a2, a3 = fma(x, d0, a0), fma(x, d1, a1), fma(x, d2, a2), fma(x, d3, a3)
        b0, b1, b2, b3 = fma(y, d0, b0), fma(y, d1, b1), fma(y, d2, b2), fma(y, d3, b3)
    return (a0, a1, a2, a3), (b0, b1, b2, b3)


@inlined
def _keep_best(
    products: tuple[Vector, ...],
    ranges: Ranges,
    scales: Scales,
    number: int,
    member: int,
    spans: Array,
    start: int,
    tile: Array,
    least: Array,
    places: Array,
) -> None:
    """Turn a range's products with a tile into errors, and keep one in its span that beats the best."""
    e0 = _column_errors(products[0], ranges, scales, number, tile, 0)
    e1 = _column_errors(products[1], ranges, scales, number, tile, LANES)
    e2 = _column_errors(products[2], ranges, scales, number, tile, 2 * LANES)
    e3 = _column_errors(products[3], ranges, scales, number, tile, 3 * LANES)
    if smallest(minimum(minimum(e0, e1), minimum(e2, e3))) < least[member]:
        for vector, errors in enumerate((e0, e1, e2, e3)):
            store(tile, _ERROR * _TILE + vector * LANES, errors)
        for place in range(max(start, spans[member, 0]), min(start + _TILE, spans[member, 1])):
            if tile[_ERROR, place - start] < least[member]:
                least[member], places[member] = tile[_ERROR, place - start], place


@inlined
def _column_errors(
    products: Vector, ranges: Ranges, scales: Scales, number: int, tile: Array, column: int
) -> Vector:
    drift, energy = load(tile, _DRIFT * _TILE + column), load(tile, _ENERGY * _TILE + column)
    return _error(products, ranges, number, drift, energy, scales)


@inlined
def _error(
    products: Vector, ranges: Ranges, number: int, drift: Vector, energy: Vector, scales: Scales
) -> Vector:
    """``quantized_fit``, rounding for rounding, so that the two break ties alike."""
    _, range_drift, unmatched = ranges
    lowest, step, last, flat = scales
    covariance = products - splat(range_drift[number]) * _PIXELS * drift
    position = (covariance / maximum(energy, flat) - lowest) * (1 / step)
    scale = rint(minimum(maximum(position, 0), last)) * step + lowest
    return maximum(fma(covariance, -2, scale * energy) * scale + unmatched[number], 0)
