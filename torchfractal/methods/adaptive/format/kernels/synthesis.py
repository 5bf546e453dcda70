"""From a list of blocks to its fixed term, its maps and its leaves' classes."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.collage import MAP
from torchfractal.kernels.dct import add_block
from torchfractal.kernels.dependencies import is_marked, squares_of
from torchfractal.kernels.integer_simd import prefetch
from torchfractal.kernels.jit import Array, Record, as_index, as_int, empty, inlined, kernel
from torchfractal.kernels.pyramid import expand_into, lines_for
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    eight_zeros,
    four_zeros,
    item,
    lanes_of,
    load_like,
    sixteen_zeros,
    store,
)
from torchfractal.methods.adaptive.format.blocks import BLOCK_VALUES, FIRST_DETAIL, GAIN_VALUE, BlockList
from torchfractal.methods.adaptive.format.classes import (
    BAND_STRIDE,
    LAST_BAND,
    LASTS_PER_BAND,
    LEFT_BORDER,
    MAPPED,
    OCTAVE_STRIDE,
    TOP_BORDER,
)
from torchfractal.methods.adaptive.format.grids import first_node, node_at
from torchfractal.methods.adaptive.format.kernels import residuals
from torchfractal.methods.adaptive.format.kernels.residuals import dequantize_block
from torchfractal.methods.adaptive.format.limits import LARGEST, LUMA, MAX_FREQUENCIES
from torchfractal.methods.adaptive.format.packing import LAST_DIAGONALS, row_starts

_EVERY_LEAF = np.zeros((0, 0, 0), np.uint8)
_LINES = MAX_FREQUENCIES * LARGEST  # floats between the two halves of an inverse DCT


class Tables(NamedTuple):
    """What the format and a file's tools fix."""

    slope_limit: float
    gain_step: float
    max_gain: float
    slopes: Array  # [C] of the steps in each plane of an image
    step_factors: Array  # for each step scale; all 1 without perceptual weights
    bases: Array  # [octave, 32, 64] of the DCT
    shifts: Array  # [octave, POOL + 1, 2] of the domains, with zeros for LUMA
    residuals: residuals.Tables


class Part(NamedTuple):
    """What to draw of the canvas. A rectangle is a top, a left, a height and a width, in pixels."""

    roots: tuple[int, int, int, int]  # the rectangle that the planes hold, which is made of whole roots
    means: tuple[int, int, int, int]  # the one within it that gets its means, which is made of 4×4 cells
    needed: Array  # [P, h, w] the canvas's squares, of which a leaf must touch one; empty for all leaves

    @classmethod
    def whole(cls, source: BlockList) -> "Part":
        _, rows, columns, octave, _ = source.geometry
        canvas = 0, 0, rows << octave, columns << octave
        return cls(canvas, canvas, _EVERY_LEAF)


