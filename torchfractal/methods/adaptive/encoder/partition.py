"""Mode decision: the RD cost of every block of every size as a leaf, then bottom-up pruning of the tree."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.pruning import Pruned, prune
from torchfractal.methods.adaptive.encoder.source import Source
from torchfractal.methods.adaptive.format.weighting import Weighting
from torchfractal.ops.pyramid import expand, haar_details

# All tuned on the training images.
_DETAIL_ROUNDING = 0.45
_DETAIL_BITS, _DETAIL_BITS_PER_OCTAVE = 1.4, 2.2
_TYPICAL_FREQUENCY = 0.25  # at which an error is weighted where there is no DCT to tell


class Plan(NamedTuple):
    """The decisions for the ``[P, h, w]`` blocks of one size."""

    size: int
    leaf: Tensor  # leaves that hold no pixel to code are left out
    split: Tensor
    gain: Tensor  # zero unless the block is a leaf with a fractal term
    domain: Tensor

    def rescaled(self, factor: float) -> "Plan":
        """The same plan for planes that are ``factor`` times as large, which is near 1."""
        return self._replace(gain=(self.gain.float() * factor).round_().to(self.gain.dtype))


class LeafModes(NamedTuple):
    """The mode of least RD cost for each of the ``[P, h, w]`` blocks of one size, were it a leaf."""

    cost: Tensor
    gain: Tensor
    domain: Tensor


def rounded_details(details: Tensor) -> Tensor:
    return (details.abs() + _DETAIL_ROUNDING).floor_().copysign_(details)


def unrounded_details(means: Tensor, predicted: Tensor, size: int, step: Tensor | float) -> Tensor:
    """The details, in their ``step``, between the ``predicted`` and true ``means`` of quarters of blocks."""
    return haar_details(means - predicted) * (size / 2 / step)


def detail_bits(details: Tensor) -> Tensor:
    """About what each detail costs."""
    return (details.abs() + 1).log2() * _DETAIL_BITS_PER_OCTAVE + _DETAIL_BITS


class Partitioner:
    """Decides a source's tree. Blocks are costed with the first ``bases`` of the secondary transforms."""

    def __init__(self, source: Source, bases: int) -> None:
        self.source, self.rates, self.bases = source, source.rates, bases

    @cached_property
    def split_costs(self) -> dict[int, Tensor]:
        """By size, the RD cost of each block's Haar details."""
        return {size: self._split_cost(size) for size in self.source.sizes[:-1]}

    @cached_property
    def unmapped(self) -> dict[int, LeafModes]:
        """By size, each block as a leaf without a fractal term."""
        return {size: self._unmapped_modes(size) for size in self.source.sizes}

    def prune(self, modes: dict[int, LeafModes]) -> Pruned:
        """The tree of least RD cost, given the ``modes`` of every size."""
        leaves, split_flags = {size: mode.cost for size, mode in modes.items()}, {}
        for size in self.split_costs:
            leaf_bits, split_bits = self.rates.bits("split", size)
            split_flags[size] = self.rates.lagrangian * (split_bits + self.rates.decoding_time.split)
            leaves[size] = (leaves[size] + self.rates.lagrangian * leaf_bits) * self.source.shown[size]
        return prune(leaves, self.split_costs, split_flags)

    def plan(self, mapped: dict[int, LeafModes]) -> list[Plan]:
        """The cheapest tree, largest blocks first. ``mapped`` replaces the unmapped modes of some sizes."""
        modes, plans = self.unmapped | mapped, []
        for size, leaves, split in self.prune(modes).descend():
            leaf = leaves & self.source.shown[size]
            gain = modes[size].gain * leaf
            plans.append(Plan(size, leaf, split, gain, modes[size].domain * (gain != 0)))
        return plans

    def withdraw(self, modes: LeafModes | None, size: int, blocks: Tensor) -> LeafModes:
        """The ``modes`` with a safe choice at ``blocks``: no fractal term, or a cost that forces a split."""
        unmapped = self.unmapped[size]
        safe = unmapped if self.source.tools.residual else unmapped._replace(cost=unmapped.cost + 1e30)
        fields = zip(safe, modes or unmapped, strict=True)
        return LeafModes(*(torch.where(blocks, new, old) for new, old in fields))

    def leaf_costs(
        self, planes: Tensor, prediction: Tensor | None, size: int, weighting: Weighting | None
    ) -> Tensor:
        """The RD cost of what a prediction leaves of each block."""
        if self.source.tools.residual:
            costs = self.rates.residual_costs(size, self.bases)
            return residual.rd_costs(planes, prediction, costs, weighting)
        energy = residual.energies(planes, prediction, size)
        if weighting is None:
            return energy
        return energy / weighting.step_at(_TYPICAL_FREQUENCY).square().view_as(energy)

    def _unmapped_modes(self, size: int) -> LeafModes:
        """Each block as its mean, enlarged as if all its neighbours were leaves too, and a residual."""
        planes, smooth = self.source.planes, self.source.means[size]
        gain, domain = (torch.zeros_like(smooth, dtype=dtype) for dtype in (torch.int32, torch.uint8))
        if size == 1:
            return LeafModes(torch.zeros_like(smooth), gain, domain)
        while smooth.shape != planes.shape:
            smooth = expand(smooth)
        cost = self.leaf_costs(planes, smooth, size, self.source.weighting(size))
        return LeafModes(cost.mul_(self.source.shown[size]), gain, domain)

    def _split_cost(self, size: int) -> Tensor:
        means = self.source.means
        details = unrounded_details(
            means[size // 2], expand(means[size]), size, self.source.coarse_step(size)
        )
        rounded = rounded_details(details)
        errors = (details - rounded).square_()
        if self.source.steps:
            errors /= self.source.steps[size].square()
        across, down, diagonal = errors.add_(detail_bits(rounded), alpha=self.rates.lagrangian)
        return across + down + diagonal
