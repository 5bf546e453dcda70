"""The class of a 2×2 cell, which tells the restoration filter what kind of leaf the cell lies in.

It is a sum: of the leaf's borders that the cell touches, of whether the leaf has a fractal term, of the band
of its last diagonal, and of its octave.
"""

from torchfractal.methods.adaptive.format.limits import LARGEST

TOP_BORDER, LEFT_BORDER, MAPPED, BAND_STRIDE, OCTAVE_STRIDE = 1, 2, 4, 8, 32
LASTS_PER_BAND, LAST_BAND = 4, 3  # band 0 is that of no residual

CLASSES = LARGEST.bit_length() * OCTAVE_STRIDE
