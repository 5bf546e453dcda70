"""Collage errors of 8×8 ranges under a centred quantizer: pair by pair, or the least in spans of a pool.

A wavefront has too few ranges to repay streaming a copied pool through a matmul. So domains are gathered
from the contracted planes, which stay in cache, and each product becomes an error while still in a register.

The arguments travel in three tuples:

- ``ranges``: the ``pixels`` ``[R, 64]`` of their moments, the sum of those ``[R]``, and the error ``[R]``
  that each has with a scale of zero.
- ``domains``: the contracted planes ``[P, H - 1, W, 2]``, each pixel beside the one below it; and by place,
  the address in them of each domain's corner, its mean and its energy, each ``[P × D]``.
- ``scales``: the lowest level, the step between levels, the last index, and the energy of a flat domain.

That layout makes two rows of a domain one vector. A range's pixels are in the same order.
"""

from typing import TypeAlias

import numpy as np
from numpy import inf, uint64

from torchfractal.kernels.dct import store_four
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    evens,
    fma,
    lanes_of,
    load,
    load_first,
    load_like,
    maximum,
    minimum,
    odds,
    register_zeros,
    rint,
    smallest,
    splat,
    store,
    total,
    transpose,
)
from torchfractal.kernels.threads import in_threads

Ranges: TypeAlias = tuple[Array, ...]
Domains: TypeAlias = tuple[Array, ...]
Scales: TypeAlias = tuple[float, float, float, float]

BLOCK = 8
_PIXELS = BLOCK * BLOCK
# Domains gathered at a time. Two ranges by four registers are the eight sums that keep two FMA units busy.
_TILE = 4 * LANES
# A tile has a column for each domain, and a row for each pixel and for each of these.
_MEAN, _ENERGY, _INVERSE, _FIRST_PRODUCT, _SECOND_PRODUCT, _ERROR = range(_PIXELS, _PIXELS + 6)
# About half a millisecond of work, several times the cost of waking a thread.
_PAIRS_A_THREAD = 1 << 18


def pair_errors(
    ranges: Ranges, domains: Domains, scales: Scales, who: Array, numbers: Array, places: Array, tried: Array
) -> Array:
    """The errors of ranges ``who`` ``[...]`` with domains ``numbers`` ``[..., K]``, or inf if not ``tried``.

    ``places`` holds the place of every number.
    """
    errors = np.empty(numbers.shape, np.float32)
    _pair_errors(ranges, domains, scales, who.ravel(), numbers.ravel(), places, tried.ravel(), errors.ravel())
    return errors


