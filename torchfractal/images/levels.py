"""Pixels of any depth on the 0–255 scale that methods work on, and back."""

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchfractal.kernels.colour import rounded_to_bytes
from torchfractal.ops.dispatch import chunk, compilable, compiled

Window: TypeAlias = tuple[int, int] | None  # the 16-bit values that stand for 0 and 255; None for 8 bits
# For each channel of a 16-bit image, how many of its values make up 255 levels; None for 8 bits.
Spans: TypeAlias = tuple[int, ...] | None

_STRIP = 1 << 22  # larger images are converted in strips, whose temporaries need no fresh memory


def window_of(pixels: Tensor) -> Window:
    """The span that a 16-bit image really uses. Scans often hold 10 or 12 bits in 16."""
    if pixels.dtype != torch.uint16:
        return None
    low, high = torch.stack(pixels.to(torch.int32).aminmax()).tolist()
    low = min(low, 65535 - 255)
    return low, max(high, low + 255)


def to_levels(pixels: Tensor, window: Window) -> Tensor:
    """``[C, H, W]`` as float32 from 0 to 255."""
    if window is not None:
        return (pixels.to(torch.float32) - window[0]) * (255 / (window[1] - window[0]))
    if pixels.is_floating_point():
        # By way of 16 bits, so that ``image / 255`` gives exactly the file that ``image`` gives.
        return (pixels * 65535).round_().div_(257)
    return pixels.to(torch.float32)


def from_levels(images: Tensor, windows: Sequence[Window], dtype: torch.dtype | None) -> list[Tensor]:
    """``[N, C, H, W]`` on the 0–255 scale as ``N`` images of ``dtype``, by default that of their source."""
    if dtype in (None, torch.uint8) and not any(windows) and compilable(images):
        return list(compiled(rounded_to_bytes, images))
    return [_from_levels(image, window, dtype) for image, window in zip(images, windows, strict=True)]


def _from_levels(image: Tensor, window: Window, dtype: torch.dtype | None) -> Tensor:
    if image.numel() > chunk(_STRIP, image.device) and image.shape[1] > 1:
        strips = image.chunk(max(2, image.numel() // _STRIP * 2), 1)
        return torch.cat([_from_levels(strip, window, dtype) for strip in strips], 1)
    image, peak = image.clamp(0, 255), 255
    if window is not None:
        image, peak = image * ((window[1] - window[0]) / 255) + window[0], 65535
    dtype = dtype or (torch.uint8 if window is None else torch.uint16)
    if dtype.is_floating_point:
        return (image / peak).to(dtype)
    wanted = torch.iinfo(dtype).max
    # By way of int32, the only integer that floats convert to quickly.
    return (image if wanted == peak else image * (wanted / peak)).detach().round_().int().to(dtype)
