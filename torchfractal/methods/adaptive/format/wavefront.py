"""The residuals' syntax: one anti-diagonal of every leaf at a time.

Each row of each leaf is a slot in a few flat arrays. At anti-diagonal ``d``, row ``u`` codes its coefficient
``(u, d − u)``, so the left and upper neighbours are in the same slot and the one before, a step ago.
"""

from collections.abc import Sequence

import numpy as np

from torchfractal.bitstream.entropy import Coder, Element
from torchfractal.bitstream.model import Array
from torchfractal.methods.adaptive.format.boards import Grids
from torchfractal.methods.adaptive.format.syntax import Surroundings
from torchfractal.methods.adaptive.format.tree import LAST_DIAGONAL, frequencies

_DIAGONALS = LAST_DIAGONAL[-1] + 1
_SIZES, _REACHES = 5, len(LAST_DIAGONAL)
_GAP = 2  # empty slots before each leaf, which stand for the coefficients above its first row

COEFFICIENT = Element(
    "coefficient", (32 * 32, _SIZES * 32 * _DIAGONALS, 2 * _SIZES * _REACHES * _DIAGONALS, 4 * 32 * 4)
)

# Sums of neighbours on a finer scale where they are small: exact to 15, then about eight steps an octave.
_SQUEEZE = np.minimum(
    31,
    np.searchsorted(
        [*range(1, 16), 17, 19, 21, 24, 27, 30, 34, 38, 43, 48, 55, 63, 72, 84, 100, 120],
        np.arange(1024),
        "right",
    ),
).astype(np.int16)


def code_coefficients(
    coder: Coder, levels: Sequence[Grids], known: Sequence[Surroundings], values: Array
) -> None:
    """Code ``values``: the coefficients of all levels, flattened and joined."""
    side, size_class, reach, chroma, surroundings, stream = np.concatenate(
        list(map(_leaves, levels, known)), 1
    )
    if not len(side):
        return
    address = np.cumsum(side * side) - side * side
    last = np.array(LAST_DIAGONAL)[reach]
    # With the longest residuals first, the leaves still in play are always a prefix.
    order = np.argsort(-reach.astype(np.int8), kind="stable")
    slots = (np.minimum(side, last + 1) + _GAP)[order]
    ends = np.cumsum(slots)
    leaf = np.repeat(order, slots)
    row = np.arange(ends[-1]) - np.repeat(ends - slots + _GAP, slots)
    in_play = np.append(0, ends)[np.searchsorted(-last[order], -np.arange(_DIAGONALS), "right")]

    width = np.where(row < 0, 0, side[leaf]).astype(np.uint8)
    origin = address[leaf] + row * (width - 1)
    place = ((size_class[leaf] * 32 + row) * _DIAGONALS).astype(np.int32)
    ending = (((chroma * _SIZES + size_class) * _REACHES + reach) * _DIAGONALS).astype(np.int32)[leaf]
    surroundings = (surroundings * 4).astype(np.int16)[leaf]
    streams = stream[leaf] if known[0].leaves.batched else None
    column = (-row).astype(np.uint8)  # wraps round, so rows that have not begun are beyond their width too

    previous, earlier, wide = np.zeros((3, ends[-1]), np.int16)
    for diagonal in range(1, last.max() + 1):
        n = in_play[diagonal]
        column, previous, earlier, wide = column[:n] + 1, previous[:n], earlier[:n], wide[:n]
        coding = column < width[:n]
        pair = previous[2:] + previous[1:-1]
        near = 2 * pair + earlier[2:] + earlier[1:-1] + earlier[:-2]
        # A running average that spreads by a row each step, and so reaches all earlier anti-diagonals.
        wide[2:] = (3 * (wide[2:] + wide[1:-1]) >> 3) + 4 * pair
        wide *= coding
        (slot,) = coding.nonzero()
        shifted = slot - _GAP
        features = (
            _SQUEEZE.take(near.take(shifted)) * 32 + _SQUEEZE.take(wide.take(slot) >> 1),
            place.take(slot) + diagonal,
            ending.take(slot) + diagonal,
            surroundings.take(slot) + min(diagonal.bit_length() - 1, 3),
        )
        owners = None if streams is None else streams.take(slot)
        tokens = coder.code(COEFFICIENT, values, origin.take(slot) + diagonal, owners, features)
        earlier, previous = previous, np.zeros(n, np.int16)
        previous[slot] = tokens


def _leaves(level: Grids, known: Surroundings) -> Array:
    """``[6, M]``: side, size class, reach, chroma, surroundings and stream of each leaf with a residual."""
    leaves = known.leaves.where(level.reach.take(known.leaves.place) > 0)
    place = leaves.place
    surroundings = np.minimum(known.gain.take(place), 3) * 32 + known.bandwidth.take(place)
    constants = np.full((2, len(place)), [[frequencies(level.size)], [level.size.bit_length() - 3]])
    table = np.stack([*constants, level.reach.take(place), leaves.chroma, surroundings, leaves.stream])
    return table.take(place.argsort(), axis=1)
