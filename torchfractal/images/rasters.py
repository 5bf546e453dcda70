"""Resizing measurements, which have any dtype and range, and places with no data."""

import math

import torch
from torch import Tensor

from torchfractal.images.no_data import is_no_data, signed_view, with_no_data
from torchfractal.images.palette import nearest
from torchfractal.images.view import View
from torchfractal.ops.resample import resample

_FIT_FLOAT32 = (
    torch.uint8,
    torch.int8,
    torch.uint16,
    torch.int16,
    torch.float16,
    torch.bfloat16,
    torch.float32,
)


def resized(samples: Tensor, size: tuple[int, int], nodata: float | None) -> Tensor:
    """``[C, H, W]`` on the CPU at another size, filtered bilinearly.

    No data stays no data wherever it lies under a new pixel's centre, and never blends into a measurement.
    """
    closest = nearest(samples, View(size=size))
    if samples.dtype == torch.bool:
        return closest
    return averaged(resample(weighted(samples, nodata), size, "bilinear"), closest, samples.dtype, nodata)


def weighted(samples: Tensor, nodata: float | None) -> Tensor:
    """Floats ``[2C, H, W]``: the samples, and then their weights. Both are 0 where there is no data."""
    is_missing = _is_missing(samples, nodata)
    values = samples.to(torch.float32 if samples.dtype in _FIT_FLOAT32 else torch.float64)
    return torch.cat([values.masked_fill(is_missing, 0), ~is_missing])


def averaged(sums: Tensor, closest: Tensor, dtype: torch.dtype, nodata: float | None) -> Tensor:
    """The samples for the resampled sums of ``weighted``, and the ``closest`` old sample to each."""
    means = sums[: len(closest)] / sums[len(closest) :]
    if not dtype.is_floating_point:  # The largest 64-bit integer would round up, and overflow.
        means = means.round_().clamp_(torch.iinfo(dtype).min, _largest_float(dtype))
    means, is_missing = means.to(dtype), _is_missing(closest, nodata)
    if nodata is not None:  # The mean of valid samples on either side of it must not pass for it.
        means = with_no_data(means, is_missing, nodata)
    if not is_missing.any():
        return means
    return torch.where(is_missing, signed_view(closest.to(dtype)), signed_view(means)).view(dtype)


def _is_missing(samples: Tensor, nodata: float | None) -> Tensor:
    held = samples.detach().cpu()
    held = held.float() if held.dtype == torch.bfloat16 else held  # NumPy lacks it.
    return torch.from_numpy(is_no_data(held.numpy(), nodata)).to(samples.device)


def _largest_float(dtype: torch.dtype) -> float:
    largest = torch.iinfo(dtype).max
    return float(largest) if float(largest) <= largest else math.nextafter(largest, 0)
