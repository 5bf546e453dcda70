"""Choosing the tables of an image's coefficients: their set and their bias, and each residual's shape."""

import functools
import math
from typing import NamedTuple

import numpy as np

from torchfractal.kernels.integer_simd import at, bit_length, put
from torchfractal.kernels.jit import Array, inlined, kernel
from torchfractal.methods.adaptive.format.blocks import BlockList
from torchfractal.methods.adaptive.format.limits import MAX_FREQUENCIES
from torchfractal.methods.adaptive.format.packing import PACKED_COUNTS, PACKED_FREQUENCIES, PACKED_STARTS
from torchfractal.methods.adaptive.format.static.elements import (
    BIAS_UNIT,
    COEFFICIENT,
    CONTEXTS,
    LEVEL_ORIGIN,
    LEVEL_SHIFT,
    LEVELS,
    SETS,
    SHAPE,
    SHAPES,
    first_table,
    residual_context,
)
from torchfractal.methods.adaptive.format.static.tables import StaticTables

_BIT = 256  # Costs are whole 256ths of a bit, so that every machine chooses alike.
_SAMPLED = 6000  # coefficients, about, on which the set and the bias are chosen

# Costs are listed for each magnitude below 64, and from there on for four magnitudes an octave.
_LISTED = 64
_MAGNITUDES = np.array([*range(_LISTED), *((4 + step % 4) << 4 + step // 4 for step in range(4 * 25))])

# The columns of ``Residuals.leaves``.
FIRST, COUNT, START, CHROMA, TRANSFORMED, CONTEXT = range(6)


class Residuals(NamedTuple):
    """The residuals of one image, in the order of its blocks."""

    # [M, 6] int64: each one's first coefficient and their number, where its PACKED_FREQUENCIES start, whether
    # it is chroma, whether it has a secondary transform, and the context of its shape
    leaves: Array
    values: Array  # int32: the coefficients, packed

    @classmethod
    def of(cls, source: BlockList) -> "Residuals":
        """From a list of blocks whose rows are whole."""
        blocks = source.blocks[source.blocks["last"] > 0]
        octave, last, chroma = (blocks[field].astype(np.int64) for field in ("octave", "last", "chroma"))
        counts, contexts = PACKED_COUNTS[octave, last], residual_context(octave, chroma, last)
        columns = (
            counts.cumsum() - counts,
            counts,
            PACKED_STARTS[octave, last],
            chroma,
            blocks["secondary"] > 0,
        )
        residuals = cls(np.stack([*columns, contexts], 1), np.empty(counts.sum(), np.int32))
        _pack(source.coefficients, blocks["first"].copy(), _places(), residuals)
        return residuals


class Choice(NamedTuple):
    """The tables of one image's coefficients."""

    chosen_set: int
    bias: int
    shapes: Array  # [M] int64
    levels: Array  # of each coefficient


class _Costs(NamedTuple):
    """One set's tables, laid out so that all shapes can be tried at once."""

    by_last: Array  # [2, n]
    by_shape: Array  # [2, n, SHAPES]
    coefficients: Array  # [magnitudes, LEVELS] int32
    shapes: Array  # [contexts, SHAPES] int32


def choose(residuals: Residuals, tables: StaticTables) -> Choice:
    """The set and the bias that suit a sample of the residuals best, and then the best shape for each."""
    sample = residuals._replace(leaves=residuals.leaves[:: len(residuals.values) // _SAMPLED + 1].copy())
    sets = _costs_of(tables)
    _, bias, chosen = min((*_best_bias(sample, costs), number) for number, costs in enumerate(sets))
    shapes, levels = np.empty(len(residuals.leaves), np.int64), np.empty(len(residuals.values), np.int32)
    _choose_shapes(
        residuals, sets[chosen], LEVEL_ORIGIN + BIAS_UNIT * bias, np.empty(SHAPES, np.int32), shapes
    )
    _apply_shapes(residuals, sets[chosen], LEVEL_ORIGIN + BIAS_UNIT * bias, shapes, levels)
    return Choice(chosen, bias, shapes, levels)


def _best_bias(sample: Residuals, costs: _Costs) -> tuple[int, int]:
    """The least cost of some residuals under one set, and its bias. Shapes are chosen at a first guess."""
    found, expected = _total_magnitudes(sample, costs.by_last)
    bias = min(max(round(8 * math.log2((found + 1) / (expected + 1))), -127), 126)
    shapes, levels = np.empty(len(sample.leaves), np.int64), np.empty(len(sample.values), np.int32)
    _choose_shapes(sample, costs, LEVEL_ORIGIN + BIAS_UNIT * bias, np.empty(SHAPES, np.int32), shapes)
    nearby = range(bias - 1, bias + 2)
    return min(
        (_apply_shapes(sample, costs, LEVEL_ORIGIN + BIAS_UNIT * b, shapes, levels), b) for b in nearby
    )


@functools.cache
def _places() -> Array:
    """Where each of the ``PACKED_FREQUENCIES`` lies in a residual of whole rows."""
    octave, _, u, v = PACKED_FREQUENCIES
    return u * np.minimum(1 << octave, MAX_FREQUENCIES) + v


@functools.lru_cache(1)
def _costs_of(tables: StaticTables) -> list[_Costs]:
    def costs(numbers: Array, values: Array) -> Array:
        return np.rint(_BIT * tables.tans.bits(numbers, values)).astype(np.int32)

    by_shape = np.ascontiguousarray(tables.levels.by_shape.swapaxes(1, 2))
    return [
        _Costs(
            tables.levels.by_last[number],
            by_shape,
            costs(first_table(COEFFICIENT, number) + np.arange(LEVELS), _MAGNITUDES[:, None]),
            costs(first_table(SHAPE, number) + np.arange(CONTEXTS[SHAPE])[:, None], np.arange(SHAPES)),
        )
        for number in range(SETS[SHAPE])
    ]


@kernel
def _pack(coefficients: Array, firsts: Array, places: Array, residuals: Residuals) -> None:
    for number, leaf in enumerate(residuals.leaves):
        for step in range(leaf[COUNT]):
            value = at(coefficients, firsts[number] + at(places, leaf[START] + step))
            put(residuals.values, leaf[FIRST] + step, value)


@kernel
def _total_magnitudes(residuals: Residuals, by_last: Array) -> tuple[int, int]:
    """The sum of the coefficients' magnitudes, and about what it would be without shapes or a bias."""
    found = expected = 0
    for leaf in residuals.leaves:
        for step in range(leaf[COUNT]):
            level = at(by_last, leaf[CHROMA] * by_last.shape[1] + leaf[START] + step) + LEVEL_ORIGIN
            found += abs(at(residuals.values, leaf[FIRST] + step))
            expected += 16 + (level & 15) << (level >> 4)
    return found, expected >> 4 + LEVEL_ORIGIN // 16


@kernel
def _choose_shapes(residuals: Residuals, costs: _Costs, bias: int, totals: Array, shapes: Array) -> None:
    length = costs.by_last.shape[1]
    for number, leaf in enumerate(residuals.leaves):
        for shape in range(SHAPES):
            put(totals, shape, at(costs.shapes, leaf[CONTEXT] * SHAPES + shape))
        for step in range(leaf[COUNT]):
            level = at(costs.by_last, leaf[CHROMA] * length + leaf[START] + step) + bias
            row = _row_of(at(residuals.values, leaf[FIRST] + step))
            first = (leaf[TRANSFORMED] * length + leaf[START] + step) * SHAPES
            for shape in range(SHAPES):
                cost = at(costs.coefficients, row + _rounded(level + at(costs.by_shape, first + shape)))
                put(totals, shape, at(totals, shape) + cost)
        best = 0
        for shape in range(SHAPES):
            best = shape if at(totals, shape) < at(totals, best) else best
        shapes[number] = best


@kernel
def _apply_shapes(residuals: Residuals, costs: _Costs, bias: int, shapes: Array, levels: Array) -> int:
    """Give each coefficient its level, and return the cost of them all with their shapes."""
    length, total = costs.by_last.shape[1], 0
    for number, leaf in enumerate(residuals.leaves):
        total += at(costs.shapes, leaf[CONTEXT] * SHAPES + shapes[number])
        for step in range(leaf[COUNT]):
            by_last = at(costs.by_last, leaf[CHROMA] * length + leaf[START] + step)
            by_shape = at(
                costs.by_shape, (leaf[TRANSFORMED] * length + leaf[START] + step) * SHAPES + shapes[number]
            )
            level = _rounded(by_last + by_shape + bias)
            put(levels, leaf[FIRST] + step, level)
            total += at(costs.coefficients, _row_of(at(residuals.values, leaf[FIRST] + step)) + level)
    return total


@inlined
def _rounded(level: int) -> int:
    return min(max(level >> LEVEL_SHIFT, 0), LEVELS - 1)


@inlined
def _row_of(value: int) -> int:
    """Where the costs of a coefficient start."""
    magnitude = abs(value)
    if magnitude >= _LISTED:
        dropped = bit_length(magnitude) - 3
        magnitude = _LISTED + 4 * (dropped - 4) + (magnitude >> dropped & 3)
    return magnitude * LEVELS
