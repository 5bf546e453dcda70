"""Statistics of co-occurrence matrices, by counting the pairs of every block in one table."""

import numpy as np
from numpy import uint64

from torchfractal.kernels.jit import Array, kernel
from torchfractal.kernels.threads import in_slices

_LEVELS = 256
# About a millisecond of work on 8×8 blocks.
_BLOCKS_A_THREAD = 1024


def count_pairs(
    levels: Array, first: Array, apart: int, steps: Array, threads: int
) -> tuple[Array, Array, Array]:
    """Three int64 ``[M]`` for the pairs of pixels ``first`` and ``first + apart`` of uint8 blocks ``[M, n]``.

    They are the sum over pairs of ``steps[equal pairs before it]``, the number of pairs of unequal levels,
    and the largest entry of the matrix that counts pairs in both orders.
    """
    sums, splits, peaks = np.empty((3, len(levels)), np.int64)

    def work(some: slice) -> None:
        counts, codes = np.zeros(_LEVELS * _LEVELS, np.uint32), np.empty(levels.shape[1], np.uint16)
        _count_pairs(levels[some], first, apart, steps, counts, codes, sums[some], splits[some], peaks[some])

    in_slices(work, len(levels), _BLOCKS_A_THREAD, threads)
    return sums, splits, peaks


@kernel
def _count_pairs(
    levels: Array,
    first: Array,
    apart: int,
    steps: Array,
    counts: Array,
    codes: Array,
    sums: Array,
    splits: Array,
    peaks: Array,
) -> None:
    for block in range(len(levels)):
        # Coding every pixel, paired or not, makes a loop that vectorizes. Led by the difference, the codes
        # of neighbours stay within a few cached rows of the table.
        for pixel in range(len(codes) - apart):
            a, b = levels[block, uint64(pixel)], levels[block, uint64(pixel + apart)]
            codes[pixel] = (max(a, b) - min(a, b)) * _LEVELS + min(a, b)
        total = equal = peak = 0
        for pixel in first:
            code = codes[uint64(pixel)]  # an unsigned index is spared the test for counting from the end
            repeats = counts[code]
            counts[code] = repeats + 1
            total += steps[repeats]
            equal += code < _LEVELS
            peak = max(peak, (repeats + 1) << (code < _LEVELS))
        for pixel in first:
            counts[codes[uint64(pixel)]] = 0
        sums[block], splits[block], peaks[block] = total, len(first) - equal, peak
