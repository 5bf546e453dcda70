"""One image's quadtrees as linked blocks: the form in which the syntax walks them.

Blocks are listed tier by tier. The roots come plane by plane and row by row; then the four quarters of each
split block, in the order of those blocks.
"""

import numpy as np

from torchfractal.kernels.channels import is_chroma
from torchfractal.kernels.jit import Array, Record, as_int, helper, inlined, kernel
from torchfractal.methods.adaptive.format.elements import PARTS
from torchfractal.methods.adaptive.format.grids import (
    DETAIL_ROW,
    DOMAIN_ROW,
    GAIN_ROW,
    LAST_ROW,
    SECONDARY_ROW,
    SPLIT_ROW,
    STEP_SCALE_ROW,
    Geometry,
    Grids,
    node_at,
)
from torchfractal.methods.adaptive.format.limits import LUMA, POOL

OUTSIDE = 0  # the number of a block of size 0, which stands for all that lies beyond the canvas
NORTH, WEST, EAST, SOUTH = range(4)
NEVER = 2  # the turn of a block that lies wholly under exact pixels, and so has no symbols
FROM_POOL, FROM_LUMA, FROM_NEGATIVE_LUMA = range(3)  # where a domain comes from

# A block's signed values lie in an array of their own, in these columns.
ROOT_VALUE, GAIN_VALUE, FIRST_DETAIL, BLOCK_VALUES = 0, 1, 2, 5

BLOCK = np.dtype(
    [
        ("row", np.int32),
        ("column", np.int32),
        ("parent", np.uint32),
        ("quarters", np.uint32),  # the first of four, if it is split
        # Where the tree has no block of this size, these two name the larger leaf that covers the place.
        ("neighbours", np.uint32, 4),
        ("luma", np.uint32),  # at the same place; for a block that is not chroma, itself
        ("plane", np.int8),
        ("size", np.int8),
        ("octave", np.int8),  # log₂ size
        ("chroma", np.int8),
        ("turn", np.int8),  # 0 or 1: its pass of the checkerboard; or NEVER
        # Its tokens, which are zero until they are coded.
        ("split", np.int8),
        ("last", np.int8),
        ("gain", np.int8),
        ("domain", np.int16),
        ("source", np.int8),
        ("secondary", np.int8),
        ("step_scale", np.int8),
        ("root", np.int8),
        ("details", np.int8, 3),
        ("bandwidth", np.int8),  # from 0 to 31: how fine the detail of its residual is
    ],
    align=True,
)


@helper
def plant(blocks: Array, geometry: Geometry, channels: int) -> int:
    """Make the outside and the roots, and return their end."""
    _make(blocks[OUTSIDE], 0, 0, 0, 0, 0)
    blocks[OUTSIDE].size, rows, columns, number = 0, geometry.rows, geometry.columns, 1
    for plane in range(channels):
        chroma = as_int(is_chroma(plane, channels))
        for row in range(rows):
            for column in range(columns):
                block = blocks[number]
                _make(block, plane, chroma, geometry.octave, row, column)
                block.luma = number - chroma * plane * rows * columns
                block.neighbours[NORTH] = number - columns if row > 0 else OUTSIDE
                block.neighbours[WEST] = number - 1 if column > 0 else OUTSIDE
                block.neighbours[EAST] = number + 1 if column + 1 < columns else OUTSIDE
                block.neighbours[SOUTH] = number + columns if row + 1 < rows else OUTSIDE
                number += 1
    return number


@helper
def divide(blocks: Array, start: int, stop: int) -> None:
    """Make the tier below the blocks from ``start`` to ``stop``, which follows them."""
    free = stop
    for number in range(start, stop):
        blocks[number].quarters = free
        free += 4 * blocks[number].split
    for number in range(start, stop):
        parent = blocks[number]
        for quarter in range(4 * parent.split):
            block, lower, right = blocks[parent.quarters + quarter], quarter // 2, quarter % 2
            row, column = 2 * parent.row + lower, 2 * parent.column + right
            _make(block, as_int(parent.plane), as_int(parent.chroma), parent.octave - 1, row, column)
            block.parent, block.luma = number, _quarter_of(blocks, as_int(parent.luma), quarter)
            # The neighbours above and below are the same quarter of their parents, and so are those beside.
            vertical, horizontal, around = quarter ^ 2, quarter ^ 1, parent.neighbours
            block.neighbours[NORTH] = _quarter_of(blocks, number if lower else around[NORTH], vertical)
            block.neighbours[SOUTH] = _quarter_of(blocks, around[SOUTH] if lower else number, vertical)
            block.neighbours[WEST] = _quarter_of(blocks, number if right else around[WEST], horizontal)
            block.neighbours[EAST] = _quarter_of(blocks, around[EAST] if right else number, horizontal)


