"""A pixel of a graphic cell that no candidate foresaw. Each sample is found by a binary search.

Most contexts say where some guesses lie against the threshold, so guesses that disagree are weighed together.
"""

import numpy as np

from torchfractal.kernels.integer_simd import (
    Vector,
    at,
    bit_length,
    equal_lanes,
    integer,
    load,
    maximum,
    minimum,
    put,
    splat,
    vector,
)
from torchfractal.kernels.jit import Array, Record, helper, inlined
from torchfractal.methods.adaptive.format.exact.candidates import BEST_MATCH, LATEST, claim
from torchfractal.methods.adaptive.format.exact.canvas import copy, is_right, next_key
from torchfractal.methods.adaptive.format.exact.contexts import (
    BY_FIFTH,
    BY_FOURTH,
    BY_SIXTH,
    BY_THIRD,
    COMPLETION,
    COMPLETION_SLOT,
    CORNER,
    EDGE,
    FOLLOWER,
    LINEAR,
    REFUSED,
    SHADES,
    TRENDS,
    VALUE,
    context,
    fold,
)
from torchfractal.methods.adaptive.format.exact.counters import code_counted
from torchfractal.methods.adaptive.format.exact.linear import (
    FRACTION_BITS,
    ONE,
    handed_on,
    learn,
    neighbours,
    predict,
)
from torchfractal.methods.adaptive.format.exact.mixing import code_mixed, indices_of
from torchfractal.methods.adaptive.format.exact.state import TEMPLATES, Canvas, Tables

_OUTCOMES = 3  # of a completion: none, the latest colour, the former
_NO_GUESS = -(1 << 20)
_NODE_BITS = 4  # the beliefs of this many successive halvings share a cache line

# Tuned for the least size of screenshots, charts and text, like the reaches of the guesses below.
_FIRST_VARIANCE = 6656
_LEARNING_RATE = 1 << 19
_SHADE_BITS = 3
_COMPLETED_PLANES = 2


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
            oddness = min(bit_length(stray), 6)
            hashed = fold(context(COMPLETION, age, oddness, model.completions, integer(slot.count)), plane)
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
def _blend(samples: Array, here: int, stride: int, area: int) -> int:
    """A sample that lies between two neighbours as it does in the previous plane, whose extremes they are."""
    before, low, high = here - area, 1, 1
    for back in (stride, stride + 1, stride - 1, 2, 2 * stride):
        low = back if at(samples, before - back) < at(samples, before - low) else low
        high = back if at(samples, before - back) > at(samples, before - high) else high
    span = at(samples, before - high) - at(samples, before - low)
    gone = at(samples, before) - at(samples, before - low)
    if span == 0:
        return at(samples, here - low) + gone
    rise = at(samples, here - high) - at(samples, here - low)
    return at(samples, here - low) + (2 * gone * rise + span) // (2 * span)


@inlined
def _against(guesses: Vector, reaches: Vector, threshold: int, shift: int) -> Vector:
    """Each guess's side of the threshold, and its distance in halves of the interval on that side."""
    return minimum(maximum((guesses - threshold << 1) + 1 >> shift, 0 - reaches), reaches - 1)


@inlined
def _edge(samples: Array, here: int, stride: int) -> tuple[int, bool]:
    """The sample that continues a straight anti-aliased edge, and whether the edge is steep.

    Across such an edge, the sum of each row (or column) differs from the last by a constant.
    """
    above, higher = here - stride, here - 2 * stride
    west, north, corner = at(samples, here - 1), at(samples, above), at(samples, above - 1)
    across = abs(north - corner) + abs(at(samples, above + 1) - north)
    if across > abs(west - corner) + abs(north - at(samples, higher)):
        row = at(samples, above - 2) + corner + north + at(samples, above + 1)
        far_row = at(samples, higher - 2) + at(samples, higher - 1) + at(samples, higher)
        far_row += at(samples, higher + 1) + at(samples, higher + 2)
        return 2 * row - far_row - west - at(samples, here - 2), True
    column = west + corner + at(samples, higher - 1)
    far_column = at(samples, here - 2) + at(samples, above - 2) + at(samples, higher - 2)
    return 2 * column - far_column - north - at(samples, higher), False


