"""A pixel of a graphic cell, as one of the colours that followed the same surroundings before."""

import numpy as np

from torchfractal.kernels.integer_simd import (
    LANES,
    at,
    bit_length,
    equal_lanes,
    gather,
    integer,
    load,
    put,
    splat,
    store,
    vector,
)
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.canvas import is_right
from torchfractal.methods.lossless.format.contexts import (
    COLOUR,
    COUNTS,
    FLAT,
    MATCHES,
    RANK,
    SHAPE,
    SLOPE,
    VOTES,
    WIDE_SHAPE,
    context,
    fold,
    locate,
)
from torchfractal.methods.lossless.format.counters import code_counted
from torchfractal.methods.lossless.format.mixing import code_mixed, indices_of
from torchfractal.methods.lossless.format.state import (
    DISTANCES,
    LENGTHS,
    MISSES,
    TEMPLATES,
    Canvas,
    Tables,
)

# The proposals, in the order in which they are tried: two matches; each template's latest colour, from the
# largest template to the smallest; each one's former colour; W, N and NE. A set of them has a bit for each.
BEST_MATCH, LATEST = 0, 2
_OF_LATEST = (1 << TEMPLATES) - 1 << LATEST
_OF_TEMPLATES = (1 << 2 * TEMPLATES) - 1 << LATEST

# Sets of neighbours, as lanes of the keys loaded from two places to the left of a pixel's column.
_LEFT, _THREE_MIDDLE, _FIVE = 0b00010, 0b01110, 0b11111
_SEVEN = 0b1111111  # loaded from three to the left
_NEAREST = _LEFT | _THREE_MIDDLE << LANES  # W; NW, N and NE

LENGTH_LIMIT = 255
_COUNT_LIMIT = 15

# Tuned for the least size of screenshots, charts, text and masks.
_MOST_TRIES = 5
_FIRST_LENGTH = 7  # of a match that the largest template has found
_FIRST_VARIANCE = 14336


@inlined
def _alike(keys: Array, place: int, stride: int, origin: int) -> int:
    """Which of W, NW, N and NE are the same at both places."""
    above = equal_lanes(load(keys, place - stride - 2), load(keys, origin - stride - 2)) & _THREE_MIDDLE
    return above + (at(keys, place - 1) == at(keys, origin - 1))


@inlined
def _shape(keys: Array, place: int, stride: int, key: int) -> int:
    """Which of the twelve neighbours have this key: a byte for this row, then one for each row above."""
    beside = (at(keys, place - 2) == key) + 2 * (at(keys, place - 1) == key)
    above = equal_lanes(load(keys, place - stride - 2), key) & _FIVE
    higher = equal_lanes(load(keys, place - 2 * stride - 2), key) & _FIVE
    return beside | above << LANES | higher << 2 * LANES


@inlined
def _rim(keys: Array, place: int, stride: int, key: int) -> int:
    """Like ``_shape``, for twelve pixels beyond it. By them text learns from the same in another colour."""
    beside = (at(keys, place - 4) == key) + 2 * (at(keys, place - 3) == key)
    third = equal_lanes(load(keys, max(place - 3 * stride - 3, 0)), key) & _SEVEN
    fourth = equal_lanes(load(keys, max(place - 4 * stride - 2, 0)), key) & _THREE_MIDDLE
    return beside | third << LANES | fourth << 2 * LANES


@inlined
def claim(slots: Array, hashed: int) -> int:
    """The index of the slot for this hash, which is emptied if another hash had it."""
    index, check = locate(hashed, len(slots))
    slot = slots[np.uint64(index)]
    # A mask and no branch, so that several slots can be on their way from memory at once.
    kept = -integer(slot.check == check)
    slot.check, slot.count = check, slot.count & kept
    slot.latest, slot.former = slot.latest & kept, slot.former & kept
    return index


@inlined
def _match_above(model: Record, columns: Array, column: int) -> tuple[int, int]:
    """The distance and length of the longer match of N and NE."""
    lengths = LENGTHS * model.stride
    column += at(columns, lengths + column + 1) > at(columns, lengths + column)
    return at(columns, DISTANCES * model.stride + column), at(columns, lengths + column)


