"""The encoder's side of the restoration filter: how much of it suits an image, and what it leaves to code."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfractal.kernels.channels import colour_planes
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.restoration import (
    FULL_STRENGTH,
    MAX_STRENGTH,
    leaf_classes,
    restore,
)
from torchfractal.methods.adaptive.format.tree import Tier

# Of the filter's correction, the share that the symbols leave to it. It is below 1 because the correction
# changes with them. Tuned on the training images, where it saves 0.7%.
_RELIANCE = 0.75


def best_strength(decoded: Tensor, source: Source, tiers: Sequence[Tier]) -> list[list[int]]:
    """The strength ``[N, 2]`` that takes ``decoded`` planes nearest to their source, by least squares."""
    sums = _products(_correction(decoded, source, tiers), decoded, source).view(2, -1, source.tools.channels)
    others = colour_planes(source.tools.channels)
    luma, chroma = sums[..., 0] + sums[..., others:].sum(2), sums[..., 1:others].sum(2)
    return (FULL_STRENGTH * _share(torch.stack([luma, chroma], 2))).round().long().tolist()


def precompensated(source: Source, decoded: Tensor, tiers: Sequence[Tier]) -> Source:
    """The source less what the filter will add, judged from an earlier coding of it."""
    correction = _correction(decoded, source, tiers)
    correction *= -_RELIANCE * _share(_products(correction, decoded, source))[:, None, None]
    return replace(source, planes=correction.add_(source.planes))


def _correction(decoded: Tensor, source: Source, tiers: Sequence[Tier]) -> Tensor:
    full = [(FULL_STRENGTH, FULL_STRENGTH)] * (len(decoded) // source.tools.channels)
    correction = restore(decoded, leaf_classes(tiers), source.tools, full).sub_(decoded)
    return correction if source.counted is None else correction.mul_(source.counted)


def _products(correction: Tensor, decoded: Tensor, source: Source) -> Tensor:
    """``[2, P]``: the dot product of the correction with the error, and with itself."""
    # Row by row first, so that the order of the sums does not depend on the batch.
    agreement = (source.planes - decoded).mul_(correction).sum(2).sum(1)
    return torch.stack([agreement, correction.square().sum(2).sum(1)])


def _share(products: Tensor) -> Tensor:
    """The multiple of the correction that is best by least squares, of those that a file can hold."""
    agreement, energy = products
    return (agreement / (energy + 1e-9)).clamp_(0, MAX_STRENGTH / FULL_STRENGTH)
