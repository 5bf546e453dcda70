"""Choosing a residual's secondary transform."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder.constants import LATENESS, SECONDARY_BIT, SIGNIFICANCE_BITS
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


def _best(spectra: Tensor, size: int, bits: Tensor) -> Tensor:
    device = spectra.device
    inputs = spectra.flatten(1)[:, residuals.places(size, device)] * residuals.signs(size, device)
    outputs = matmul(inputs.flatten(0, 1), residuals.bases(size, device)[: len(bits) // SYMMETRIES].mT)
    scores = matmul(estimated_bits(outputs), lateness(inputs.shape[2], device))
    scores = scores.view(-1, len(spectra), SYMMETRIES).transpose(0, 1).flatten(1) + bits[1:]
    return (scores.argmin(1) + 1).to(torch.uint8)


def estimated_bits(coefficients: Tensor) -> Tensor:
    energy = coefficients.square()
    return torch.minimum(energy / SECONDARY_BIT, (energy + 1).log2_().add_(SIGNIFICANCE_BITS))


@constant
def lateness(count: int) -> Array:
    return (1 + LATENESS * np.arange(count) / count).astype(np.float32)
