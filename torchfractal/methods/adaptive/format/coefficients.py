"""The residuals' syntax: a round for each anti-diagonal of all leaves, the longest residuals first.

Coefficient ``(u, v)`` lies in row ``u`` of anti-diagonal ``u + v``. Its context looks at the two
anti-diagonals before its own, so three are kept at a time, with a slot for each row of each leaf.
"""

import numpy as np

from torchfractal.bitstream.symbols import (
    Cursor,
    Signed,
    begin_round,
    close_cursor,
    code_signed,
    context,
    open_cursor,
    read_signed,
    takes_cursor,
)
from torchfractal.kernels.jit import Array, Record, as_index, as_int, inlined, kernel
from torchfractal.methods.adaptive.format.contexts import bandwidth_around
from torchfractal.methods.adaptive.format.elements import (
    COEFFICIENT,
    DIAGONAL_OCTAVES,
    DIAGONALS,
    GAIN_GRADES,
    GRADES,
    LAST_COUNT,
    RESIDUAL_SIZES,
    SECONDARY_SIDE,
)
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL, MAX_FREQUENCIES

RESIDUAL = np.dtype(
    [
        ("first", np.uint64),  # where its coefficients start among the values
        ("slot", np.uint64),  # of its first row
        ("side", np.uint16),
        ("last_diagonal", np.uint8),
        # The leading dimensions of three features, which are the same for all of its coefficients.
        ("size", np.uint16),
        ("ending", np.uint16),
        ("surroundings", np.uint16),
        ("secondary", np.uint8),
    ],
    align=True,
)
SLOT = np.dtype([("token", np.uint16), ("activity", np.uint16)])
_GAP = 2  # empty slots before each leaf, which stand for the coefficients above its first row
_ONE, _TWO = as_index(1), as_index(2)

_LAST_DIAGONAL = np.array(LAST_DIAGONAL)

# Sums of neighbours on a finer scale where they are small: each to 15, then about eight steps an octave.
_STEPS = [*range(1, 16), 17, 19, 21, 24, 27, 30, 34, 38, 43, 48, 55, 63, 72, 84, 100, 120]
_SQUEEZED = np.searchsorted(_STEPS, np.arange(512), "right").astype(np.uint8)


@kernel
def count_residuals(blocks: Array, is_reading: bool) -> tuple[int, int, int, int]:
    """How many residuals and coefficients there are, and the most slots and symbols that they take.

    A reader also gives each residual its place among the coefficients.
    """
    residuals = coefficients = slots = symbols = 0
    for block in blocks:
        if block.last:
            if is_reading:
                block.first = coefficients
            rows = _rows(block)
            residuals, coefficients = residuals + 1, coefficients + min(block.size, MAX_FREQUENCIES) ** 2
            slots, symbols = slots + _GAP + rows, symbols + rows * rows
    return residuals, coefficients, slots, symbols


@inlined
def _rows(block: Record) -> int:
    return min(as_int(block.size), min(MAX_FREQUENCIES, _LAST_DIAGONAL[block.last] + 1))


@kernel
def list_residuals(
    blocks: Array, geometry: Geometry, tallies: Array, leaves: Array, residuals: Array
) -> None:
    """Fill ``residuals`` in the order of a round.

    That is the order of their grids, which blocks are in once they are sorted by row, sorted again by last
    diagonal. Both are counting sorts, in zeroed ``tallies``.
    """
    for block in blocks:
        if block.last:
            tallies[LAST_COUNT - block.last] += 1
            tallies[_row_tally(block, geometry) + 1] += 1
    for tally in range(1, len(tallies)):
        tallies[tally] += tallies[tally - 1] if tally != LAST_COUNT else 0
    for number in range(len(blocks)):
        if blocks[number].last:
            leaves[tallies[_row_tally(blocks[number], geometry)]] = number
            tallies[_row_tally(blocks[number], geometry)] += 1
    for number in leaves:
        block = blocks[number]
        residual = residuals[tallies[LAST_COUNT - 1 - block.last]]
        tallies[LAST_COUNT - 1 - block.last] += 1
        residual.first = block.first
        residual.side = min(as_int(block.size), MAX_FREQUENCIES)
        residual.slot = _rows(block)  # until the last loop adds them up
        residual.last_diagonal, residual.size = _LAST_DIAGONAL[block.last], block.octave - 2
        residual.ending = (block.chroma * RESIDUAL_SIZES + residual.size) * LAST_COUNT + block.last
        around = bandwidth_around(blocks, block)
        residual.surroundings = min(as_int(block.gain), GAIN_GRADES - 1) * GRADES + around
        residual.secondary = block.secondary > 0
    slots = 0
    for residual in residuals:
        residual.slot, slots = slots + _GAP, slots + _GAP + residual.slot


