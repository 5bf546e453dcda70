"""The rough error and bits of coefficients, by a smooth formula that needs no neighbours.

For a coefficient of ``c`` steps::

    x = (c / 0.7)⁴
    p = x / (1 + x), the chance that it is significant
    squared error = (1 − p) c² + 0.1 p
    bits = log₂(1 + x) / 4 + p × the bits of its place
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.kernels.simd import LANES
from torchfractal.methods.adaptive.encoder.constants import SURVEY_BIT, SURVEY_ERROR, SURVEY_THRESHOLD
from torchfractal.methods.adaptive.encoder.kernels import tally as kernels
from torchfractal.ops.dispatch import compilable, compiled

COST, BITS = 0, 2  # rows of a tally, which has RD cost, squared error, bits and significant coefficients


class Spectra(NamedTuple):
    """``n`` coefficients of each of ``M`` blocks. One has the step ``step × (1 + slope × radius)``."""

    values: Tensor  # [M, n]
    step: Tensor  # [M]
    slope: Tensor  # [M]
    radii: Tensor  # [n]
    place_bits: Tensor  # [n]

    def tally(self, scale: float) -> Tensor:
        """``[4, M]``, were the squared values ``scale`` times as large.

        Only the cost counts errors by their steps.
        """
        if compilable(self.values) and len(self.radii) % LANES == 0:
            return compiled(kernels.tally, *self, scale)
        weights = (self.step[:, None] * (1 + self.slope[:, None] * self.radii)).square_()
        energies = self.values.square().mul_(scale).div_(weights)
        odds = energies.square().mul_(SURVEY_THRESHOLD**-4).add_(1)
        chance = 1 - odds.reciprocal()
        errors = energies.div_(odds).add_(chance, alpha=SURVEY_ERROR)
        bits = odds.log2_().div_(4).addcmul_(chance, self.place_bits).sum(1)
        return torch.stack(
            [errors.sum(1) + SURVEY_BIT * bits, (errors * weights).sum(1), bits, chance.sum(1)]
        )
