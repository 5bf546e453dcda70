"""Block maps, and the collage step that applies them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfractal.ops.blocks import sliding_means
from torchfractal.ops.isometries import oriented_sum

# A normalised map enlarges its domain's contrast at most this many times, so flat domains add no noise.
MAX_GAIN = 4.0


class BlockMaps(NamedTuple):
    """``M`` maps of one block size. Each draws its range as ``scale * domain + offset``.

    The domain is the square of side ``2 * size``, contracted and put through the isometry. By ``kind`` it is
    used as it is (``"plain"``), without its mean (``"centred"``), or without its mean and at norm 1
    (``"normalised"``). A domain may hang over the edge of its plane, whose border then repeats.
    """

    size: int
    plane: Tensor  # [M]
    ranges: Tensor  # [M, 2] row and column of the top left pixel
    domains: Tensor  # [M, 2] the same, before contraction
    isometry: Tensor  # [M]
    scale: Tensor  # [M]
    offset: Tensor  # [M]
    kind: Literal["plain", "centred", "normalised"] = "centred"

    def range_pixels(self, height: int, width: int) -> Tensor:
        """Where each range lies in flattened planes: ``[M, size * size]``."""
        line = torch.arange(self.size, device=self.plane.device)
        corner = (self.plane * height + self.ranges[:, 0]) * width + self.ranges[:, 1]
        return corner[:, None] + (line[:, None] * width + line).flatten()

    def domain_pixels(self, height: int, width: int) -> Tensor:
        """Where each domain lies in the flattened ``sliding_means`` of planes: ``[M, size * size]``."""
        line = 2 * torch.arange(self.size, device=self.plane.device)
        rows = (self.domains[:, :1] + line).clamp(0, height - 2) + self.plane[:, None] * (height - 1)
        columns = (self.domains[:, 1:] + line).clamp(0, width - 2)
        return oriented_sum(rows * (width - 1), columns, self.isometry)

    def contrast(self, domains: Tensor) -> tuple[Tensor, Tensor]:
        """Flat ``domains`` ``[M, n]`` as the maps use them, and the factors ``[M]`` they are drawn with."""
        if self.kind != "plain":
            domains = domains - domains.mean(1, keepdim=True)
        if self.kind != "normalised":
            return domains, self.scale
        least_energy = (self.scale.detach() / MAX_GAIN).square() + 1e-12
        return domains, self.scale * torch.maximum(domains.square().sum(1), least_energy).rsqrt()


def take_pixels(planes: Tensor, pixels: Tensor) -> Tensor:
    """The values of ``planes`` at the flat addresses ``pixels``, in that shape."""
    return planes.reshape(-1).index_select(0, pixels.flatten()).view(pixels.shape)


class CollageOperator:
    """``base`` plus every map's block, as a function of planes. Addresses are worked out once."""

    def __init__(self, base: Tensor, maps: Sequence[BlockMaps]) -> None:
        self.base = base
        shape = base.shape[-2:]
        self.groups = [(group, group.range_pixels(*shape), group.domain_pixels(*shape)) for group in maps]

    def __call__(self, planes: Tensor) -> Tensor:
        collage = self.base.flatten().clone()
        if self.groups:
            contracted = sliding_means(planes)
            for group, targets, sources in self.groups:
                domains, factor = group.contrast(take_pixels(contracted, sources))
                blocks = torch.addcmul(group.offset[:, None], factor[:, None], domains)
                collage.scatter_add_(0, targets.flatten(), blocks.flatten().to(collage.dtype))
        return collage.view(self.base.shape)


def collage_step(planes: Tensor, maps: BlockMaps | Sequence[BlockMaps]) -> Tensor:
    """Redraw ``planes`` ``[P, H, W]`` from their own domains. Pixels that no range covers become 0.

    Gradients reach ``planes`` and the maps' ``scale`` and ``offset``.
    """
    return CollageOperator(torch.zeros_like(planes), [maps] if isinstance(maps, BlockMaps) else maps)(planes)
