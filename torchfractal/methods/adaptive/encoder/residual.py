"""DCT residuals: their RD cost, and their quantization. Everything is in units of the quantizer step.

An RD cost is ``squared error + λ × bits``. Bits come from a smooth stand-in for the entropy coder: a
coefficient's magnitude is geometric, with a mean that rises with its five nearest coded neighbours.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.constants import (
    BEYOND,
    NEGLIGIBLE,
    PER_NEIGHBOUR,
    QUIET,
    STICKINESS,
)
from torchfractal.methods.adaptive.encoder.kernels import residual as kernels
from torchfractal.methods.adaptive.encoder.kernels.secondary import Secondaries
from torchfractal.methods.adaptive.encoder.secondary import best_secondary, by_parity
from torchfractal.methods.adaptive.encoder.tunes import Tradeoff
from torchfractal.methods.adaptive.format import residuals
from torchfractal.methods.adaptive.format.limits import LAST_DIAGONAL
from torchfractal.methods.adaptive.format.tree import frequencies
from torchfractal.methods.adaptive.format.weighting import Weighting
from torchfractal.ops.blocks import marked, range_blocks, take_blocks
from torchfractal.ops.constants import constant
from torchfractal.ops.dct import basis, dct
from torchfractal.ops.dispatch import array_of, chunk, compilable, compiled
from torchfractal.ops.precision import matmul

_NEIGHBOURS = {(0, 1): 2, (1, 0): 2, (1, 1): 1, (0, 2): 1, (2, 0): 1}  # their places and weights

_CHUNK = 1 << 18  # pixels worked on at a time, so that the dozen passes over them stay in cache


class Costs(NamedTuple):
    """What the choices of a residual of one size cost, in bits."""

    size: int
    lasts: Tensor  # each last diagonal
    secondaries: Tensor  # no secondary transform, and each one to try; empty if there are none
    tradeoff: Tradeoff


class Quantized(NamedTuple):
    last: Tensor  # [M]
    secondary: Tensor  # [M]
    coefficients: Tensor  # [M, k, k]


def energies(planes: Tensor, prediction: Tensor | None, size: int) -> Tensor:
    """The sum of squares ``[P, h, w]`` of each block of ``planes`` ``[P, H, W]`` less their prediction."""
    blocks = range_blocks(planes if prediction is None else planes - prediction, size)
    return torch.linalg.vector_norm(blocks.flatten(3), dim=3).square_()


def rd_costs(planes: Tensor, prediction: Tensor | None, costs: Costs, weighting: Weighting | None) -> Tensor:
    """The least RD cost of each of those blocks, which have mean zero. Errors count in their own steps."""
    if compilable(planes):
        given = planes[:0] if prediction is None else prediction
        arguments = planes, given, *(weighting or (None, None)), _tables(costs)
        return compiled(kernels.rd_costs, *arguments, torch.get_num_threads())
    size, planes = costs.size, planes if prediction is None else planes - prediction
    energy = energies(planes, None, size)
    blocks = marked(energy > (NEGLIGIBLE if weighting is None else 0))
    numbers = (blocks[:, 0] * energy.shape[1] + blocks[:, 1]) * energy.shape[2] + blocks[:, 2]
    cost = energy.flatten() + costs.tradeoff.lagrangian * costs.lasts[0]
    for some in _chunks(len(blocks), costs, planes.device):
        spectra = dct(take_blocks(planes, size, blocks[some]), frequencies(size))
        left = energy.flatten()[numbers[some]]
        if weighting is not None:
            weights = weighting.take(numbers[some])
            beyond = (left - spectra.square().sum((1, 2))).clamp_(min=0) / weights.step_at(BEYOND).square()
            spectra = spectra / weights.steps(size)
            left = spectra.square().sum((1, 2)) + beyond
        cost[numbers[some]] = left + _chosen(spectra, costs)[0].amin(0)
    return cost.view_as(energy)


def quantize(
    planes: Tensor,
    prediction: Tensor,
    blocks: Tensor,
    previous: Tensor,
    costs: Costs,
    weighting: Weighting | None,
    rdoq: bool,
) -> Quantized:
    """The residuals of least RD cost for ``blocks`` ``[M, 3]``, drawn towards any ``previous`` DCT."""
    if compilable(planes, prediction):
        arguments = planes, prediction, blocks, previous, *(weighting or (None, None)), rdoq, _tables(costs)
        return Quantized(*compiled(kernels.quantize, *arguments, torch.get_num_threads()))
    size, found, lacking = costs.size, [], planes - prediction
    for some in _chunks(len(blocks), costs, planes.device):
        spectra = dct(take_blocks(lacking, size, blocks[some]), frequencies(size))
        if len(previous):
            spectra = spectra.lerp(previous[some], STICKINESS)
        if weighting is not None:
            spectra = spectra / weighting.take(some).steps(size)
        by_last, secondary, spectrum = _chosen(spectra, costs)
        magnitude, last = spectrum.abs(), by_last.argmin(0)
        rounded = (magnitude + costs.tradeoff.rounding).floor_()
        inside = last_masks(len(spectrum), spectrum.device).T
        if rdoq:
            coded = inside[:, last].view_as(rounded)
            rounded = _optimised(magnitude, rounded * coded, coded, costs.tradeoff.lagrangian)
            last = _last_costs(magnitude, rounded, costs, secondary).argmin(0)
        rounded = rounded.mul_(inside[:, last].view_as(rounded)).copysign_(spectrum)
        found.append((last.to(torch.uint8), secondary * (last > 0), rounded.permute(2, 0, 1).int()))
    return Quantized(*map(torch.cat, zip(*found, strict=True)))


def _chunks(count: int, costs: Costs, device: torch.device) -> list[slice]:
    length = max(1, chunk(_CHUNK, device) // costs.size**2)
    return [slice(start, start + length) for start in range(0, count, length)]


def _tables(costs: Costs) -> kernels.Tables:
    size, side = costs.size, frequencies(costs.size)
    bits = array_of(costs.lasts), Secondaries(array_of(costs.secondaries), *by_parity(size))
    return size, basis(size, side), _last_diagonals(side), *bits, residuals.tables(), *costs.tradeoff


def _chosen(spectra: Tensor, costs: Costs) -> tuple[Tensor, Tensor, Tensor]:
    """For ``[M, k, k]``, with a secondary transform if one pays: ``_last_costs``, it, and the coefficients.

    Those are ``[k, k, M]``, without the mean: with blocks last, shifts to a neighbour are long rows.
    """
    count, secondary = len(spectra), spectra.new_zeros(len(spectra), dtype=torch.uint8)
    if len(costs.secondaries):
        rival = best_secondary(spectra, costs.size, costs.secondaries)
        spectra = torch.cat([spectra, residuals.transformed(spectra, costs.size, rival)])
        secondary = torch.cat([secondary, rival])
    spectrum = spectra.permute(1, 2, 0).contiguous()
    spectrum[0, 0].zero_()
    magnitude = spectrum.abs()
    by_last = _last_costs(magnitude, (magnitude + costs.tradeoff.rounding).floor_(), costs, secondary)
    if not len(costs.secondaries):
        return by_last, secondary, spectrum
    least = by_last.amin(0)
    rival_wins = least[count:] < least[:count]

    def winner(both: Tensor) -> Tensor:
        return torch.where(rival_wins, both[..., count:], both[..., :count])

    return winner(by_last), winner(secondary), winner(spectrum)


def _expected_magnitude(rounded: Tensor) -> Tensor:
    """What the entropy coder expects of each of ``[k, k, M]``, from its neighbours at lower frequencies."""
    mean = torch.full_like(rounded, QUIET)
    for (down, across), weight in _NEIGHBOURS.items():
        neighbours = rounded[: len(rounded) - down, : len(rounded) - across]
        mean[down:, across:].add_(neighbours, alpha=weight * PER_NEIGHBOUR)
    factor, first = _edges(len(mean), mean.device)
    return torch.addcmul(first, mean, factor)


@constant
def _edges(side: int) -> Array:
    """The first row and column lack half of their neighbours, and the first diagonal lacks all."""
    factor, first = edges = np.zeros((2, side, side, 1), np.float32)
    factor[:], factor[0], factor[:, 0] = 1, 2, 2
    factor[[0, 1], [1, 0]], first[[0, 1], [1, 0]] = 0, 1
    return edges


def coefficient_bits(rounded: Tensor) -> Tensor:
    """The bits of each magnitude of ``[k, k, M]``, with its sign."""
    mean = _expected_magnitude(rounded)
    stop = (mean + 1).log2()
    # Far above its expectation a geometric code is far too long; the real one grows like a logarithm.
    run = (stop - mean.log2()) * rounded
    return torch.minimum(run, (run + 1).log2() * 3).add_(stop).add_(rounded.clamp(max=1))


def _last_costs(magnitude: Tensor, rounded: Tensor, costs: Costs, secondary: Tensor) -> Tensor:
    """``[lasts, M]``: what stopping at each last diagonal adds to the block's energy."""
    inside, bit = last_masks(len(rounded), rounded.device), costs.tradeoff.lagrangian
    change = coefficient_bits(rounded).mul_(bit).addcmul_(rounded, rounded.sub(magnitude, alpha=2))
    # On a grid of 1/256 the sums do not round, and so are the same in any batch.
    total = matmul(inside, change.flatten(0, 1).mul_(256).round_())
    total.mul_(1 / 256).add_(costs.lasts[: len(inside), None], alpha=bit)
    if len(costs.secondaries):
        total[1:].add_(costs.secondaries[secondary.long()], alpha=bit)
    return total


