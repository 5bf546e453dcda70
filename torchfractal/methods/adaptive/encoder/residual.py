"""DCT residuals: their RD cost, and their quantization. Everything is in units of the quantizer step.

An RD cost is ``squared error + λ × bits``. Bits come from a smooth stand-in for the entropy coder: a
coefficient's magnitude is geometric, with a mean that rises with its five nearest coded neighbours.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.kernels import residual as kernels
from torchfractal.methods.adaptive.encoder.tuning import (
    LAMBDA,
    NEGLIGIBLE,
    PER_NEIGHBOUR,
    QUIET,
    ROUNDING,
    STICKINESS,
)
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL
from torchfractal.methods.adaptive.format.tree import frequencies
from torchfractal.ops.blocks import range_blocks, take_blocks
from torchfractal.ops.constants import constant
from torchfractal.ops.dct import basis, dct
from torchfractal.ops.dispatch import array_of, chunk, compilable, compiled

_NEIGHBOURS = {(0, 1): 2, (1, 0): 2, (1, 1): 1, (0, 2): 1, (2, 0): 1}  # their places and weights

_CHUNK = 1 << 18  # pixels worked on at a time, so that the dozen passes over them stay in cache


def energies(planes: Tensor, prediction: Tensor | None, size: int) -> Tensor:
    """The sum of squares ``[P, h, w]`` of each block of ``planes`` ``[P, H, W]`` less their prediction."""
    blocks = range_blocks(planes if prediction is None else planes - prediction, size)
    return torch.linalg.vector_norm(blocks.flatten(3), dim=3).square_()


def rd_costs(planes: Tensor, prediction: Tensor | None, size: int, last_bits: Tensor) -> Tensor:
    """The RD cost of coding those blocks, which have mean zero, each up to its best last diagonal."""
    if compilable(planes):
        nothing, threads = planes[:0], torch.get_num_threads()
        given = nothing if prediction is None else prediction
        return compiled(kernels.rd_costs, planes, given, _tables(size, last_bits), threads)
    planes = planes if prediction is None else planes - prediction
    energy = energies(planes, None, size)
    cost, busy = energy + LAMBDA * last_bits[0], (energy > NEGLIGIBLE).nonzero()
    for some in busy.split(chunk(_CHUNK, planes.device) // size**2) if len(busy) else ():
        magnitude = _spectrum(take_blocks(planes, size, some)).abs_()
        rounded, where = (magnitude + ROUNDING).floor_(), some.unbind(1)
        cost[where] = energy[where] + _last_costs(magnitude, rounded, last_bits).amin(0)
    return cost


def quantize(
    planes: Tensor,
    prediction: Tensor,
    size: int,
    blocks: Tensor,
    previous: Tensor,
    last_bits: Tensor,
    rdoq: bool,
) -> tuple[Tensor, Tensor]:
    """The last diagonals ``[M]`` and coefficients ``[M, k, k]`` of least RD cost for ``blocks`` ``[M, 3]``.

    They are drawn towards the ``previous`` coefficients, unless those are empty.
    """
    if compilable(planes, prediction):
        tables, threads = _tables(size, last_bits), torch.get_num_threads()
        return compiled(kernels.quantize, planes, prediction, blocks, previous, rdoq, tables, threads)
    lasts, coefficients, count = [], [], chunk(_CHUNK, planes.device) // size**2
    for start in range(0, len(blocks), count):
        wanted, present = (
            take_blocks(some, size, blocks[start : start + count]) for some in (planes, prediction)
        )
        spectrum = _spectrum(wanted.sub_(present))
        if len(previous):
            spectrum.lerp_(previous[start : start + count].permute(1, 2, 0).float(), STICKINESS)
        magnitude = spectrum.abs()
        rounded = (magnitude + ROUNDING).floor_()
        inside = last_masks(len(spectrum), spectrum.device).T
        last = _last_costs(magnitude, rounded, last_bits).argmin(0)
        if rdoq:
            coded = inside[:, last].view_as(rounded)
            rounded = _optimised(magnitude, rounded * coded, coded)
            last = _last_costs(magnitude, rounded, last_bits).argmin(0)
        lasts.append(last.to(torch.uint8))
        coefficients.append(
            rounded.mul_(inside[:, last].view_as(rounded)).copysign_(spectrum).permute(2, 0, 1).int()
        )
    return torch.cat(lasts), torch.cat(coefficients)


def _tables(size: int, last_bits: Tensor) -> kernels.Tables:
    return size, basis(size, frequencies(size)), _last_diagonals(frequencies(size)), array_of(last_bits)


def _spectrum(blocks: Tensor) -> Tensor:
    """The DCT without its mean, as ``[k, k, M]``: with blocks last, shifts to a neighbour are long rows."""
    spectrum = dct(blocks, frequencies(blocks.shape[-1])).permute(1, 2, 0).contiguous()
    spectrum[0, 0].zero_()
    return spectrum


def _expected_magnitude(rounded: Tensor) -> Tensor:
    """What the entropy coder expects of each of ``[k, k, M]``, from its neighbours at lower frequencies."""
    mean = torch.full_like(rounded, QUIET)
    for (down, across), weight in _NEIGHBOURS.items():
        mean[down:, across:].add_(
            rounded[: len(rounded) - down, : len(rounded) - across], alpha=weight * PER_NEIGHBOUR
        )
    # The first row and column lack half of their neighbours.
    mean[0] *= 2
    mean[1:, 0] *= 2
    mean[0, 1].fill_(1)
    mean[1, 0].fill_(1)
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
    inside = last_masks(len(rounded), rounded.device)
    change = coefficient_bits(rounded).mul_(LAMBDA).addcmul_(rounded, rounded.sub(magnitude, alpha=2))
    # On a grid of 1/256 the sums are exact, and so the same in any batch.
    total = inside @ change.flatten(0, 1).mul_(256).round_()
    return total.mul_(1 / 256).add_(last_bits[: len(inside), None], alpha=LAMBDA)


def _optimised(magnitude: Tensor, rounded: Tensor, coded: Tensor) -> Tensor:
    """RDOQ: round each magnitude to where a step up stops paying for its bits and its effect on others."""
    mean = _expected_magnitude(rounded)
    pull = (
        (mean - rounded)
        .div_((mean + PER_NEIGHBOUR) * (mean + 1))
        .mul_(coded)
        .mul_(PER_NEIGHBOUR / math.log(2))
    )
    pull[0] *= 2
    pull[1:, 0] *= 2
    extra = mean.reciprocal_().add_(1).log2_().add_(magnitude < 1)
    for (down, across), weight in _NEIGHBOURS.items():
        extra[: len(rounded) - down, : len(rounded) - across].add_(pull[down:, across:], alpha=weight)
    return (magnitude + 0.5).sub_(extra.clamp_(0, 8), alpha=LAMBDA / 2).floor_().clamp_(min=0)


@constant
def last_masks(side: int) -> Array:
    """``[lasts, side * side]``: the coefficients up to each last diagonal."""
    diagonal = np.add.outer(np.arange(side), np.arange(side)).ravel()
    return ((diagonal > 0) & (diagonal <= _last_diagonals(side)[:, None])).astype(np.float32)


@functools.cache
def _last_diagonals(side: int) -> Array:
    return np.array([last for last in LAST_DIAGONAL if last <= 2 * side - 2])
