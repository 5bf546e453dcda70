"""Quadtrees as a list of linked blocks: the form in which they are parsed, written and drawn by kernels.

Blocks are listed tier by tier. The roots come plane by plane and row by row; then the four quarters of each
split block, in the order of those blocks.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from torchfractal._support.errors import FormatError
from torchfractal.kernels.channels import is_chroma
from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined, kernel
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
    first_node,
    node_at,
)
from torchfractal.methods.adaptive.format.limits import MAX_FREQUENCIES
from torchfractal.methods.adaptive.format.packing import LAST_DIAGONALS, ROW_STARTS, row_starts

OUTSIDE = 0  # the number of a block of size 0, which stands for all that lies beyond the canvas
NORTH, WEST, EAST, SOUTH = range(4)
NEVER = 2  # the turn of a block that lies wholly under exact pixels, and so has no symbols

# A block's signed values lie in an array of their own, in these columns.
ROOT_VALUE, GAIN_VALUE, FIRST_DETAIL, BLOCK_VALUES = 0, 1, 2, 5

_MOST_BLOCKS = (1 << 31) - 1  # their numbers must fit an int32
_BLOCKS_PER_BYTE = 16  # what a reader first makes room for; few files have half as many

BLOCK = np.dtype(
    [
        ("first", np.int64),  # where its residual starts among the coefficients
        ("row", np.int32),
        ("column", np.int32),
        ("plane", np.int32),
        ("parent", np.uint32),
        ("quarters", np.uint32),  # the first of four, if it is split
        # Where the tree has no block of this size, these two name the larger leaf that covers the place.
        ("neighbours", np.uint32, 4),  # only the contexts need them, so only ``link`` sets them
        ("luma", np.uint32),  # at the same place; for a block that is not chroma, itself
        ("size", np.int8),
        ("octave", np.int8),  # log₂ size
        ("chroma", np.int8),
        ("turn", np.int8),  # 0 or 1: its pass of the checkerboard; or NEVER
        # Its symbols, as in a ``Tier``. They are zero until they are coded.
        ("split", np.int8),
        ("last", np.int8),
        ("secondary", np.int8),
        ("step_scale", np.int8),
        ("domain", np.uint8),
        # What the contexts know of its signed values, and of the domain that stands for a gain's sign.
        ("gain", np.int8),
        ("source", np.int8),
        ("root", np.int8),
        ("details", np.int8, 3),
        ("bandwidth", np.int8),  # from 0 to 31: how fine the detail of its residual is
    ],
    align=True,
)


class BlockList(NamedTuple):
    """The symbols of some planes."""

    geometry: Geometry
    roots: Array  # [P, h, w] int64, as in a ``Tree``
    blocks: Array  # of BLOCK
    values: Array  # [blocks, BLOCK_VALUES] int32: each one's gain, and its details if it is split
    coefficients: Array  # int32
    # Whether a residual holds only the coefficients up to its last diagonal, and not whole rows.
    is_packed: bool


# Reads the coefficients of the leaves in the rows of pixels from a top to a bottom, which a parser left out.
ReadRows: TypeAlias = Callable[[int, int], None]


def capacities(geometry: Geometry, length: int) -> Iterator[int]:
    """How many blocks to make room for in turn, to parse one image from this many bytes.

    Only a payload that fills its room, and is sound so far, should get more.
    """
    capacity, most = 1 + first_node(geometry, 1) + _BLOCKS_PER_BYTE * length, 1 + geometry.nodes
    while (capacity := min(capacity, most)) <= _MOST_BLOCKS:
        yield capacity
        capacity *= 4
    raise FormatError("the image has more blocks than a file can hold")


@helper
def plant(blocks: Array, geometry: Geometry, channels: int) -> int:
    """Make the outside and the roots, of images that have this many ``channels``, and return their end."""
    _make(blocks[OUTSIDE], 0, 0, 0, 0, 0)
    blocks[OUTSIDE].size, rows, columns, number = 0, geometry.rows, geometry.columns, 1
    for plane in range(geometry.planes):
        chroma = as_int(is_chroma(plane, channels))
        for row in range(rows):
            for column in range(columns):
                block = blocks[number]
                _make(block, plane, chroma, geometry.octave, row, column)
                block.luma = number - chroma * (plane % channels) * rows * columns
                block.neighbours[NORTH] = number - columns if row > 0 else OUTSIDE
                block.neighbours[WEST] = number - 1 if column > 0 else OUTSIDE
                block.neighbours[EAST] = number + 1 if column + 1 < columns else OUTSIDE
                block.neighbours[SOUTH] = number + columns if row + 1 < rows else OUTSIDE
                number += 1
    return number


@helper
def divide(blocks: Array, start: int, stop: int) -> int:
    """Make the tier below the blocks from ``start`` to ``stop``, which follows them, and return its end."""
    free = stop
    for number in range(start, stop):
        parent = blocks[as_index(number)]
        if parent.split:
            parent.quarters, plane, chroma = free, as_int(parent.plane), as_int(parent.chroma)
            octave, row, column, luma = parent.octave - 1, 2 * parent.row, 2 * parent.column, parent.luma
            for quarter in range(4):
                block = blocks[as_index(free + quarter)]
                _make(block, plane, chroma, octave, row + quarter // 2, column + quarter % 2)
                block.parent, block.luma = number, _quarter_of(blocks, luma, quarter)
            free += 4
    return free


@helper
def link(blocks: Array, start: int, stop: int) -> None:
    """Find the neighbours of the quarters of the blocks from ``start`` to ``stop``."""
    for number in range(start, stop):
        parent = blocks[number]
        for quarter in range(4 * parent.split):
            block, lower, right = blocks[parent.quarters + quarter], quarter // 2, quarter % 2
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
def predicted_root(roots: Array, block: Record) -> int:
    """The prediction of a root: the one to its left, or in the first column the one above."""
    if block.column:
        return roots[block.plane, block.row, block.column - 1]
    return roots[block.plane, block.row - 1, 0] if block.row else 0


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
    block = blocks[as_index(number)]
    return block.quarters + quarter if block.split else as_int(number)


@inlined
def _node(block: Record, geometry: Geometry, first_plane: int) -> int:
    tier = geometry.octave - block.octave
    return node_at(geometry, tier, first_plane + block.plane, block.row, block.column)


def listed(grids: Grids, roots: Array, channels: int, planes: int) -> list[BlockList]:
    """The grids of images of this many ``channels``, as a list of blocks for every so many ``planes``."""
    geometry, count = Geometry(planes, *grids.geometry[1:]), grids.geometry.planes // planes
    places, lengths = np.empty(grids.geometry.nodes, np.int64), np.empty(count, np.int64)
    place_residuals(grids, places, lengths)
    lists = []
    for number, length in enumerate(lengths.tolist()):
        blocks, values = np.empty(length, BLOCK), np.zeros((length, BLOCK_VALUES), np.int32)
        _from_grids(grids, places, number * planes, channels, geometry, blocks, values)
        some = roots[number * planes : (number + 1) * planes]
        lists.append(BlockList(geometry, some, blocks, values, grids.coefficients, False))
    return lists


@kernel
def place_residuals(grids: Grids, places: Array, lengths: Array) -> None:
    """Note where each node's residual starts, and how many blocks each of some equal sets of planes has."""
    geometry, place = grids.geometry, 0
    lengths[:] = 1 + first_node(geometry, 1) // len(lengths)
    for tier in range(geometry.depth):
        first, end = first_node(geometry, tier), first_node(geometry, tier + 1)
        area, nodes = min(1 << geometry.octave - tier, MAX_FREQUENCIES) ** 2, (end - first) // len(lengths)
        for number in range(len(lengths)):
            for node in range(first + number * nodes, first + (number + 1) * nodes):
                lengths[number] += 4 * grids.marks[SPLIT_ROW, as_index(node)]
                if grids.marks[LAST_ROW, as_index(node)]:
                    places[as_index(node)], place = place, place + area