def search_spans(
    ranges: Ranges, domains: Domains, scales: Scales, who: Array, spans: Array, threads: int
) -> Array:
    """The first place ``[M]`` of the least error, for each range ``who`` in its span ``[M, 2]``.

    Ranges of one plane share the work of gathering if they follow one another.
    """
    parts = 1 if threads == 1 else max(1, min(threads, int(np.diff(spans).sum()) // _PAIRS_A_THREAD))
    least, places = np.empty((parts, len(who)), np.float32), np.empty((parts, len(who)), np.int64)

    def work(part: int) -> None:
        room = empty(LANES * _PIXELS), empty(_ERROR + 1, _TILE), np.empty(len(who) + 1, np.int64)
        _search_spans(ranges, domains, scales, who, spans, part, parts, *room, least[part], places[part])

    in_threads(work, range(parts), threads)
    first: Array = np.where(least == least.min(0), places, spans[:, 1]).min(0) if parts > 1 else places[0]
    return first


@kernel
def _pair_errors(
    ranges: Ranges,
    domains: Domains,
    scales: Scales,
    who: Array,
    numbers: Array,
    places: Array,
    tried: Array,
    errors: Array,
) -> None:
    pixels, sums, unmatched = ranges
    planes, corners, mean, energy = domains
    for pair in range(len(numbers)):
        if not tried[pair]:
            errors[pair] = inf
            continue
        number, place, products = who[pair // (len(numbers) // len(who))], places[numbers[pair]], splat(0)
        for row in range(0, BLOCK, 2):
            rows = load(planes, corners[place] + row * planes.shape[2] * 2)
            products = fma(load(pixels, number * _PIXELS + row * BLOCK), rows, products)
        covariance, energies = fma(sums[number], -mean[place], total(products)), splat(energy[place])
        change = _error_change(covariance, energies, _inverse(energies, scales), scales)
        errors[pair] = smallest(maximum(change + unmatched[number], 0))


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
    """Find the ``least`` errors and their ``places`` in every ``parts``-th tile of each plane's domains."""
    for member in range(len(who)):
        least[member], places[member] = inf, spans[member, 0]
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
                _gather(domains, scales, start, staging, tile)
                members[count] = members[count - 1]  # an odd one out is paired with itself
            for at in range(0, count, 2):
                a, b = members[at], members[at + 1]
                _products(ranges[0], who[a], who[b], tile)
                _keep_best(_FIRST_PRODUCT, ranges, scales, who[a], a, spans, start, tile, least, places)
                _keep_best(_SECOND_PRODUCT, ranges, scales, who[b], b, spans, start, tile, least, places)
        first = last


@helper
def _gather(domains: Domains, scales: Scales, start: int, staging: Array, tile: Array) -> None:
    """Fill ``tile`` with the domains from the place ``start`` on. Past the end, the last is repeated."""
    planes, corners, mean, energy = domains
    pitch = planes.shape[2] * 2
    for column in range(0, _TILE, LANES):
        at = start + column
        count = min(LANES, len(corners) - at)
        energies = load_first(energy, at, count)
        store(tile, _MEAN * _TILE + column, load_first(mean, at, count))
        store(tile, _ENERGY * _TILE + column, energies)
        store(tile, _INVERSE * _TILE + column, _inverse(energies, scales))
        side_by_side = 0
        while side_by_side < count and corners[at + side_by_side] == corners[at] + 2 * side_by_side:
            side_by_side += 1
        if side_by_side == LANES:  # each pixel of all 16 lies in one run of a plane
            corner = corners[at]
            for row in range(0, BLOCK, 2):
                for x in range(0, 2 * BLOCK, 2):
                    run, to = corner + row * pitch + x, (row * BLOCK + x) * _TILE + column
                    left, right = load(planes, run), load(planes, run + LANES)
                    store(tile, to, evens(left, right))
                    store(tile, to + _TILE, odds(left, right))
        else:
            for lane in range(LANES):
                corner = corners[uint64(min(at + lane, len(corners) - 1))]
                for row in range(0, BLOCK, 2):
                    store(staging, lane * _PIXELS + row * BLOCK, load(planes, corner + row * pitch))
            for pixel in range(0, _PIXELS, LANES):
                transpose(staging, pixel, _PIXELS, tile, pixel * _TILE + column, _TILE)


@inlined
def _products(pixels: Array, a: int, b: int, tile: Array) -> None:
    """Put the dot products of the ranges ``a`` and ``b`` with a tile's domains in their rows of it."""
    zeros = register_zeros()
    lanes = lanes_of(zeros)
    for column in range(0, _TILE, 4 * lanes):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros
        for pixel in range(_PIXELS):
            at, x, y = pixel * _TILE + column, pixels[a, pixel], pixels[b, pixel]
            d0, d1 = load_like(zeros, tile, at), load_like(zeros, tile, at + lanes)
            d2, d3 = load_like(zeros, tile, at + 2 * lanes), load_like(zeros, tile, at + 3 * lanes)
            a0, a1, a2, a3 = fma(x, d0, a0), fma(x, d1, a1), fma(x, d2, a2), fma(x, d3, a3)
            b0, b1, b2, b3 = fma(y, d0, b0), fma(y, d1, b1), fma(y, d2, b2), fma(y, d3, b3)
        store_four(tile, _FIRST_PRODUCT * _TILE + column, lanes, a0, a1, a2, a3)
        store_four(tile, _SECOND_PRODUCT * _TILE + column, lanes, b0, b1, b2, b3)


@inlined
def _keep_best(
    row: int,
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
    """Turn the products in a row of a tile into errors, and keep one in its span that beats the best."""
    pixel_sum, unmatched = ranges[1][number], ranges[2][number]
    e0 = _tile_change(row, pixel_sum, scales, tile, 0)
    e1 = _tile_change(row, pixel_sum, scales, tile, LANES)
    e2 = _tile_change(row, pixel_sum, scales, tile, 2 * LANES)
    e3 = _tile_change(row, pixel_sum, scales, tile, 3 * LANES)
    if least[member] > 0 and smallest(minimum(minimum(e0, e1), minimum(e2, e3))) + unmatched < least[member]:
        for vector, change in enumerate((e0, e1, e2, e3)):
            store(tile, _ERROR * _TILE + vector * LANES, maximum(change + unmatched, 0))
        for place in range(max(start, spans[member, 0]), min(start + _TILE, spans[member, 1])):
            if tile[_ERROR, place - start] < least[member]:
                least[member], places[member] = tile[_ERROR, place - start], place


@inlined
def _tile_change(row: int, pixel_sum: float, scales: Scales, tile: Array, column: int) -> Vector:
    covariance = fma(-pixel_sum, load(tile, _MEAN * _TILE + column), load(tile, row * _TILE + column))
    energy, inverse = load(tile, _ENERGY * _TILE + column), load(tile, _INVERSE * _TILE + column)
    return _error_change(covariance, energy, inverse, scales)


@inlined
def _inverse(energy: Vector, scales: Scales) -> Vector:
    """What turns a covariance into the least-squares scale, counted in steps."""
    _, step, _, flat = scales
    return 1 / (maximum(energy, flat) * step)


@inlined
def _error_change(covariance: Vector, energy: Vector, inverse: Vector, scales: Scales) -> Vector:
    """What a domain adds to a range's error. It rounds as ``quantized_fit`` does, so ties break alike."""
    lowest, step, last, _ = scales
    index = rint(minimum(maximum(fma(covariance, inverse, -lowest / step), 0), last))
    scale = fma(index, step, lowest)
    return fma(covariance, -2, scale * energy) * scale