def tally_count(geometry: Geometry) -> int:
    """One for each last diagonal, then one for each row of each plane of each tier, and an end."""
    return LAST_COUNT + (geometry.planes * geometry.rows << geometry.depth)


@inlined
def _row_tally(block: Record, geometry: Geometry) -> int:
    tier = geometry.octave - block.octave
    above = geometry.planes * geometry.rows * ((1 << tier) - 1)
    return LAST_COUNT + above + block.plane * (geometry.rows << tier) + block.row


@kernel
def code_coefficients(coder: Record, tape: Array, residuals: Array, slots: Array, signed: Signed) -> None:
    for diagonal in range(1, DIAGONALS):
        begin_round(coder, COEFFICIENT)
        # The round is inlined twice, so that neither copy tests for the other's case.
        with_cursor = takes_cursor(coder)
        if with_cursor:
            close_cursor(
                coder, COEFFICIENT, _code_round(coder, tape, residuals, slots, signed, diagonal, with_cursor)
            )
        else:
            _code_round(coder, tape, residuals, slots, signed, diagonal, with_cursor)


@inlined
def _code_round(
    coder: Record,
    tape: Array,
    residuals: Array,
    slots: Array,
    signed: Signed,
    diagonal: int,
    with_cursor: bool,
) -> Cursor:
    now, previous, earlier = slots[diagonal % 3], slots[(diagonal + 2) % 3], slots[(diagonal + 1) % 3]
    octave, cursor = (diagonal >= 2) + (diagonal >= 4) + (diagonal >= 8), open_cursor(coder)
    for residual in residuals:
        if residual.last_diagonal < diagonal:
            break
        side, first, first_slot = as_int(residual.side), as_int(residual.first), residual.slot
        size = residual.size * MAX_FREQUENCIES
        ending = residual.ending * DIAGONALS + diagonal
        surroundings = residual.surroundings * DIAGONAL_OCTAVES + octave
        secondary = as_int(residual.secondary)
        turned = 1 + (residual.size * SECONDARY_SIDE + min(diagonal, SECONDARY_SIDE - 1)) * SECONDARY_SIDE
        for u in range(max(0, diagonal - side + 1), min(side, diagonal + 1)):
            slot = first_slot + as_index(u)
            left, above = previous[slot], previous[slot - _ONE]
            nearest = left.token + above.token
            farther = earlier[slot].token + earlier[slot - _ONE].token + earlier[slot - _TWO].token
            # A running average, through which all coefficients above and to the left have a say.
            activity = (3 * (left.activity + above.activity) >> 3) + 4 * nearest
            features = (
                _SQUEEZED[2 * nearest + farther] * GRADES + _SQUEEZED[activity >> 1],
                (size + u) * DIAGONALS + diagonal,
                ending,
                surroundings,
                secondary * (turned + min(u, SECONDARY_SIDE - 1)),
            )
            at = first + u * side + diagonal - u
            if with_cursor:
                token, cursor = read_signed(coder, tape, COEFFICIENT, features, signed, at, cursor)
            else:
                token = code_signed(
                    coder, tape, COEFFICIENT, context(coder, COEFFICIENT, features), signed, at
                )
            now[slot].token, now[slot].activity = token, activity
    return cursor
