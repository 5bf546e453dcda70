"""Photographic cells: the residual of a linear prediction, in an adaptive Golomb code."""

from torchfractal.kernels.integer_simd import at, bit_length, integer, put, splat
from torchfractal.kernels.jit import Array, Record, helper, inlined
from torchfractal.methods.lossless.format.arithmetic import code_uniform
from torchfractal.methods.lossless.format.canvas import next_key
from torchfractal.methods.lossless.format.counters import COUNTER_BITS, code_adapting
from torchfractal.methods.lossless.format.linear import (
    FRACTION_BITS,
    ONE,
    learn,
    neighbours,
    predict,
    taps_for_later_planes,
)
from torchfractal.methods.lossless.format.state import ACTIVITIES, BUCKETS, ERRORS, ROLES, Canvas

FIRST_PROBABILITY = 1 << COUNTER_BITS - 1

# Tuned on photographs for size, like the weights of the errors in the activity.
FIRST_COUNT = 4
_LEARNING_RATE = 3 << 14
_WIDENING_ACTIVITY = 11  # buckets double in width with each octave above it
_EVEN_BUCKETS = 8  # after these, each is twice as wide as the last


@inlined
def _code_rank(model: Record, data: Array, role: int, activity: int, rank: int) -> int:
    """A number from 0 to ``model.top``: its bucket in unary, then its place in the bucket."""
    probabilities, counts, top = model.bucket_probabilities, model.bucket_counts, model.top
    width = max(min(activity - _WIDENING_ACTIVITY >> 2, bit_length(top) - 1), 0)
    first, bucket, counter = 0, 0, (role * ACTIVITIES + activity) * BUCKETS
    while first + (1 << width) <= top:
        index, beyond = counter + bucket, rank >= first + (1 << width)
        beyond, probability, count = code_adapting(
            model, data, at(probabilities, index), at(counts, index), beyond
        )
        put(probabilities, index, probability)
        put(counts, index, count)
        if not beyond:
            break
        first += 1 << width
        bucket += 1
        width += bucket >= _EVEN_BUCKETS
    if width:
        first += code_uniform(model, data, width, rank - first)
    return min(first, top)


@helper
def code_photographic(
    model: Record, data: Array, canvas: Canvas, start: int, column: int, count: int
) -> None:
    """``count`` pixels of a row."""
    samples, columns, weights = canvas.samples, canvas.columns, model.photographic_weights
    stride, modulus = model.stride, model.top + 1
    for step in range(count):
        previous = earlier = splat(0)
        key = rank = integer(0)
        for plane in range(model.planes):
            here = plane * model.area + start + step
            current, base = neighbours(samples, here, stride)
            prediction, texture = predict(model, weights, plane, base, current, previous, earlier)

            # The activity is the logarithm of the errors nearby, in quarters of an octave. It needs none
            # of this pixel's predictions, so a processor works on both at once.
            above = (ERRORS + plane) * stride + column + step
            near = at(model.errors, plane) + 2 * at(columns, above)
            near += at(columns, above - 1) + at(columns, above + 1)
            near += at(columns, above - 2) + at(columns, above + 2) >> 1
            near += rank * ONE // 2
            near = (near >> 2) + 4
            octave = bit_length(near) - 3
            activity = min(4 * octave + (near >> octave) - 4, ACTIVITIES - 1)

            # Residuals are ranked 0, 1, −1, 2, … towards the side on which the prediction lies.
            rounded = prediction + ONE // 2 >> FRACTION_BITS
            side, rank = 1 if prediction >= rounded * ONE else -1, 0
            if model.writing:
                residual = (at(canvas.source, here) - rounded) * side
                residual += modulus if residual < 0 else 0
                rank = max(2 * residual - 1, 0) if 2 * residual <= modulus else 2 * (modulus - residual)
            rank = _code_rank(model, data, min(plane, ROLES - 1), activity, rank)
            sample = rounded + side * (rank + 1 >> 1) * (2 * (rank & 1) - 1)
            sample += modulus if sample < 0 else -modulus if sample >= modulus else 0
            put(samples, here, sample)

            error = sample * ONE - prediction
            learn(weights, plane, error, texture, integer(_LEARNING_RATE), current, previous, earlier)
            size = abs(error)
            put(model.errors, plane, size)
            put(columns, above, at(columns, above) + size >> 1)
            previous, earlier, key = (
                taps_for_later_planes(current, base, sample),
                previous,
                next_key(key, sample),
            )
        put(canvas.keys, start + step, key)
