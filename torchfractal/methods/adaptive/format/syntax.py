"""The order and the contexts in which a tree's symbols are coded, written once for both directions.

The order is: all splits, the leaves' last diagonals and maps, the means from the top down, and then, in
``coefficients``, the residuals. Each level is coded in two checkerboard passes, its *turns*, so that half of
its blocks know their four neighbours. Chroma takes the other colour first, so the same half also know their
luma.

A feature is a place in a table with one or more dimensions, written ``row * columns + column``.
"""

import numpy as np

from torchfractal.bitstream.symbols import (
    READING,
    SIGNED_TOKENS,
    Signed,
    begin_round,
    code_signed,
    code_token,
    context,
)
from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined, kernel
from torchfractal.methods.adaptive.format.blocks import (
    BLOCK_VALUES,
    FIRST_DETAIL,
    GAIN_VALUE,
    ROOT_VALUE,
    divide,
    plant,
)
from torchfractal.methods.adaptive.format.elements import DETAIL, DOMAIN, GAIN, LAST, LASTS, ROOT, SPLIT
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL, MAP_SIZES

MOST_SYMBOLS = 5  # that ``code_tree`` codes for one block

_LARGEST_MAP, _SMALLEST_MAP = (size.bit_length() - 1 for size in (MAP_SIZES[0], MAP_SIZES[-1]))

# By octave and last diagonal: the root of a residual's highest frequency, on one scale for all sizes.
_BANDWIDTHS = np.array(
    [[min(int((last * 512 >> octave) ** 0.5), 31) for last in LAST_DIAGONAL] for octave in range(7)], np.int8
)
_SPLIT_BANDWIDTH = 26  # what a split neighbour counts as

# What is known of another block's split. The sum over four neighbours tells how many there are of each.
_ABSENT, _UNDECIDED, _LEAF, _DIVIDED = 0, 1, 5, 25


@kernel
def code_tree(
    coder: Record,
    tape: Array,
    blocks: Array,
    geometry: Geometry,
    channels: int,
    residual: bool,
    fractal: bool,
    starts: Array,
    signed: Signed,
) -> bool:
    """Code all but the coefficients. A reader makes the ``blocks``, and returns False if they do not fit.

    ``starts`` gets each level's first block, and the end.
    """
    starts[0] = 1
    starts[1] = (
        plant(blocks, geometry, channels)
        if coder.mode == READING
        else 1 + channels * geometry.rows * geometry.columns
    )
    for level in range(geometry.depth - 1):
        start, stop = starts[level], starts[level + 1]
        starts[level + 2] = stop + 4 * _code_splits(coder, tape, blocks, start, stop)
        if starts[level + 2] > len(blocks):
            return False
        if coder.mode == READING:
            divide(blocks, start, stop)
    for level in range(geometry.depth):
        if residual:
            _code_lasts(coder, tape, blocks, starts[level], starts[level + 1])
        if fractal and _SMALLEST_MAP <= geometry.octave - level <= _LARGEST_MAP:
            _code_maps(coder, tape, blocks, starts[level], starts[level + 1], signed)
    _code_roots(coder, tape, blocks, starts[0], starts[1], signed)
    for level in range(geometry.depth - 1):
        _code_details(coder, tape, blocks, starts[level], starts[level + 1], signed)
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
                block.split = code_token(
                    coder, tape, SPLIT, _split_context(coder, blocks, block), as_int(block.split)
                )
                divided += block.split
    return divided


@helper
def _code_lasts(coder: Record, tape: Array, blocks: Array, start: int, stop: int) -> None:
    for turn in range(2):
        begin_round(coder, LAST)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn and not block.split:
                block.last = code_token(
                    coder, tape, LAST, _last_context(coder, blocks, block), as_int(block.last)
                )
                block.bandwidth = _BANDWIDTHS[block.octave, block.last]


@helper
def _code_maps(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, GAIN)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn and not block.split:
                row = _gain_context(coder, blocks, block)
                block.gain = code_signed(coder, tape, GAIN, row, signed, number * BLOCK_VALUES + GAIN_VALUE)
    begin_round(coder, DOMAIN)
    for number in range(start, stop):
        block = blocks[number]
        if block.gain:
            size_and_strength = (_LARGEST_MAP - block.octave) * 2 + (block.gain > 2)
            block.domain = code_token(
                coder, tape, DOMAIN, context(coder, DOMAIN, (size_and_strength,)), as_int(block.domain)
            )


