"""Statistics of co-occurrence matrices, by counting each block's pairs in one table that is cleared again."""

import numpy as np
from numpy import uint64

from torchfractal.kernels.jit import Array, kernel
from torchfractal.kernels.threads import in_slices

_LEVELS = 256
# About a millisecond of work on 8×8 blocks.
_BLOCKS_A_THREAD = 1024


def count_pairs(
    levels: Array, first: Array, second: Array, steps: Array, threads: int
) -> tuple[Array, Array, Array]:
    """Three int64 ``[M]`` for the pairs of pixels ``first`` and ``second`` of uint8 blocks ``[M, n]``.

    They are the sum over pairs of ``steps[equal pairs before it]``, the number of pairs of unequal levels,
    and the largest entry of the matrix that counts pairs in both orders.
    """
    sums, splits, peaks = np.empty((3, len(levels)), np.int64)

    def work(some: slice) -> None:
        counts, codes = np.zeros(_LEVELS * _LEVELS, np.uint32), np.empty(len(first), np.uint16)
        _count_pairs(levels[some], first, second, steps, counts, codes, sums[some], splits[some], peaks[some])

    in_slices(work, len(levels), _BLOCKS_A_THREAD, threads)
    return sums, splits, peaks


@kernel
def _count_pairs(
    levels: Array,
    first: Array,
    second: Array,
    steps: Array,
    counts: Array,
    codes: Array,
    sums: Array,
    splits: Array,
    peaks: Array,
) -> None:
    for block in range(len(levels)):
        total = split = peak = 0
        for pair in range(len(codes)):
            # Unsigned indices are spared the test for counting from the end.
            a, b = levels[block, uint64(first[pair])], levels[block, uint64(second[pair])]
            # Led by their difference, the codes of neighbouring pixels stay within a few cached rows.
            code = uint64((max(a, b) - min(a, b)) * _LEVELS + min(a, b))
            repeats = counts[code]
            codes[pair], counts[code] = code, repeats + 1
            total += steps[repeats]
            split += a != b
            peak = max(peak, (repeats + 1) << (a == b))
        for pair in range(len(codes)):
            counts[codes[pair]] = 0
        sums[block], splits[block], peaks[block] = total, split, peak
