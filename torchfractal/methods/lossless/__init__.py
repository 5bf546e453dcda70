"""The lossless coder: some or all 8×8 cells of an image, exactly. ``docs/format-exact.md`` specifies it.

It is no ``Method``. The default coder uses it for exact cells, and ``codec`` for outliers.
"""

from torchfractal.methods.lossless.encoder import write
from torchfractal.methods.lossless.format.cells import CELL, cell_grid, covered_pixels
from torchfractal.methods.lossless.format.payload import read

__all__ = ["CELL", "cell_grid", "covered_pixels", "read", "write"]
