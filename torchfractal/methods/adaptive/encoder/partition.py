"""Mode decision: the RD cost of every block of every size as a leaf, then bottom-up pruning of the tree."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import domains, rates, residual
from torchfractal.methods.adaptive.encoder.tuning import LAMBDA
from torchfractal.methods.adaptive.format.limits import POOL
from torchfractal.methods.adaptive.format.pools import pool
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import quarters
from torchfractal.ops.blocks import contract, marked
from torchfractal.ops.pyramid import expand, haar_details

# All tuned on the training images. Costs are in squared steps.
_PURE_LAMBDA = 0.17  # the worth of a bit when there is no residual
_DETAIL_ROUNDING = 0.45
_DETAIL_BITS, _DETAIL_BITS_PER_OCTAVE = 1.4, 2.2
_WORTH_SEARCHING = 1.8  # a leaf that costs less than this is hardly ever improved by a fractal term
_DRIFT_BITS = 0.5  # the search sees a better picture than the decoder will, so its costs are a little low
# A map takes time to decode for every pixel it covers, so a large one has to save a little more.
_BITS_PER_PIXEL = 1 / 160


class Plan(NamedTuple):
    """The decisions for the ``[P, h, w]`` blocks of one size."""

    size: int
    leaf: Tensor  # leaves outside the image are left out
    split: Tensor
    gain: Tensor  # zero unless the block is a leaf with a fractal term
    domain: Tensor

    def shortlist(self) -> "Shortlist":
        """Just the domains that the plan uses."""
        blocks = marked(self.gain)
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
        self.bit = LAMBDA if tools.residual else _PURE_LAMBDA
        self.means = mean_pyramid(planes, sizes[0])
        self._visible = {size: self._holds_a_pixel(size) for size in sizes}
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
            leaf = present & ~split & self._visible[size]
            gain = modes[size].gain * leaf
            plans.append(Plan(size, leaf, split, gain, modes[size].domain * (gain != 0)))
            if size in splits:
                present = quarters(split)
        return plans

    def search(self, contracted: Tensor, size: int, candidates: int, keep: int) -> Shortlist:
        """For each block, the ``keep`` most promising of the first ``candidates`` domains of its pool."""
        blocks = marked(self.plain[size].cost > _WORTH_SEARCHING)
        costs = self.bit * self._bits("domain", size).view(2, POOL)[:, :candidates]
        return Shortlist(
            blocks, domains.rank(self._ranges(size, blocks), contracted, costs, self.tools.residual, keep)
        )

    def with_maps(self, contracted: Tensor, size: int, shortlist: Shortlist) -> LeafModes:
        """The modes of one size, where blocks may also use a domain from the shortlist."""
        gain_bits, domain_bits = self._bits("gain", size), self._bits("domain", size)
        cost, gains, chosen = (field.clone() for field in self.plain[size])
        cost += self.bit * gain_bits[0] * self._visible[size]
        if not len(shortlist.blocks):
            return LeafModes(cost, gains, chosen)
        ranges, where = self._ranges(size, shortlist.blocks), shortlist.blocks.unbind(1)
        inside = ranges.hold(pool(size, cost.device)[shortlist.domains])
        best = LeafModes(cost[where], *torch.zeros_like(shortlist.blocks[:, :2]).T)
        for domain, allowed in zip(shortlist.domains.T, inside.T, strict=True):
            correlation, gain, left = domains.fit(ranges, contracted, domain)
            gain = gain.long()
            bits = gain_bits[gain.abs().clamp_(max=len(gain_bits) - 1)]
            bits += domain_bits[domain + POOL * (gain < 0)] + (_DRIFT_BITS + size**2 * _BITS_PER_PIXEL)
            # Only a term that removes more energy than its bits are worth is a candidate.
            useful = allowed & (gain != 0) & (correlation.square() > self.bit * bits)
            mapped = self._rd_costs(left, None, size).flatten() + self.bit * bits
            better = useful & (mapped < best.cost)
            best = LeafModes(
                *(torch.where(better, *pair) for pair in zip((mapped, gain, domain), best, strict=True))
            )
        cost[where], gains[where], chosen[where] = best.cost, best.gain.int(), best.domain.to(torch.uint8)
        return LeafModes(cost, gains, chosen)

    def withdraw(self, modes: LeafModes | None, size: int, blocks: Tensor) -> LeafModes:
        """The ``modes`` with a safe choice at ``blocks``: a plain residual, or a cost that forces a split."""
        plain = self.plain[size]
        safe = plain if self.tools.residual else plain._replace(cost=plain.cost + 1e30)
        return LeafModes(
            *(torch.where(blocks, new, old) for new, old in zip(safe, modes or plain, strict=True))
        )

    def _ranges(self, size: int, blocks: Tensor) -> domains.Ranges:
        return domains.Ranges(self.planes, self.visible, size, self.means[size], blocks)

    def _plain_modes(self, size: int) -> LeafModes:
        """Each block as its mean, enlarged as if all its neighbours were leaves too, and a residual."""
        smooth = self.means[size]
        gain, domain = (torch.zeros_like(smooth, dtype=dtype) for dtype in (torch.int32, torch.uint8))
        if size == 1:
            return LeafModes(torch.zeros_like(smooth), gain, domain)
        while smooth.shape != self.planes.shape:
            smooth = expand(smooth)
        return LeafModes(self._rd_costs(self.planes, smooth, size).mul_(self._visible[size]), gain, domain)

    def _rd_costs(self, planes: Tensor, prediction: Tensor | None, size: int) -> Tensor:
        if not self.tools.residual:
            return residual.energies(planes, prediction, size)
        return residual.rd_costs(planes, prediction, size, self._bits(rates.LAST, size))

    def _split_cost(self, size: int) -> Tensor:
        details = exact_details(self.means[size // 2], expand(self.means[size]), size)
        level = rounded_details(details)
        across, down, diagonal = (details - level).square_().add_(detail_bits(level), alpha=self.bit)
        return across + down + diagonal

    def _holds_a_pixel(self, size: int) -> Tensor:
        """``[h, w]``: which blocks hold a pixel of the image. The others cost nothing, so they stay empty."""
        rows, columns = (
            torch.arange(0, side, size, device=self.planes.device) < visible
            for side, visible in zip(self.planes.shape[1:], self.visible, strict=True)
        )
        return rows[:, None] & columns

    def _bits(self, element: str, size: int) -> Tensor:
        return rates.token_bits(self.tools, element, size, self.planes.device)
