"""The lossless coder: some or all 8×8 cells of an image, exactly. ``docs/format-exact.md`` specifies it.

It is no ``Method``. It codes the default coder's exact cells, outliers, and the digits of measurements.
A whole mask can also be coded by its runs, which are quicker to read.
"""

from torchfractal.methods.lossless.encoder import write
from torchfractal.methods.lossless.encoder.runs import write_runs
from torchfractal.methods.lossless.format.cells import CELL, cell_grid, covered_pixels
from torchfractal.methods.lossless.format.payload import read
from torchfractal.methods.lossless.format.runs import read as read_runs

__all__ = ["CELL", "cell_grid", "covered_pixels", "read", "read_runs", "write", "write_runs"]
