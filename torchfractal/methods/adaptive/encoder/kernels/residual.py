"""RD costs and quantization of DCT residuals, for 16 blocks at a time, each in a lane of its own.

The loops run over anti-diagonals, and stop working two beyond the last that holds anything in any lane.
"""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.blocks import corner, pixels_from
from torchfractal.kernels.dct import dct_in_lanes
from torchfractal.kernels.jit import Array, empty, helper, inlined, kernel, zeros
from torchfractal.kernels.loading import provide_early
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
from torchfractal.methods.adaptive.encoder.constants import (
    BEYOND,
    NEGLIGIBLE,
    PER_NEIGHBOUR,
    QUIET,
    STICKINESS,
)
from torchfractal.methods.adaptive.encoder.kernels.secondary import WORK, Secondaries, either, try_secondaries
from torchfractal.methods.adaptive.format.kernels import residuals

_BORDER = 2  # of zeros around ``rounded`` and ``pulls``, so that every coefficient has five neighbours
_THREADED_PIXELS = 1 << 16
_SHORT_RUN = 10  # bits; up to here a geometric code is the shorter one
_LN_2 = math.log(2)
_INNER_ZERO_BITS, _EDGE_ZERO_BITS = math.log2(1 + QUIET), math.log2(1 + 2 * QUIET)

# The first fields of ``Lanes``.
Tables = tuple[int, Array, Array, Array, Secondaries, residuals.Tables, float, float]


class Lanes(NamedTuple):
    """The tables and the working memory for blocks of one size, with ``k`` frequencies each way."""

    size: int
    basis: Array
    last_diagonals: Array  # those that such a block can have
    last_bits: Array  # and what each costs
    secondaries: Secondaries
    transforms: residuals.Tables
    bit: float
    rounding: float
    octave: int
    pixels: Array  # [16, size²]
    work: Array
    spectra: Array  # [k², 16]
    rounded: Array  # [(k + 4)², 16] magnitudes
    pulls: Array  # [(k + 4)², 16] the bits that each would gain if a neighbour before it grew
    lowest: Array  # [WORK, 16] for ``try_secondaries``
    steps: Array  # [16]
    slopes: Array  # [16]
    energies: Array  # [16] and then costs
    numbers: Array  # [16] the block in each lane

    @classmethod
    def of(cls, tables: Tables) -> "Lanes":
        size, keep = tables[0], len(tables[1])
        bordered = (keep + 2 * _BORDER) ** 2
        lengths = size * size, size * (keep + 2) + LANES, keep * keep, bordered, bordered, WORK, 1, 1, 1
        memory, ends = zeros(sum(lengths) * LANES), [0, *accumulate(length * LANES for length in lengths)]
        parts = (memory[start:stop] for start, stop in pairwise(ends))
        lanes = cls(*tables, size.bit_length() - 1, *parts, np.zeros(LANES, np.int64))  # type: ignore[call-arg]
        lanes.steps.fill(1)  # so that an unused lane divides by no zero
        return lanes


def compile_encoder() -> None:
    """Start compiling all the encoder's kernels side by side, if they are not in the cache."""
    provide_early(_rd_costs)