@helper
def hide(blocks: Array, start: int, stop: int, geometry: Geometry, hidden: Array) -> None:
    """Take the turn from blocks that are ``hidden`` on the grids of one plane, unless those are empty."""
    one_plane = Geometry(1, geometry.rows, geometry.columns, geometry.octave, geometry.depth)
    for number in range(start, stop if len(hidden) else start):
        block = blocks[number]
        if hidden[_node(block, one_plane, -block.plane)]:
            block.turn = NEVER


@inlined
def _make(block: Record, plane: int, chroma: int, octave: int, row: int, column: int) -> None:
    block.plane, block.chroma, block.row, block.column = plane, chroma, row, column
    block.octave, block.size, block.turn = octave, 1 << octave, (row + column + chroma) & 1
    block.parent = block.split = block.last = block.gain = block.domain = block.root = block.bandwidth = 0
    block.source = block.secondary = block.step_scale = 0
    block.details[0] = block.details[1] = block.details[2] = 0


@inlined
def _quarter_of(blocks: Array, number: int, quarter: int) -> int:
    """A quarter of a block, or the block itself if it is a leaf."""
    return blocks[number].quarters + quarter if blocks[number].split else number


@inlined
def _node(block: Record, geometry: Geometry, first_plane: int) -> int:
    tier = geometry.octave - block.octave
    return node_at(geometry, tier, first_plane + block.plane, block.row, block.column)


@inlined
def _predicted_root(roots: Array, plane: int, block: Record) -> int:
    if block.column:
        return roots[plane, block.row, block.column - 1]
    return roots[plane, block.row - 1, 0] if block.row else 0


@kernel
def from_grids(
    blocks: Array, values: Array, roots: Array, grids: Grids, first_plane: int, channels: int
) -> None:
    """Make the blocks of one image of a batch, with their symbols.

    Gains are nearly always positive, so a raw sign bit would be wasted on them. The sign moves into the
    domain's symbol, and the raw bit carries the gain's lowest bit instead.
    """
    start, stop = 1, plant(blocks, grids.geometry, channels)
    for number in range(start, stop):
        block, plane = blocks[number], first_plane + blocks[number].plane
        predicted = _predicted_root(roots, plane, block)
        values[number, ROOT_VALUE] = roots[plane, block.row, block.column] - predicted
    while start < stop:
        splits = 0
        for number in range(start, stop):
            block, node = blocks[number], _node(blocks[number], grids.geometry, first_plane)
            block.split = grids.marks[SPLIT_ROW, node]
            block.last = grids.marks[LAST_ROW, node]
            gain = grids.values[GAIN_ROW, node]
            values[number, GAIN_VALUE] = (abs(gain) + 1) // 2 if gain % 2 else -abs(gain) // 2
            block.domain = grids.marks[DOMAIN_ROW, node] + POOL * (gain < 0)
            if grids.marks[DOMAIN_ROW, node] == LUMA:
                block.source, block.domain = FROM_NEGATIVE_LUMA if gain < 0 else FROM_LUMA, 0
            block.secondary, block.step_scale = (
                grids.marks[SECONDARY_ROW, node],
                grids.marks[STEP_SCALE_ROW, node],
            )
            for part in range(PARTS * block.split):
                values[number, FIRST_DETAIL + part] = grids.values[DETAIL_ROW + part, node]
            splits += block.split
        divide(blocks, start, stop)
        start, stop = stop, stop + 4 * splits


@kernel
def to_grids(blocks: Array, values: Array, roots: Array, grids: Grids, first_plane: int) -> None:
    """Undo ``from_grids``, into zeroed grids. A value whose token is zero was never written."""
    for number in range(1, len(blocks)):
        block, node = blocks[number], _node(blocks[number], grids.geometry, first_plane)
        if block.parent == OUTSIDE:
            plane, difference = first_plane + block.plane, values[number, ROOT_VALUE] if block.root else 0
            roots[plane, block.row, block.column] = _predicted_root(roots, plane, block) + difference
        grids.marks[SPLIT_ROW, node], grids.marks[LAST_ROW, node] = block.split, block.last
        if block.gain:
            magnitude = 2 * abs(values[number, GAIN_VALUE]) - (values[number, GAIN_VALUE] > 0)
            negative = block.domain >= POOL or block.source == FROM_NEGATIVE_LUMA
            grids.values[GAIN_ROW, node] = -magnitude if negative else magnitude
            grids.marks[DOMAIN_ROW, node] = block.domain % POOL if block.source == FROM_POOL else LUMA
        grids.marks[SECONDARY_ROW, node], grids.marks[STEP_SCALE_ROW, node] = (
            block.secondary,
            block.step_scale,
        )
        for part in range(PARTS * block.split):
            if block.details[part]:
                grids.values[DETAIL_ROW + part, node] = values[number, FIRST_DETAIL + part]
