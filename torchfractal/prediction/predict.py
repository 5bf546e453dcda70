"""What users call: a predicted PSNR and size, and whether a PSNR will be met."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch

from torchfractal._support.errors import check_number
from torchfractal.codec.batch import Batch
from torchfractal.io.inputs import Device, ImageLike
from torchfractal.methods import Method
from torchfractal.methods.target import Target
from torchfractal.models.forecaster import Forecaster
from torchfractal.models.predictor import PSNRPredictor
from torchfractal.ops.eager import gradient_free
from torchfractal.ops.precision import full_precision
from torchfractal.prediction.coding import Coding
from torchfractal.prediction.coefficients import predictor_for
from torchfractal.prediction.estimators import Estimate, llpace, sample
from torchfractal.prediction.learned import expected, is_learnable
from torchfractal.prediction.subject import headroom, prepare, stretch_of
from torchfractal.prediction.two_pass import TwoPassLine, check_drifting

Line = TypeVar("Line", PSNRPredictor, TwoPassLine)

ESTIMATORS = ("full", "llpace", "sample", "two-pass", "learned")

# Half an interval in standard deviations: 95% of a normal distribution, and a little less of real errors.
INTERVAL_WIDTH = 1.96
# Below this ACER the decoder's rounding matters: it may remove every error, or double it.
_WITHIN_ROUNDING = 1.0
_MEASURED_WITHIN = 0.05  # dB; another device may code and round a little differently


@dataclass(frozen=True)
class Prediction:
    """What ``predict_psnr`` returns.

    Attributes:
        psnr: In dB.
        acer: The collage error per pixel, on the 0–255 scale; predicted too if no block was searched.
        fraction: The share of blocks searched.
        interval: Holds the decoded PSNR of most images; docs/prediction.md has the share.
        estimator: The one that was used. It is ``"full"`` too if the learned one gave way to coding the
            image; ``measured`` tells the two apart.
        bpp: Of the whole file; None with ``"llpace"`` and ``"sample"``, which make none.
        measured: Whether ``psnr`` comes from decoding the image's file, and not from an estimate.
    """

    psnr: float
    acer: float
    fraction: float
    interval: tuple[float, float]
    estimator: str
    bpp: float | None = None
    measured: bool = False


@dataclass(frozen=True)
class Decision:
    """What ``meets_psnr`` returns. It is true if ``meets`` is.

    Attributes:
        meets: Whether the PSNR is predicted to be met.
        fraction: The share of blocks searched.
        psnr: The prediction in dB, or None if the search stopped early at a sure miss.
    """

    meets: bool
    fraction: float
    psnr: float | None

    def __bool__(self) -> bool:
        return self.meets


@gradient_free
def predict_psnr(
    image: ImageLike,
    method: Method[Any] | str | None = None,
    estimator: str | None = None,
    *,
    quality: float | None = None,
    predictor: PSNRPredictor | None = None,
    device: Device = None,
) -> Prediction:
    """Predict the PSNR and the size that an image would have after ``encode`` and ``decode``.

    Args:
        image: One image, in any form that ``encode`` takes.
        method: A coder from ``torchfractal.methods``, or its name; by default ``Adaptive()``.
        estimator: ``"learned"``, the default for ``Adaptive``, runs no coder, unless the image is unlike
            those that it was fitted on; then it codes and decodes. ``"full"`` searches every block,
            ``"llpace"`` those that hold 90% of the error, and ``"sample"``, the default where it applies, a
            tenth. ``"two-pass"``, for the papers' iterated coders, is ``"full"`` and applies the maps twice.
        quality: For ``Adaptive``, as in ``encode``.
        predictor: Your own coefficients; by default the shipped ones nearest to the method's settings.
        device: Where to compute; by default where the image is.

    Returns:
        A ``Prediction``: the PSNR in dB, its interval, the bits per pixel, the ACER, how much was
        searched, and whether the PSNR was ``measured``.

    Example:
        >>> prediction = torchfractal.predict_psnr(torch.rand(3, 64, 96), quality=60)
        >>> prediction.interval[0] < prediction.psnr < prediction.interval[1]
        True
    """
    if estimator is not None and estimator not in ESTIMATORS:
        raise ValueError(f"unknown estimator {estimator!r}; choose from {', '.join(ESTIMATORS)}")
    batch, target = prepare(image, method, quality, device)
    if estimator == "two-pass":
        check_drifting(batch.method)
    line = predictor_for(batch.method, quality, predictor)
    if estimator == "learned":
        _check_learned(batch.method, line)
    with torch.no_grad(), full_precision(batch.images.device):
        if estimator == "two-pass":
            return _sized(_two_pass, TwoPassLine.of(line), Coding(batch, target))
        if estimator in (None, "learned") and (model := _forecaster(batch.method, line)):
            return _learned(batch, target, line, model) or _sized(_measured, line, Coding(batch, target))
        search = None if estimator == "full" else batch.method.block_search(batch.images[0])
        if search is None and estimator not in (None, "full"):
            raise ValueError(
                f"the {estimator} estimator cannot apply to the {batch.method.name} method, whose blocks "
                'are not searched independently; use estimator="full"'
            )
        if search is None:
            return _sized(_full, line, Coding(batch, target))
        if estimator == "llpace":
            return _on_line(line, llpace(search), stretch_of(batch), "llpace", batch)
        return _on_line(line, sample(search, batch.images.numel()), stretch_of(batch), "sample", batch)


@gradient_free
def meets_psnr(
    image: ImageLike,
    psnr: float,
    method: Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    predictor: PSNRPredictor | None = None,
    device: Device = None,
) -> Decision:
    """Predict whether an image would decode to at least ``psnr`` dB, and stop as soon as it cannot.

    ``Adaptive`` is run if ``psnr`` lies within the learned estimator's interval, or if that does not serve
    the image or the settings. Other methods whose blocks are not searched independently are always run.

    Args:
        image: One image, in any form that ``encode`` takes.
        psnr: The floor, in dB.
        method, quality, predictor, device: As in ``predict_psnr``.

    Returns:
        A ``Decision``, which is true if the PSNR is predicted to be met.
    """
    psnr = check_number("psnr", psnr)
    batch, target = prepare(image, method, quality, device)
    line = predictor_for(batch.method, quality, predictor)
    with torch.no_grad(), full_precision(batch.images.device):
        if model := _forecaster(batch.method, line):
            found = _learned(batch, target, line, model)
            if found is None or found.interval[0] <= psnr <= found.interval[1]:
                found = _measured(line, Coding(batch, target))
        elif (search := batch.method.block_search(batch.images[0])) is None:
            found = _full(line, Coding(batch, target))
        else:
            stretch = stretch_of(batch)
            estimate = llpace(search, line.inverse(psnr - headroom(stretch)).item() * batch.images.numel())
            if estimate.cut_short:
                return Decision(False, estimate.fraction, None)
            found = _on_line(line, estimate, stretch, "llpace", batch)
    return Decision(found.psnr >= psnr, found.fraction, found.psnr)


def _check_learned(method: Method[Any], line: PSNRPredictor) -> None:
    if not is_learnable(method):
        raise ValueError(
            f"the learned estimator applies to the adaptive method with its residual, not to {method!r}; "
            'use estimator="full"'
        )
    if line.learned is None:
        raise ValueError(
            "the learned estimator needs a predictor that has one, and this has only the line in ACER; "
            'fit it with fit_predictor on photographs, or use estimator="full"'
        )


def _forecaster(method: Method[Any], line: PSNRPredictor) -> Forecaster | None:
    """The learned estimator, where it applies."""
    return line.learned if is_learnable(method) else None


def _learned(batch: Batch, target: Target, line: PSNRPredictor, model: Forecaster) -> Prediction | None:
    stretch = stretch_of(batch)
    if (found := expected(batch, target.quality, model, stretch)) is None:
        return None
    acer = line.inverse(found.psnr - headroom(stretch)).item()
    interval = found.psnr - INTERVAL_WIDTH * found.spread, found.psnr + INTERVAL_WIDTH * found.spread
    return Prediction(found.psnr, acer, 0.0, interval, "learned", 8 * found.size / math.prod(batch.shape[1:]))


def _sized(predict: Callable[[Line, Coding], Prediction], line: Line, coding: Coding) -> Prediction:
    """With the size of the real file, which ``meets_psnr`` has no need to write."""
    return replace(predict(line, coding), bpp=coding.outcome.bpp)


def _measured(line: PSNRPredictor, coding: Coding) -> Prediction:
    """What the learned estimator falls back on: decoding. An exact copy counts as a flat image does."""
    real = coding.outcome.psnr
    psnr = real if math.isfinite(real) else line(0.0).item() + headroom(stretch_of(coding.batch))
    interval = psnr - _MEASURED_WITHIN, real + _MEASURED_WITHIN
    return Prediction(psnr, coding.acer, 1.0, interval, "full", measured=True)


def _full(line: PSNRPredictor, coding: Coding) -> Prediction:
    estimate = Estimate(coding.acer * coding.batch.images.numel(), 0.0, 1.0)
    return _on_line(line, estimate, coding.stretch, "full", coding.batch)


def _two_pass(line: TwoPassLine, coding: Coding) -> Prediction:
    acer, stretch = coding.acer, coding.stretch
    point = torch.tensor([[acer], [coding.drift]], dtype=torch.float64, device="cpu")
    psnr = line.psnr(*point).item() + headroom(stretch)
    return Prediction(psnr, acer, 1.0, _interval(psnr, line.spread, acer, stretch), "two-pass")


def _on_line(
    line: PSNRPredictor, estimate: Estimate, stretch: float | None, estimator: str, batch: Batch
) -> Prediction:
    acer = estimate.total / batch.images.numel()
    psnr = line(acer).item() + headroom(stretch)
    relative_error = estimate.deviation / estimate.total if estimate.total else 0.0
    noise = line.beta2.item() * relative_error / math.log(10)
    interval = _interval(psnr, math.hypot(line.spread.item(), noise), acer, stretch)
    return Prediction(psnr, acer, estimate.fraction, interval, estimator)


def _interval(psnr: float, spread: float, acer: float, stretch: float | None) -> tuple[float, float]:
    margin = INTERVAL_WIDTH * spread
    if acer * (stretch or 1) ** 2 < _WITHIN_ROUNDING:
        return psnr - margin - 20 * math.log10(2), math.inf
    return psnr - margin, psnr + margin
