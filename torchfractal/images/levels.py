"""Pixels of any depth on the 0–255 scale that methods work on, and back."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal.images.outliers import Outliers, hidden, restored
from torchfractal.images.view import WHOLE, View
from torchfractal.images.windows import Window, bulk_windows, full_window
from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.colour import rounded_to_bytes
from torchfractal.ops.dispatch import array_of, chunk, compilable
from torchfractal.ops.resample import resample

# For each channel of a 16-bit image, how many of its values make up 255 levels; None for 8 bits.
Spans: TypeAlias = tuple[int, ...] | None

_STRIP = 1 << 22  # larger images are converted in strips, whose temporaries need no fresh memory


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


ALL_VALUES = Depth(((0, 65535),))


def windows_of(pixels: Tensor, *, wide: bool = False) -> tuple[Window, ...]:
    """Those of the bulk of ``[C, H, W]``, or if ``wide`` one for all samples. An 8-bit image has none."""
    if pixels.dtype != torch.uint16:
        return ()
    return (full_window(pixels),) if wide else bulk_windows(pixels)


def depth_of(pixels: Tensor, windows: tuple[Window, ...] | None = None) -> Depth | None:
    """The outliers of ``[C, H, W]`` beside these ``windows``, by default those of its bulk."""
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


def from_levels(
    images: Tensor, depths: Sequence[Depth | None], dtype: torch.dtype | None, view: View = WHOLE
) -> list[Tensor]:
    """``[N, C, h, w]`` on the 0–255 scale as ``N`` images of ``dtype``, by default that of their source.

    They have the view's crop and scale already, and get its size here.
    """
    if view.size and not any(depth and depth.outliers for depth in depths):
        planes = resample(images.flatten(0, 1), view.size, "bilinear", (0, 255))
        images, view = planes.unflatten(0, images.shape[:2]), WHOLE
    if dtype in (None, torch.uint8) and not any(depths) and compilable(images):
        # Splitting the array is several times as quick as splitting a tensor.
        return list(map(torch.from_numpy, rounded_to_bytes(array_of(images))))
    return [_from_levels(image, depth, dtype, view) for image, depth in zip(images, depths, strict=True)]


def per_channel(values: Sequence[float], device: torch.device) -> Tensor | float:
    """One value for all channels, or one each, in a form that broadcasts over ``[C, H, W]``."""
    if len(values) == 1:
        return values[0]
    return torch.tensor(values, dtype=torch.float32, device=device)[:, None, None]


def clamped(levels: Tensor) -> Tensor:
    """Limited to 0–255. Pure black and white keep their gradient, which ``clamp`` alone may cut."""
    limited = levels.clamp(0, 255)
    return torch.where(limited == levels, levels, limited) if levels.requires_grad else limited


def _from_levels(image: Tensor, depth: Depth | None, dtype: torch.dtype | None, view: View) -> Tensor:
    outliers = depth.outliers if depth else None
    if image.numel() > chunk(_STRIP, image.device) and image.shape[1] > 1 and not (outliers or view.size):
        strips = image.chunk(max(2, image.numel() // _STRIP * 2), 1)
        return torch.cat([_from_levels(strip, depth, dtype, view) for strip in strips], 1)
    image, peak = clamped(image), 255
    if depth is not None:
        image = image * per_channel([(high - low) / 255 for low, high in depth.windows], image.device)
        image, peak = image + per_channel([low for low, _ in depth.windows], image.device), 65535
    if outliers is not None:
        image = restored(image, outliers.cropped(view.crop), view.scale)
    if view.size:
        image = resample(image, view.size, "bilinear")
    dtype = dtype or (torch.uint8 if depth is None else torch.uint16)
    if dtype.is_floating_point:
        return (image / peak).to(dtype)
    wanted = torch.iinfo(dtype).max
    if dtype not in (torch.uint8, torch.uint16):  # Other integers are taken by their values, and so return.
        image, wanted = image.clamp(max=min(wanted, peak)), peak
    # By way of int32, the only integer that floats convert to quickly.
    return (image if wanted == peak else image * (wanted / peak)).detach().round_().int().to(dtype)