@kernel
def _from_grids(
    grids: Grids,
    places: Array,
    first_plane: int,
    channels: int,
    geometry: Geometry,
    blocks: Array,
    values: Array,
) -> None:
    start, stop = 1, plant(blocks, geometry, channels)
    while start < stop:
        for number in range(start, stop):
            block, node = blocks[number], _node(blocks[number], grids.geometry, first_plane)
            block.split, block.last = grids.marks[SPLIT_ROW, node], grids.marks[LAST_ROW, node]
            block.domain, block.secondary = grids.marks[DOMAIN_ROW, node], grids.marks[SECONDARY_ROW, node]
            block.step_scale = grids.marks[STEP_SCALE_ROW, node]
            block.first = places[node] if block.last else 0
            values[number, GAIN_VALUE] = grids.values[GAIN_ROW, node]
            for part in range(PARTS * block.split):
                values[number, FIRST_DETAIL + part] = grids.values[DETAIL_ROW + part, node]
        start, stop = stop, divide(blocks, start, stop)


@kernel
def to_grids(source: BlockList, grids: Grids, first_plane: int) -> None:
    """Put all but the coefficients of some planes into zeroed grids."""
    for number in range(1, len(source.blocks)):
        block = source.blocks[number]
        node = _node(block, grids.geometry, first_plane)
        grids.marks[SPLIT_ROW, node], grids.marks[LAST_ROW, node] = block.split, block.last
        grids.marks[DOMAIN_ROW, node], grids.marks[SECONDARY_ROW, node] = block.domain, block.secondary
        grids.marks[STEP_SCALE_ROW, node] = block.step_scale
        grids.values[GAIN_ROW, node] = source.values[number, GAIN_VALUE]
        for part in range(PARTS * block.split):
            grids.values[DETAIL_ROW + part, node] = source.values[number, FIRST_DETAIL + part]


@kernel
def copy_residuals(source: BlockList, grids: Grids, first_plane: int, places: Array) -> None:
    """Put the coefficients of some planes into zeroed grids, at the ``places`` of their nodes."""
    for block in source.blocks:
        if block.last:
            to = places[_node(block, grids.geometry, first_plane)]
            side, starts = min(block.size, MAX_FREQUENCIES), row_starts(source.is_packed, block)
            for u in range(side):
                for v in range(u == 0, min(side, LAST_DIAGONALS[block.last] + 1 - u)):
                    value = source.coefficients[block.first + ROW_STARTS[starts + u] + v]
                    grids.coefficients[to + u * side + v] = value
