"""The domain search: which domains near a block are worth a full RD cost, and their fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.kernels.channels import has_chroma
from torchfractal.methods.adaptive.encoder.constants import FULLY_COMPARED, GAIN_SHRINK, MARGIN
from torchfractal.methods.adaptive.encoder.kernels import domains as kernels
from torchfractal.methods.adaptive.format.limits import LUMA, POOL
from torchfractal.methods.adaptive.format.pools import pool
from torchfractal.ops.blocks import take_blocks
from torchfractal.ops.collage import MAX_GAIN, take_pixels
from torchfractal.ops.dispatch import array_of, chunk, compilable, compiled
from torchfractal.ops.soft import soft_means

_CHUNK = 1 << 20  # domain pixels gathered at a time


class Ranges(NamedTuple):
    """``M`` blocks of one size."""

    planes: Tensor  # [P, H, W]
    visible: tuple[int, int]  # the rows and columns that belong to the image
    size: int
    means: Tensor  # [P, h, w] of all blocks of this size
    blocks: Tensor  # [M, 3] plane, row, column

    def centred(self) -> Tensor:
        """Their pixels ``[M, n]``, without their means."""
        means = self.means[self.blocks.unbind(1)]
        return take_blocks(self.planes, self.size, self.blocks).flatten(1).sub_(means[:, None])

    def hold(self, shifts: Tensor) -> Tensor:
        """``[M, K]``: which domains lie within the image, for ``shifts`` ``[K, 2]`` or ``[M, K, 2]``.

        One that hangs over the edge repeats its own range's border, and such a map feeds on itself.
        """
        top, left = (self.blocks[:, None, 1:] * self.size + shifts).unbind(2)
        bottom, right = (side - 2 * self.size for side in self.visible)
        return (torch.minimum(top, left) >= 0) & (top <= bottom) & (left <= right)


class Fitted(NamedTuple):
    """``M`` ranges, each with the fractal term of one domain."""

    correlation: Tensor  # [M] of the range with the domain at norm 1
    gain: Tensor  # [M] whole numbers
    left: Tensor  # [M, size, size] the range less its mean and its fractal term


class Domains(NamedTuple):
    """Where domains are read from."""

    reference: Tensor  # [P, H, W] what the planes are expected to decode to
    contracted: Tensor  # the same as ``soft_means``, with a margin; a domain is every other pixel
    channels: int

    @classmethod
    def of(cls, reference: Tensor, channels: int) -> "Domains":
        return cls(reference, soft_means(reference, MARGIN), channels)


def rank(ranges: Ranges, domains: Domains, costs: Tensor, residual: bool, keep: int) -> Tensor:
    """For each range, the ``keep`` most promising of the first ``K`` domains of its pool: ``[M, keep]``.

    ``costs`` ``[2, K]`` is λ times the bits of each, with a positive and with a negative gain.
    """
    if compilable(ranges.planes, domains.reference):
        search, threads = _search(ranges, domains), torch.get_num_threads()
        return compiled(kernels.rank, search, ranges.blocks, costs, ranges.visible, residual, keep, threads)
    size, candidates, source = ranges.size, costs.shape[1], domains.contracted
    # Domains are smooth, so a quarter of a large block's pixels ranks them well enough.
    stride = 2 if size > FULLY_COMPARED else 1
    patterns = _sampled(_patterns(source, size)[:candidates], size, stride)
    found = []
    for blocks in ranges.blocks.split(max(1, chunk(_CHUNK, source.device) // patterns.numel())):
        some = ranges._replace(blocks=blocks)
        targets = some.centred()
        pixels = take_pixels(source, _corners(some, source)[:, None, None] + patterns)
        pixels -= pixels.mean(2, keepdim=True)
        norm = torch.linalg.vector_norm(pixels, dim=2).clamp_(min=1e-6)
        products = pixels.mul_(_sampled(targets, size, stride)[:, None]).sum(2)
        correlation = products.abs().div_(norm)
        amplitude = torch.minimum(correlation, MAX_GAIN * norm)
        savings = stride**2 * amplitude * (2 * correlation - amplitude)
        left = (targets.square().sum(1, keepdim=True) - savings).clamp_(min=0)
        if residual:  # which will code much of what is left, so cost grows more slowly than energy
            left = left.div_(size).log1p_().mul_(size)
        left += torch.where(products < 0, costs[1], costs[0])
        left.masked_fill_(~some.hold(pool(size, blocks.device)[:candidates]), torch.inf)
        best = []
        for _ in range(keep):  # not ``topk``, whose ties fall differently on each device
            best.append(left.argmin(1, keepdim=True))
            left.scatter_(1, best[-1], torch.inf)
        found.append(torch.cat(best, 1))
    return torch.cat(found)


def fit(ranges: Ranges, domains: Domains, chosen: Tensor, gain_step: Tensor) -> Fitted:
    """Fit to each range the domain that ``chosen`` ``[M]`` names, with a gain in steps of ``[M]``."""
    if compilable(ranges.planes, domains.reference):
        search, threads = _search(ranges, domains), torch.get_num_threads()
        return Fitted(*compiled(kernels.fit, search, ranges.blocks, chosen, gain_step, threads))
    size, targets, source = ranges.size, ranges.centred(), domains.contracted
    pixels = take_pixels(source, _corners(ranges, source)[:, None] + _patterns(source, size)[chosen])
    if has_chroma(domains.channels):
        luma = ranges.blocks.clone()
        luma[:, 0] -= luma[:, 0] % domains.channels
        under = take_blocks(domains.reference, size, luma).flatten(1)
        pixels = torch.where(chosen[:, None] == LUMA, under, pixels)
    pixels -= pixels.mean(1, keepdim=True)
    norm = torch.linalg.vector_norm(pixels, dim=1).clamp_(min=1e-6)
    correlation = (targets * pixels).sum(1) / norm
    gain = (correlation * GAIN_SHRINK / gain_step).round_()
    wanted = gain * gain_step
    factor = wanted / torch.maximum(norm, wanted.abs() / MAX_GAIN)
    return Fitted(correlation, gain, targets.addcmul_(factor[:, None], pixels, value=-1).view(-1, size, size))


def _search(ranges: Ranges, domains: Domains) -> kernels.Search:
    tensors = ranges.planes, ranges.means, *domains[:2], pool(ranges.size, ranges.planes.device)[:POOL]
    return kernels.Search(*map(array_of, tensors), domains.channels, MAX_GAIN)  # type: ignore[call-arg, arg-type]


def _sampled(blocks: Tensor, size: int, stride: int) -> Tensor:
    return blocks.view(-1, size, size)[:, ::stride, ::stride].flatten(1)


def _corners(ranges: Ranges, domains: Tensor) -> Tensor:
    _, height, width = domains.shape
    plane, row, column = ranges.blocks.unbind(1)
    return ((plane * height + row * ranges.size + MARGIN) * width + column * ranges.size + MARGIN).int()


def _patterns(domains: Tensor, size: int) -> Tensor:
    """``[POOL + 1, n]``: the address of each pixel of each domain, from that of its range's corner."""
    shifts = pool(size, domains.device)
    rows, columns = (shifts[:, :, None] + 2 * torch.arange(size, device=shifts.device)).int().unbind(1)
    return (rows[:, :, None] * domains.shape[2] + columns[:, None, :]).flatten(1)
