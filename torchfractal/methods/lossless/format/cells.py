"""The 8×8 cells that tile an image. Each is left out, or coded in one of two modes."""

import numpy as np

from torchfractal.kernels.jit import Array

CELL = 8  # a segment, which is one row of a cell, fills a vector

UNCOVERED, GRAPHIC, PHOTOGRAPHIC = range(3)  # the modes of a cell


def cell_grid(height: int, width: int) -> tuple[int, int]:
    """The rows and columns of an image's cells. The last of each may be cut short."""
    return -(-height // CELL), -(-width // CELL)


def covered_pixels(covered: Array, height: int, width: int) -> Array:
    """A map of cells as one of pixels, cut to ``[height, width]``."""
    return covered.repeat(CELL, 1)[:, :width].repeat(CELL, 0)[:height]


def bordered(modes: Array) -> Array:
    """``modes`` as the kernels take them: uint8, with uncovered cells above and at both sides."""
    framed = np.zeros((len(modes) + 1, modes.shape[1] + 2), np.uint8)
    framed[1:, 1:-1] = modes
    return framed