def fixed_term(source: BlockList, tables: Tables, part: Part) -> Array:
    """The planes of a part without their fractal terms. Pixels that are not needed may hold anything."""
    geometry, (_, _, height, width) = source.geometry, part.roots
    planes, work = empty(geometry.planes, height, width), empty(3, _LINES)
    means = np.empty(first_node(geometry, geometry.depth) + height * width // 4, np.float32)
    _draw_means(source, tables, part, means, lines_for(geometry.columns << geometry.octave - 1), planes)
    _draw_leaves(source, tables, part, means, work, planes)
    return planes


@kernel
def _draw_means(
    source: BlockList, tables: Tables, part: Part, means: Array, lines: Array, planes: Array
) -> None:
    """``means`` gets that of every node, and has room after them for one plane at half its size."""
    geometry, limit, number = source.geometry, tables.slope_limit, 1
    for node in range(source.roots.size):
        means[node] = item(source.roots, node) / (1 << geometry.octave)
    for tier in range(geometry.depth - 1):
        rows, columns = geometry.rows << tier, geometry.columns << tier
        for plane in range(geometry.planes):
            at, to = node_at(geometry, tier, plane, 0, 0), node_at(geometry, tier + 1, plane, 0, 0)
            expand_into(means, at, columns, rows, columns, limit, lines, means, to, 2 * columns)
        while number < len(source.blocks) and source.blocks[number].octave == geometry.octave - tier:
            if source.blocks[number].split:
                _add_details(source, number, tables.slopes, means)
            number += 1

    tier, (top, left, height, width) = geometry.depth - 1, part.means
    stride, halves, (_, plane_height, plane_width) = (
        geometry.columns << tier,
        first_node(geometry, tier + 1),
        planes.shape,
    )
    for plane in range(geometry.planes):
        to = (plane * plane_height + top - part.roots[0]) * plane_width + left - part.roots[1]
        if tier < geometry.octave:
            at, rows, columns = node_at(geometry, tier, plane, top // 4, left // 4), height // 4, width // 4
            expand_into(means, at, stride, rows, columns, limit, lines, means, halves, 2 * columns)
            expand_into(
                means, halves, 2 * columns, 2 * rows, 2 * columns, limit, lines, planes, to, plane_width
            )
        else:  # Without a residual, the smallest blocks are pixels.
            for y in range(height):
                at = node_at(geometry, tier, plane, top + y, left)
                for x in range(0, width, 4):
                    store(planes, to + y * plane_width + x, load_like(four_zeros(), means, at + x))


@inlined
def _add_details(source: BlockList, number: int, slopes: Array, means: Array) -> None:
    """Add a split block's Haar details to the means of its quarters."""
    block, geometry, values = source.blocks[as_index(number)], source.geometry, number * BLOCK_VALUES
    tier, slope = geometry.octave - block.octave + 1, _slope(slopes, block)
    scale = np.float32((1 + slope / block.size) / block.size)
    across = np.float32(item(source.values, values + FIRST_DETAIL)) * scale
    down = np.float32(item(source.values, values + FIRST_DETAIL + 1)) * scale
    diagonal = np.float32(item(source.values, values + FIRST_DETAIL + 2)) * scale
    upper = node_at(geometry, tier, block.plane, 2 * block.row, 2 * block.column)
    lower = upper + (geometry.columns << tier)
    means[as_index(upper)] += down + (across + diagonal)
    means[as_index(upper + 1)] += down - (across + diagonal)
    means[as_index(lower)] += (across - diagonal) - down
    means[as_index(lower + 1)] -= (across - diagonal) + down


@inlined
def _slope(slopes: Array, block: Record) -> float:
    """The slope of a block's plane. Only a list of several images needs the slow division."""
    return item(slopes, block.plane if block.plane < len(slopes) else block.plane % len(slopes))


@kernel
def _draw_leaves(
    source: BlockList, tables: Tables, part: Part, means: Array, work: Array, planes: Array
) -> None:
    memory = means, work[0], work[1], work[2], planes
    for number in range(1, len(source.blocks)):
        block, gain = source.blocks[as_index(number)], item(source.values, number * BLOCK_VALUES + GAIN_VALUE)
        if not gain | block.last or not _is_needed(block, part):
            continue
        if block.size == 4:
            _draw_leaf(four_zeros(), source, block, gain != 0, tables, part, memory)
        elif block.size == 8:
            _draw_leaf(eight_zeros(), source, block, gain != 0, tables, part, memory)
        else:
            _draw_leaf(sixteen_zeros(), source, block, gain != 0, tables, part, memory)


@inlined
def _is_needed(block: Record, part: Part) -> bool:
    if not len(part.needed):
        return True
    size, (top, left, height, width) = as_int(block.size), part.means
    row, column = block.row * size, block.column * size
    is_near = (top - size < row) & (row < top + height) & (left - size < column) & (column < left + width)
    return is_near and is_marked(part.needed, squares_of(block.plane, row, column, size))


@inlined
def _draw_leaf(
    zeros: Vector,
    source: BlockList,
    block: Record,
    is_mapped: bool,
    tables: Tables,
    part: Part,
    memory: tuple[Array, Array, Array, Array, Array],
) -> None:
    (means, work, spectrum, lines, planes), (top, left, height, width) = memory, part.roots
    lanes, octave = lanes_of(zeros), as_int(block.octave)
    size = lanes if lanes < LANES else 1 << octave
    at = (block.plane * height + block.row * size - top) * width + block.column * size - left
    if is_mapped:  # It starts from its bare mean, since the domain brings its own slope.
        tier = source.geometry.octave - octave
        mean = zeros + item(means, node_at(source.geometry, tier, block.plane, block.row, block.column))
        for y in range(size):
            for x in range(0, size, lanes):
                store(planes, at + y * width + x, mean)
    if block.last:
        for y in range(0 if is_mapped else size):  # The planes are larger than the cache.
            for x in range(0, size, LANES):
                prefetch(planes, at + y * width + x)
        rows = (
            source.coefficients,
            block.first,
            row_starts(source.is_packed, block),
            item(LAST_DIAGONALS, block.last),
        )
        step = item(tables.step_factors, block.step_scale)
        coding = octave, as_int(block.secondary), step, _slope(tables.slopes, block)
        diagonal = dequantize_block(zeros, rows, coding, tables.residuals, work, spectrum)
        spectrum[0] = 0  # A packed residual has no coefficient there.
        basis = tables.bases[as_index(octave)]
        add_block(zeros, planes, at, size, spectrum, min(size, MAX_FREQUENCIES), diagonal, basis, lines)


def maps(source: BlockList, tables: Tables) -> Array:
    """The fractal terms, as rows of ``MAP``."""
    table = np.empty(len(source.blocks), MAP)
    return table[: _maps(source, tables, table)]


@kernel
def _maps(source: BlockList, tables: Tables, table: Array) -> int:
    count, height = 0, source.geometry.rows << source.geometry.octave
    for number in range(1, len(source.blocks)):
        gain = item(source.values, number * BLOCK_VALUES + GAIN_VALUE)
        if not gain:
            continue
        block, row, count = source.blocks[as_index(number)], table[as_index(count)], count + 1
        size, shift = as_int(block.size), (block.octave * tables.shifts.shape[1] + block.domain) * 2
        row.size, row.plane, row.across = size, block.plane, block.domain == LUMA
        row.scale = gain * tables.gain_step * (1 + _slope(tables.slopes, block) / size)
        row.offset, row.max_gain = 0, tables.max_gain
        row.ranges[0], row.ranges[1] = block.row * size, block.column * size
        row.domains[0] = row.ranges[0] + item(tables.shifts, shift)
        row.domains[1] = row.ranges[1] + item(tables.shifts, shift + 1)
        if row.across:
            row.domains[0] -= (block.plane - source.blocks[as_index(block.luma)].plane) * height
    return count


def leaf_classes(source: BlockList) -> Array:
    """The class of each 2×2 cell of the canvas."""
    count, rows, columns, octave, _ = source.geometry
    classes = np.empty((count, rows << octave - 1, columns << octave - 1), np.uint8)
    _leaf_classes(source, classes)
    return classes


@kernel
def _leaf_classes(source: BlockList, classes: Array) -> None:
    for number in range(1, len(source.blocks)):
        block, side = source.blocks[number], source.blocks[number].size // 2
        if not side or (block.split and side > 1):
            continue
        band = min((block.last + LASTS_PER_BAND - 1) // LASTS_PER_BAND, LAST_BAND)
        mapped = (source.values[number, GAIN_VALUE] != 0) + block.split
        leaf = block.octave * OCTAVE_STRIDE + band * BAND_STRIDE + mapped * MAPPED
        for y in range(side):
            line = classes[block.plane, block.row * side + y, block.column * side :]
            for x in range(side):
                line[as_index(x)] = leaf + TOP_BORDER * (y == 0)
            line[0] += LEFT_BORDER
