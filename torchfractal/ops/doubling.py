"""An image at twice its size, with detail that it borrows from itself.

An edge looks alike at all scales. So a patch of the interpolated image, which lacks the finest octave, is
matched with patches near the same place in a copy of the original that lacks its finest octave too. What
those lack is known, and is added (Freedman and Fattal 2011). Back-projection (Irani and Peleg 1991) then
corrects the result until it reduces to the original.
"""

import itertools

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.constants import constant
from torchfractal.ops.resample import resample

# Chosen on the training images. Patches twice as dense, or a search twice as wide, gain 0.02 dB and take
# twice the time. Patches that do not overlap lose 0.3 dB.
_PATCH, _STRIDE, _RADIUS = 8, 4, 1
_PROJECTIONS = 2
_NOISE = 1.0  # in squared levels; errors this close count as equal
_DISTRUST = 2.0  # a patch whose variance is this many times its least error gets half of the detail


def doubled(images: Tensor) -> Tensor:
    """``[N, C, H, W]`` on the 0–255 scale as ``[N, C, 2H, 2W]``.

    A part of an image gives the same pixels away from its edges, if its corner is at even coordinates.
    """
    count, channels, height, width = images.shape
    images = pad_to(images, height + height % 2, width + width % 2)
    # Colours share the detail of their mean.
    colours = 3 if has_chroma(channels) else 0
    guides = torch.cat([images[:, :3].mean(1, keepdim=True), images[:, 3:]], 1) if colours else images
    detail = _borrowed_detail(guides.flatten(0, 1)).unflatten(0, guides.shape[:2])
    if colours:
        detail = torch.cat([detail[:, :1].expand(-1, 3, -1, -1), detail[:, 1:]], 1)

    planes = images.flatten(0, 1)
    large = _interpolated(planes) + detail.flatten(0, 1)
    for _ in range(_PROJECTIONS):
        large = large + _interpolated(planes - _halved(large, (0, 255)))
    return large.unflatten(0, (count, channels))[..., : 2 * height, : 2 * width]


def _borrowed_detail(planes: Tensor) -> Tensor:
    """The finest octave ``[P, 2H, 2W]`` that interpolating ``[P, H, W]`` leaves out."""
    smooth = _interpolated(_halved(planes))
    ranges = _patches(_interpolated(planes), _PATCH, _STRIDE)
    domains, details = _candidates(smooth), _candidates(planes - smooth)
    errors = torch.stack([_variance(ranges - domain) for domain in domains])
    least, variance = errors.amin(0), _variance(ranges)
    trust = variance / (variance + _DISTRUST * least + 1e-3)
    weights = torch.softmax(-errors / (least + _NOISE), 0) * trust
    blended = weights[0] * details[0]
    for weight, detail in zip(weights[1:], details[1:], strict=True):
        blended.addcmul_(weight, detail)
    return _overlap_added(blended)


def _interpolated(planes: Tensor) -> Tensor:
    return resample(planes, (2 * planes.shape[1], 2 * planes.shape[2]), "bicubic")


def _halved(planes: Tensor, limits: tuple[float, float] | None = None) -> Tensor:
    return resample(planes, (planes.shape[1] // 2, planes.shape[2] // 2), "bicubic", limits)


def _patches(planes: Tensor, side: int, stride: int) -> Tensor:
    """``[side, side, P, h, w]``: a patch around each square of side ``stride``."""
    padded = F.pad(planes, [(side - stride) // 2] * 4, mode="replicate")
    return padded.unfold(1, side, stride).unfold(2, side, stride).permute(3, 4, 0, 1, 2).contiguous()


def _candidates(planes: Tensor) -> list[Tensor]:
    """For each shift, the patch around the place that each range has in the smaller image."""
    around, shifts = _patches(planes, _PATCH + 2 * _RADIUS, _STRIDE // 2), range(2 * _RADIUS + 1)
    return [around[y : y + _PATCH, x : x + _PATCH] for y, x in itertools.product(shifts, shifts)]


def _variance(patches: Tensor) -> Tensor:
    return (patches - patches.mean((0, 1))).square().mean((0, 1))


def _overlap_added(patches: Tensor) -> Tensor:
    """Undo ``_patches`` for the ranges, blending them under a window that sums to 1."""
    (count, rows, columns), margin = patches.shape[2:], (_PATCH - _STRIDE) // 2
    weighted = (patches * _window(patches.device)).permute(2, 0, 1, 3, 4).reshape(count, _PATCH**2, -1)
    return F.fold(weighted, (rows * _STRIDE, columns * _STRIDE), _PATCH, padding=margin, stride=_STRIDE)[:, 0]


@constant
def _window() -> Array:
    hann = np.sin(np.pi * (np.arange(_PATCH) + 0.5) / _PATCH) ** 2
    return np.outer(hann, hann).astype(np.float32)[:, :, None, None, None]
