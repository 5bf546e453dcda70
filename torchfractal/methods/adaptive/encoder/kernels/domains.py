"""The domain search: ranking the pool of each block, and fitting the domain that it has chosen."""

import math
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.blocks import corner, pixels_from
from torchfractal.kernels.collage import centre, limited_factor
from torchfractal.kernels.jit import Array, as_index, empty, helper, inlined, kernel, zeros
from torchfractal.kernels.logarithm import log2
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    absolute,
    evens,
    fma,
    item,
    lane_numbers,
    largest,
    load,
    load_first,
    maximum,
    minimum,
    rint,
    smallest,
    splat,
    sqrt,
    store,
    total,
    where_less,
)
from torchfractal.kernels.threads import in_slices
from torchfractal.methods.adaptive.encoder.constants import FULLY_COMPARED, GAIN_SHRINK, MARGIN
from torchfractal.methods.adaptive.format.limits import LUMA

_THREADED_PIXELS = 1 << 16
_LN_2 = math.log(2)

# The rows of ``sums``: each candidate's sum, sum of squares, product with the range, and cost.
_LINEAR, _SQUARE, _PRODUCT, _COST = range(4)


class Search(NamedTuple):
    """What is searched, for blocks of one size."""

    planes: Array  # [P, H, W]
    means: Array  # [P, h, w] of the blocks
    reference: Array  # [P, H, W]
    contracted: Array  # [P, H + 2 MARGIN, W + 2 MARGIN]
    shifts: Array  # [POOL, 2]
    channels: int
    max_gain: float


