"""Lists of blocks."""

import numpy as np

from torchfractal.kernels.integer_simd import bit_length
from torchfractal.kernels.jit import Array, inlined, kernel
from torchfractal.kernels.simd import (
    LANES,
    Vector,
    eight_zeros,
    four_zeros,
    join_four,
    join_two,
    largest,
    load,
    load_first,
    load_like,
)


def marked(grid: Array) -> Array:
    marks = grid.astype(bool, copy=False)
    blocks = np.empty((np.count_nonzero(marks) + 1, 3), np.int64)
    _marked(marks.view(np.uint8), blocks)
    return blocks[:-1]


@kernel
def _marked(grid: Array, blocks: Array) -> None:
    planes, rows, columns = grid.shape
    count = 0
    for plane in range(planes):
        for row in range(rows):
            for start in range(0, columns, LANES):
                # Most of a fine grid is empty. In the rest, writing every place is cheaper than a branch.
                if largest(load_first(grid, (plane * rows + row) * columns + start, columns - start)) > 0:
                    for column in range(start, min(start + LANES, columns)):
                        blocks[count, 0], blocks[count, 1], blocks[count, 2] = plane, row, column
                        count += grid[plane, row, column] != 0


@inlined
def corner(planes: Array, blocks: Array, number: int, size: int) -> int:
    """The address of a block's top left pixel."""
    _, height, width = planes.shape
    return (blocks[number, 0] * height + blocks[number, 1] * size) * width + blocks[number, 2] * size


@inlined
def pixels_from(planes: Array, at: int, stride: int, size: int, first: int) -> Vector:
    """16 pixels of the block at ``at``, counted row by row from ``first``: several rows of a small block.

    Its side is a power of two, and at least 4. A stride is the distance between rows.
    """
    if size == 4:
        zeros = four_zeros()
        a, b = load_like(zeros, planes, at), load_like(zeros, planes, at + stride)
        return join_four(
            a, b, load_like(zeros, planes, at + 2 * stride), load_like(zeros, planes, at + 3 * stride)
        )
    start = at + (first >> bit_length(size) - 1) * stride + (first & size - 1)
    if size == 8:
        return join_two(
            load_like(eight_zeros(), planes, start), load_like(eight_zeros(), planes, start + stride)
        )
    return load(planes, start)
