"""How much of the restoration filter's correction suits an image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.restoration import FULL_STRENGTH, MAX_STRENGTH, restore
from torchfractal.methods.adaptive.format.tree import Level


def best_strength(decoded: Tensor, source: Source, levels: Sequence[Level]) -> list[list[int]]:
    """The strength ``[N, 2]`` that takes ``decoded`` planes nearest to their source, by least squares."""
    images = len(decoded) // source.tools.channels
    full = [(FULL_STRENGTH, FULL_STRENGTH)] * images
    correction = restore(decoded, levels, source.tools, full).sub_(decoded)
    if source.counted is not None:
        correction *= source.counted
    products = (source.planes - decoded).mul_(correction), correction.square_()
    # Row by row first, so that the order of the sums does not depend on the batch.
    sums = torch.stack([product.sum(2).sum(1) for product in products]).view(2, images, -1)
    chroma = sums[..., 1:3].sum(2) * (sums.shape[2] >= 3)
    luma = sums[..., 0] + sums[..., 3 if sums.shape[2] >= 3 else 1 :].sum(2)
    agreement, energy = torch.stack([luma, chroma], 2)
    return (FULL_STRENGTH * agreement / (energy + 1e-9)).round().clamp(0, MAX_STRENGTH).long().tolist()
