"""Which maps depend on which, so that a decoder can leave out those that cannot matter.

Maps are rows of ``collage.MAP``. What they read and write is marked on a grid of squares.
"""

from typing import TypeAlias

import numpy as np

from torchfractal.kernels.jit import Array, Record, as_index, helper, inlined, kernel

SQUARE_OCTAVE = 3  # Squares of 8×8 mark little more than is needed, and are quick to mark.

Squares: TypeAlias = tuple[
    int, int, int, int, int
]  # a plane; the first and last row; the first and last column


def schedule(maps: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The maps to draw in the first pass, in those between, and in the last, when only the last is kept.

    A map whose domain no map changes is final after one pass. Any other is needed in the last pass, and
    before that only if some map reads its range.
    """
    changing, is_read = np.empty((2, len(maps)), bool)
    _classify(maps, shape[1], _grid(shape), _grid(shape), changing, is_read)
    return maps.compress(is_read | ~changing), maps.compress(is_read & changing), maps.compress(changing)


def trace(
    maps: Array, shape: tuple[int, ...], rectangle: tuple[int, ...], passes: int
) -> tuple[Array, Array]:
    """The squares of the base, and the maps, that a ``rectangle`` of all planes needs after ``passes``."""
    (top, left, height, width), grid, found_in = rectangle, _grid(shape), np.zeros(len(maps), np.int64)
    rows = slice(top >> SQUARE_OCTAVE, (top + height - 1 >> SQUARE_OCTAVE) + 1)
    grid[:, rows, left >> SQUARE_OCTAVE : (left + width - 1 >> SQUARE_OCTAVE) + 1] = 1
    _trace(maps, shape[1], passes, found_in, grid)
    return grid, maps.compress(found_in)


@kernel
def move(maps: Array, top: int, left: int, old_height: int, new_height: int) -> None:
    """Put the maps on planes that are cut from theirs at ``(top, left)``."""
    for block in maps:
        if block.across:
            block.domains[0] += block.domains[0] // old_height * (new_height - old_height)
        block.ranges[0], block.ranges[1] = block.ranges[0] - top, block.ranges[1] - left
        block.domains[0], block.domains[1] = block.domains[0] - top, block.domains[1] - left


def _grid(shape: tuple[int, ...]) -> Array:
    planes, height, width = shape
    return np.zeros((planes, -(-height >> SQUARE_OCTAVE), -(-width >> SQUARE_OCTAVE)), np.uint8)


@kernel
def _classify(maps: Array, height: int, written: Array, read: Array, changing: Array, is_read: Array) -> None:
    for block in maps:
        _mark(written, _range_of(block))
        _mark(read, _domain_of(block, height, read))
    for number, block in enumerate(maps):
        changing[number] = is_marked(written, _domain_of(block, height, read))
        is_read[number] = is_marked(read, _range_of(block))


@kernel
def _trace(maps: Array, height: int, passes: int, found_in: Array, grid: Array) -> None:
    """Go back through the passes. Each adds the domains of the maps that draw what is marked so far."""
    for back in range(1, passes + 1):
        count = 0
        for number, block in enumerate(maps):
            if not found_in[number] and is_marked(grid, _range_of(block)):
                found_in[number], count = back, count + 1
        if not count:
            return
        for number, block in enumerate(maps):
            if found_in[number] == back:
                _mark(grid, _domain_of(block, height, grid))


@inlined
def squares_of(plane: int, top: int, left: int, size: int) -> Squares:
    """Those that a block touches."""
    bottom, right = top + size - 1, left + size - 1
    return plane, top >> SQUARE_OCTAVE, bottom >> SQUARE_OCTAVE, left >> SQUARE_OCTAVE, right >> SQUARE_OCTAVE


@inlined
def _range_of(block: Record) -> Squares:
    return squares_of(block.plane, block.ranges[0], block.ranges[1], block.size)


@helper
def _domain_of(block: Record, height: int, grid: Array) -> Squares:
    """With the pixel around it that soft contraction reads. Beyond a plane, its border is read."""
    top, left = block.domains[0], block.domains[1]
    if block.across:
        return squares_of(block.plane + top // height, top % height, left, block.size)
    _, first_row, last_row, first_column, last_column = squares_of(0, top - 1, left - 1, 2 * block.size + 2)
    lowest, rightmost = grid.shape[1] - 1, grid.shape[2] - 1
    return (
        block.plane,
        min(max(first_row, 0), lowest),
        min(max(last_row, 0), lowest),
        min(max(first_column, 0), rightmost),
        min(max(last_column, 0), rightmost),
    )


@helper
def _mark(grid: Array, squares: Squares) -> None:
    plane, first_row, last_row, first_column, last_column = squares
    for row in range(first_row, last_row + 1):
        for column in range(first_column, last_column + 1):
            grid[as_index(plane), as_index(row), as_index(column)] = 1


@helper
def is_marked(grid: Array, squares: Squares) -> bool:
    """Whether any of these squares is."""
    plane, first_row, last_row, first_column, last_column = squares
    for row in range(first_row, last_row + 1):
        for column in range(first_column, last_column + 1):
            if grid[as_index(plane), as_index(row), as_index(column)]:
                return True
    return False
