"""Pixels of any depth on the 0–255 scale that methods work on, and back."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal.images.outliers import Outliers, hidden, restored
from torchfractal.images.view import Scale
from torchfractal.images.windows import Window, bulk_windows, full_window
from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.colour import rounded_to_bytes
from torchfractal.ops.dispatch import array_of, compilable
from torchfractal.ops.strips import by_strips

# For each channel of a 16-bit image, how many of its values make up 255 levels; None for 8 bits.
Spans: TypeAlias = tuple[int, ...] | None

_TYPES = {255: torch.uint8, 65535: torch.uint16}  # by their largest value


class Depth(NamedTuple):
    """How the values of a 16-bit image relate to levels. An 8-bit image has None in its place."""

    windows: tuple[Window, ...]  # the values that stand for 0 and 255: one pair for all channels, or one each
    outliers: Outliers | None = None

    def spans(self, channels: int) -> tuple[int, ...]:
        return tuple(high - low for low, high in self.windows) * (channels // len(self.windows))

    @property
    def is_wide(self) -> bool:
        """Whether one window holds every sample."""
        return len(self.windows) == 1 and self.outliers is None


def windows_of(pixels: Tensor, *, wide: bool = False) -> tuple[Window, ...]:
    """The windows of the bulk of 16-bit ``[C, H, W]``, or if ``wide`` one for all. 8 bits have none."""
    if pixels.dtype != torch.uint16:
        return ()
    return (full_window(pixels),) if wide else bulk_windows(pixels)


def depth_of(pixels: Tensor, windows: tuple[Window, ...] | None = None) -> Depth | None:
    """The depth of ``[C, H, W]``: these ``windows``, by default those of its bulk, and their outliers."""
    if not (windows := windows_of(pixels) if windows is None else windows):
        return None
    values = pixels.to(torch.int32)
    low, high = (per_channel(ends, pixels.device) for ends in zip(*windows, strict=True))
    mask = (values < low) | (values > high)
    return Depth(windows, Outliers(mask, pixels) if mask.any() else None)


def to_levels(pixels: Tensor, depth: Depth | None) -> Tensor:
    """``[C, H, W]`` as float32 from 0 to 255."""
    if depth is not None:
        windows, device = depth.windows, pixels.device
        samples = pixels.to(torch.float32) - per_channel([low for low, _ in windows], device)
        if depth.outliers is not None:
            on_one_scale = has_chroma(len(pixels)) and len(set(windows[:3])) == 1
            samples = hidden(samples, depth.outliers.mask.to(device), on_one_scale)
        return samples * per_channel([255 / (high - low) for low, high in windows], device)
    if pixels.is_floating_point():
        # By way of 16 bits, so that ``image / 255`` gives exactly the file that ``image`` gives.
        return (pixels * 65535).round_().div_(257)
    return pixels.to(torch.float32)


def from_levels(levels: Tensor, depth: Depth | None, dtype: torch.dtype | None) -> Tensor:
    """``[C, H, W]`` on the 0–255 scale as samples of ``dtype``, by default that of their source."""
    return cast(to_values(levels, depth), 65535, dtype) if depth else cast(levels, 255, dtype)


def to_values(levels: Tensor, depth: Depth, scale: Scale = 1) -> Tensor:
    """A 16-bit image's levels, drawn at ``scale``, as floats from 0 to 65535 with its outliers in place."""
    values = clamped(levels)
    values *= per_channel([(high - low) / 255 for low, high in depth.windows], levels.device)
    values += per_channel([low for low, _ in depth.windows], levels.device)
    return restored(values, depth.outliers, scale) if depth.outliers else values


def cast(values: Tensor, peak: int, dtype: torch.dtype | None) -> Tensor:
    """Values ``[C, H, W]`` from 0 to ``peak`` as samples of ``dtype``, by default the type of that peak.

    Floats are scaled to [0, 1], and uint8 and uint16 to their range. Other integers keep their values.
    """
    dtype = dtype or _TYPES[peak]
    if dtype is torch.uint8 and peak == 255:
        if values.dtype is torch.uint8:
            return values
        if compilable(values):
            return torch.from_numpy(rounded_to_bytes(array_of(values)))
    if dtype.is_floating_point:
        return (clamped(values.float(), peak) / peak).to(dtype)
    largest = torch.iinfo(dtype).max
    factor, limit = (largest / peak, peak) if dtype in _TYPES.values() else (1, min(largest, peak))

    def rounded(strip: Tensor) -> Tensor:
        strip = strip.float().clamp(0, limit)
        # By way of int32, the only integer that floats convert to quickly.
        return (strip if factor == 1 else strip.mul_(factor)).round_().int()

    return by_strips(rounded, values.detach().contiguous(), dtype)


def per_channel(values: Sequence[float], device: torch.device) -> Tensor | float:
    """One value for all channels, or one each, in a form that broadcasts over ``[C, H, W]``."""
    if len(values) == 1:
        return values[0]
    return torch.tensor(values, dtype=torch.float32, device=device)[:, None, None]


def clamped(levels: Tensor, peak: int = 255) -> Tensor:
    """Levels limited to 0–``peak``. Pure black and white keep their gradient, which ``clamp`` may cut."""
    limited = levels.clamp(0, peak)
    return torch.where(limited == levels, levels, limited) if levels.requires_grad else limited
