"""The order in which a tree's symbols are coded, written once for both directions.

The order is: all splits, the leaves' last diagonals, maps and transforms, the means from the top down, and
then, in ``coefficients``, the residuals. Each tier is coded in two checkerboard passes, its *turns*, so that
half of its blocks know their four neighbours. Chroma takes the other colour first, so the same half also know
their luma.
"""

import numpy as np

from torchfractal.bitstream.symbols import READING, Signed, begin_round, code_signed, code_token
from torchfractal.kernels.jit import Array, Record, as_int, helper, kernel
from torchfractal.methods.adaptive.format.blocks import (
    BLOCK_VALUES,
    FIRST_DETAIL,
    GAIN_VALUE,
    OUTSIDE,
    ROOT_VALUE,
    divide,
    hide,
    link,
    plant,
    predicted_root,
)
from torchfractal.methods.adaptive.format.contexts import (
    detail_context,
    domain_context,
    gain_context,
    last_context,
    root_context,
    secondary_context,
    source_context,
    split_context,
    step_scale_context,
)
from torchfractal.methods.adaptive.format.elements import (
    DETAIL,
    DOMAIN,
    FROM_LUMA,
    FROM_NEGATIVE_LUMA,
    FROM_POOL,
    GAIN,
    LAST,
    PARTS,
    ROOT,
    SECONDARY,
    SOURCE,
    SPLIT,
    STEP_SCALE,
)
from torchfractal.methods.adaptive.format.grids import Geometry, first_node
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL, LUMA, MAP_SIZES, POOL
from torchfractal.methods.adaptive.format.tools import Switches

MOST_SYMBOLS = 8  # that ``code_tree`` codes for one block

_LARGEST_MAP, _SMALLEST_MAP = (size.bit_length() - 1 for size in (MAP_SIZES[0], MAP_SIZES[-1]))

# By octave and last diagonal: the root of a residual's highest frequency, on one scale for all sizes.
_BANDWIDTHS = np.array(
    [[min(int((last * 512 >> octave) ** 0.5), 31) for last in LAST_DIAGONAL] for octave in range(7)], np.int8
)


@kernel
def to_symbols(blocks: Array, values: Array, roots: Array) -> None:
    """Turn the roots and the gains of a list of blocks into what is coded for them.

    Gains are nearly always positive, so a raw sign bit would be wasted on them. The sign moves into the
    domain's symbol, and the raw bit carries the gain's lowest bit instead.
    """
    for number in range(1, len(blocks)):
        block, gain = blocks[number], values[number, GAIN_VALUE]
        if block.parent == OUTSIDE:
            root = roots[block.plane, block.row, block.column]
            values[number, ROOT_VALUE] = root - predicted_root(roots, block)
        values[number, GAIN_VALUE] = (abs(gain) + 1) // 2 if gain % 2 else -abs(gain) // 2
        if block.domain == LUMA:
            block.source, block.domain = FROM_NEGATIVE_LUMA if gain < 0 else FROM_LUMA, 0
        else:
            block.domain += POOL * (gain < 0)


@kernel
def from_symbols(blocks: Array, values: Array, roots: Array) -> None:
    """Undo ``to_symbols``, in values that were zero before they were parsed."""
    for number in range(1, len(blocks)):
        block, coded = blocks[number], values[number, GAIN_VALUE]
        if block.parent == OUTSIDE:
            root = predicted_root(roots, block) + values[number, ROOT_VALUE]
            roots[block.plane, block.row, block.column] = root
        if coded:
            magnitude = 2 * abs(coded) - (coded > 0)
            is_negative = block.domain >= POOL or block.source == FROM_NEGATIVE_LUMA
            values[number, GAIN_VALUE] = -magnitude if is_negative else magnitude
            block.domain = block.domain % POOL if block.source == FROM_POOL else LUMA