@inlined
def _search(
    model: Record,
    data: Array,
    beliefs: Array,
    contexts: Vector,
    guesses: tuple[Vector, Vector, Vector],
    centre: int,
    wanted: int,
) -> int:
    """Bisect the range of a sample, first galloping outwards from ``centre`` unless that is negative."""
    low, high = 0, model.top
    while low < high:
        threshold, stage = low + high + 1 >> 1, 0
        if centre >= 0:
            if low >= centre:
                threshold = min(threshold, low + max(low - centre, 1))
            elif high < centre:
                threshold = max(threshold, high + 1 - max(centre - 1 - high, 1))
            else:
                threshold = centre
            stage = (1 + bit_length(abs(threshold - centre))) * (1 if threshold > centre else -1)
        shift = bit_length(min(high - threshold, threshold - 1 - low))
        is_even = integer(high - low < 2 << shift)
        group = shift & -_NODE_BITS

        # Five contexts know the threshold by the guesses around it, and three by its value.
        step = context(0, stage, is_even, shift, 0)
        line = context(0, threshold >> group + _NODE_BITS, group, is_even if stage else 0, integer(stage > 0))
        node = threshold >> group & (1 << _NODE_BITS) - 1
        facts = (
            _against(guesses[0], vector(6, 3, 4, 4, 3, 0, 0, 0), threshold, shift) * BY_THIRD
            + _against(guesses[1], vector(0, 3, 3, 0, 3, 0, 0, 0), threshold, shift) * BY_FOURTH
            + _against(guesses[2], vector(0, 3, 2, 0, 3, 0, 0, 0), threshold, shift) * BY_FIFTH
            + vector(step, step, step, step, step, line, line, line) * BY_SIXTH
        )
        indices = indices_of(contexts + facts, len(beliefs)) ^ vector(0, 0, 0, 0, 0, node, node, node)
        if code_mixed(model, data, beliefs, indices, integer(_FIRST_VARIANCE), wanted >= threshold):
            low = threshold
        else:
            high = threshold - 1
    return low


@helper
def code_novel(model: Record, data: Array, tables: Tables, canvas: Canvas, place: int) -> None:
    samples, weights = canvas.samples, model.graphic_weights
    stride, area, top = model.stride, model.area, model.top
    match, likely = at(model.proposals, BEST_MATCH), at(model.proposals, LATEST + TEMPLATES - 1)
    previous = earlier = splat(0)
    key = last = before_last = integer(0)  # the samples of the two planes before
    for plane in range(model.planes):
        if 0 < plane <= _COMPLETED_PLANES and _complete(model, data, tables, canvas, place, plane, key):
            return
        start = plane * area
        here = start + place
        own, base = neighbours(samples, here, stride)
        prediction, texture = predict(model, weights, plane, base, own, previous, earlier)
        linear = prediction + ONE // 2 >> FRACTION_BITS
        west, north = at(samples, here - 1), at(samples, here - stride)
        corner, north_east = at(samples, here - stride - 1), at(samples, here - stride + 1)
        if plane == 0:
            trend, other_trend = 2 * north - at(samples, here - 2 * stride), 2 * west - at(samples, here - 2)
            edge, is_steep = _edge(samples, here, stride)
            doubt, spread, centre = integer(is_steep), bit_length(texture), -1
            coarse = max(bit_length(top) - _SHADE_BITS, 0)
            shades = context(SHADES, west >> coarse, north >> coarse, corner >> coarse, north_east >> coarse)
            follower = north if abs(west - corner) < abs(north - corner) else west
        else:
            doubt = bit_length(
                abs(west - at(samples, start + match - 1)) + abs(north - at(samples, start + match - stride))
            )
            # Each guess moves by as much as it was wrong in the previous plane.
            west += last - at(samples, here - area - 1)
            north += last - at(samples, here - area - stride)
            corner += last - at(samples, here - area - stride - 1)
            north_east += last - at(samples, here - area - stride + 1)
            edge = at(samples, start + match) + last - at(samples, start - area + match)
            trend = follower = centre = min(max(_blend(samples, here, stride, area), 0), top)
            other_trend, shades = last, context(SHADES, last, before_last, plane, -1)
            spread = bit_length(abs(west - north) + abs(north - north_east) + abs(linear - centre))

        # Lane by lane: a context, and up to three guesses for it.
        role = min(plane, 2)
        contexts = vector(
            context(LINEAR, role, spread, 0, 0),
            context(CORNER, role, 0, 0, 0),
            context(TRENDS, role, 0, 0, 0),
            context(EDGE, role, doubt, 0, 0),
            context(REFUSED, role, 0, 0, 0),
            context(VALUE, plane, last, 0, 0),
            shades,
            context(FOLLOWER, plane, follower, 0, 0),
        )
        guesses = (
            minimum(maximum(vector(linear, west + north - corner, trend, edge, linear, 0, 0, 0), 0), top),
            minimum(maximum(vector(0, west, other_trend, 0, trend, 0, 0, 0), 0), top),
            vector(0, north, north_east, 0, at(samples, start + likely) if likely else _NO_GUESS, 0, 0, 0),
        )
        wanted = at(canvas.source, here) if model.writing else 0
        sample = _search(model, data, tables.beliefs, contexts, guesses, centre, wanted)

        put(samples, here, sample)
        error = sample * ONE - prediction
        learn(weights, plane, error, texture, integer(_LEARNING_RATE), own, previous, earlier)
        previous, earlier, key = handed_on(own, base, sample), previous, next_key(key, sample)
        last, before_last = sample, last
    put(canvas.keys, place, key)
