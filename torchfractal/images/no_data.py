"""No-data values: the one that an image states, and those that rasters commonly hold."""

import math
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.outliers import hidden
from torchfractal.kernels.jit import Array
from torchfractal.ops.strips import strips

# Of GDAL and of surveys, of CMIP, of older climate files, and NetCDF's default fill.
_USUAL = (-9999, -32767, -32768, 1e20, -1e20, 1e30, -1e30, 9.96921e36, -9.96921e36)
_NEAR_LARGEST = 0.999  # Programs print the largest float with few digits, and read that back.
_LARGEST_BFLOAT16 = torch.finfo(torch.bfloat16).max  # NumPy lacks that type, so it comes as float32.

# Torch can do little with the wide unsigned types, so it is shown their bits as signed ones.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


def signed_view(samples: Tensor) -> Tensor:
    """The samples in a type that torch can gather, compare and fill on any device."""
    return samples.view(_SIGNED.get(samples.dtype, samples.dtype))


def is_no_data(samples: Array, nodata: float | None = None) -> Array:
    """Where samples are the stated ``nodata``, NaN, infinite, a usual marker, or an end of a signed type."""
    found = _is_usual_marker(samples)
    return found if nodata is None else found | (samples == nodata)


def _is_usual_marker(samples: Array) -> Array:
    if samples.dtype.kind in "ub":
        return np.zeros(samples.shape, bool)
    if samples.dtype.kind == "i":
        return np.isin(samples, [*_USUAL[:3], np.iinfo(samples.dtype).min] if samples.itemsize > 1 else [])
    with np.errstate(over="ignore", invalid="ignore"):
        single = samples.astype(np.float32)  # A float64 file often holds the markers of a float32 one.
        magnitudes = np.abs(single)
        is_largest = np.isfinite(single) & (magnitudes >= _NEAR_LARGEST * np.finfo(np.float32).max)
        is_largest |= magnitudes == (np.finfo(np.float16).max if samples.itemsize == 2 else _LARGEST_BFLOAT16)
        is_beyond = ~(np.abs(samples) < np.float64(_NEAR_LARGEST) * np.finfo(np.float64).max)
    return is_beyond | is_largest | np.isin(single, np.array(_USUAL, np.float32))


def check_nodata(value: Any) -> float | None:
    """Return a caller's no-data value as an int or a float, or raise unless it is a number or None."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not (value is None or isinstance(value, Real)):
        raise TypeError(f"nodata must be a number, got {value!r}")
    return value if value is None else int(value) if isinstance(value, Integral) else float(value)


def nodata_in(dtype: torch.dtype, value: float) -> float:
    """The no-data value as samples of this type hold it, or a ``ValueError`` if they cannot."""
    if dtype.is_floating_point:
        held = torch.tensor(float(value), dtype=torch.float64, device="cpu").to(dtype).item()
        if math.isfinite(held) == math.isfinite(value):
            return held
    elif dtype != torch.bool and torch.iinfo(dtype).min <= value <= torch.iinfo(dtype).max and not value % 1:
        return int(value)
    raise ValueError(f"{dtype} samples cannot hold the no-data value {value}; give one that they can")


def unmasked(array: np.ma.MaskedArray[Any, Any], nodata: float | None) -> tuple[Array, float | None]:
    """A masked array as a plain one, and the no-data value that stands in it for the masked samples.

    Without ``nodata``, it is the first of these that no valid sample has: a fill value that was set, the one
    value that all masked samples hold, NaN, the ends of the type, and any other value of 8 or 16 bits.
    """
    has_own_fill = array.fill_value != np.ma.masked_array(np.empty(0, array.dtype)).fill_value
    if array.dtype.kind not in "buif" or not (np.ma.is_masked(array) or has_own_fill):
        return array.data, nodata
    dtype = getattr(torch, array.dtype.name, torch.float64)
    if nodata is not None:
        return array.filled(nodata_in(dtype, nodata)), nodata
    held, valid = np.unique(array.data[np.ma.getmaskarray(array)]), np.unique(array.compressed())
    candidates = (
        [array.fill_value.item()] * bool(has_own_fill) + held.tolist() * (len(held) == 1) + [math.nan]
    )
    if array.dtype.kind in "iu":
        limits = np.iinfo(array.dtype)
        candidates += [limits.min, limits.max] if limits.min else [limits.max, 0]
        candidates += np.setdiff1d(np.arange(min(limits.max, 65535)), valid)[-1:].tolist()
    for candidate in candidates:
        with suppress(ValueError):
            if (value := nodata_in(dtype, candidate)) not in valid:
                return array.filled(value), value
    if not np.ma.is_masked(array):
        return array.data, None
    raise ValueError(
        f"no {array.dtype} value is free for the masked samples; give one with nodata=, "
        "or convert the array to a wider type"
    )


def has_value(samples: Tensor, nodata: float) -> Tensor:
    """Where the samples are this no-data value, which may be NaN."""
    return samples.isnan() if math.isnan(nodata) else signed_view(samples) == _like(samples, nodata)


def with_no_data(samples: Tensor, missing: Tensor, nodata: float) -> Tensor:
    """The samples with the no-data value where they are ``missing``, and nowhere else.

    A valid sample that has come to equal it moves to the next value above, or at the type's end below.
    """
    if samples.is_floating_point():
        # The least normal number, and not the least of all, which some processors take for 0.
        limits = torch.finfo(samples.dtype)
        step = max(abs(nodata) * limits.eps, limits.tiny)
        beside = nodata + step if nodata + step <= limits.max else nodata - step
        beside = math.copysign(limits.max, nodata) if math.isinf(nodata) else beside
    else:
        beside = nodata + 1 if nodata < torch.iinfo(samples.dtype).max else nodata - 1
    moved = torch.where(has_value(samples, nodata), _like(samples, beside), signed_view(samples))
    return torch.where(missing, _like(samples, nodata), moved).view(samples.dtype)


def filled(samples: Tensor, missing: Tensor) -> Tensor:
    """``[C, H, W]`` with the ``missing`` samples continued smoothly from the others, to cost few bits."""
    result, pairs = samples.clone(), list(zip(strips(samples), strips(missing), strict=True))
    # Whole numbers are what ``hidden`` works on, so floats in [0, 1] are given 16 bits.
    scale = 65535 if samples.is_floating_point() else 1
    valid = (strip.cpu().double()[~gaps.cpu()] for strip, gaps in pairs if not gaps.all())
    ends = [end.item() for values in valid for end in values.aminmax()] or [0]
    low, high = min(ends), max(ends)
    for (strip, gaps), target in zip(pairs, strips(result), strict=True):
        if gaps.any():
            known = ((strip.cpu().double() - low) * scale).float().masked_fill(gaps.cpu(), 0)
            smooth = (hidden(known, gaps.cpu(), False).double() / scale + low).clamp(low, high)
            smooth = signed_view(smooth.to(samples.dtype)).to(samples.device)
            signed_view(target).copy_(torch.where(gaps, smooth, signed_view(strip)))
    return result


def _like(samples: Tensor, value: float) -> Tensor:
    """One value in the type and on the device of the samples' ``signed_view``."""
    return signed_view(torch.tensor(value, dtype=samples.dtype, device="cpu")).to(samples.device)
