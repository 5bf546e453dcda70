"""Filling in the pixels whose values do not matter."""

import torch
from torch import Tensor

from torchfractal.ops.blocks import contract
from torchfractal.ops.pyramid import expand


def inpainted(planes: Tensor, known: Tensor) -> Tensor:
    """``planes`` with a smooth continuation, which costs few bits, wherever they are not ``known``."""
    if planes.shape[1] % 2 or planes.shape[2] % 2:
        return planes * known
    weight = contract(known.float())
    coarse = inpainted(contract(planes * known) / weight.clamp(min=0.25), weight > 0)
    return torch.where(known, planes, expand(coarse))
