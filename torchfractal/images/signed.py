"""Images with negative integers, such as CT, shifted into the unsigned range that methods code, and back."""

import torch
from torch import Tensor

from torchfractal.bitstream.sample_types import Shift
from torchfractal.ops.strips import by_strips, extremes

_WIDEST = 65535


def shift_of(pixels: Tensor) -> Shift | None:
    """For integers of which some are negative, if they span at most 16 bits."""
    if pixels.is_floating_point() or not pixels.dtype.is_signed:
        return None
    low, high = extremes(pixels)
    if low >= 0 or high - low > _WIDEST:
        return None
    # The same for all images that allow it, so that rounding errors have room on both sides.
    usual = -128 if pixels.dtype == torch.int8 else -32768
    offset = min(max(usual, high - _WIDEST), low)
    return Shift(str(pixels.dtype).removeprefix("torch."), offset)


def shifted(pixels: Tensor, shift: Shift) -> Tensor:
    """As uint16, or from int8 as uint8."""
    wide = torch.promote_types(pixels.dtype, torch.int32)
    unsigned = torch.uint8 if shift.dtype == "int8" else torch.uint16
    return by_strips(lambda strip: strip.to(wide) - shift.offset, pixels, unsigned)


def unshifted(pixels: Tensor, shift: Shift, dtype: torch.dtype | None = None) -> Tensor:
    """Undo ``shifted``. Floats in [0, 1] become the image's values too, in any float ``dtype``."""
    if pixels.is_floating_point():
        return (pixels * (255 if shift.dtype == "int8" else _WIDEST) + shift.offset).to(dtype)
    dtype = getattr(torch, shift.dtype)
    return (pixels.to(torch.promote_types(dtype, torch.int32)) + shift.offset).to(dtype)
