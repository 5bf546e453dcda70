"""The values that rasters commonly hold where they have no measurement."""

import numpy as np

from torchfractal.kernels.jit import Array

# Of GDAL and of surveys, of CMIP, of older climate files, and NetCDF's default fill.
_USUAL = (-9999, -32767, -32768, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -9.96921e36)
_NEAR_LARGEST = 0.999  # Programs print the largest float with few digits, and read that back.


def is_no_data(samples: Array) -> Array:
    """Where samples are NaN or infinite, one of the usual markers, or at the end of a signed type's range."""
    if samples.dtype.kind in "ub":
        return np.zeros(samples.shape, bool)
    if samples.dtype.kind == "i":
        return np.isin(samples, [*_USUAL[:3], np.iinfo(samples.dtype).min] if samples.itemsize > 1 else [])
    with np.errstate(over="ignore", invalid="ignore"):
        single = samples.astype(np.float32)  # A float64 file often holds the markers of a float32 one.
        is_largest = np.isfinite(single) & (np.abs(single) >= _NEAR_LARGEST * np.finfo(np.float32).max)
        is_beyond = ~(np.abs(samples) < np.float64(_NEAR_LARGEST) * np.finfo(np.float64).max)
    return is_beyond | is_largest | np.isin(single, np.array(_USUAL, np.float32))
