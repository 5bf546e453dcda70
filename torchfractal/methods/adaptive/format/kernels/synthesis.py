"""From a tree's grids to its fixed term, its maps and its leaves' classes."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.collage import MAP
from torchfractal.kernels.dct import add_block
from torchfractal.kernels.dependencies import is_marked, squares_of
from torchfractal.kernels.jit import Array, as_index, as_int, empty, kernel
from torchfractal.kernels.pyramid import add_details, expand, expand_into, lines_for
from torchfractal.kernels.simd import LANES, lane_numbers, splat, store_first, where_less
from torchfractal.methods.adaptive.format.classes import (
    BAND_STRIDE,
    LAST_BAND,
    LASTS_PER_BAND,
    LEFT_BORDER,
    MAPPED,
    OCTAVE_STRIDE,
    TOP_BORDER,
)
from torchfractal.methods.adaptive.format.grids import (
    DOMAIN_ROW,
    GAIN_ROW,
    LAST_ROW,
    SECONDARY_ROW,
    SPLIT_ROW,
    STEP_SCALE_ROW,
    Grids,
    first_node,
    node_at,
)
from torchfractal.methods.adaptive.format.kernels import residuals
from torchfractal.methods.adaptive.format.kernels.residuals import dequantize_block
from torchfractal.methods.adaptive.format.limits import (
    LAST_DIAGONAL,
    LUMA,
    MAX_FREQUENCIES,
    NEUTRAL_STEP_SCALE,
    SECONDARY_DIAGONAL,
)

_EVERY_LEAF = np.zeros((0, 0, 0), np.uint8)

# The rows of a residual that can hold anything, in fours, for each last diagonal.
_ROWS = (np.array(LAST_DIAGONAL) + 4) // 4 * 4
_TRANSFORMED_ROWS = np.maximum(_ROWS, (SECONDARY_DIAGONAL + 4) // 4 * 4)


class Tables(NamedTuple):
    """What the format fixes."""

    slope_limit: float
    bases: Array  # [octave, 32, 64] of the DCT
    shifts: Array  # [octave, POOL + 1, 2] of the domains, with zeros for LUMA
    gain_step: float
    max_gain: float
    step_factors: Array
    residuals: residuals.Tables


class Part(NamedTuple):
    """The roots to draw, in pixels of the canvas, and which of their leaves."""

    top: int
    left: int
    height: int
    width: int
    needed: Array  # [P, h, w] the canvas's squares, of which a leaf must touch one; empty for all leaves


def fixed_term(
    roots: Array, grids: Grids, slopes: Array, scaled: bool, tables: Tables, part: Part | None
) -> Array:
    count, rows, columns, octave, depth = grids.geometry
    part = part or Part(0, 0, rows << octave, columns << octave, _EVERY_LEAF)
    means = empty(grids.geometry.nodes)
    _draw_means(roots.reshape(-1), grids, slopes, tables.slope_limit, means, lines_for(columns << depth - 1))

    expansions = octave - depth + 1
    top, left, height, width = (length >> expansions for length in part[:4])
    smallest = means[first_node(grids.geometry, depth - 1) :].reshape(count, rows << depth - 1, -1)
    planes = np.ascontiguousarray(smallest[:, top : top + height, left : left + width])
    for _ in range(expansions):
        planes = expand(planes, tables.slope_limit)
    _draw_leaves(grids, means, slopes, scaled, tables, part, empty(2, tables.bases[0].size), planes)
    return planes


@kernel
def _draw_means(roots: Array, grids: Grids, slopes: Array, limit: float, means: Array, lines: Array) -> None:
    """``means`` gets that of every node."""
    geometry = grids.geometry
    for node in range(len(roots)):
        means[node] = roots[node] / (1 << geometry.octave)
    for tier in range(geometry.depth - 1):
        first, rows, columns = first_node(geometry, tier), geometry.rows << tier, geometry.columns << tier
        quarters = means[first_node(geometry, tier + 1) :]
        expand_into(means[first:], geometry.planes, rows, columns, limit, lines, quarters)
        for plane in range(geometry.planes):
            size, start = 1 << geometry.octave - tier, plane * rows * columns
            scale = 2 / size * (1 + slopes[plane] / size)
            add_details(quarters[4 * start :], grids.values, first + start, rows, columns, scale)


@kernel
def _draw_leaves(
    grids: Grids,
    means: Array,
    slopes: Array,
    scaled: bool,
    tables: Tables,
    part: Part,
    work: Array,
    planes: Array,
) -> None:
    geometry, end, spectrum, lines = grids.geometry, 0, work[0], work[1]
    for tier in range(min(geometry.depth, geometry.octave - 1)):
        octave, rows, columns = geometry.octave - tier, geometry.rows << tier, geometry.columns << tier
        size, keep = 1 << octave, min(1 << octave, MAX_FREQUENCIES)
        for line in range(geometry.planes * rows):
            (plane, row), start = divmod(line, rows), first_node(geometry, tier) + line * columns
            for column in range(columns):
                node = as_index(start + column)
                gain, last = grids.values[GAIN_ROW, node], grids.marks[LAST_ROW, node]
                if not gain | last:
                    continue
                first, end = end, end + keep * keep * (last > 0)  # of its coefficients
                if len(part.needed) and not is_marked(
                    part.needed, squares_of(plane, row * size, column * size, size)
                ):
                    continue
                at = (plane * part.height + row * size - part.top) * part.width + column * size - part.left
                for y in range(size if gain else 0):
                    for x in range(0, size, LANES):
                        store_first(planes, at + y * part.width + x, size - x, splat(means[node]))
                if last and first < len(grids.coefficients):
                    secondary = as_int(grids.marks[SECONDARY_ROW, node])
                    step = tables.step_factors[
                        grids.marks[STEP_SCALE_ROW, node] if scaled else NEUTRAL_STEP_SCALE
                    ]
                    used = min(_TRANSFORMED_ROWS[last] if secondary else _ROWS[last], keep)
                    dequantize_block(
                        grids.coefficients,
                        first,
                        used * keep,
                        octave,
                        secondary,
                        step,
                        slopes[plane],
                        tables.residuals,
                        lines,
                        spectrum,
                    )
                    add_block(planes, at, size, spectrum, 0, keep, used, tables.bases[octave], lines)


def maps(grids: Grids, slopes: Array, channels: int, tables: Tables) -> Array:
    table = np.empty(np.count_nonzero(grids.values[GAIN_ROW]), MAP)
    _maps(grids, slopes, channels, tables, table)
    return table


@kernel
def _maps(grids: Grids, slopes: Array, channels: int, tables: Tables, table: Array) -> None:
    geometry, count = grids.geometry, 0
    for tier in range(min(geometry.depth, geometry.octave - 1)):
        octave = geometry.octave - tier
        for plane in range(geometry.planes):
            gain_step = tables.gain_step * (1 + slopes[plane] / (1 << octave))
            for row in range(geometry.rows << tier):
                first = node_at(geometry, tier, plane, row, 0)
                for column in range(geometry.columns << tier):
                    node = as_index(first + column)
                    if not grids.values[GAIN_ROW, node]:
                        continue
                    block, domain = table[count], grids.marks[DOMAIN_ROW, node]
                    block.size, block.plane, block.across = 1 << octave, plane, domain == LUMA
                    block.scale, block.offset = grids.values[GAIN_ROW, node] * gain_step, 0
                    block.max_gain, count = tables.max_gain, count + 1
                    for axis in range(2):
                        block.ranges[axis] = (column if axis else row) << octave
                        block.domains[axis] = block.ranges[axis] + tables.shifts[octave, domain, axis]
                    if domain == LUMA:
                        block.domains[0] -= plane % channels * (geometry.rows << geometry.octave)


def leaf_classes(grids: Grids) -> Array:
    count, rows, columns, octave, _ = grids.geometry
    classes = np.empty((count, rows << octave - 1, columns << octave - 1), np.uint8)
    _leaf_classes(grids, classes)
    return classes


@kernel
def _leaf_classes(grids: Grids, classes: Array) -> None:
    geometry, width = grids.geometry, classes.shape[2]
    for tier in range(min(geometry.depth, geometry.octave)):
        octave = geometry.octave - tier
        side, columns = 1 << octave - 1, geometry.columns << tier
        for row in range(geometry.planes * geometry.rows << tier):
            first, parents = first_node(geometry, tier) + row * columns, row // 2 * (columns // 2)
            parents += first_node(geometry, max(tier - 1, 0))
            for column in range(columns):
                if tier and not grids.marks[SPLIT_ROW, as_index(parents + column // 2)]:
                    continue
                node = as_index(first + column)
                if grids.marks[SPLIT_ROW, node] and side > 1:
                    continue
                band = min((grids.marks[LAST_ROW, node] + LASTS_PER_BAND - 1) // LASTS_PER_BAND, LAST_BAND)
                mapped = (grids.values[GAIN_ROW, node] != 0) + grids.marks[SPLIT_ROW, node]
                leaf = octave * OCTAVE_STRIDE + band * BAND_STRIDE + mapped * MAPPED
                at = (row * width + column) * side
                for x in range(0, side, LANES):
                    line = where_less(lane_numbers(), 1 - x, leaf + LEFT_BORDER, leaf)
                    for y in range(side):
                        store_first(classes, at + y * width + x, side - x, line + (0 if y else TOP_BORDER))
