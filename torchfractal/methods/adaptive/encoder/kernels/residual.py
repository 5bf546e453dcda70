"""RD costs and quantization of DCT residuals, for 16 blocks at a time, each in a lane of its own.

The loops run over anti-diagonals, and stop working two beyond the last that holds anything in any lane.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.blocks import corner
from torchfractal.kernels.dct import dct_in_lanes
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel, zeros
from torchfractal.kernels.logarithm import log2
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    absolute,
    copysign,
    floor,
    fma,
    largest,
    load,
    load_first,
    maximum,
    minimum,
    rint,
    splat,
    store,
    store_first,
    total,
    transpose,
    where_less,
)
from torchfractal.kernels.threads import in_slices
from torchfractal.methods.adaptive.encoder.tuning import (
    LAMBDA,
    NEGLIGIBLE,
    PER_NEIGHBOUR,
    QUIET,
    ROUNDING,
    STICKINESS,
)

_BORDER = 2  # of zeros around ``rounded`` and ``pulls``, so that every coefficient has five neighbours
_THREADED_PIXELS = 1 << 16
_LN_2 = math.log(2)

Tables = tuple[int, Array, Array, Array]  # the first fields of ``Lanes``


class Lanes(NamedTuple):
    """The tables and the working memory for blocks of one size, with ``k`` frequencies each way."""

    size: int
    basis: Array
    last_diagonals: Array  # those that such a block can have
    last_bits: Array  # and what each costs
    pixels: Array  # [16, size²]
    work: Array
    spectra: Array  # [k², 16]
    rounded: Array  # [(k + 4)², 16] magnitudes
    pulls: Array  # [(k + 4)², 16] the bits that each would gain if a neighbour before it grew
    results: Array  # [16] a vector, taken apart
    numbers: Array  # [16] the block in each lane

    @classmethod
    def of(cls, size: int, basis: Array, last_diagonals: Array, last_bits: Array) -> "Lanes":
        keep = len(basis)
        bordered = (keep + 2 * _BORDER) ** 2
        lengths = size * size, size * (keep + 2) + LANES, keep * keep, bordered, bordered, 1
        memory, ends = zeros(sum(lengths) * LANES), [0, *accumulate(length * LANES for length in lengths)]
        pixels, work, spectra, rounded, pulls, results = (
            memory[start:stop] for start, stop in pairwise(ends)
        )
        numbers = np.zeros(LANES, np.int64)
        return cls(
            size, basis, last_diagonals, last_bits, pixels, work, spectra, rounded, pulls, results, numbers
        )


def rd_costs(planes: Array, prediction: Array, tables: Tables, threads: int) -> Array:
    (count, height, width), size = planes.shape, tables[0]
    costs = empty(count, height // size, width // size)

    def work(some: slice) -> None:
        _rd_costs(planes, prediction, some.start, some.stop, Lanes.of(*tables), costs.reshape(-1))

    in_slices(work, costs.size, _THREADED_PIXELS // size**2, threads)
    return costs


@kernel
def _rd_costs(planes: Array, prediction: Array, start: int, stop: int, lanes: Lanes, costs: Array) -> None:
    width, size, filled = planes.shape[2], lanes.size, 0
    row, column = divmod(start, width // size)
    for number in range(start, stop):
        energy = _gather(planes, prediction, (row * width + column) * size, size, lanes.pixels, filled)
        row, column = (row, column + 1) if (column + 1) * size < width else (row + 1, 0)
        costs[number] = energy if energy > NEGLIGIBLE else energy + LAMBDA * lanes.last_bits[0]
        lanes.numbers[filled] = number
        filled += energy > NEGLIGIBLE
        if filled == LANES or (filled and number == stop - 1):
            dct_in_lanes(lanes.pixels, size, len(lanes.basis), lanes.basis, lanes.work, lanes.spectra)
            store(lanes.results, 0, _best_last(lanes, _round(lanes))[0])
            for lane in range(filled):
                costs[lanes.numbers[lane]] += lanes.results[lane]
            filled = 0


def quantize(
    planes: Array,
    prediction: Array,
    blocks: Array,
    previous: Array,
    rdoq: bool,
    tables: Tables,
    threads: int,
) -> tuple[Array, Array]:
    keep, size = len(tables[1]), tables[0]
    lasts, coefficients = np.empty(len(blocks), np.uint8), np.empty((len(blocks), keep, keep), np.int32)

    def work(some: slice) -> None:
        _quantize(
            planes,
            prediction,
            blocks[some],
            previous[some],
            rdoq,
            Lanes.of(*tables),
            lasts[some],
            coefficients[some],
        )

    in_slices(work, len(blocks), _THREADED_PIXELS // size**2, threads)
    return lasts, coefficients


@kernel
def _quantize(
    planes: Array,
    prediction: Array,
    blocks: Array,
    previous: Array,
    rdoq: bool,
    lanes: Lanes,
    lasts: Array,
    coefficients: Array,
) -> None:
    keep, size = len(lanes.basis), lanes.size
    area, spectra, staged = keep * keep, lanes.spectra, lanes.pixels
    for first in range(0, len(blocks), LANES):
        filled = min(LANES, len(blocks) - first)
        for lane in range(filled):
            _gather(planes, prediction, corner(planes, blocks, first + lane, size), size, staged, lane)
        dct_in_lanes(staged, size, keep, lanes.basis, lanes.work, spectra)
        if len(previous):
            for at in range(0, filled * area, LANES):
                store(staged, at, load(previous, first * area + at))
            for tile in range(0, area, LANES):
                transpose(staged, tile, area, lanes.work, 0, LANES)
                for at in range(0, LANES * LANES, LANES):
                    value = load(spectra, tile * LANES + at)
                    store(spectra, tile * LANES + at, fma(load(lanes.work, at) - value, STICKINESS, value))
        busy = _round(lanes)
        _, last, diagonal = _best_last(lanes, busy)
        if rdoq:
            _optimise(lanes, busy, diagonal)
            _, last, diagonal = _best_last(lanes, busy)
        store_first(lasts, first, filled, last)
        diagonal = minimum(diagonal, busy)
        for u in range(keep):
            for v in range(keep):
                magnitude = where_less(diagonal, u + v, 0, load(lanes.rounded, _place(keep, u, v)))
                store(
                    spectra,
                    (u * keep + v) * LANES,
                    copysign(magnitude, load(spectra, (u * keep + v) * LANES)),
                )
        for tile in range(0, area, LANES):
            transpose(spectra, tile * LANES, LANES, staged, tile, area)
        for at in range(0, filled * area, LANES):
            store(coefficients, first * area + at, load(staged, at))


@helper
def _gather(planes: Array, prediction: Array, at: int, size: int, pixels: Array, lane: int) -> float:
    """Put what the prediction lacks of the block at ``at`` in a row of ``pixels``, and return its energy."""
    width, energy = planes.shape[2], splat(0)
    for y in range(size):
        for x in range(0, size, LANES):
            value = load_first(planes, at + y * width + x, size - x)
            if prediction.size:
                value -= load_first(prediction, at + y * width + x, size - x)
            store_first(pixels, (lane * size + y) * size + x, size - x, value)
            energy = fma(value, value, energy)
    return total(energy)


@inlined
def _place(keep: int, u: int, v: int) -> int:
    return ((u + _BORDER) * (keep + 2 * _BORDER) + v + _BORDER) * LANES


@inlined
def _weighted(grid: Array, at: int, across: int, down: int) -> Vector:
    """The five neighbours on one side of ``at``, the nearest two counted twice."""
    farther = load(grid, at + across + down) + load(grid, at + 2 * across) + load(grid, at + 2 * down)
    return fma(load(grid, at + across) + load(grid, at + down), 2, farther)


@inlined
def _expected(rounded: Array, keep: int, u: int, v: int) -> Vector:
    mean = fma(
        _weighted(rounded, _place(keep, u, v), -LANES, -(keep + 2 * _BORDER) * LANES), PER_NEIGHBOUR, QUIET
    )
    return splat(1) if u + v == 1 else mean if u and v else mean * 2


@helper
def _round(lanes: Lanes) -> int:
    """Round with a dead zone.

    Returns the last anti-diagonal on which any way of rounding leaves something.
    """
    keep, busy = len(lanes.basis), splat(0)
    store(lanes.spectra, 0, splat(0))
    for u in range(keep):
        for v in range(keep):
            magnitude = absolute(load(lanes.spectra, (u * keep + v) * LANES))
            store(lanes.rounded, _place(keep, u, v), floor(magnitude + ROUNDING))
            busy = maximum(busy, where_less(magnitude, 0.5, 0, u + v))
    return int(largest(busy))


@inlined
def _on_grid(cost: Vector) -> Vector:
    """In 256ths, whose sums are exact."""
    return rint(cost * 256)


@helper
def _best_last(lanes: Lanes, busy: int) -> tuple[Vector, Vector, Vector]:
    """What the best last diagonal adds to each block's energy, its index, and the diagonal itself."""
    keep, rounded, spectra = len(lanes.basis), lanes.rounded, lanes.spectra
    inner_zero, edge_zero = (
        _on_grid(log2(splat(1 + QUIET)) * LAMBDA),
        _on_grid(log2(splat(1 + 2 * QUIET)) * LAMBDA),
    )
    least, change, diagonal = splat(math.inf), splat(0), 0
    best_index = best_diagonal = splat(0)
    for index in range(len(lanes.last_diagonals)):
        while diagonal < lanes.last_diagonals[index]:
            diagonal += 1
            top, bottom = max(0, diagonal - keep + 1), min(keep, diagonal + 1)
            if diagonal > busy + _BORDER:
                edges = 2 if diagonal < keep else 0
                change += inner_zero * (bottom - top - edges) + edge_zero * edges
                continue
            for u in range(top, bottom):
                v = diagonal - u
                mean, value = _expected(rounded, keep, u, v), load(rounded, _place(keep, u, v))
                stop = log2(mean + 1)
                run = (stop - log2(mean)) * value
                bits = minimum(run, log2(run + 1) * 3) + stop + minimum(value, 1)
                magnitude = absolute(load(spectra, (u * keep + v) * LANES))
                change += _on_grid(fma(value, fma(magnitude, -2, value), bits * LAMBDA))
        cost = fma(lanes.last_bits[index], LAMBDA, change * (1 / 256))
        best_index = where_less(cost, least, index, best_index)
        best_diagonal = where_less(cost, least, diagonal, best_diagonal)
        least = minimum(cost, least)
    return least, best_index, best_diagonal