@kernel
def code_tree(
    coder: Record,
    tape: Array,
    blocks: Array,
    geometry: Geometry,
    switches: Switches,
    hidden: Array,
    starts: Array,
    signed: Signed,
) -> bool:
    """Code all but the coefficients. A reader makes the ``blocks``, and returns False if they do not fit.

    ``starts`` gets each tier's first block, and the end.
    """
    starts[0], starts[1] = 1, 1 + first_node(geometry, 1)
    if coder.mode == READING:
        plant(blocks, geometry, geometry.planes)
    for tier in range(geometry.depth):
        start, stop = starts[tier], starts[tier + 1]
        hide(blocks, start, stop, geometry, hidden)
        if tier + 1 < geometry.depth:
            starts[tier + 2] = stop + 4 * _code_splits(coder, tape, blocks, start, stop)
            if starts[tier + 2] > len(blocks):
                return False
            if coder.mode == READING:
                divide(blocks, start, stop)
            link(blocks, start, stop)
    for tier in range(geometry.depth):
        start, stop = starts[tier], starts[tier + 1]
        if switches.residual:
            _code_lasts(coder, tape, blocks, start, stop)
        if switches.fractal and _SMALLEST_MAP <= geometry.octave - tier <= _LARGEST_MAP:
            _code_gains(coder, tape, blocks, start, stop, signed)
        for element in (SOURCE, DOMAIN, SECONDARY, STEP_SCALE):
            _code_choices(coder, tape, blocks, start, stop, switches, element)
    _code_roots(coder, tape, blocks, starts[0], starts[1], signed)
    for tier in range(geometry.depth - 1):
        _code_details(coder, tape, blocks, starts[tier], starts[tier + 1], signed)
    return True


@helper
def _code_splits(coder: Record, tape: Array, blocks: Array, start: int, stop: int) -> int:
    """Returns how many blocks are split."""
    divided = 0
    for turn in range(2):
        begin_round(coder, SPLIT)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn:
                row = split_context(coder, blocks, block)
                block.split = _code_choice(coder, tape, SPLIT, row, as_int(block.split))
                divided += block.split
    return divided


@helper
def _code_lasts(coder: Record, tape: Array, blocks: Array, start: int, stop: int) -> None:
    for turn in range(2):
        begin_round(coder, LAST)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn and not block.split:
                row = last_context(coder, blocks, block)
                block.last = _code_choice(coder, tape, LAST, row, as_int(block.last))
                block.bandwidth = _BANDWIDTHS[block.octave, block.last]


@helper
def _code_gains(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, GAIN)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn and not block.split:
                row = gain_context(coder, blocks, block)
                block.gain = code_signed(coder, tape, GAIN, row, signed, number * BLOCK_VALUES + GAIN_VALUE)


@helper
def _code_choices(
    coder: Record, tape: Array, blocks: Array, start: int, stop: int, switches: Switches, element: int
) -> None:
    """One round of what only some leaves have, in the order of the blocks."""
    begin_round(coder, element)
    for number in range(start, stop):
        block = blocks[number]
        if element == SOURCE and switches.across_planes and block.chroma and block.gain:
            row = source_context(coder, blocks, block)
            block.source = _code_choice(coder, tape, element, row, as_int(block.source))
        elif element == DOMAIN and block.gain and block.source == FROM_POOL:
            row = domain_context(coder, block)
            block.domain = _code_choice(coder, tape, element, row, as_int(block.domain))
        elif element == SECONDARY and switches.secondary and block.last:
            row = secondary_context(coder, block)
            block.secondary = _code_choice(coder, tape, element, row, as_int(block.secondary))
        elif element == STEP_SCALE and switches.scaled and block.last:
            row = step_scale_context(coder, blocks, block)
            block.step_scale = _code_choice(coder, tape, element, row, as_int(block.step_scale))


@helper
def _code_choice(coder: Record, tape: Array, element: int, row: int, token: int) -> int:
    """``code_token`` as a call, since each inlined copy takes time to compile."""
    return code_token(coder, tape, element, row, token)


@helper
def _code_roots(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, ROOT)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn:
                row = root_context(coder, blocks, block)
                block.root = code_signed(coder, tape, ROOT, row, signed, number * BLOCK_VALUES + ROOT_VALUE)


@helper
def _code_details(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, DETAIL)
        for part in range(PARTS):
            for number in range(start, stop):
                block = blocks[number]
                if block.turn == turn and block.split:
                    row = detail_context(coder, blocks, block, part)
                    at = number * BLOCK_VALUES + FIRST_DETAIL + part
                    block.details[part] = code_signed(coder, tape, DETAIL, row, signed, at)
