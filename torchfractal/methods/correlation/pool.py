"""Domains sorted by a feature, so that those like a range form one span (Wu, Jackson and Chen's ICA)."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfractal.methods.grid import Grid
from torchfractal.ops.blocks import domain_blocks
from torchfractal.ops.fit import Moments, Rounding, quantized_fit

# A pool of up to this many domains (64 MB) is copied out once; a larger one, a piece at a time when needed.
_KEPT = 1 << 18
# Blocks handled at a time, which bounds the memory of everything else.
_PIECE = 1 << 14

Feature = Callable[[Tensor], Tensor]  # from blocks [M, size, size] to int64 [M]


def measure(blocks: Tensor, feature: Feature) -> Tensor:
    """The features ``[P, rows × columns]`` of a view ``[P, rows, columns, size, size]``."""
    planes, rows, columns = blocks.shape[:3]
    numbers = torch.arange(planes * rows * columns, dtype=torch.int64, device=blocks.device)
    return torch.cat([feature(_take(blocks, some)) for some in numbers.split(_PIECE)]).view(planes, -1)


class SortedPool:
    """The domains of planes ``[P, H, W]``, numbered plane by plane. It counts the comparisons made."""

    def __init__(self, planes: Tensor, grid: Grid, feature: Feature, quantizer: Rounding) -> None:
        self.comparisons = 0
        self._quantizer = quantizer
        self._blocks = domain_blocks(planes, grid.block, grid.step)
        self._features, order = measure(self._blocks, feature).sort(dim=1, stable=True)
        plane = torch.arange(len(planes), dtype=torch.int64, device=planes.device)
        self._starts = plane[:, None] * grid.domain_count
        self._order = (order + self._starts).flatten()
        self._kept = self._moments(self._order) if len(self._order) <= _KEPT else None

    def spans(self, features: Tensor, window: int) -> Tensor:
        """Starts and stops ``[P, R, 2]`` of the domains within ``window`` of ``features`` ``[P, R]``.

        A window that holds no domain is widened until it does.
        """
        above = torch.searchsorted(self._features, features).clamp(max=self._features.shape[1] - 1)
        gaps = [(self._features.gather(1, at) - features).abs() for at in (above, (above - 1).clamp(min=0))]
        radius = torch.minimum(*gaps).clamp(min=window)
        ends = [torch.searchsorted(self._features, end) for end in (features - radius, features + radius + 1)]
        return torch.stack(ends, 2) + self._starts[..., None]

    def compare(self, ranges: Moments, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """The error and scale ``[M]`` of each of ``M`` ranges with its own domain."""
        domains = self._moments(numbers)
        fit = quantized_fit((ranges.pixels * domains.pixels).sum(1), ranges, domains, self._quantizer)
        self.comparisons += len(numbers)
        return fit.error, fit.scale

    def search(self, ranges: Moments, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """The number and scale ``[M]`` of the best domain in one span, for each of ``M`` ranges."""
        found = []
        for at in range(start, stop, _PIECE):
            piece = slice(at, min(at + _PIECE, stop))
            numbers = self._order[piece]
            domains = Moments(*(f[piece] for f in self._kept)) if self._kept else self._moments(numbers)
            products = ranges.pixels @ domains.pixels.T
            fit = quantized_fit(products, ranges.unsqueeze(1), domains, self._quantizer)
            self.comparisons += products.numel()
            error, best = fit.error.min(1, keepdim=True)
            found.append((error, numbers[best], fit.scale.gather(1, best)))
        errors, numbers, scales = (torch.cat(field, 1) for field in zip(*found, strict=True))
        best = errors.argmin(1, keepdim=True)
        return numbers.gather(1, best)[:, 0], scales.gather(1, best)[:, 0]

    def _moments(self, numbers: Tensor) -> Moments:
        return Moments.of(_take(self._blocks, numbers).flatten(1))


def _take(blocks: Tensor, numbers: Tensor) -> Tensor:
    _, rows, columns = blocks.shape[:3]
    return blocks[numbers // (rows * columns), numbers // columns % rows, numbers % columns]