@helper
def _code_roots(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, ROOT)
        for number in range(start, stop):
            block = blocks[number]
            if block.turn == turn:
                row = _root_context(coder, blocks, block)
                block.root = code_signed(coder, tape, ROOT, row, signed, number * BLOCK_VALUES + ROOT_VALUE)


@helper
def _code_details(coder: Record, tape: Array, blocks: Array, start: int, stop: int, signed: Signed) -> None:
    for turn in range(2):
        begin_round(coder, DETAIL)
        for part in range(3):
            for number in range(start, stop):
                block = blocks[number]
                if block.turn == turn and block.split:
                    row, at = (
                        _detail_context(coder, blocks, block, part),
                        number * BLOCK_VALUES + FIRST_DETAIL + part,
                    )
                    block.details[part] = code_signed(coder, tape, DETAIL, row, signed, at)


@inlined
def _kind(block: Record) -> int:
    return block.octave * 2 + block.chroma


@inlined
def _is_earlier_peer(other: Record, block: Record) -> bool:
    """Whether a neighbour, or the luma, is of the block's own size and had its turn first."""
    return (other.size == block.size) & (other.turn < block.turn)


@inlined
def _count_and_mean(count: int, total: int) -> int:
    return count * 32 + min(as_int(as_index(total) // as_index(max(count, 1))), 31)


@inlined
def _split_state(other: Record, block: Record) -> int:
    if other.size != block.size:
        return _ABSENT
    if other.turn >= block.turn:
        return _UNDECIDED
    return _DIVIDED if other.split else _LEAF


@helper
def _split_context(coder: Record, blocks: Array, block: Record) -> int:
    around = 0
    for side in range(4):
        around += _split_state(blocks[block.neighbours[side]], block)
    features = (_kind(block) * 26 + _split_state(blocks[block.luma], block), _kind(block) * 101 + around)
    return context(coder, SPLIT, features)


@inlined
def _has_bandwidth(other: Record, block: Record) -> bool:
    return (other.size > block.size) | (_is_earlier_peer(other, block) & (other.split == 0))


@helper
def _last_context(coder: Record, blocks: Array, block: Record) -> int:
    splits = known = total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        splits += other.split
        known += _has_bandwidth(other, block)
        total += _has_bandwidth(other, block) * other.bandwidth
    around, luma = _count_and_mean(known, total), blocks[block.luma]
    in_luma = 33 if luma.split else _has_bandwidth(luma, block) * (1 + luma.bandwidth)
    features = (
        _kind(block) * 5 + splits,
        around,
        block.chroma * 34 + in_luma,
        _kind(block) * 32 + around % 32,
    )
    return context(coder, LAST, features)


@helper
def bandwidth_around(blocks: Array, block: Record) -> int:
    """From 0 to 31: how fine the detail of a leaf's four neighbours is, once their level has its lasts."""
    total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        total += other.split * _SPLIT_BANDWIDTH + other.bandwidth
    return total // 4


@helper
def _gain_context(coder: Record, blocks: Array, block: Record) -> int:
    splits = known = total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        splits += other.split
        known += _is_earlier_peer(other, block) & (other.split == 0)
        total += _is_earlier_peer(other, block) * other.gain
    luma = blocks[block.luma]
    hint = _is_earlier_peer(luma, block) * luma.gain if block.chroma else bandwidth_around(blocks, block)
    features = (
        _kind(block) * LASTS + block.last,
        _kind(block) * 5 + splits,
        known * 16 + min(total, 15),
        block.chroma * 32 + hint,
    )
    return context(coder, GAIN, features)


@helper
def _root_context(coder: Record, blocks: Array, block: Record) -> int:
    total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        total += _is_earlier_peer(other, block) * (1 + other.root)
    features = (block.chroma * 16 + min(total // 4, 15),)
    return context(coder, ROOT, features)


@helper
def _detail_context(coder: Record, blocks: Array, block: Record, part: int) -> int:
    splits = busy = known = total = 0
    for side in range(4):
        quarter, other = blocks[block.quarters + side], blocks[block.neighbours[side]]
        splits += quarter.split
        busy += quarter.last + quarter.gain
        known += _is_earlier_peer(other, block) * other.split
        total += _is_earlier_peer(other, block) * 2 * other.details[part]
    luma = blocks[block.luma]
    features = (
        (_kind(block) * 3 + part) * 5 + splits,
        _count_and_mean(known, total),
        splits * 32 + min(busy // 2, 31),
        part * SIGNED_TOKENS + blocks[block.parent].details[part],
        _is_earlier_peer(luma, block) * luma.split * (1 + 2 * luma.details[part]),
    )
    return context(coder, DETAIL, features)
