"""The logarithm of a vector."""

from torchfractal.kernels.jit import inlined
from torchfractal.kernels.simd import Vector, exponent, fma, mantissa, splat

# Chebyshev interpolation of log₂(1 + t) / t from 0 to 1, highest power first. The error is below 4e-7.
_SERIES = (-0.01207702, 0.06274843, -0.15415201, 0.25517635, -0.35309635, 0.48001246, -0.72130676, 1.44269472)


@inlined
def log2(value: Vector) -> Vector:
    """Of positive, finite lanes."""
    t, series = mantissa(value) - 1, splat(_SERIES[0])
    for power in range(1, len(_SERIES)):
        series = fma(series, t, _SERIES[power])
    return fma(series, t, exponent(value))
