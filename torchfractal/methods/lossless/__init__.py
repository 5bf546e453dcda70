"""The lossless coder: some or all 8×8 cells of an image, exactly. ``docs/format-exact.md`` specifies it.

It is no ``Method``. It codes the default coder's exact cells, outliers, and the digits of measurements.
"""

from torchfractal.methods.lossless.encoder import write
from torchfractal.methods.lossless.format.cells import CELL, cell_grid, covered_pixels
from torchfractal.methods.lossless.format.payload import read

__all__ = ["CELL", "cell_grid", "covered_pixels", "read", "write"]
