"""Samples outside their window: hidden from the method, and laid over what it decodes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.images.view import Rectangle, Scale
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.resample import resample


class Outliers(NamedTuple):
    """The samples of one 16-bit image that lie outside their window."""

    mask: Tensor  # [C, H, W] bool
    values: Tensor  # [C, H, W] uint16; they count only under the mask

    @classmethod
    def none(cls, shape: Sequence[int]) -> "Outliers":
        """An empty mask of this shape, on the CPU."""
        return cls(*(torch.zeros(shape, dtype=dtype, device="cpu") for dtype in (torch.bool, torch.uint16)))

    def cropped(self, crop: Rectangle | None) -> "Outliers":
        return Outliers(*map(crop.cut, self)) if crop else self


def hidden(samples: Tensor, mask: Tensor, on_one_scale: bool) -> Tensor:
    """Float ``[C, H, W]`` whole numbers, with those under the ``mask`` continued smoothly from the others."""
    if on_one_scale:
        # Grey stays grey: a sample that is hidden in one colour takes the value of another.
        greatest = samples[:3].masked_fill(mask[:3], -1).amax(0, keepdim=True)
        if bool(((samples[:3] == greatest) | mask[:3]).all()):
            rest = hidden(torch.cat([greatest, samples[3:]]), torch.cat([greatest < 0, mask[3:]]), False)
            return torch.cat([rest[:1], rest[:1], rest])
    known = (~mask).float()
    return _pulled(samples * known, known).round_()


def _pulled(sums: Tensor, weights: Tensor) -> Tensor:
    """Pull-push interpolation: where a grid knows nothing, it takes the values of the next coarser one."""
    height, width = sums.shape[1:]
    means = sums / weights.clamp(min=1e-20)
    if height == width == 1:
        return means
    even = 0, width % 2, 0, height % 2
    coarse = _pulled(F.avg_pool2d(F.pad(sums, even), 2), F.avg_pool2d(F.pad(weights, even), 2))
    finer = F.interpolate(coarse[None], scale_factor=2, mode="bilinear")[0, :, :height, :width]
    return torch.where(weights > 0, means, finer)


def restored(image: Tensor, outliers: Outliers, scale: Scale) -> Tensor:
    """Float ``[C, h, w]`` of 16-bit values, decoded at ``scale``, with the outliers in their places."""
    mask, values = outliers.mask.to(image.device), outliers.values.to(image.device).float()
    if scale == 1:
        return torch.where(mask, values, image)
    # By area, since a sharper filter would ring into the bulk with the outliers' whole height.
    covered = [max(round(side / scale), 1) for side in image.shape[1:]]
    share, sums = (
        resample(pad_to(planes, *covered), (image.shape[1], image.shape[2]), "area")
        for planes in (mask.float(), values * mask)
    )
    return (image * (1 - share) + sums).clamp(0, 65535)
