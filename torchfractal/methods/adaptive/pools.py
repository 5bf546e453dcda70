"""Local domain pools: the domains that overlap a block, nearest first.

An edge looks the same at half the size, so a domain centred on the edge that crosses a block continues it
through the block. That is what nearly all fractal terms do: pools fitted to the training images, free to use
isometries and distant domains, did no better than this lattice.
"""

import functools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.methods.adaptive.tree import POOL
from torchfractal.ops.collage import MAX_GAIN, BlockMaps, take_pixels
from torchfractal.ops.soft import soft_means

# The step of a gain, in steps of a coefficient. A fractal term does not have to be exact, only near.
GAIN_STEP = 1.75

_MARGIN = 56  # no domain lies further than this outside its range
_FULLY_COMPARED = 8  # the largest blocks whose every pixel the search reads
_CHUNK = 1 << 20  # domain pixels gathered at a time


@functools.cache
def _shifts(size: int) -> NDArray[np.int64]:
    row, column = np.mgrid[-7:8, -7:8].reshape(2, -1)
    # Skewed, so that an upright edge, which needs one exact offset, has four times as many to choose from.
    quarters = np.stack([4 * row + (column + 1) % 4 - 1, 4 * column + (row + 1) % 4 - 1], 1)
    nearest = quarters[np.argsort((quarters**2).sum(1), kind="stable")[:POOL]]
    return (nearest * max(4, size * 3 // 4) + 7) // 16 - size // 2


def pool(size: int, device: torch.device) -> Tensor:
    """``[POOL, 2]``: each domain's top left pixel, from that of its range."""
    return torch.from_numpy(_shifts(size)).to(device)


def local_maps(size: int, blocks: Tensor, domain: Tensor, gain: Tensor) -> BlockMaps:
    """The maps of ``blocks`` ``[M, 3]`` (plane, row, column), from their places in the pool and gains."""
    plane, corner, scale = blocks[:, 0], blocks[:, 1:] * size, gain.float() * GAIN_STEP
    domains = corner + pool(size, blocks.device)[domain.long()]
    return BlockMaps(
        size, plane, corner, domains, torch.zeros_like(plane), scale, torch.zeros_like(scale), "normalised"
    )


class LocalDomains:
    """The contracted domains near any block of some reference planes."""

    def __init__(self, reference: Tensor) -> None:
        self.contracted = soft_means(reference, _MARGIN)

    def chosen(self, size: int, blocks: Tensor, domain: Tensor) -> Tensor:
        """The centred domain ``[M, n]`` that each of ``blocks`` ``[M, 3]`` has chosen."""
        domains = take_pixels(
            self.contracted, self._corners(size, blocks)[:, None] + self._patterns(size)[domain]
        )
        return domains - domains.mean(1, keepdim=True)

    def savings(self, size: int, blocks: Tensor, targets: Tensor, candidates: int) -> tuple[Tensor, Tensor]:
        """The energy that each domain would take from the centred ``targets`` ``[M, n]``.

        Also whether its gain would be negative. Both are ``[M, candidates]``.
        """
        patterns = self._patterns(size)[:candidates]
        # Domains are smooth, so a quarter of a large block's pixels ranks them well enough.
        stride = 2 if size > _FULLY_COMPARED else 1
        patterns, targets = (
            some.view(-1, size, size)[:, ::stride, ::stride].flatten(1) for some in (patterns, targets)
        )
        step = max(1, _CHUNK // patterns.numel())
        correlations, norms = [], []
        for corners, wanted in zip(self._corners(size, blocks).split(step), targets.split(step), strict=True):
            domains = take_pixels(self.contracted, corners[:, None, None] + patterns)
            domains -= domains.mean(2, keepdim=True)
            norms.append(torch.linalg.vector_norm(domains, dim=2))
            correlations.append(domains.mul_(wanted[:, None]).sum(2))
        norm = torch.cat(norms).clamp_(min=1e-6)
        products = torch.cat(correlations)
        correlation = products.abs().div_(norm)
        amplitude = torch.minimum(correlation, MAX_GAIN * norm)
        return stride**2 * amplitude * (2 * correlation - amplitude), products < 0

    def _corners(self, size: int, blocks: Tensor) -> Tensor:
        _, height, width = self.contracted.shape
        plane, row, column = blocks.unbind(1)
        return ((plane * height + row * size + _MARGIN) * width + column * size + _MARGIN).int()

    def _patterns(self, size: int) -> Tensor:
        """``[POOL, n]``: the address of each pixel of each domain, from that of its range's corner."""
        shifts = pool(size, self.contracted.device)
        rows, columns = (shifts[:, :, None] + 2 * torch.arange(size, device=shifts.device)).int().unbind(1)
        return (rows[:, :, None] * self.contracted.shape[2] + columns[:, None, :]).flatten(1)