def rank(
    search: Search,
    blocks: Array,
    costs: Array,
    visible: tuple[int, int],
    residual: bool,
    keep: int,
    threads: int,
) -> Array:
    size, best = search.planes.shape[2] // search.means.shape[2], np.empty((len(blocks), keep), np.int64)

    def work(some: slice) -> None:
        room = empty(size * size), empty(size * size), zeros(_COST + 1, len(search.shifts))
        _rank(search, blocks[some], costs, *visible, residual, *room, best[some])

    in_slices(work, len(blocks), _THREADED_PIXELS // (costs.shape[1] * size), threads)
    return best


@kernel
def _rank(
    search: Search,
    blocks: Array,
    costs: Array,
    height: int,
    width: int,
    residual: bool,
    target: Array,
    samples: Array,
    sums: Array,
    best: Array,
) -> None:
    size = search.planes.shape[2] // search.means.shape[2]
    candidates, pool = costs.shape[1], sums.shape[1]
    stride = 2 if size > FULLY_COMPARED else 1
    side = size // stride
    for number in range(len(blocks)):
        energy, sample_sum = _centred_range(search, blocks, number, size, target), 0.0
        for y in range(side):
            for x in range(side):
                value = item(target, (y * size + x) * stride)
                samples[as_index(y * side + x)], sample_sum = value, sample_sum + value
        origin = _origin(search, blocks, number, size)
        for candidate in range(candidates):
            down, across = search.shifts[candidate, 0], search.shifts[candidate, 1]
            top, left = blocks[number, 1] * size + down, blocks[number, 2] * size + across
            inside = (top >= 0) & (left >= 0) & (top <= height - 2 * size) & (left <= width - 2 * size)
            at = origin + down * search.contracted.shape[2] + across
            # Lowered by one of its own pixels, so that the sums stay small and a flat domain gives zeros.
            pivot = splat(item(search.contracted, at))
            linear = square = product = splat(0)
            for first in range(0, side * side, LANES):
                pixels = _sampled(search.contracted, at, size, first) - pivot
                linear, square = linear + pixels, fma(pixels, pixels, square)
                product = fma(pixels, load(samples, first), product)
            sums[_LINEAR, candidate] = total(linear)
            sums[_SQUARE, candidate] = total(square)
            sums[_PRODUCT, candidate] = total(product)
            sums[_COST, candidate] = 0 if inside else math.inf
        for at in range(0, candidates, LANES):
            linear, square = load(sums, _LINEAR * pool + at), load(sums, _SQUARE * pool + at)
            mean = linear / (side * side)
            norm = maximum(sqrt(maximum(square - mean * linear, 0)), 1e-6)
            product = load(sums, _PRODUCT * pool + at) - mean * sample_sum
            correlation = absolute(product) / norm
            amplitude = minimum(correlation, norm * search.max_gain)
            cost = maximum(energy - amplitude * (correlation * 2 - amplitude) * (stride * stride), 0)
            if residual:
                cost = log2(cost / size + 1) * (size * _LN_2)
            count = candidates - at
            positive, negative = load_first(costs, at, count), load_first(costs, candidates + at, count)
            cost = cost + where_less(product, 0, negative, positive) + load(sums, _COST * pool + at)
            store(sums, _COST * pool + at, where_less(lane_numbers(), count, cost, math.inf))
        for place in range(best.shape[1]):
            best[number, place] = _least(sums, _COST * pool, candidates)
            sums[_COST, best[number, place]] = math.inf


@inlined
def _domain_pixels(contracted: Array, at: int, stride: int, size: int, first: int) -> Vector:
    """``pixels_from`` for a block that is every other pixel of each row."""
    low = pixels_from(contracted, at, stride, 2 * size, 2 * first)
    return evens(low, pixels_from(contracted, at, stride, 2 * size, 2 * first + LANES))


@inlined
def _sampled(contracted: Array, at: int, size: int, first: int) -> Vector:
    """16 of a domain's pixels that are compared: all of a small one's, and a quarter of a large one's."""
    width = contracted.shape[2]
    if size <= FULLY_COMPARED:
        return _domain_pixels(contracted, at, 2 * width, size, first)
    low = _domain_pixels(contracted, at, 4 * width, size, 2 * first)
    return evens(low, _domain_pixels(contracted, at, 4 * width, size, 2 * first + LANES))


@inlined
def _least(values: Array, start: int, count: int) -> int:
    """The first place of the least of ``count`` values, which infinities pad to whole vectors."""
    least, place = splat(math.inf), splat(0)
    for at in range(0, count, LANES):
        value = load(values, start + at)
        least, place = minimum(value, least), where_less(value, least, lane_numbers() + at, place)
    return int(smallest(where_less(smallest(least), least, math.inf, place)))


@inlined
def _origin(search: Search, blocks: Array, number: int, size: int) -> int:
    """The address of a block's corner in the contracted planes."""
    _, height, width = search.contracted.shape
    top, left = blocks[number, 1] * size + MARGIN, blocks[number, 2] * size + MARGIN
    return (blocks[number, 0] * height + top) * width + left


@helper
def _centred_range(search: Search, blocks: Array, number: int, size: int, target: Array) -> float:
    """Copy a block without its mean to ``target``, and return its energy."""
    at, width, energy = corner(search.planes, blocks, number, size), search.planes.shape[2], splat(0)
    mean = splat(search.means[blocks[number, 0], blocks[number, 1], blocks[number, 2]])
    for first in range(0, size * size, LANES):
        value = pixels_from(search.planes, at, width, size, first) - mean
        store(target, first, value)
        energy = fma(value, value, energy)
    return total(energy)


def fit(
    search: Search, blocks: Array, domains: Array, gain_steps: Array, threads: int
) -> tuple[Array, Array, Array]:
    size = search.planes.shape[2] // search.means.shape[2]
    correlations, gains, left = empty(len(blocks)), empty(len(blocks)), empty(len(blocks), size * size)

    def work(some: slice) -> None:
        inputs = blocks[some], domains[some], gain_steps[some]
        outputs = correlations[some], gains[some], left[some]
        _fit(search, *inputs, empty(size * size), *outputs)

    in_slices(work, len(blocks), 2 * _THREADED_PIXELS // size**2, threads)
    return correlations, gains, left.reshape(-1, size, size)


@kernel
def _fit(
    search: Search,
    blocks: Array,
    domains: Array,
    gain_steps: Array,
    pixels: Array,
    correlations: Array,
    gains: Array,
    left: Array,
) -> None:
    size = search.planes.shape[2] // search.means.shape[2]
    for number in range(len(blocks)):
        target, product = left[number], splat(0)
        _centred_range(search, blocks, number, size, target)
        pixel_sum = _read_domain(search, blocks, number, domains[number], size, pixels)
        norm = centre(pixels, 0, size * size, pixel_sum)
        for at in range(0, size * size, LANES):
            product = fma(load(target, at), load(pixels, at), product)
        correlations[number] = total(product) / max(norm, 1e-6)
        gains[number] = largest(rint(splat(correlations[number]) * GAIN_SHRINK / gain_steps[number]))
        factor = limited_factor(gains[number] * gain_steps[number], norm, search.max_gain)
        for at in range(0, size * size, LANES):
            store(target, at, fma(load(pixels, at), -factor, load(target, at)))


@inlined
def _read_domain(search: Search, blocks: Array, number: int, domain: int, size: int, pixels: Array) -> float:
    """Copy a block's domain to ``pixels``, and return its sum."""
    source, (_, height, width), sums = search.contracted, search.reference.shape, splat(0)
    if domain == LUMA:
        planes_above = blocks[number, 0] % search.channels
        start = corner(search.reference, blocks, number, size) - planes_above * height * width
    else:
        down, across = search.shifts[domain, 0], search.shifts[domain, 1]
        start = _origin(search, blocks, number, size) + down * source.shape[2] + across
    for first in range(0, size * size, LANES):
        if domain == LUMA:
            value = pixels_from(search.reference, start, width, size, first)
        else:
            value = _domain_pixels(source, start, 2 * source.shape[2], size, first)
        store(pixels, first, value)
        sums += value
    return total(sums)