def rd_costs(
    planes: Array, prediction: Array, step: Array | None, slope: Array | None, tables: Tables, threads: int
) -> Array:
    (count, height, width), size = planes.shape, tables[0]
    costs, weights = empty(count, height // size, width // size), _weights(step, slope)

    def work(some: slice) -> None:
        _rd_costs(planes, prediction, weights, some.start, some.stop, Lanes.of(tables), costs.reshape(-1))

    in_slices(work, costs.size, _THREADED_PIXELS // size**2, threads)
    return costs


def _weights(step: Array | None, slope: Array | None) -> Array:
    return empty(0, 2) if step is None or slope is None else np.stack([step, slope], 1)


@kernel
def _rd_costs(
    planes: Array, prediction: Array, weights: Array, start: int, stop: int, lanes: Lanes, costs: Array
) -> None:
    width, size, filled, least = planes.shape[2], lanes.size, 0, 0 if len(weights) else NEGLIGIBLE
    row, column = divmod(start, width // size)
    for number in range(start, stop):
        energy = _gather(planes, prediction, (row * width + column) * size, size, lanes.pixels, filled)
        row, column = (row, column + 1) if (column + 1) * size < width else (row + 1, 0)
        costs[number], lanes.numbers[filled] = energy + lanes.bit * lanes.last_bits[0], number
        lanes.energies[filled] = energy
        filled += energy > least
        if filled == LANES or (filled and number == stop - 1):
            dct_in_lanes(lanes.pixels, size, len(lanes.basis), lanes.basis, lanes.work, lanes.spectra)
            left = _weigh(lanes, weights, filled) if len(weights) else load(lanes.energies, 0)
            # Under any transform, all coefficients of a faint block would round to zero.
            faint, empty_cost = splat((1 - lanes.rounding) ** 2), splat(lanes.last_bits[0]) * lanes.bit
            change = _choose(lanes, False)[0] if largest(left - faint) >= 0 else empty_cost
            store(lanes.energies, 0, left + where_less(left, faint, empty_cost, change))
            for lane in range(filled):
                costs[lanes.numbers[lane]] = lanes.energies[lane]
            filled = 0


def quantize(
    planes: Array,
    prediction: Array,
    blocks: Array,
    previous: Array,
    step: Array | None,
    slope: Array | None,
    rdoq: bool,
    tables: Tables,
    threads: int,
) -> tuple[Array, Array, Array]:
    keep, size, weights = len(tables[1]), tables[0], _weights(step, slope)
    lasts, secondaries = np.empty((2, len(blocks)), np.uint8)
    coefficients = np.empty((len(blocks), keep, keep), np.int32)

    def work(some: slice) -> None:
        inputs = blocks[some], previous[some], weights[some]
        outputs = lasts[some], secondaries[some], coefficients[some]
        _quantize(planes, prediction, *inputs, rdoq, Lanes.of(tables), *outputs)

    in_slices(work, len(blocks), _THREADED_PIXELS // size**2, threads)
    return lasts, secondaries, coefficients


@kernel
def _quantize(
    planes: Array,
    prediction: Array,
    blocks: Array,
    previous: Array,
    weights: Array,
    rdoq: bool,
    lanes: Lanes,
    lasts: Array,
    secondaries: Array,
    coefficients: Array,
) -> None:
    keep, size = len(lanes.basis), lanes.size
    area, spectra, staged = keep * keep, lanes.spectra, lanes.pixels
    for first in range(0, len(blocks), LANES):
        filled = min(LANES, len(blocks) - first)
        for lane in range(filled):
            _gather(planes, prediction, corner(planes, blocks, first + lane, size), size, staged, lane)
            lanes.numbers[lane] = first + lane
        dct_in_lanes(staged, size, keep, lanes.basis, lanes.work, spectra)
        if len(previous):
            for at in range(0, filled * area, LANES):
                store(staged, at, load(previous, first * area + at))
            for tile in range(0, area, LANES):
                transpose(staged, tile, area, lanes.work, 0, LANES)
                for at in range(0, LANES * LANES, LANES):
                    value = load(spectra, tile * LANES + at)
                    store(spectra, tile * LANES + at, fma(load(lanes.work, at) - value, STICKINESS, value))
        if len(weights):
            _weigh(lanes, weights, filled)
        _, last, diagonal, secondary, bits = _choose(lanes, True)
        busy = _round(lanes)
        if rdoq:
            _optimise(lanes, busy, diagonal)
            _, last, diagonal = _best_last(lanes, busy, bits)
        store_first(lasts, first, filled, last)
        store_first(secondaries, first, filled, where_less(0, last, secondary, 0))
        diagonal = minimum(diagonal, busy)
        for u in range(keep):
            for v in range(keep):
                at, magnitude = (u * keep + v) * LANES, load(lanes.rounded, _place(keep, u, v))
                store(spectra, at, copysign(where_less(diagonal, u + v, 0, magnitude), load(spectra, at)))
        for tile in range(0, area, LANES):
            transpose(spectra, tile * LANES, LANES, staged, tile, area)
        for at in range(0, filled * area, LANES):
            store(coefficients, first * area + at, load(staged, at))


@helper
def _weigh(lanes: Lanes, weights: Array, filled: int) -> Vector:
    """Divide the spectra by their steps, and return the ``energies`` as they count in those."""
    for lane in range(filled):
        lanes.steps[lane] = weights[lanes.numbers[lane], 0]
        lanes.slopes[lane] = weights[lanes.numbers[lane], 1]
    step = load(lanes.steps, 0)
    slope = load(lanes.slopes, 0)
    beyond = load(lanes.energies, 0)
    energy = splat(0)
    for place in range(len(lanes.basis) ** 2):
        value = load(lanes.spectra, place * LANES)
        beyond -= value * value
        value /= fma(slope, lanes.transforms.radii[lanes.octave, place], 1) * step
        store(lanes.spectra, place * LANES, value)
        energy = fma(value, value, energy)
    coarsest = fma(slope, BEYOND, 1) * step
    return energy + maximum(beyond, 0) / (coarsest * coarsest)


@helper
def _choose(lanes: Lanes, keep_result: bool) -> tuple[Vector, Vector, Vector, Vector, Vector]:
    """``_best_last``, then the secondary transform and its bits. The spectra can be left as it makes them."""
    if not len(lanes.secondaries.bits):
        change, last, diagonal = _best_last(lanes, _round(lanes), splat(0))
        return change, last, diagonal, splat(0), splat(0)
    plain, plain_last, plain_diagonal = _best_last(lanes, _round(lanes), splat(lanes.secondaries.bits[0]))
    secondary, bits = try_secondaries(
        lanes.spectra, lanes.transforms, lanes.octave, lanes.secondaries, lanes.lowest
    )
    change, last, diagonal = _best_last(lanes, _round(lanes), bits)
    is_turned = where_less(change, plain, 1, 0)
    for number in range(lanes.transforms.counts[lanes.octave, -1] if keep_result else 0):
        at = lanes.transforms.places[lanes.octave, 0, number] * LANES
        turned, upright = load(lanes.spectra, at), load(lanes.lowest, number * LANES)
        store(lanes.spectra, at, either(is_turned, turned, upright))
    return (
        minimum(change, plain),
        where_less(change, plain, last, plain_last),
        where_less(change, plain, diagonal, plain_diagonal),
        where_less(change, plain, secondary, 0),
        where_less(change, plain, bits, lanes.secondaries.bits[0]),
    )


@helper
def _gather(planes: Array, prediction: Array, at: int, size: int, pixels: Array, lane: int) -> float:
    """Put what the prediction lacks of the block at ``at`` in a row of ``pixels``, and return its energy."""
    width, energy = planes.shape[2], splat(0)
    for first in range(0, size * size, LANES):
        value = pixels_from(planes, at, width, size, first)
        if prediction.size:
            value -= pixels_from(prediction, at, width, size, first)
        store(pixels, lane * size * size + first, value)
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
    neighbours = _weighted(rounded, _place(keep, u, v), -LANES, -(keep + 2 * _BORDER) * LANES)
    mean = fma(neighbours, PER_NEIGHBOUR, QUIET)
    return splat(1) if u + v == 1 else mean if u and v else mean * 2


@helper
def _round(lanes: Lanes) -> int:
    """Round with a dead zone, and return the last anti-diagonal on which any rounding leaves something."""
    keep, busy = len(lanes.basis), splat(0)
    store(lanes.spectra, 0, splat(0))
    for u in range(keep):
        for v in range(keep):
            magnitude = absolute(load(lanes.spectra, (u * keep + v) * LANES))
            store(lanes.rounded, _place(keep, u, v), floor(magnitude + lanes.rounding))
            busy = maximum(busy, where_less(magnitude, 0.5, 0, u + v))
    return int(largest(busy))


@inlined
def _on_grid(cost: Vector) -> Vector:
    """In 256ths, whose sums do not round."""
    return rint(cost * 256)


@helper
def _cost_diagonals(lanes: Lanes, busy: int) -> None:
    """Put in ``work`` what coding up to each anti-diagonal adds to a block's energy, in 256ths."""
    keep, rounded, spectra, change = len(lanes.basis), lanes.rounded, lanes.spectra, splat(0)
    store(lanes.work, 0, change)
    for diagonal in range(1, lanes.last_diagonals[-1] + 1):
        top, bottom = max(0, diagonal - keep + 1), min(keep, diagonal + 1)
        if diagonal > busy + _BORDER:  # It has only zeros among zeros.
            edges = 2 if diagonal < keep else 0
            change += _on_grid(splat(_INNER_ZERO_BITS * lanes.bit)) * (bottom - top - edges)
            change += _on_grid(splat(_EDGE_ZERO_BITS * lanes.bit)) * edges
            bottom = top
        for u in range(top, bottom):
            v = diagonal - u
            mean, value = _expected(rounded, keep, u, v), load(rounded, _place(keep, u, v))
            stop = log2(mean + 1)
            run = (stop - log2(mean)) * value
            if largest(run) > _SHORT_RUN:
                run = minimum(run, log2(run + 1) * 3)
            bits, magnitude = run + stop + minimum(value, 1), absolute(load(spectra, (u * keep + v) * LANES))
            change += _on_grid(fma(value, fma(magnitude, -2, value), bits * lanes.bit))
        store(lanes.work, diagonal * LANES, change)


@helper
def _best_last(lanes: Lanes, busy: int, secondary_bits: Vector) -> tuple[Vector, Vector, Vector]:
    """What the best last diagonal adds to each block's energy, its index, and the diagonal itself."""
    _cost_diagonals(lanes, busy)
    least, best_index, best_diagonal = splat(math.inf), splat(0), splat(0)
    for index in range(len(lanes.last_diagonals)):
        diagonal = lanes.last_diagonals[index]
        cost = fma(lanes.last_bits[index], lanes.bit, load(lanes.work, diagonal * LANES) * (1 / 256))
        cost = fma(secondary_bits, lanes.bit * (index > 0), cost)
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
            store(rounded, at, minimum(load(rounded, at), where_less(last_diagonal, u + v, 0, math.inf)))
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
            shifted = fma(minimum(maximum(extra, 0), 8), -lanes.bit / 2, magnitude + 0.5)
            store(rounded, at, maximum(floor(shifted), 0))
