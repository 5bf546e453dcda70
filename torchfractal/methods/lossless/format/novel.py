"""A pixel of a graphic cell that no candidate foresaw. Each sample is found by a binary search."""

import numpy as np

from torchfractal.kernels.integer_simd import (
    Vector,
    at,
    bit_length,
    equal_lanes,
    integer,
    load,
    put,
    splat,
)
from torchfractal.kernels.jit import Array, Record, helper, inlined
from torchfractal.methods.lossless.format.candidates import LATEST, claim
from torchfractal.methods.lossless.format.canvas import copy, is_right, next_key
from torchfractal.methods.lossless.format.contexts import (
    BY_FIFTH,
    BY_FOURTH,
    BY_SIXTH,
    BY_THIRD,
    COMPLETION,
    COMPLETION_SLOT,
    context,
    fold,
)
from torchfractal.methods.lossless.format.counters import code_counted
from torchfractal.methods.lossless.format.guesses import (
    ABSENT,
    Lanes,
    against,
    as_lanes,
    by_row,
    context_table,
    in_first_plane,
    in_later_plane,
)
from torchfractal.methods.lossless.format.linear import (
    FRACTION_BITS,
    ONE,
    learn,
    neighbours,
    predict,
    taps_for_later_planes,
)
from torchfractal.methods.lossless.format.mixing import code_mixed, indices_of
from torchfractal.methods.lossless.format.state import TEMPLATES, Canvas, Tables

_OUTCOMES = 3  # of a completion: none, the latest colour, the former
_NODE_BITS = 4  # the beliefs of this many successive halvings share a cache line

# Tuned for the least size of screenshots, charts and text.
_FIRST_VARIANCE = 6656
_LEARNING_RATE = 1 << 19
_COMPLETED_PLANES = 2
_HUE_OCTAVES = 6


@inlined
def _complete(
    model: Record, data: Array, tables: Tables, canvas: Canvas, place: int, plane: int, key: int
) -> bool:
    """Offer the last two novel colours that began with the same samples, whose key is ``key``.

    An anti-aliased edge blends two colours, so the first sample of its pixels all but names the rest.
    """
    samples, above = canvas.samples, place - model.stride
    first = at(samples, place)
    slot = tables.slots[np.uint64(claim(tables.slots, context(COMPLETION_SLOT, plane, key, 0, 0)))]
    outcome, origin = 0, integer(slot.latest)
    for age in range(2):
        if origin and not equal_lanes(load(model.tried, 0), at(canvas.keys, origin)):
            stray, start = 0, model.area  # how far its hue lies outside those of W and N
            while start < len(samples):
                hue = at(samples, start + origin) - first
                west = at(samples, start + place - 1) - at(samples, place - 1)
                north = at(samples, start + above) - at(samples, above)
                stray += abs(hue - west) + abs(hue - north) - abs(west - north)
                start += model.area
            hue_distance = min(bit_length(stray), _HUE_OCTAVES)
            hashed = fold(
                context(COMPLETION, age, hue_distance, model.completions, integer(slot.count)), plane
            )
            if code_counted(model, data, tables.counters, hashed, is_right(model, canvas, origin, place)):
                copy(model, canvas, origin, place)
                outcome = 1 + age
                break
        origin = integer(slot.former)
    if outcome == 1:
        slot.count += slot.count < 2
    else:
        slot.count, slot.former = 0, slot.latest
    slot.latest = place
    model.completions = model.completions % _OUTCOMES * _OUTCOMES + outcome
    return outcome > 0


@inlined
def _threshold(low: int, high: int, centre: int) -> tuple[int, int]:
    """Where to cut the range, and the signed octave of that cut's distance from the ``centre``.

    Cuts gallop outwards from the centre. Without one, they are in the middle.
    """
    middle = (low + high + 1) >> 1
    if centre < 0:
        return middle, 0
    if low >= centre:
        threshold = min(middle, low + max(low - centre, 1))
    elif high < centre:
        threshold = max(middle, high + 1 - max(centre - 1 - high, 1))
    else:
        threshold = centre
    return threshold, (1 + bit_length(abs(threshold - centre))) * (1 if threshold > centre else -1)


@inlined
def _code_by_bisection(
    model: Record,
    data: Array,
    beliefs: Array,
    contexts: Vector,
    guesses: tuple[Lanes, Lanes, Lanes],
    centre: int,
    wanted: int,
) -> int:
    """Halve the range of a sample until one value is left. ``wanted`` is the sample to write."""
    low, high = 0, model.top
    while low < high:
        threshold, stage = _threshold(low, high, centre)
        shift = bit_length(min(high - threshold, threshold - 1 - low))  # the octave of the smaller part
        is_even = integer(high - low < 2 << shift)  # whether the two parts are of that one octave
        group = shift & -_NODE_BITS  # of the halvings whose beliefs share a cache line

        # Contexts with guesses know the threshold by how the search stands, and the others by its value.
        by_search = context(0, stage, is_even, shift, 0)
        by_value = context(
            0, threshold >> group + _NODE_BITS, group, is_even if stage else 0, integer(stage > 0)
        )
        place_in_line = (threshold >> group) & (1 << _NODE_BITS) - 1
        facts = (
            against(guesses[0], threshold, shift) * BY_THIRD
            + against(guesses[1], threshold, shift) * BY_FOURTH
            + against(guesses[2], threshold, shift) * BY_FIFTH
            + by_row(by_search, by_value) * BY_SIXTH
        )
        indices = indices_of(contexts + facts, len(beliefs)) ^ by_row(integer(0), place_in_line)
        if code_mixed(model, data, beliefs, indices, integer(_FIRST_VARIANCE), wanted >= threshold):
            low = threshold
        else:
            high = threshold - 1
    return low


@helper
def code_novel(model: Record, data: Array, tables: Tables, canvas: Canvas, place: int) -> None:
    """Code the pixel at ``place`` plane by plane, until an earlier colour completes it."""
    samples, weights = canvas.samples, model.graphic_weights
    proposed = at(model.proposals, LATEST + TEMPLATES - 1)
    previous = earlier = splat(0)
    key = last = integer(0)
    for plane in range(model.planes):
        if 0 < plane <= _COMPLETED_PLANES and _complete(model, data, tables, canvas, place, plane, key):
            return
        here = plane * model.area + place
        current, base = neighbours(samples, here, model.stride)
        prediction, texture = predict(model, weights, plane, base, current, previous, earlier)
        linear = prediction + ONE // 2 >> FRACTION_BITS
        likely = at(samples, plane * model.area + proposed) if proposed else ABSENT
        if plane == 0:
            near = in_first_plane(model, samples, here, texture)
        else:
            near = in_later_plane(model, samples, place, plane, linear)

        contexts, guesses = as_lanes(context_table(near, plane, last, linear, likely), model.top)
        wanted = at(canvas.source, here) if model.writing else 0
        sample = _code_by_bisection(model, data, tables.beliefs, contexts, guesses, near.centre, wanted)

        put(samples, here, sample)
        error = sample * ONE - prediction
        learn(weights, plane, error, texture, integer(_LEARNING_RATE), current, previous, earlier)
        previous, earlier = taps_for_later_planes(current, base, sample), previous
        key, last = next_key(key, sample), sample
    put(canvas.keys, place, key)
