"""Choosing a residual's secondary transform."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.constants import (
    EXPONENT_BIAS,
    LATENESS,
    OCTAVES_PER_PATTERN,
    SECONDARY_BIT,
    SIGNIFICANCE_BITS,
)
from torchfractal.methods.adaptive.format import residuals
from torchfractal.methods.adaptive.format.limits import SYMMETRIES
from torchfractal.ops.constants import constant
from torchfractal.ops.dispatch import chunk
from torchfractal.ops.precision import matmul

_CHUNK = 1 << 21  # outputs of transforms at a time


def best_secondary(spectra: Tensor, size: int, bits: Tensor) -> Tensor:
    """The most promising transform ``[M]`` for ``[M, k, k]``, of those whose ``bits`` follow that of none."""
    outputs = len(bits) * len(residuals.lowest_frequencies(size))
    pieces = spectra.split(chunk(_CHUNK, spectra.device) // outputs)
    return torch.cat([_best(some, size, bits) for some in pieces])


@functools.cache
def by_parity(size: int) -> tuple[Array, Array]:
    """For the kernel: the inputs of a transform in order of their parities, and the bounds of each class."""
    parities = np.array([v % 2 + 2 * (u % 2) for u, v in residuals.lowest_frequencies(size)])
    return parities.argsort(kind="stable"), np.searchsorted(np.sort(parities), range(5))


def _best(spectra: Tensor, size: int, bits: Tensor) -> Tensor:
    device = spectra.device
    inputs = spectra.flatten(1)[:, residuals.places(size, device)] * residuals.signs(size, device)
    outputs = matmul(inputs.flatten(0, 1), residuals.bases(size, device)[: len(bits) // SYMMETRIES].mT)
    scores = matmul(estimated_bits(outputs), lateness(inputs.shape[2], device))
    scores = scores.view(-1, len(spectra), SYMMETRIES).transpose(0, 1).flatten(1) + bits[1:]
    return (scores.argmin(1) + 1).to(torch.uint8)


def estimated_bits(coefficients: Tensor) -> Tensor:
    energy = coefficients.square()
    octaves = (energy + 1).view(torch.int32).float() * OCTAVES_PER_PATTERN
    return torch.minimum(energy / SECONDARY_BIT, octaves.add_(SIGNIFICANCE_BITS - EXPONENT_BIAS))


@constant
def lateness(count: int) -> Array:
    return (1 + LATENESS * np.arange(count) / count).astype(np.float32)
