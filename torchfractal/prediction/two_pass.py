"""The two-pass estimator: the paper's line with a second regressor, the drift.

A map may lean on detail that is in the original but not in the collage. One pass from the original cannot
show that and a second one does, so ``drift = log10(error after two passes / error after one)``.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfractal.methods import Jacquin, Method, Quadtree, SpatialCorrelation, TextureCorrelation
from torchfractal.models.predictor import LEAST_ACER, PSNRPredictor

# The coders that match against the original and decode by iteration, and whose pictures can therefore drift.
DRIFTING = (Jacquin, Quadtree, SpatialCorrelation, TextureCorrelation)

# Images that all drift alike do not fix beta3, so one more equation holds it near the value that gives the
# second pass's own PSNR. Its weight is the residuals' size, 0.05 dB, over that value's uncertainty, about 5.
_PRIOR_BETA3, _PRIOR_WEIGHT = -10.0, 0.01


class TwoPassLine(NamedTuple):
    """``PSNR = beta1 + beta2 · log10(ACER) + beta3 · drift``, and its residuals' standard deviation in dB."""

    beta1: float
    beta2: float
    beta3: float
    spread: float

    @classmethod
    def fit(cls, acer: Tensor, psnr: Tensor, drift: Tensor) -> "TwoPassLine":
        """Least squares on three or more images ``[N]`` of finite PSNR, whose ACERs are not all the same."""
        rows = _regressors(acer, drift)
        equations = torch.cat([rows, rows.new_tensor([[0, 0, _PRIOR_WEIGHT]])])
        targets = torch.cat([psnr.double(), rows.new_tensor([_PRIOR_WEIGHT * _PRIOR_BETA3])])
        betas = torch.linalg.solve(equations.T @ equations, equations.T @ targets)
        variance = (equations @ betas - targets).square().sum().item() / (len(targets) - len(betas))
        beta1, beta2, beta3 = betas.tolist()
        return cls(beta1, beta2, beta3, math.sqrt(variance))

    @classmethod
    def of(cls, predictor: PSNRPredictor) -> "TwoPassLine":
        if predictor.two_pass is None:
            raise ValueError(
                "the two-pass estimator needs a predictor with two-pass coefficients, and this one has only "
                'the line in ACER; fit it again with fit_predictor, or use estimator="full"'
            )
        return cls(*predictor.two_pass.tolist())

    def store(self, predictor: PSNRPredictor) -> None:
        predictor.two_pass = predictor.spread.new_tensor(self)

    def psnr(self, acer: Tensor, drift: Tensor) -> Tensor:
        """The PSNR in dB ``[N]`` of images with ``acer`` and ``drift`` ``[N]``, in float64."""
        rows = _regressors(acer, drift)
        return rows @ rows.new_tensor([self.beta1, self.beta2, self.beta3])


def check_drifting(method: Method[Any]) -> None:
    if not isinstance(method, DRIFTING):
        raise ValueError(
            "the two-pass estimator applies to the coders whose decoding drifts from the collage "
            f'({", ".join(kind.name for kind in DRIFTING)}), not to {method.name}; use estimator="full"'
        )


def drift_of(first: float, second: float) -> float:
    """The drift, from the mean squared errors after one pass and after two. A flat image's is 0."""
    return math.log10(max(second, LEAST_ACER) / max(first, LEAST_ACER))


def _regressors(acer: Tensor, drift: Tensor) -> Tensor:
    """``[N, 3]`` in float64."""
    logarithm = acer.double().clamp(min=LEAST_ACER).log10()
    return torch.stack([torch.ones_like(logarithm), logarithm, drift.double()], 1)
