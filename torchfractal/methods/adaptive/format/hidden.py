"""The blocks that lie wholly under exact pixels."""

from typing import Any

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.lossless import CELL

_NOTHING = np.zeros(0, bool)


def hidden_blocks(covered: Array, geometry: Geometry) -> list[Array]:
    """For each tier, which blocks of a plane hold no cell of the image but ``covered`` ones."""
    cells = np.ones([(side << geometry.octave) // CELL for side in (geometry.rows, geometry.columns)], bool)
    cells[: covered.shape[0], : covered.shape[1]] = covered
    grids: list[Any] = []
    for tier in range(geometry.depth):
        size = 1 << geometry.octave - tier
        if size >= CELL:
            grids.append(cells.reshape(geometry.rows << tier, size // CELL, -1, size // CELL).all((1, 3)))
        else:
            grids.append(cells.repeat(CELL // size, 0).repeat(CELL // size, 1))
    return grids


def hidden_nodes(covered: Array | None, geometry: Geometry) -> Array:
    """``hidden_blocks`` laid end to end, or an empty array for an image without exact cells."""
    return _NOTHING if covered is None else np.concatenate(hidden_blocks(covered, geometry), axis=None)
