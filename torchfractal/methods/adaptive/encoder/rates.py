"""The rate model: what each token costs on average, whatever its context, and what a bit is worth."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.encoder import residual
from torchfractal.methods.adaptive.encoder.tunes import DecodingTime, Tradeoff
from torchfractal.methods.adaptive.format.limits import SYMMETRIES
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import frequencies
from torchfractal.ops.constants import constant

PATH = Path(__file__).with_name("rates.npz")

LAST_KEY = "reach"  # the tables' key for the last significant diagonal

# Tuned on the training images.
_PURE_LAMBDA = 0.17  # the worth of a bit when there is no residual, in squared steps
_STEP_SCALE_BITS = 1.5


class RateModel(NamedTuple):
    """For files with these ``tools``."""

    tools: Tools
    tables: str  # their name in ``rates.npz``
    tradeoff: Tradeoff
    decoding_time: DecodingTime
    device: torch.device

    @property
    def lagrangian(self) -> float:
        """λ: the squared steps that one bit is worth."""
        return self.tradeoff.lagrangian if self.tools.residual else _PURE_LAMBDA

    def bits(self, element: str, size: int) -> Tensor:
        return token_bits(self.tables, element, size, self.device)

    def residual_costs(self, size: int, bases: int) -> residual.Costs:
        """Of a residual that may take the first ``bases`` of the secondary transforms."""
        lasts = self.bits(LAST_KEY, size)
        if self.tools.weights:
            lasts = torch.cat([lasts[:1], lasts[1:] + _STEP_SCALE_BITS])
        if self.decoding_time.coefficient:
            counts = residual.last_masks(frequencies(size), self.device).sum(1)
            lasts = lasts[: len(counts)] + self.decoding_time.coefficient * counts
        tried = 1 + bases * SYMMETRIES if bases and self.tools.secondary else 0
        return residual.Costs(size, lasts, self.bits("secondary", size)[:tried], self.tradeoff)


@functools.cache
def shipped() -> dict[str, Array]:
    with np.load(PATH) as arrays:
        return dict(arrays)


@constant
def token_bits(tables: str, element: str, size: int) -> Array:
    """The bits of each token of an element, in blocks of this size.

    Those of gains are ``[2, n]``, by chroma.
    """
    return shipped()[f"{tables}/{element}"][size.bit_length() - 1]
