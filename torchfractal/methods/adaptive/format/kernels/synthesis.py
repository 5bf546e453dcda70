"""From a list of blocks to its fixed term, its maps and its leaves' classes."""

from typing import NamedTuple

import numpy as np

from torchfractal.kernels.collage import MAP
from torchfractal.kernels.dct import add_block
from torchfractal.kernels.dependencies import is_marked, marked_within, squares_of
from torchfractal.kernels.integer_simd import prefetch
from torchfractal.kernels.jit import Array, Record, as_index, as_int, empty, helper, inlined, kernel
from torchfractal.kernels.pyramid import expand_into, line_length
from torchfractal.kernels.simd import (
    LANES,
    eight_zeros,
    four_zeros,
    item,
    load_like,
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

RIM = 8  # pixels around a rectangle that the last two expansions of the means read

_WHOLE_VECTORS = 2 * LANES  # pixels that one vector of means becomes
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
    bounds: tuple[int, int, int, int]  # the one around all that is needed, at least RIM from any cut edge
    needed: Array  # [P, h, w] the canvas's squares, of which a leaf must touch one; empty for all leaves

    @classmethod
    def whole(cls, source: BlockList) -> "Part":
        """The part that is all of a list's canvas."""
        _, rows, columns, octave, _ = source.geometry
        canvas = 0, 0, rows << octave, columns << octave
        return cls(canvas, canvas, _EVERY_LEAF)


def fixed_term(source: BlockList, tables: Tables, part: Part) -> Array:
    """The planes of a part without their fractal terms. Pixels that are not needed may hold anything."""
    geometry, (_, _, height, width) = source.geometry, part.roots
    planes = empty(geometry.planes, height, width)
    work = empty(3, max(_LINES, line_length(geometry.columns << geometry.octave - 1)))
    means = np.empty(first_node(geometry, geometry.depth) + height * width // 4, np.float32)
    _fixed_term(source, tables, part, means, work, planes)
    return planes


@kernel
def _fixed_term(
    source: BlockList, tables: Tables, part: Part, means: Array, work: Array, planes: Array
) -> None:
    _draw_means(source, tables, part, means, work, planes)
    _draw_leaves(source, tables, part, means, work, planes)


@helper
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

    tier, (_, plane_height, plane_width) = geometry.depth - 1, planes.shape
    stride, halves = geometry.columns << tier, first_node(geometry, tier + 1)
    for plane in range(geometry.planes):
        top, left, height, width = _with_rim(part, plane)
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
def _with_rim(part: Part, plane: int) -> tuple[int, int, int, int]:
    """The rectangle of a plane that gets its means. It is whole vectors wide, so that no store is masked."""
    top, left, height, width = (
        marked_within(part.needed, plane, part.bounds) if len(part.needed) else part.bounds
    )
    roots_top, roots_left, roots_height, roots_width = part.roots
    top, bottom = max(top - RIM, roots_top), min(top + height + RIM, roots_top + roots_height)
    width = min(-(-(width + 2 * RIM) // _WHOLE_VECTORS) * _WHOLE_VECTORS, roots_width)
    return top, min(max(left - RIM, roots_left), roots_left + roots_width - width), bottom - top, width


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


@helper
def _draw_leaves(
    source: BlockList, tables: Tables, part: Part, means: Array, work: Array, planes: Array
) -> None:
    (top, left, height, width), coded, spectrum, lines = part.roots, work[0], work[1], work[2]
    for number in range(1, len(source.blocks)):
        block, gain = source.blocks[as_index(number)], item(source.values, number * BLOCK_VALUES + GAIN_VALUE)
        if not gain | block.last or not _is_needed(block, part):
            continue
        octave, size = as_int(block.octave), as_int(block.size)
        at = (block.plane * height + block.row * size - top) * width + block.column * size - left
        if gain:  # It starts from its bare mean, since the domain brings its own slope.
            node = node_at(
                source.geometry, source.geometry.octave - octave, block.plane, block.row, block.column
            )
            _fill(planes, at, size, item(means, node))
        if not block.last:
            continue
        for y in range(0 if gain else size):  # The planes are larger than the cache.
            for x in range(0, size, LANES):
                prefetch(planes, at + y * width + x)
        starts, last = row_starts(source.is_packed, block), item(LAST_DIAGONALS, block.last)
        step = item(tables.step_factors, block.step_scale)
        coding = octave, as_int(block.secondary), step, _slope(tables.slopes, block)
        diagonal = dequantize_block(
            (source.coefficients, block.first, starts, last), coding, tables.residuals, coded, spectrum
        )
        spectrum[0] = 0  # A packed residual has no coefficient there.
        basis = tables.bases[as_index(octave)]
        add_block(planes, at, size, spectrum, min(size, MAX_FREQUENCIES), diagonal, basis, lines)


@inlined
def _fill(planes: Array, at: int, size: int, mean: float) -> None:
    for row in range(at, at + size * planes.shape[2], planes.shape[2]):
        if size == 4:
            store(planes, row, four_zeros() + mean)
        for x in range(size // 8):
            store(planes, row + 8 * x, eight_zeros() + mean)


@inlined
def _is_needed(block: Record, part: Part) -> bool:
    if not len(part.needed):
        return True
    size, (top, left, height, width) = as_int(block.size), part.bounds
    row, column = block.row * size, block.column * size
    is_near = (top - size < row) & (row < top + height) & (left - size < column) & (column < left + width)
    return is_near and is_marked(part.needed, squares_of(block.plane, row, column, size))


def maps(source: BlockList, tables: Tables) -> Array:
    """The fractal terms, as rows of ``MAP``."""
    table, height = np.empty(len(source.blocks), MAP), source.geometry.rows << source.geometry.octave
    gains = tables.gain_step, tables.max_gain  # Typing all the tables would take as long as the work.
    return table[: _maps(source.blocks, source.values, height, gains, tables.slopes, tables.shifts, table)]


@kernel
def _maps(
    blocks: Array,
    values: Array,
    height: int,
    gains: tuple[float, float],
    slopes: Array,
    shifts: Array,
    table: Array,
) -> int:
    (gain_step, max_gain), count = gains, 0
    for number in range(1, len(blocks)):
        gain = item(values, number * BLOCK_VALUES + GAIN_VALUE)
        if not gain:
            continue
        block, row, count = blocks[as_index(number)], table[as_index(count)], count + 1
        size, shift = as_int(block.size), (block.octave * shifts.shape[1] + block.domain) * 2
        row.size, row.plane, row.across = size, block.plane, block.domain == LUMA
        row.scale = gain * gain_step * (1 + _slope(slopes, block) / size)
        row.offset, row.max_gain = 0, max_gain
        row.ranges[0], row.ranges[1] = block.row * size, block.column * size
        row.domains[0] = row.ranges[0] + item(shifts, shift)
        row.domains[1] = row.ranges[1] + item(shifts, shift + 1)
        if row.across:
            row.domains[0] -= (block.plane - blocks[as_index(block.luma)].plane) * height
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
