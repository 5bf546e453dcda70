"""The learned estimator: the adaptive coder's PSNR and size, without running it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchfractal.codec.batch import Batch
from torchfractal.kernels.channels import colour_planes
from torchfractal.methods import Adaptive, Method
from torchfractal.methods.adaptive.encoder.forecast import Forecast
from torchfractal.methods.adaptive.encoder.survey import RDEstimate
from torchfractal.methods.target import Outcome
from torchfractal.models.forecaster import Forecaster
from torchfractal.prediction.subject import stretch_of

# Beyond this novelty an image is coded instead. Below it, errors in training grew as this power of it.
_MOST_NOVELTY, _WIDENING = 3.0, 0.7
# The spread is that of images of about this many pixels. Smaller ones average less, and vary more.
_TYPICAL_PIXELS, _SMALLEST_SIDE = 256**2, 32
_UNEQUAL_WINDOWS = 2  # a ratio beyond which a 16-bit image's PSNR is that of its widest channel


class Expected(NamedTuple):
    psnr: float
    spread: float  # in dB
    size: float  # of the whole file, in bytes


class Example(NamedTuple):
    """One coded image, to fit a ``Forecaster`` to."""

    features: list[float]
    corrections: tuple[float, float]


def is_learnable(method: Method[Any]) -> TypeGuard[Adaptive]:
    """The estimator reckons with DCT coefficients, which the pure coder does not have."""
    return isinstance(method, Adaptive) and method.residual


def estimate_of(batch: Batch, quality: float | None) -> RDEstimate | None:
    """The survey of a batch of one, unless it is tiny or graphic, or its channels are not a photograph's."""
    if not is_learnable(method := batch.method) or min(batch.shape[1:]) < _SMALLEST_SIDE:
        return None
    if (spans := batch.spans[0]) and max(spans) > _UNEQUAL_WINDOWS * min(spans):
        return None
    others = batch.images[0, colour_planes(batch.shape[0]) :]
    if (others != others[:, :1, :1]).any():
        return None
    encoder = method.encoder(batch.images, batch.spans)
    return None if encoder.graphic[0] else encoder.survey().at(method.step(quality))


def expected(
    batch: Batch, quality: float | None, model: Forecaster, stretch: float | None
) -> Expected | None:
    """What a batch of one will give, or None if it is unlike the images that ``model`` was fitted on."""
    estimate = estimate_of(batch, quality)
    if estimate is None or (novelty := model.novelty(estimate.features)) > _MOST_NOVELTY:
        return None
    forecast, smallness = Forecast.of(estimate, model), _TYPICAL_PIXELS / math.prod(batch.shape[1:])
    spread = model.spread[0].item() * max(smallness, 1) ** 0.25 * max(novelty, 1) ** _WIDENING
    return Expected(forecast.psnr(stretch), spread, forecast.size + batch.overhead())


def example_of(batch: Batch, quality: float | None, outcome: Outcome) -> Example | None:
    """For a batch of one that had this ``outcome``, if the estimator would serve it."""
    if (estimate := estimate_of(batch, quality)) is None:
        return None
    size = len(outcome.data) - batch.overhead()
    corrections = Forecast.measured(outcome.psnr, size, stretch_of(batch)).corrections(estimate)
    return corrections and Example(estimate.features.tolist(), corrections)


def stacked(examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
    """The features ``[N, 13]`` and the corrections ``[N, 2]``."""
    features, corrections = (
        torch.tensor(field, dtype=torch.float32, device="cpu") for field in zip(*examples, strict=True)
    )
    return features, corrections
