"""A whole segment in one decision, where it is likely to repeat the row above or a long match."""

from torchfractal.kernels.integer_simd import (
    at,
    bit_length,
    equal_lanes,
    integer,
    load,
    splat,
    store,
)
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.candidates import LENGTH_LIMIT
from torchfractal.methods.lossless.format.cells import CELL
from torchfractal.methods.lossless.format.contexts import COPY_ABOVE, COPY_MATCH, context, fold
from torchfractal.methods.lossless.format.counters import code_counted
from torchfractal.methods.lossless.format.state import DISTANCES, LENGTHS, MISSES, Canvas

REPEAT_LIMIT = 31

# Lengths of matches, tuned on screenshots and text. Copying shorter ones starves the templates.
_TRUSTED_LENGTH = 8  # overrules the row above
_COPIED_LENGTH = 100
_COPY_WORTH = 2  # what a copied segment adds


@inlined
def code_copy(
    model: Record,
    data: Array,
    counters: Array,
    canvas: Canvas,
    repeats: Array,
    place: int,
    column: int,
    cell: int,
    count: int,
) -> bool:
    """Whether the segment was copied. ``repeats`` counts the unchanged rows in each column of cells."""
    keys, samples, columns, stride = canvas.keys, canvas.samples, canvas.columns, model.stride
    distances, lengths, middle = DISTANCES * stride + column, LENGTHS * stride + column, count // 2
    distance, length = model.distance, model.length
    if at(columns, lengths + middle) > length:
        distance, length = at(columns, distances + middle), at(columns, lengths + middle)
    if distance < CELL:  # the copy would overlap itself
        distance, length = stride, 0
    above, inside = load(keys, place - stride), (1 << count) - 1
    dissents = length > 0 and equal_lanes(above, load(keys, place - distance)) & inside != inside

    is_steady = at(repeats, cell) > 0 and at(keys, place - 1) == at(keys, place - stride - 1)
    if is_steady and not (dissents and length >= _TRUSTED_LENGTH):
        says = bit_length(length) + 1 >> 1
        before, after = min(at(repeats, cell - 1), 2), min(at(repeats, cell + 1), 2)
        is_flat = equal_lanes(above, at(keys, place - 1)) & inside == inside
        offered = stride
        steadiness, verdict = bit_length(at(repeats, cell)), -says if dissents else says
        hashed = fold(context(COPY_ABOVE, steadiness, before, after, verdict), integer(is_flat))
    elif length >= _COPIED_LENGTH:
        is_shared = equal_lanes(load(columns, distances), distance) & inside == inside
        offered = distance
        is_running = integer(model.distance == distance)
        hashed = context(COPY_MATCH, bit_length(length), integer(is_shared), is_running, integer(dissents))
    else:
        model.refused = 0
        return False

    right, start = inside, 0
    while start < len(canvas.source):
        right &= equal_lanes(load(canvas.source, start + place), load(samples, start + place - offered))
        start += model.area
    if not code_counted(model, data, counters, hashed, right == inside):
        model.refused = offered
        return False

    store(keys, place, load(keys, place - offered))
    start = place
    while start < len(samples):
        store(samples, start, load(samples, start - offered))
        start += model.area
    if dissents:
        length = min(length + _COPY_WORTH, LENGTH_LIMIT) if offered == distance else 0
    model.distance, model.length = distance, length
    store(columns, MISSES * stride + column, splat(0))
    if dissents or offered == distance:
        store(columns, distances, splat(distance))
        store(columns, lengths, splat(length))
    return True
