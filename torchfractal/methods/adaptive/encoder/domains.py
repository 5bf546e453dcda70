"""The domains of a reference picture, as the search reads them."""

import torch
from torch import Tensor

from torchfractal.methods.adaptive.format.pools import pool
from torchfractal.ops.collage import MAX_GAIN, take_pixels
from torchfractal.ops.soft import soft_means

_MARGIN = 56  # no domain lies further than this outside its range
_FULLY_COMPARED = 8  # the largest blocks whose every pixel the search reads
_CHUNK = 1 << 20  # domain pixels gathered at a time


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
