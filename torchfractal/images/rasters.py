"""Resizing measurements, which have any dtype and range, and places with no data."""

import math

import torch
from torch import Tensor

from torchfractal.images.no_data import is_no_data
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


def resized(samples: Tensor, size: tuple[int, int], dtype: torch.dtype) -> Tensor:
    """``[C, H, W]`` at another size, by antialiased bilinear filtering, in their own or a float ``dtype``.

    No data stays no data wherever it lies under a new pixel's centre, and never blends into a measurement.
    """
    closest = nearest(samples, View(size=size))
    if size == samples.shape[1:] or dtype == torch.bool:
        return closest.to(dtype)
    values = samples.to(torch.float32 if samples.dtype in _FIT_FLOAT32 else torch.float64)
    is_missing = torch.from_numpy(
        is_no_data((samples if samples.dtype != torch.bfloat16 else values).cpu().numpy())
    )
    is_missing = is_missing.to(samples.device)
    weights = resample((~is_missing).to(values.dtype), size, "bilinear")
    means = resample(values.masked_fill(is_missing, 0), size, "bilinear") / weights
    if not dtype.is_floating_point:  # The largest 64-bit integer would round up, and overflow.
        means = means.round_().clamp_(torch.iinfo(dtype).min, _largest_float(dtype))
    stays_missing = nearest(is_missing, View(size=size))
    return (
        torch.where(stays_missing, closest.to(dtype), means.to(dtype))
        if is_missing.any()
        else means.to(dtype)
    )


def _largest_float(dtype: torch.dtype) -> float:
    largest = torch.iinfo(dtype).max
    return float(largest) if float(largest) <= largest else math.nextafter(largest, 0)
