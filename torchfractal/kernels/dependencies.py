"""Which maps depend on which, so that a decoder can leave out those that cannot matter.

Maps are rows of ``collage.MAP``. What they read and write is marked on a grid of squares.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from torchfractal.kernels.jit import Array, Record, as_index, inlined, kernel

SQUARE_OCTAVE = 3  # Squares of 8×8 mark little more than is needed, and are quick to mark.
_SQUARE = 1 << SQUARE_OCTAVE

# A plane; the first and last row; the first and last column.
Squares: TypeAlias = tuple[int, int, int, int, int]


class Schedule(NamedTuple):
    """What a rectangle of all planes needs after some passes. Each map's row says when it is drawn."""

    passes: int
    early: Array  # the numbers of the maps that are drawn before the last pass
    needed: Array  # [P, h, w] the squares of the base that are read
    pixels: int  # in the ranges of all maps that are drawn
    largest_size: int  # among those
    bounds: tuple[int, int, int, int]  # the top, left, height and width of all needed squares, in pixels


def schedule(maps: Array, shape: tuple[int, ...], wanted: tuple[int, ...] | None, passes: int) -> Schedule:
    """Find what the rectangle ``wanted``, or all of planes of this ``shape``, depends on.

    A map is drawn in the last pass if its range is wanted, and before that only while another map reads it.
    Most maps read luma and give chroma, and so need just one pass.
    """
    planes, height, width = shape
    needed = np.zeros((planes, -(-height >> SQUARE_OCTAVE), -(-width >> SQUARE_OCTAVE)), np.uint8)
    early = np.empty(len(maps), np.int64)
    count, pixels, largest_size, bounds = _trace(
        maps, height, wanted[:] if wanted else (0, 0, height, width), passes, early, needed
    )
    return Schedule(passes, early[:count], needed, pixels, largest_size, bounds)


@kernel
def _trace(
    maps: Array, height: int, rectangle: tuple[int, ...], passes: int, early: Array, grid: Array
) -> tuple[int, int, int, tuple[int, int, int, int]]:
    """Go back through the passes. Each adds the domains of the maps that draw what is read so far."""
    top, left, rows, columns = rectangle
    bottom, right = top + rows, left + columns
    bounds = wanted = _squares_between(0, top, left, bottom, right)
    for block in maps:
        row, column = block.ranges[0], block.ranges[1]
        block.is_final = (
            (top - block.size < row) & (row < bottom) & (left - block.size < column) & (column < right)
        )
        block.until, block.saved = 0, -1
    count = pixels = largest_size = 0
    for number in range(passes, 0, -1):
        is_growing = False
        for block in maps:
            if block.is_final if number == passes else block.until == number and not block.is_final:
                domain = _domain_of(block, height, grid)
                _mark(grid, domain)
                bounds, is_growing = _around(bounds, domain), True
                pixels, largest_size = pixels + block.size * block.size, max(largest_size, block.size)
        if number == 1 or not is_growing:
            break
        for place in range(len(maps)):
            block = maps[place]
            if not block.until and is_marked(
                grid, squares_of(block.plane, block.ranges[0], block.ranges[1], block.size)
            ):
                block.until, early[count], count = number - 1, place, count + 1
    for plane in range(len(grid)):
        _mark(grid, (plane, wanted[1], wanted[2], wanted[3], wanted[4]))
    return count, pixels, largest_size, _rectangle_of(bounds)


@kernel
def move(maps: Array, top: int, left: int, old_height: int, new_height: int) -> None:
    """Put the maps on planes that are cut from theirs at ``(top, left)``."""
    for block in maps:
        if block.across:
            block.domains[0] += block.domains[0] // old_height * (new_height - old_height)
        block.ranges[0], block.ranges[1] = block.ranges[0] - top, block.ranges[1] - left
        block.domains[0], block.domains[1] = block.domains[0] - top, block.domains[1] - left


@inlined
def squares_of(plane: int, top: int, left: int, size: int) -> Squares:
    """The squares that a block touches."""
    return _squares_between(plane, top, left, top + size, left + size)


@inlined
def _squares_between(plane: int, top: int, left: int, bottom: int, right: int) -> Squares:
    last_row, last_column = bottom - 1 >> SQUARE_OCTAVE, right - 1 >> SQUARE_OCTAVE
    return plane, top >> SQUARE_OCTAVE, last_row, left >> SQUARE_OCTAVE, last_column


@inlined
def _rectangle_of(squares: Squares) -> tuple[int, int, int, int]:
    """The top, left, height and width of some squares, in pixels."""
    _, first_row, last_row, first_column, last_column = squares
    rows, columns = last_row + 1 - first_row, last_column + 1 - first_column
    return first_row * _SQUARE, first_column * _SQUARE, rows * _SQUARE, columns * _SQUARE


@inlined
def marked_within(grid: Array, plane: int, bounds: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The least rectangle around a plane's marked squares. It has some, all within ``bounds``."""
    top, left, height, width = bounds
    _, first_row, last_row, first_column, last_column = _squares_between(
        0, top, left, top + height, left + width
    )
    while not is_marked(grid, (plane, first_row, first_row, first_column, last_column)):
        first_row += 1
    while not is_marked(grid, (plane, last_row, last_row, first_column, last_column)):
        last_row -= 1
    while not is_marked(grid, (plane, first_row, last_row, first_column, first_column)):
        first_column += 1
    while not is_marked(grid, (plane, first_row, last_row, last_column, last_column)):
        last_column -= 1
    return _rectangle_of((plane, first_row, last_row, first_column, last_column))


@inlined
def _around(some: Squares, others: Squares) -> Squares:
    """The least rectangle that holds two, whatever their planes."""
    first_row, first_column = min(some[1], others[1]), min(some[3], others[3])
    return 0, first_row, max(some[2], others[2]), first_column, max(some[4], others[4])


@inlined
def _domain_of(block: Record, height: int, grid: Array) -> Squares:
    """The squares of a map's domain, with the pixel around it. Beyond a plane, its border is read."""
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


@inlined
def _mark(grid: Array, squares: Squares) -> None:
    plane, first_row, last_row, first_column, last_column = squares
    for row in range(first_row, last_row + 1):
        for column in range(first_column, last_column + 1):
            grid[as_index(plane), as_index(row), as_index(column)] = 1


@inlined
def is_marked(grid: Array, squares: Squares) -> bool:
    """Whether any of these squares is marked."""
    plane, first_row, last_row, first_column, last_column = squares
    for row in range(first_row, last_row + 1):
        for column in range(first_column, last_column + 1):
            if grid[as_index(plane), as_index(row), as_index(column)]:
                return True
    return False
