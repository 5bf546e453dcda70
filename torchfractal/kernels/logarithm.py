"""The logarithm of a vector."""

from torchfractal.kernels.jit import inlined
from torchfractal.kernels.simd import Vector, exponent, fma, mantissa, splat

# Chebyshev interpolation of log₂(1 + t) / t from 0 to 1, highest power first. The error is below 6e-5, which
# is plenty for estimates of bits.
_SERIES = (0.05866494, -0.22510303, 0.44059903, -0.71671466, 1.44260389)


@inlined
def log2(value: Vector) -> Vector:
    """Of positive, finite lanes."""
    t, series = mantissa(value) - 1, splat(_SERIES[0])
    for power in range(1, len(_SERIES)):
        series = fma(series, t, _SERIES[power])
    return fma(series, t, exponent(value))