@inlined
def choose_candidate(
    model: Record, data: Array, tables: Tables, canvas: Canvas, place: int, column: int, left: int
) -> tuple[int, int]:
    """The place of a pixel with this one's colour, or 0, and how many colours were refused.

    ``left`` is the number of pixels that remain in the segment, this one included.
    """
    keys, samples, columns = canvas.keys, canvas.samples, canvas.columns
    slots, stride = tables.slots, model.stride
    distance, length = model.distance, model.length
    other_distance, other_length = _match_above(model, columns, column)
    if other_length > length:
        distance, length, other_distance, other_length = other_distance, other_length, distance, length
    matched, other = at(keys, place - distance), at(keys, place - other_distance)
    refused = at(keys, place - model.refused) if model.refused else -1
    above, higher = place - stride, place - 2 * stride
    west = at(keys, place - 1)

    # Inside a flat area one counter is enough, and nothing is looked up.
    shape, tries = _shape(keys, place, stride, west), integer(0)
    store(model.tried, 0, splat(-1))
    model.slots[0] = -1
    if shape & _NEAREST == _NEAREST and (matched == west or length == 0):
        remaining, trust = left if refused == west else 0, bit_length(length) >> 1
        hashed = context(FLAT, shape, remaining, trust, integer(other == west))
        if code_counted(model, data, tables.counters, hashed, is_right(model, canvas, place - 1, place)):
            return place - 1, tries
        put(model.tried, 0, west)
        tries = 1

    two = fold(fold(0, west), at(keys, above))
    three = fold(two, at(keys, above - 1))
    six = fold(fold(fold(three, at(keys, above + 1)), at(keys, place - 2)), at(keys, higher))
    twelve = fold(fold(six, at(keys, above - 2)), at(keys, above + 2))
    twelve = fold(fold(twelve, at(keys, higher - 2)), at(keys, higher - 1))
    twelve = fold(fold(twelve, at(keys, higher + 1)), at(keys, higher + 2))
    indices = claim(slots, twelve), claim(slots, six), claim(slots, three), claim(slots, two)
    model.slots[0], model.slots[1], model.slots[2], model.slots[3] = indices
    large, medium = slots[np.uint64(indices[0])], slots[np.uint64(indices[1])]
    small, least = slots[np.uint64(indices[2])], slots[np.uint64(indices[3])]
    first = vector(
        place - distance,
        place - other_distance if other_length else 0,
        large.latest,
        medium.latest,
        small.latest,
        least.latest,
        large.former,
        medium.former,
    )
    second = vector(small.former, least.former, place - 1, above, above + 1, 0, 0, 0)
    store(model.proposals, 0, first)
    store(model.proposals, LANES, second)
    first_keys, second_keys = gather(keys, first), gather(keys, second)
    present = ~(equal_lanes(first, 0) | equal_lanes(second, 0) << LANES) & (1 << 2 * LANES) - 1
    ruled_out = at(model.tried, 0)
    waiting = present & ~(equal_lanes(first_keys, ruled_out) | equal_lanes(second_keys, ruled_out) << LANES)

    agreement = _alike(keys, place, stride, place - distance)
    other_agreement = _alike(keys, place, stride, place - other_distance)
    missed = MISSES * stride + column
    misses = at(columns, missed - 1) + at(columns, missed) + at(columns, missed + 1)
    across = at(samples, above) - at(samples, above - 1)
    down = at(samples, place - 1) - at(samples, above - 1)
    gradient = min(max(at(samples, above) + down, 0), model.top)
    while waiting and tries < _MOST_TRIES:
        proposal = bit_length(waiting & -waiting) - 1
        origin = at(model.proposals, proposal)
        key, later = at(keys, origin), min(tries, 1)
        votes = (equal_lanes(first_keys, key) | equal_lanes(second_keys, key) << LANES) & present
        shape = _shape(keys, place, stride, key)
        best_says = (1 + bit_length(length)) * (1 if matched == key else -1)
        other_says = (1 + other_agreement) * (1 if other == key else -1)
        miss = bit_length(abs(at(samples, origin) - gradient))
        contexts = vector(
            context(VOTES, votes & (_OF_TEMPLATES | 1 << BEST_MATCH), present & _OF_TEMPLATES, later, 0),
            context(SHAPE, shape, later, 0, 0),
            context(WIDE_SHAPE, shape, _rim(keys, place, stride, key), 0, 0),
            context(MATCHES, best_says, agreement, other_says, later),
            context(COUNTS, bit_length(large.count), bit_length(small.count), votes & _OF_LATEST, later),
            context(SLOPE, miss, bit_length(abs(across)) >> 1, bit_length(abs(down)) >> 1, later),
            context(COLOUR, key, shape & _NEAREST, later, 0),
            context(RANK, proposal, tries, misses, left if refused == key else 0),
        )
        chosen, right = indices_of(contexts, len(tables.beliefs)), is_right(model, canvas, origin, place)
        if code_mixed(model, data, tables.beliefs, chosen, integer(_FIRST_VARIANCE), right):
            return origin, tries
        put(model.tried, tries, key)
        waiting &= ~votes
        tries += 1
    return integer(0), tries


@inlined
def remember(model: Record, slots: Array, canvas: Canvas, place: int, column: int, missed: int) -> None:
    """Teach the templates and the matches the pixel at ``place``."""
    keys, columns, stride = canvas.keys, canvas.columns, model.stride
    key = at(keys, place)
    upper_distance, upper_length = _match_above(model, columns, column)
    distance, length = model.distance, model.length if at(keys, place - model.distance) == key else -1
    if upper_length > length and at(keys, place - upper_distance) == key:
        distance, length = upper_distance, upper_length

    if model.slots[0] >= 0:
        for template in range(TEMPLATES):
            slot = slots[np.uint64(at(model.slots, template))]
            latest, worth = integer(slot.latest), _FIRST_LENGTH if template == 0 else 0
            if latest and at(keys, latest) == key:
                slot.count += slot.count < _COUNT_LIMIT
                if length < worth and latest != place:
                    distance, length = place - latest, worth
            else:
                slot.count, slot.former = 1, latest
            slot.latest = place

    if length < 0:
        distance, length = upper_distance if upper_length > model.length else distance, 0
    elif key != at(keys, place - 1) or key != at(keys, place - stride):  # a flat pixel is no evidence
        length += length < LENGTH_LIMIT
    model.distance, model.length = distance, length
    put(columns, DISTANCES * stride + column, distance)
    put(columns, LENGTHS * stride + column, length)
    put(columns, MISSES * stride + column, missed)
    if at(keys, place - model.refused) != key:
        model.refused = 0
