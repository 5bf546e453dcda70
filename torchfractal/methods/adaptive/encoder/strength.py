"""How much of the restoration filter's correction suits an image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal.methods.adaptive.format.restoration import FULL_STRENGTH, MAX_STRENGTH, restore
from torchfractal.methods.adaptive.format.tree import Level


def best_strength(decoded: Tensor, wanted: Tensor, levels: Sequence[Level], images: int) -> list[list[int]]:
    """The strength ``[N, 2]`` that takes ``decoded`` planes nearest to the ``wanted``, by least squares."""
    full = [(FULL_STRENGTH, FULL_STRENGTH)] * images
    correction = restore(decoded, levels, full).sub_(decoded)
    products = (wanted - decoded).mul_(correction), correction.square_()
    # Row by row first, so that the order of the sums does not depend on the batch.
    sums = torch.stack([product.sum(2).sum(1) for product in products]).view(2, images, -1)
    chroma = sums[..., 1:3].sum(2) * (sums.shape[2] >= 3)
    luma = sums[..., 0] + sums[..., 3 if sums.shape[2] >= 3 else 1 :].sum(2)
    agreement, energy = torch.stack([luma, chroma], 2)
    return (FULL_STRENGTH * agreement / (energy + 1e-9)).round().clamp(0, MAX_STRENGTH).long().tolist()
