"""A bit under eight contexts at once, by Bayesian logistic regression.

Each context has a belief about what it adds to the log-odds: a mean and a variance. A bit moves each mean in
proportion to its variance, as in a Kalman filter, so new contexts learn fast and leave settled ones alone.
"""

import numpy as np

from torchfractal.kernels.integer_simd import (
    Vector,
    at,
    gather,
    integer,
    maximum,
    minimum,
    scatter,
    total,
)
from torchfractal.kernels.jit import Array, Record, inlined
from torchfractal.methods.lossless.format.arithmetic import CERTAIN, PROBABILITY_BITS, code_bit
from torchfractal.methods.lossless.format.contexts import BY_NAME

# A belief is one int32, so that one gather fetches eight: the mean, above how far the variance has fallen.
_FALL_BITS = 16
_MEAN_BITS = 11  # after the point
_MEAN_LIMIT = (1 << 15) - 1
_VARIANCE_BITS = 14  # after the point
_STEP_SHIFT = PROBABILITY_BITS + _VARIANCE_BITS - _MEAN_BITS
_GAIN_BITS = 15  # after the point

# Tuned for the least size of screenshots, charts, text and masks.
_LEAST_VARIANCE = 200
_SURPRISE_SHIFT = 5
_NEGLIGIBLE_ERROR = 512  # not learning from smaller errors costs under 0.1%, and saves half their time

_ODDS_BITS = 8  # after the point
_ODDS_LIMIT = 2815


def _logistic() -> Array:
    """The probability for each log-odds from ``−_ODDS_LIMIT``, made without floats."""
    one = odds = 1 << 40
    rising = []
    for _ in range(_ODDS_LIMIT + 1):
        rising.append(CERTAIN * one // (one + odds))
        odds -= odds >> _ODDS_BITS
    return np.array([CERTAIN - probability for probability in rising[:0:-1]] + rising, np.uint16)


_LOGISTIC = _logistic()


@inlined
def indices_of(contexts: Vector, size: int) -> Vector:
    """Into a table of beliefs, whose ``size`` is a power of two and at most 2¹⁹."""
    return (contexts ^ contexts >> 15) * BY_NAME >> 13 & size - 1


@inlined
def code_mixed(
    model: Record, data: Array, beliefs: Array, indices: Vector, first_variance: int, bit: bool
) -> bool:
    found = gather(beliefs, indices)
    means, falls = found >> _FALL_BITS, found & (1 << _FALL_BITS) - 1
    odds = min(max(total(means) >> _MEAN_BITS - _ODDS_BITS, -_ODDS_LIMIT), _ODDS_LIMIT)
    probability = at(_LOGISTIC, odds + _ODDS_LIMIT)

    bit = code_bit(model, data, probability, bit)

    error = bit * CERTAIN - probability
    if abs(error) < _NEGLIGIBLE_ERROR:
        return bit
    variances = maximum(first_variance - falls, _LEAST_VARIANCE)
    curvature = (probability * (CERTAIN - probability) >> PROBABILITY_BITS) + (abs(error) >> _SURPRISE_SHIFT)
    damping = np.uint32(CERTAIN + (curvature * total(variances) >> _VARIANCE_BITS))
    gain = integer(np.uint32(CERTAIN << _GAIN_BITS) // damping)  # a 32-bit division is the faster
    means = means + (variances * (error * gain >> _GAIN_BITS) + (1 << _STEP_SHIFT - 1) >> _STEP_SHIFT)
    # Variances fall at half the filter's rate, since an image's statistics drift.
    squares = variances * variances >> _VARIANCE_BITS
    falls = falls + (squares * (curvature * gain >> _GAIN_BITS + 1) >> PROBABILITY_BITS)
    means = minimum(maximum(means, -_MEAN_LIMIT), _MEAN_LIMIT)
    scatter(beliefs, indices, (means << _FALL_BITS) + falls)
    return bit
