"""A linear prediction of each sample, whose weights learn by the normalised sign algorithm.

It has three vectors of taps: the sample's neighbours, and those of the same pixel in the two planes before.
"""

import numpy as np

from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.kernels.integer_simd import (
    LANES,
    Vector,
    absolute,
    at,
    bit_length,
    load,
    store,
    total,
    vector,
)
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.state import TAPS

FRACTION_BITS = 4
ONE = 1 << FRACTION_BITS

_WEIGHT_BITS = 22  # after the point
_USED_BITS = 12  # of those, so that a product with a tap fits a lane
_LEAST_TEXTURE = 16  # sizes are within 0.2% from 4 to 64


def first_weights() -> Array:
    """Where the weights settle on photographs of the CID22 training set, rounded to 32nds."""
    weights = np.zeros((MAX_CHANNELS, 3, LANES), np.int64)
    weights[0, 0] = 1, -9, -3, 5, -2, -1, -3, 3
    weights[1:, 0] = 0, -6, -3, 6, -1, -1, -1, 3
    weights[1:, 1] = 0, 5, 4, -5, 1, 1, 1, 26
    weights[2, 1] = 0, 2, 1, -1, 0, 0, 1, 6
    weights[2, 2] = 0, 3, 3, -4, 0, 0, 0, 22
    return weights.ravel() << _WEIGHT_BITS - 5


@inlined
def neighbours(samples: Array, here: int, stride: int) -> tuple[Vector, int]:
    """The taps of a sample's own plane, each twice a neighbour less the base; and the base, ``W + N``."""
    above, higher = here - stride, here - 2 * stride
    west, north = at(samples, here - 1), at(samples, above)
    around = vector(
        at(samples, above - 2), at(samples, above - 1), north, at(samples, above + 1),
        at(samples, higher), at(samples, higher + 1), at(samples, here - 2), west,
    )  # fmt: skip
    return around + around - (west + north), west + north


@inlined
def taps_for_later_planes(taps: Vector, base: int, sample: int) -> Vector:
    """The taps for later planes. The sample replaces W, which only mirrors N."""
    last = vector(0, 0, 0, 0, 0, 0, 0, -1)
    return taps + (2 * sample - base - taps & last)


@inlined
def predict(
    model: Record, weights: Array, plane: int, base: int, current: Vector, previous: Vector, earlier: Vector
) -> tuple[int, int]:
    """The prediction, in units of ``1 / ONE``, and the texture, which is the sum of the taps' magnitudes."""
    first, unused = plane * TAPS, _WEIGHT_BITS - _USED_BITS
    products = (
        current * (load(weights, first) >> unused)
        + previous * (load(weights, first + LANES) >> unused)
        + earlier * (load(weights, first + 2 * LANES) >> unused)
    )
    prediction = (base << _USED_BITS) + total(products) >> _USED_BITS + 1 - FRACTION_BITS
    texture = total(absolute(current) + absolute(previous) + absolute(earlier))
    return min(max(prediction, 0), model.top * ONE), texture


@inlined
def learn(
    weights: Array,
    plane: int,
    error: int,
    texture: int,
    rate: int,
    current: Vector,
    previous: Vector,
    earlier: Vector,
) -> None:
    first, step = plane * TAPS, (rate >> bit_length(texture + _LEAST_TEXTURE)) * ((error > 0) - (error < 0))
    store(weights, first, load(weights, first) + current * step)
    store(weights, first + LANES, load(weights, first + LANES) + previous * step)
    store(weights, first + 2 * LANES, load(weights, first + 2 * LANES) + earlier * step)
