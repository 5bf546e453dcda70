"""Where a residual's coefficients lie in memory.

They lie row by row, in one of two ways. *Whole* rows make a square. *Packed* rows end at the last diagonal,
and the first lacks the mean, which is never coded; that is the order of the static layout.
"""

import numpy as np

from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.adaptive.format.limits import LARGEST, LAST_DIAGONAL, MAX_FREQUENCIES

OCTAVES, LAST_DIAGONALS = LARGEST.bit_length(), np.array(LAST_DIAGONAL)

# Vectors read a little before and beyond a packed row, so an array has this many spare elements at each end.
MARGIN = MAX_FREQUENCIES


def _packed_frequencies() -> Array:
    """``[4, n]``: the octave, last diagonal, row and column of each coefficient of every packed residual."""
    octave, last, u, v = np.ogrid[:OCTAVES, : len(LAST_DIAGONALS), :MAX_FREQUENCIES, :MAX_FREQUENCIES]
    is_inside = (octave >= 2) & (np.maximum(u, v) < 1 << octave)
    return np.stack(np.nonzero(is_inside & (u + v > 0) & (u + v <= LAST_DIAGONALS[last])))


def _row_lengths() -> Array:
    """``[2, OCTAVES, lasts, rows]``, for whole rows and then for packed ones, with the mean counted."""
    sides = np.minimum(1 << np.arange(OCTAVES), MAX_FREQUENCIES)[:, None, None]
    rows = np.arange(MAX_FREQUENCIES)
    packed = np.clip(LAST_DIAGONALS[:, None] + 1 - rows, 0, sides) * (rows < sides)
    return np.stack([np.broadcast_to(sides, packed.shape), packed])


_LENGTHS = _row_lengths()
# Where each row's column 0 would lie, counted from a residual's first coefficient. See ``row_starts``.
ROW_STARTS = (_LENGTHS.cumsum(3) - _LENGTHS - np.arange(2)[:, None, None, None]).astype(np.int16).ravel()

PACKED_FREQUENCIES = _packed_frequencies()
# By a residual's octave and its last diagonal: how many of those are its own, and where they start.
PACKED_COUNTS = (_LENGTHS[1].sum(2) - 1) * (np.arange(OCTAVES) >= 2)[:, None]
PACKED_STARTS = PACKED_COUNTS.cumsum().reshape(OCTAVES, -1) - PACKED_COUNTS


@inlined
def row_starts(is_packed: bool, block: Record) -> int:
    """Where the entries for a block's rows begin in ``ROW_STARTS``."""
    return ((is_packed * OCTAVES + block.octave) * len(LAST_DIAGONALS) + block.last) * MAX_FREQUENCIES
