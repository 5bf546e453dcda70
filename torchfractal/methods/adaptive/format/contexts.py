"""The context of each of a tree's symbols, from the blocks around it.

A feature is a place in a table with one or more dimensions, written ``row * columns + column``.
"""

from torchfractal.bitstream.symbols import SIGNED_TOKENS, context
from torchfractal.kernels.jit import Array, Record, as_index, as_int, helper, inlined
from torchfractal.methods.adaptive.format.blocks import NORTH, WEST
from torchfractal.methods.adaptive.format.elements import (
    ABSENT,
    COARSE_GRADES,
    DETAIL,
    DIVIDED,
    DOMAIN,
    FROM_LUMA,
    FROM_NEGATIVE_LUMA,
    FROM_POOL,
    GAIN,
    GRADES,
    LAST,
    LAST_COUNT,
    LEAF,
    LUMA_BANDWIDTHS,
    OF_FOUR,
    PARTS,
    ROOT,
    SECONDARY,
    SOURCE,
    SPLIT,
    SPLIT_STATES,
    SPLIT_SURROUNDINGS,
    STEP_SCALE,
    UNDECIDED,
)
from torchfractal.methods.adaptive.format.limits import MAP_SIZES, STEP_SCALE_COUNT

_LARGEST_MAP = MAP_SIZES[0].bit_length() - 1
_SPLIT_BANDWIDTH = 26  # what a split neighbour counts as


@inlined
def _kind(block: Record) -> int:
    return block.octave * 2 + block.chroma


@inlined
def _is_earlier_peer(other: Record, block: Record) -> bool:
    """Whether a neighbour, or the luma, is of the block's own size and had its turn first."""
    return (other.size == block.size) & (other.turn < block.turn)


@inlined
def _mean(total: int, count: int) -> int:
    return min(as_int(as_index(total) // as_index(max(count, 1))), GRADES - 1)


@inlined
def _split_state(other: Record, block: Record) -> int:
    if other.size != block.size:
        return ABSENT
    if other.turn >= block.turn:
        return UNDECIDED
    return DIVIDED if other.split else LEAF


@helper
def split_context(coder: Record, blocks: Array, block: Record) -> int:
    around = 0
    for side in range(4):
        around += _split_state(blocks[block.neighbours[side]], block)
    kind, in_luma = _kind(block), _split_state(blocks[block.luma], block)
    return context(coder, SPLIT, (kind * SPLIT_STATES + in_luma, kind * SPLIT_SURROUNDINGS + around))


@inlined
def _has_bandwidth(other: Record, block: Record) -> bool:
    return (other.size > block.size) | (_is_earlier_peer(other, block) & (other.split == 0))


@helper
def last_context(coder: Record, blocks: Array, block: Record) -> int:
    splits = known = total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        splits += other.split
        known += _has_bandwidth(other, block)
        total += _has_bandwidth(other, block) * other.bandwidth
    mean, luma = _mean(total, known), blocks[block.luma]
    in_luma = LUMA_BANDWIDTHS - 1 if luma.split else _has_bandwidth(luma, block) * (1 + luma.bandwidth)
    features = (
        _kind(block) * OF_FOUR + splits,
        known * GRADES + mean,
        block.chroma * LUMA_BANDWIDTHS + in_luma,
        _kind(block) * GRADES + mean,
    )
    return context(coder, LAST, features)


@helper
def bandwidth_around(blocks: Array, block: Record) -> int:
    """From 0 to 31: how fine the detail of a leaf's four neighbours is, once their tier has its lasts."""
    total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        total += other.split * _SPLIT_BANDWIDTH + other.bandwidth
    return total // 4


@helper
def gain_context(coder: Record, blocks: Array, block: Record) -> int:
    splits = known = total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        splits += other.split
        known += _is_earlier_peer(other, block) & (other.split == 0)
        total += _is_earlier_peer(other, block) * other.gain
    luma = blocks[block.luma]
    hint = _is_earlier_peer(luma, block) * luma.gain if block.chroma else bandwidth_around(blocks, block)
    features = (
        _kind(block) * LAST_COUNT + block.last,
        _kind(block) * OF_FOUR + splits,
        known * COARSE_GRADES + min(total, COARSE_GRADES - 1),
        block.chroma * GRADES + hint,
    )
    return context(coder, GAIN, features)


@helper
def root_context(coder: Record, blocks: Array, block: Record) -> int:
    total = 0
    for side in range(4):
        other = blocks[block.neighbours[side]]
        total += _is_earlier_peer(other, block) * (1 + other.root)
    features = (block.chroma * COARSE_GRADES + min(total // 4, COARSE_GRADES - 1),)
    return context(coder, ROOT, features)


@helper
def detail_context(coder: Record, blocks: Array, block: Record, part: int) -> int:
    splits = busy = known = total = 0
    for side in range(4):
        quarter, other = blocks[block.quarters + side], blocks[block.neighbours[side]]
        splits += quarter.split
        busy += quarter.last + quarter.gain
        known += _is_earlier_peer(other, block) * other.split
        total += _is_earlier_peer(other, block) * 2 * other.details[part]
    luma = blocks[block.luma]
    features = (
        (_kind(block) * PARTS + part) * OF_FOUR + splits,
        known * GRADES + _mean(total, known),
        splits * GRADES + min(busy // 2, GRADES - 1),
        part * SIGNED_TOKENS + blocks[block.parent].details[part],
        _is_earlier_peer(luma, block) * luma.split * (1 + 2 * luma.details[part]),
    )
    return context(coder, DETAIL, features)


@inlined
def source_context(coder: Record, blocks: Array, block: Record) -> int:
    """The blocks above and to the left come first in any tier, so they can vote for the sign of luma."""
    votes = pooled = 0
    for side in (NORTH, WEST):
        other = blocks[block.neighbours[side]]
        votes += as_int(other.source == FROM_LUMA) - as_int(other.source == FROM_NEGATIVE_LUMA)
        pooled |= (other.gain > 0) & (other.source == FROM_POOL)
    return context(coder, SOURCE, (((block.plane - 1) * 5 + votes + 2) * 2 + pooled,))


@inlined
def domain_context(coder: Record, block: Record) -> int:
    return context(coder, DOMAIN, ((_LARGEST_MAP - block.octave) * 2 + (block.gain > 2),))


@inlined
def secondary_context(coder: Record, block: Record) -> int:
    return context(coder, SECONDARY, (min(block.octave - 2, 3) * 3 + (block.last >= 3) + (block.last >= 8),))


@helper
def step_scale_context(coder: Record, blocks: Array, block: Record) -> int:
    """The mean step scale of those around it that are known, or STEP_SCALE_COUNT if none is."""
    known = total = 0
    for side in range(5):
        number = block.neighbours[side] if side < 4 else block.luma
        other = blocks[number]
        earlier = (other.size > block.size) | (side <= WEST) | (other.plane < block.plane)
        weight = (earlier & (other.last > 0)) * (1 if side < 4 else 4)
        known, total = known + weight, total + weight * other.step_scale
    mean = (2 * total + known) // (2 * known) if known else STEP_SCALE_COUNT
    return context(coder, STEP_SCALE, (block.chroma * (STEP_SCALE_COUNT + 1) + mean,))
