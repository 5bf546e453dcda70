"""Large images a strip of rows at a time, so that temporaries stay small."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfractal.ops.dispatch import chunk

_SAMPLES = 1 << 22  # in a strip


def strips(pixels: Tensor, overlap: int = 0) -> list[Tensor]:
    """Views of ``[..., H, W]`` that cover it. Each also has the first ``overlap`` rows of the next."""
    height = pixels.shape[-2]
    rows = max(chunk(_SAMPLES, pixels.device) * height // pixels.numel(), 1)
    return [pixels[..., top : top + rows + overlap, :] for top in range(0, max(height - overlap, 1), rows)]


def by_strips(convert: Callable[[Tensor], Tensor], pixels: Tensor, dtype: torch.dtype) -> Tensor:
    """``convert(pixels).to(dtype)``, for a function of each sample by itself."""
    converted = torch.empty_like(pixels, dtype=dtype)
    for strip, target in zip(strips(pixels), strips(converted), strict=True):
        target.copy_(convert(strip))
    return converted


def extremes(pixels: Tensor) -> list[Any]:
    """The least and the greatest sample, or NaN if there is one."""
    # Torch cannot order bool or the wide unsigned types.
    comparable = {
        torch.bool: torch.uint8,
        torch.uint16: torch.int32,
        torch.uint32: torch.int64,
        torch.uint64: torch.float32,
    }
    found = [
        torch.stack(strip.to(comparable.get(strip.dtype, strip.dtype)).aminmax()) for strip in strips(pixels)
    ]
    return torch.stack(torch.cat(found).aminmax()).tolist()
