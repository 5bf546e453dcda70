"""Local domain pools: the domains that overlap a block, nearest first.

An edge looks the same at half the size, so a domain centred on the edge that crosses a block continues it
through the block. That is what nearly all fractal terms do: pools fitted to the training images, free to use
isometries and distant domains, did no better than this lattice.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.methods.adaptive.format.limits import POOL
from torchfractal.ops.collage import BlockMaps, MapsAcrossPlanes
from torchfractal.ops.constants import constant

# The step of a gain, in steps of a coefficient. A fractal term does not have to be exact, only near.
GAIN_STEP = 1.75


@constant
def pool(size: int) -> NDArray[np.int64]:
    """``[POOL + 1, 2]``: each domain's top left pixel, from that of its range. The last is LUMA's."""
    row, column = np.mgrid[-7:8, -7:8].reshape(2, -1)
    # Skewed, so that an upright edge, which needs one exact offset, has four times as many to choose from.
    quarters = np.stack([4 * row + (column + 1) % 4 - 1, 4 * column + (row + 1) % 4 - 1], 1)
    nearest = quarters[np.argsort((quarters**2).sum(1), kind="stable")[:POOL]]
    return np.vstack([(nearest * max(4, size * 3 // 4) + 7) // 16 - size // 2, [0, 0]])


def local_maps(size: int, blocks: Tensor, domain: Tensor, norm: Tensor) -> BlockMaps:
    """The maps of ``blocks`` ``[M, 3]`` (plane, row, column), from their pool places and signed norms."""
    plane, corner = blocks[:, 0], blocks[:, 1:] * size
    domains = corner + pool(size, blocks.device)[domain.long()]
    return BlockMaps(
        size, plane, corner, domains, torch.zeros_like(plane), norm, torch.zeros_like(norm), "normalised"
    )


def luma_maps(size: int, blocks: Tensor, norm: Tensor, channels: int, height: int) -> BlockMaps:
    """The maps of chroma ``blocks`` whose domain is the luma under them, in planes of this ``height``."""
    plane, corner = blocks[:, 0], blocks[:, 1:] * size
    domains = torch.stack([corner[:, 0] - plane % channels * height, corner[:, 1]], 1)
    return MapsAcrossPlanes(
        size, plane, corner, domains, torch.zeros_like(plane), norm, torch.zeros_like(norm), "normalised"
    )
