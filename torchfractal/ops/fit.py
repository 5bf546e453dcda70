"""The least-squares fit of a domain to a range, and its error once quantized."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# A domain with less energy (sum of squared deviations) than this is flat, and fits with scale 0.
FLAT = 1e-6


class Rounding(Protocol):
    """What the fit and the search need of a quantizer."""

    @property
    def centred(self) -> bool:
        """Whether domains lose their mean first, which makes the offset the range's mean."""

    def __call__(self, scale: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The level that stands for each pair."""

    def lattice(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Scales and offsets ``[L]`` of all levels. A centred quantizer may list each scale just once."""


class Moments(NamedTuple):
    """Flat blocks prepared for dot products.

    Each block is lowered by its mean *rounded to a whole level*. That keeps sums small, and for 8-bit
    images free of rounding, so results do not depend on the device, the batch or the thread count.
    """

    pixels: Tensor  # [..., n]
    remainder: Tensor  # [...] what is left of the mean in ``pixels``
    mean: Tensor  # [...]
    energy: Tensor  # [...] the sum of squared deviations from the mean

    @classmethod
    def of(cls, blocks: Tensor) -> "Moments":
        """Measure flat blocks ``[..., n]``."""
        anchor = blocks.mean(-1).round()
        pixels = blocks - anchor[..., None]
        remainder = pixels.mean(-1)
        energy = pixels.square().sum(-1) - blocks.shape[-1] * remainder.square()
        return cls(pixels, remainder, anchor + remainder, energy.clamp(min=0))

    def take(self, index: Tensor) -> "Moments":
        """The blocks ``index`` (any shape) of the first dimension."""
        return Moments(*(field.index_select(0, index.flatten()).unflatten(0, index.shape) for field in self))

    def unsqueeze(self, dim: int) -> "Moments":
        """Add a dimension, counted from the left, to broadcast over."""
        return Moments(*(field.unsqueeze(dim) for field in self))


class Fit(NamedTuple):
    """``scale * domain + offset``, and its squared distance from the range. All have one shape."""

    scale: Tensor
    offset: Tensor
    error: Tensor


def least_squares(ranges: Tensor, domains: Tensor, *, centred: bool = False) -> tuple[Tensor, Tensor]:
    """The scale and offset that minimise ``‖range − scale · domain − offset‖²``.

    Args:
        ranges: Float ``[..., size, size]``.
        domains: Contracted domains ``[..., size, size]``, which broadcast with the ranges.
        centred: Take the domain without its mean, so that the offset is the range's mean.

    Returns:
        ``scale`` and ``offset``, each ``[...]``. A flat domain gets scale 0, and finite gradients.
    """
    range_mean, domain_mean = ranges.mean((-2, -1)), domains.mean((-2, -1))
    ranges, domains = ranges - range_mean[..., None, None], domains - domain_mean[..., None, None]
    energy = domains.square().sum((-2, -1))
    scale = (ranges * domains).sum((-2, -1)) / energy.clamp(min=FLAT) * (energy >= FLAT)
    return scale, range_mean.expand_as(scale) if centred else range_mean - scale * domain_mean


def quantized_fit(products: Tensor, ranges: Moments, domains: Moments, quantizer: Rounding | None) -> Fit:
    """Fit every pair, round the fit, and measure the error that is left.

    ``products`` ``[...]`` holds the dot products of the two ``pixels``; the other moments broadcast to its
    shape, which is that of the result. Without a ``quantizer``, domains are plain and nothing is rounded.
    """
    n = ranges.pixels.shape[-1]
    covariance = products - n * ranges.remainder * domains.remainder
    centred = quantizer is not None and quantizer.centred
    scale = covariance / domains.energy.clamp(min=FLAT)
    offset = ranges.mean if centred else ranges.mean - scale * domains.mean
    if quantizer is not None:
        scale, offset = quantizer(scale, offset)
    bias = ranges.mean - offset if centred else ranges.mean - offset - scale * domains.mean
    error = (scale * domains.energy).sub_(covariance, alpha=2).mul_(scale)
    error += ranges.energy + n * bias.square()
    return Fit(scale, offset.expand_as(scale), error.clamp_(min=0))