@helper
def _optimise(lanes: Lanes, busy: int, last_diagonal: Vector) -> None:
    """RDOQ. ``work`` holds what a step up costs each coefficient itself."""
    keep, rounded, spectra = len(lanes.basis), lanes.rounded, lanes.spectra
    for u in range(keep):
        for v in range(min(keep, busy + _BORDER + 1 - u)):
            at = _place(keep, u, v)
            store(rounded, at, where_less(last_diagonal, u + v, 0, load(rounded, at)))
            mean = _expected(rounded, keep, u, v)
            pull = (mean - load(rounded, at)) / ((mean + PER_NEIGHBOUR) * (mean + 1))
            pull *= PER_NEIGHBOUR / _LN_2 * (1 if u and v else 2)
            store(lanes.pulls, at, where_less(last_diagonal, u + v, 0, pull))
            store(lanes.work, (u * keep + v) * LANES, log2(1 / mean + 1))
    for u in range(keep):
        for v in range(min(keep, busy + 1 - u)):
            at, magnitude = _place(keep, u, v), absolute(load(spectra, (u * keep + v) * LANES))
            extra = load(lanes.work, (u * keep + v) * LANES) + where_less(magnitude, 1, 1, 0)
            extra += _weighted(lanes.pulls, at, LANES, (keep + 2 * _BORDER) * LANES)
            store(
                rounded,
                at,
                maximum(floor(fma(minimum(maximum(extra, 0), 8), -LAMBDA / 2, magnitude + 0.5)), 0),
            )
