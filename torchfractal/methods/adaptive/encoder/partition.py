"""Mode decision: the RD cost of every block of every size as a leaf, then bottom-up pruning of the tree."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import rates, residual
from torchfractal.methods.adaptive.encoder.domains import LocalDomains
from torchfractal.methods.adaptive.format.pools import GAIN_STEP, local_maps, pool
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import POOL, quarters
from torchfractal.ops.blocks import contract, range_blocks, take_blocks
from torchfractal.ops.pyramid import expand, expand_rows, haar_details

# All tuned on the training images. Costs are in squared steps.
_PURE_LAMBDA = 0.17  # the worth of a bit when there is no residual
_DETAIL_ROUNDING = 0.45
_DETAIL_BITS, _DETAIL_BITS_PER_OCTAVE = 1.4, 2.2
_WORTH_SEARCHING = 1.8  # a leaf that costs less than this is hardly ever improved by a fractal term
# The search sees a better picture than the decoder will, so its gains are a little high and its costs low.
_GAIN_SHRINK, _DRIFT_BITS = 0.97, 0.5
# A map takes time to decode for every pixel it covers, so a large one has to save a little more.
_BITS_PER_PIXEL = 1 / 160

_STRIP = 1 << 20  # pixels costed at a time
_SEARCHED = 1 << 13  # blocks searched at a time


class Plan(NamedTuple):
    """The decisions for the ``[P, h, w]`` blocks of one size."""

    size: int
    leaf: Tensor  # leaves outside the image are left out
    split: Tensor
    gain: Tensor  # zero unless the block is a leaf with a fractal term
    domain: Tensor

    def shortlist(self) -> "Shortlist":
        """Just the domains that the plan uses."""
        blocks = self.gain.nonzero()
        return Shortlist(blocks, self.domain[blocks.unbind(1)].long()[:, None])


class LeafModes(NamedTuple):
    """The mode of least RD cost for each of the ``[P, h, w]`` blocks of one size, were it a leaf."""

    cost: Tensor
    gain: Tensor
    domain: Tensor


class Shortlist(NamedTuple):
    """What the search found for the ``M`` blocks of one size that were worth it."""

    blocks: Tensor  # [M, 3] plane, row, column
    domains: Tensor  # [M, k] places in the pool, the most promising first


def exact_details(means: Tensor, predicted: Tensor, size: int) -> Tensor:
    """The details, in steps, between the ``predicted`` and true ``means`` of the quarters of blocks."""
    return haar_details(means - predicted) * (size / 2)


def rounded_details(details: Tensor) -> Tensor:
    return (details.abs() + _DETAIL_ROUNDING).floor_().copysign_(details)


def detail_bits(details: Tensor) -> Tensor:
    """About what each detail costs."""
    return (details.abs() + 1).log2() * _DETAIL_BITS_PER_OCTAVE + _DETAIL_BITS


def mean_pyramid(planes: Tensor, largest: int) -> dict[int, Tensor]:
    """The means of the blocks of each size from 1 to ``largest``."""
    means = {1: planes}
    while (size := max(means)) < largest:
        means[2 * size] = contract(means[size])
    return means


class Partitioner:
    """Plans planes ``[P, H, W]``, in units of the step, of which only ``visible`` rows and columns count."""

    def __init__(self, planes: Tensor, visible: tuple[int, int], sizes: Sequence[int], tools: Tools) -> None:
        self.planes, self.visible, self.sizes, self.tools = planes, visible, sizes, tools
        self.bit = residual.LAMBDA if tools.residual else _PURE_LAMBDA
        self.means = mean_pyramid(planes, sizes[0])
        self.split_costs = {size: self._split_cost(size) for size in sizes[:-1]}
        self.plain = {size: self._plain_modes(size) for size in sizes}

    def plan(self, mapped: dict[int, LeafModes]) -> list[Plan]:
        """The cheapest tree, largest blocks first. ``mapped`` replaces the plain modes of some sizes."""
        modes = self.plain | mapped
        best, splits = modes[self.sizes[-1]].cost, {}
        for size in self.sizes[-2::-1]:
            flag = self.bit * self._bits("split", size)
            divided, whole = (
                4 * contract(best) + self.split_costs[size] + flag[1],
                modes[size].cost + flag[0],
            )
            splits[size], best = divided < whole, torch.minimum(divided, whole)
        plans, present = [], torch.ones_like(best, dtype=torch.bool)
        for size in self.sizes:
            split = present & splits.get(size, False)
            leaf = present & ~split & self._visible(size)
            gain = modes[size].gain * leaf
            plans.append(Plan(size, leaf, split, gain, modes[size].domain * (gain != 0)))
            if size in splits:
                present = quarters(split)
        return plans

    def search(self, domains: LocalDomains, size: int, candidates: int, keep: int) -> Shortlist:
        """For each block, the ``keep`` most promising of the first ``candidates`` domains of its pool."""
        blocks = (self.plain[size].cost > _WORTH_SEARCHING).nonzero()
        found = [self._rank(domains, size, some, candidates, keep) for some in blocks.split(_SEARCHED)]
        return Shortlist(blocks, torch.cat(found))

    def _rank(self, domains: LocalDomains, size: int, blocks: Tensor, candidates: int, keep: int) -> Tensor:
        targets = self._targets(size, blocks)
        savings, negative = domains.savings(size, blocks, targets, candidates)
        left = (targets.square().sum(1, keepdim=True) - savings).clamp_(min=0)
        if self.tools.residual:  # which will code much of what is left, so cost grows more slowly than energy
            left = left.div_(size).log1p_().mul_(size)
        bits = self._bits("domain", size).view(2, POOL)[:, :candidates]
        left += self.bit * torch.where(negative, bits[1], bits[0])
        left.masked_fill_(~self._inside(size, blocks, pool(size, blocks.device)[:candidates]), torch.inf)
        best = []
        for _ in range(keep):  # not ``topk``, whose ties fall differently on each device
            best.append(left.argmin(1, keepdim=True))
            left.scatter_(1, best[-1], torch.inf)
        return torch.cat(best, 1)

    def with_maps(self, domains: LocalDomains, size: int, shortlist: Shortlist) -> LeafModes:
        """The modes of one size, where blocks may also use a domain from the shortlist."""
        gain_bits, domain_bits = self._bits("gain", size), self._bits("domain", size)
        cost, gains, chosen = (field.clone() for field in self.plain[size])
        cost += self.bit * gain_bits[0] * self._visible(size)
        blocks, targets = shortlist.blocks, self._targets(size, shortlist.blocks)
        for domain in shortlist.domains.unbind(1):
            pixels = domains.chosen(size, blocks, domain)
            correlation = (targets * pixels).sum(1) / torch.linalg.vector_norm(pixels, dim=1).clamp_(min=1e-6)
            gain = (correlation * (_GAIN_SHRINK / GAIN_STEP)).round_()
            _, factor = local_maps(size, blocks, domain, gain).contrast(pixels)
            bits = gain_bits[gain.abs().long().clamp_(max=len(gain_bits) - 1)]
            bits += domain_bits[domain + POOL * (gain < 0)] + (_DRIFT_BITS + size**2 * _BITS_PER_PIXEL)
            inside = self._inside(size, blocks, pool(size, blocks.device)[domain, None])[:, 0]
            # Only a term that removes more energy than its bits are worth gets an RD cost.
            (some,) = (inside & (gain != 0) & (correlation.square() > self.bit * bits)).nonzero(as_tuple=True)
            left = targets[some].addcmul_(factor[some, None], pixels[some], value=-1).view(-1, size, size)
            mapped, where = self._rd_cost(left) + self.bit * bits[some], blocks[some].unbind(1)
            better = mapped < cost[where]
            for grid, values in ((cost, mapped), (gains, gain[some]), (chosen, domain[some])):
                grid[where] = torch.where(better, values.to(grid.dtype), grid[where])
        return LeafModes(cost, gains, chosen)

    def withdraw(self, modes: LeafModes | None, size: int, blocks: Tensor) -> LeafModes:
        """The ``modes`` with a safe choice at ``blocks``: a plain residual, or a cost that forces a split."""
        plain = self.plain[size]
        safe = plain if self.tools.residual else plain._replace(cost=plain.cost + 1e30)
        return LeafModes(
            *(torch.where(blocks, new, old) for new, old in zip(safe, modes or plain, strict=True))
        )

    def _inside(self, size: int, blocks: Tensor, shifts: Tensor) -> Tensor:
        """``[M, K]``: which domains lie within the image, for ``shifts`` ``[K, 2]`` or ``[M, K, 2]``.

        One that hangs over the edge repeats its own range's border, and such a map feeds on itself.
        """
        corners = blocks[:, None, 1:] * size + shifts
        return ((corners >= 0) & (corners <= corners.new_tensor(self.visible) - 2 * size)).all(2)

    def _targets(self, size: int, blocks: Tensor) -> Tensor:
        means = self.means[size][blocks.unbind(1)]
        return take_blocks(self.planes, size, blocks).flatten(1).sub_(means[:, None])

    def _plain_modes(self, size: int) -> LeafModes:
        """Each block as its mean, enlarged as if all its neighbours were leaves too, and a residual."""
        smooth = self.means[size]
        gain, domain = (torch.zeros_like(smooth, dtype=dtype) for dtype in (torch.int32, torch.uint8))
        if size == 1:
            return LeafModes(torch.zeros_like(smooth), gain, domain)
        while 2 * smooth.shape[1] < self.planes.shape[1]:
            smooth = expand(smooth)
        costs, rows = [], size * max(1, _STRIP // (size * self.planes[:, 0].numel()))
        for top in range(0, self.planes.shape[1], rows):
            left = self.planes[:, top : top + rows] - expand_rows(smooth, top // 2, rows // 2)
            costs.append(self._rd_cost(range_blocks(left, size).reshape(-1, size, size)).view(len(left), -1))
        cost = torch.cat(costs, 1)
        return LeafModes(cost.view(gain.shape) * self._visible(size), gain, domain)

    def _rd_cost(self, blocks: Tensor) -> Tensor:
        if not self.tools.residual:
            return residual.energies(blocks)
        return residual.rd_cost(blocks, self._bits(rates.LAST, blocks.shape[-1]))

    def _split_cost(self, size: int) -> Tensor:
        details = exact_details(self.means[size // 2], expand(self.means[size]), size)
        level = rounded_details(details)
        across, down, diagonal = (details - level).square_().add_(detail_bits(level), alpha=self.bit)
        return across + down + diagonal

    def _visible(self, size: int) -> Tensor:
        """``[h, w]``: which blocks hold a pixel of the image. The others cost nothing, so they stay empty."""
        rows, columns = (
            torch.arange(0, side, size, device=self.planes.device) < visible
            for side, visible in zip(self.planes.shape[1:], self.visible, strict=True)
        )
        return rows[:, None] & columns

    def _bits(self, element: str, size: int) -> Tensor:
        return rates.token_bits(self.tools, element, size, self.planes.device)