def _optimised(magnitude: Tensor, rounded: Tensor, coded: Tensor, bit: float) -> Tensor:
    """RDOQ: round each magnitude to where a step up stops paying for its bits and its effect on others."""
    mean = _expected_magnitude(rounded)
    pull = (mean - rounded).div_((mean + PER_NEIGHBOUR) * (mean + 1))
    pull.mul_(coded).mul_(PER_NEIGHBOUR / math.log(2))
    pull[0] *= 2
    pull[1:, 0] *= 2
    extra = mean.reciprocal_().add_(1).log2_().add_(magnitude < 1)
    for (down, across), weight in _NEIGHBOURS.items():
        extra[: len(rounded) - down, : len(rounded) - across].add_(pull[down:, across:], alpha=weight)
    return (magnitude + 0.5).sub_(extra.clamp_(0, 8), alpha=bit / 2).floor_().clamp_(min=0)


@constant
def last_masks(side: int) -> Array:
    """``[lasts, side * side]``: the coefficients up to each last diagonal."""
    diagonal = np.add.outer(np.arange(side), np.arange(side)).ravel()
    return ((diagonal > 0) & (diagonal <= _last_diagonals(side)[:, None])).astype(np.float32)


@functools.cache
def _last_diagonals(side: int) -> Array:
    return np.array([last for last in LAST_DIAGONAL if last <= 2 * side - 2])
