"""DCT residuals: their RD cost, and their quantization. Everything is in units of the quantizer step.

An RD cost is ``squared error + λ × bits``. Bits come from a smooth stand-in for the entropy coder: a
coefficient's magnitude is geometric, with a mean that rises with its five nearest coded neighbours.
"""

import functools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.methods.adaptive.format.tree import LAST_DIAGONAL, frequencies
from torchfractal.ops.dct import dct

# These were tuned together on the training images; a fifth either way costs under 0.4% in size.
LAMBDA = 0.12  # squared steps that one bit is worth
_ROUNDING = 0.38  # added to a magnitude before it is rounded down, which gives a dead zone
_QUIET, _PER_NEIGHBOUR = 0.08, 0.125  # the expected magnitude among zeros, and what each neighbour adds
_NEIGHBOURS = {(0, 1): 2, (1, 0): 2, (1, 1): 1, (0, 2): 1, (2, 0): 1}  # their places and weights

# A block with less energy than this cannot pay for even one coefficient.
_NEGLIGIBLE = 0.6

# Coefficients costed at a time, so that the dozen passes over them stay in cache.
CHUNK = 1 << 18


def energies(blocks: Tensor) -> Tensor:
    """The sum of squares of each of ``[M, size, size]``."""
    return torch.linalg.vector_norm(blocks.flatten(1), dim=1).square_()


def rd_cost(blocks: Tensor, last_bits: Tensor) -> Tensor:
    """The RD cost ``[M]`` of each of ``[M, size, size]``, which have mean zero, at its best last diagonal."""
    energy = energies(blocks)
    cost = energy + LAMBDA * last_bits[0]
    (busy,) = (energy > _NEGLIGIBLE).nonzero(as_tuple=True)
    for some in busy.split(CHUNK // frequencies(blocks.shape[-1]) ** 2) if len(busy) else ():
        magnitude = _spectrum(blocks.index_select(0, some)).abs_()
        rounded = (magnitude + _ROUNDING).floor_()
        cost[some] = energy[some] + _last_costs(magnitude, rounded, last_bits).amin(0)
    return cost


def quantize(blocks: Tensor, last_bits: Tensor, rdoq: bool) -> tuple[Tensor, Tensor]:
    """The last diagonals ``[M]`` and coefficients ``[M, k, k]`` that cost least for ``[M, size, size]``."""
    spectrum = _spectrum(blocks)
    magnitude = spectrum.abs()
    rounded = (magnitude + _ROUNDING).floor_()
    inside = last_masks(len(spectrum), spectrum)
    last = _last_costs(magnitude, rounded, last_bits).argmin(0)
    if rdoq:
        coded = inside.T[:, last].view_as(rounded)
        rounded = _optimised(magnitude, rounded * coded, coded)
        last = _last_costs(magnitude, rounded, last_bits).argmin(0)
    rounded *= inside.T[:, last].view_as(rounded)
    return last, rounded.copysign_(spectrum).permute(2, 0, 1).contiguous()


def _spectrum(blocks: Tensor) -> Tensor:
    """The DCT without its mean, as ``[k, k, M]``: with blocks last, shifts to a neighbour are long rows."""
    spectrum = dct(blocks, frequencies(blocks.shape[-1])).permute(1, 2, 0).contiguous()
    spectrum[0, 0] = 0
    return spectrum


def _expected_magnitude(rounded: Tensor) -> Tensor:
    """What the entropy coder expects of each of ``[k, k, M]``, from its neighbours at lower frequencies."""
    mean = torch.full_like(rounded, _QUIET)
    for (down, across), weight in _NEIGHBOURS.items():
        mean[down:, across:].add_(
            rounded[: len(rounded) - down, : len(rounded) - across], alpha=weight * _PER_NEIGHBOUR
        )
    # The first row and column lack half of their neighbours.
    mean[0] *= 2
    mean[1:, 0] *= 2
    mean[0, 1] = mean[1, 0] = 1.0
    return mean


def coefficient_bits(rounded: Tensor) -> Tensor:
    """The bits of each magnitude of ``[k, k, M]``, with its sign."""
    mean = _expected_magnitude(rounded)
    stop = (mean + 1).log2()
    # Far above its expectation a geometric code is far too long; the real one grows like a logarithm.
    run = (stop - mean.log2()) * rounded
    return torch.minimum(run, (run + 1).log2() * 3).add_(stop).add_(rounded.clamp(max=1))


def _last_costs(magnitude: Tensor, rounded: Tensor, last_bits: Tensor) -> Tensor:
    """``[lasts, M]``: what stopping at each last diagonal adds to the block's energy."""
    inside = last_masks(len(rounded), rounded)
    change = coefficient_bits(rounded).mul_(LAMBDA).addcmul_(rounded, rounded.sub(magnitude, alpha=2))
    # On a grid of 1/256 the sums are exact, and so the same in any batch.
    total = inside @ change.flatten(0, 1).mul_(256).round_()
    return total.mul_(1 / 256).add_(last_bits[: len(inside), None], alpha=LAMBDA)


def _optimised(magnitude: Tensor, rounded: Tensor, coded: Tensor) -> Tensor:
    """RDOQ: round each magnitude to where a step up stops paying for its bits and its effect on others."""
    mean = _expected_magnitude(rounded)
    pull = (
        (mean - rounded)
        .div_((mean + _PER_NEIGHBOUR) * (mean + 1))
        .mul_(coded)
        .mul_(_PER_NEIGHBOUR / math.log(2))
    )
    pull[0] *= 2
    pull[1:, 0] *= 2
    extra = mean.reciprocal_().add_(1).log2_().add_(magnitude < 1)
    for (down, across), weight in _NEIGHBOURS.items():
        extra[: len(rounded) - down, : len(rounded) - across].add_(pull[down:, across:], alpha=weight)
    return (magnitude + 0.5).sub_(extra.clamp_(0, 8), alpha=LAMBDA / 2).floor_().clamp_(min=0)


def last_masks(side: int, like: Tensor) -> Tensor:
    """``[lasts, side * side]``: the coefficients up to each last diagonal."""
    return torch.from_numpy(_masks(side)).to(like)


@functools.cache
def _masks(side: int) -> NDArray[np.float32]:
    diagonal = np.add.outer(np.arange(side), np.arange(side)).ravel()
    lasts = np.array([last for last in LAST_DIAGONAL if last <= diagonal[-1]])
    return ((diagonal > 0) & (diagonal <= lasts[:, None])).astype(np.float32)
