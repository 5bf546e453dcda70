"""Fitting the PSNR predictor to a collection of images."""

import io
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal._support.errors import warn
from torchfractal._support.files import OutputFile, suffix_of, write_file
from torchfractal._support.progress import showing, track
from torchfractal.fitting.sharing import exchanging_on_device, gather, place, synchronise
from torchfractal.fitting.sources import ImageSource
from torchfractal.images.picture import Picture
from torchfractal.io.inputs import Device
from torchfractal.methods.adaptive.encoder import forecast
from torchfractal.models.forecaster import Forecaster
from torchfractal.models.predictor import PSNRPredictor
from torchfractal.prediction import settings_key
from torchfractal.prediction.collage_error import Observation, observation
from torchfractal.prediction.learned import Example, is_learnable, stacked
from torchfractal.prediction.two_pass import DRIFTING, TwoPassLine

# A prediction within this many dB counts as accurate.
_TOLERANCE = 0.5

# The qualities that are spread over the images. Beyond them files are a blur, or all but lossless.
_LOWEST_QUALITY, _HIGHEST_QUALITY = 10, 90


# An observation as ranks can exchange it: its numbers, and its example.
_Plain = tuple[Any, Any]


class Points(NamedTuple):
    """One measurement an image, in the order of the images' keys."""

    acer: Tensor  # [N] float32
    psnr: Tensor  # [N] float32, in dB


@dataclass(frozen=True, eq=False)
class PredictorFit:
    """What ``fit_predictor`` found. As text, it is the score of each estimator.

    Attributes:
        model: The fitted ``PSNRPredictor``.
        training: The points that it was fitted on, with float32 ``acer`` ``[N]`` and ``psnr`` ``[N]``.
        held_out: Those that it is scored on.
    """

    model: PSNRPredictor
    training: Points
    held_out: Points
    _other_score: str = field(default="", repr=False)  # of the two-pass or the learned estimator

    @property
    def mean_deviation(self) -> float:
        """The mean distance in dB between the line and the real PSNR, on the held-out images."""
        return float(self._deviations().mean())

    @property
    def within_half_db(self) -> float:
        """The share of the held-out images that the line predicts within 0.5 dB."""
        return float((self._deviations() <= _TOLERANCE).float().mean())

    def plot(self, path: OutputFile) -> None:
        """Draw PSNR against ACER to a path or a binary file object, as its extension says or else as PNG."""
        file_format = suffix_of(path)[1:] or "png"
        write_file(path, _draw_fit(self.model, self.training, self.held_out, self._line_score(), file_format))

    def __str__(self) -> str:
        return "; ".join(filter(None, [self._line_score(), self._other_score]))

    def _line_score(self) -> str:
        count = len(self.held_out.psnr)
        return f"{_score(self._deviations())}, on {count} held-out image{'s' * (count > 1)}"

    def _deviations(self) -> Tensor:
        predicted: Tensor = self.model(self.held_out.acer.to(self.model.beta1.device))
        return (predicted.detach().cpu() - self.held_out.psnr).abs()


@exchanging_on_device
def fit_predictor(
    source: Any,
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    holdout: float = 0.2,
    seed: int = 0,
    device: Device = None,
    progress: bool = False,
) -> PredictorFit:
    """Code each image once, fit a ``PSNRPredictor`` by least squares, and score it on held-out images.

    For the papers' iterated coders the model also gets the coefficients of ``estimator="two-pass"``. For
    ``Adaptive`` it gets those of ``estimator="learned"``, by gradient descent from the shipped ones.
    In a ``torch.distributed`` group, every rank must make the same call, and each codes a share.

    Args:
        source: A folder, a list of images or paths, a ``Dataset`` or a ``DataLoader``.
        method: The coder to predict for, or its name; by default ``Adaptive()``.
        quality: For ``Adaptive``. By default each image gets its own, so that the fit serves all qualities.
        holdout: The share of the images that is kept for the score.
        seed: Chooses the held-out images, and the qualities.
        device: Where to compute; by default where each image is.
        progress: Show a bar on standard error.

    Returns:
        A ``PredictorFit``: the model, its score, and the points ``[N]`` of both sides.
    """
    coder = methods.resolve(method)
    coder.target(quality)
    images = ImageSource.on_all_ranks(source, seed=seed, holdout=holdout)

    def quality_of(key: int) -> float | None:
        if quality is not None or not coder.takes_target:
            return quality
        return _LOWEST_QUALITY + (_HIGHEST_QUALITY - _LOWEST_QUALITY) * images.draw(key, "quality")

    def measure(side: Iterable[tuple[int, Picture]], label: str, count: int | None) -> dict[int, _Plain]:
        measured = {}
        for key, picture in track(side, label, count):
            with showing(False):
                *point, example = observation(picture, coder, quality_of(key), device)
                measured[key] = point, example and tuple(example)
        return measured

    share = place()
    training_count, held_out_count = images.counts(share)
    with showing(progress and share[0] == 0):
        shares = gather(lambda: measure(images.training(share=share), "Training images", training_count))
        training, training_drift, training_examples = _combine(shares, "training", fewest=3)
        shares = gather(lambda: measure(images.held_out(share), "Held-out images", held_out_count))
        held_out, held_out_drift, held_out_examples = _combine(shares, "held-out", fewest=1)
    model = PSNRPredictor().fit(*training)
    if isinstance(coder, DRIFTING):
        TwoPassLine.fit(*training, training_drift).store(model)
    if is_learnable(coder) and training_examples:
        model.learned = forecast.shipped(coder.tune, coder.effort).fit(*stacked(training_examples))
    synchronise(model)
    model.fitted_for, score = settings_key(coder, quality), ""
    if model.two_pass is not None:
        predicted = TwoPassLine.of(model).psnr(held_out.acer, held_out_drift)
        score = f"two-pass: {_score((predicted - held_out.psnr).abs())}"
    elif model.learned is not None and held_out_examples:
        score = _learned_score(model.learned, held_out_examples)
    return PredictorFit(model, training, held_out, score)


@torch.no_grad()
def _learned_score(model: Forecaster, examples: list[Example]) -> str:
    features, corrections = stacked(examples)
    decibels, growth = (model(features) - corrections).T
    return f"learned: {_score(decibels.abs())}, and {growth.expm1().abs().mean():.1%} in size"


def _score(deviations: Tensor) -> str:
    within = (deviations <= _TOLERANCE).float().mean()
    return f"mean deviation {deviations.mean():.2f} dB, {within:.0%} within {_TOLERANCE} dB"


def _combine(shares: list[dict[int, _Plain]], side: str, fewest: int) -> tuple[Points, Tensor, list[Example]]:
    """The images' points, drifts ``[N]`` and examples, sorted by key so that their arrival does not count."""
    items = sorted((item for share in shares for item in share.items()), key=lambda item: item[0])
    seen = [Observation._make([*point, example and Example(*example)]) for _, (point, example) in items]
    usable = [point for point in seen if point.acer > 0 and math.isfinite(point.psnr)]
    if len(usable) == len(seen) < fewest:
        raise ValueError(
            f"too few images: a predictor needs {fewest} different {side} images and the split leaves "
            f"{len(seen)}; add images, or hold fewer out"
        )
    if len(usable) < len(seen):
        cause = f"{len(seen) - len(usable)} of the {len(seen)} {side} images, being flat or coded exactly"
        if len(usable) < fewest:
            raise ValueError(f"too few images remain without {cause}; add images with detail")
        warn(f"left out {cause}")
    acer, psnr, drift = torch.tensor(
        [point[:3] for point in usable], dtype=torch.float32, device="cpu"
    ).T.contiguous()
    return Points(acer, psnr), drift, [point.example for point in usable if point.example]


def _draw_fit(
    model: PSNRPredictor, training: Points, held_out: Points, score: str, file_format: str
) -> bytes:
    """Plot both sets of points and the model's curve, and return the image file."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    low, high = torch.cat([training.acer, held_out.acer]).log10().aminmax()
    acer = torch.logspace(float(low) - 0.03, float(high) + 0.03, 100, dtype=torch.float32, device="cpu")
    curve = model(acer.to(model.beta1.device)).detach().cpu()

    figure = Figure(figsize=(6.8, 4.6), dpi=150, layout="constrained")
    axes = figure.add_subplot()
    axes.fill_between(acer, curve - 0.5, curve + 0.5, color="0.9", linewidth=0, label="±0.5 dB")
    axes.plot(acer, curve, color="0.25", linewidth=1.2, label="Prediction")
    axes.scatter(*training, s=14, color="#0072B2", label="Training", zorder=3)
    axes.scatter(*held_out, s=28, color="#D55E00", marker="^", label="Held out", zorder=4)
    axes.set(xscale="log", xlabel="ACER", ylabel="PSNR (dB)")
    axes.set_title(score[0].upper() + score[1:], fontsize=10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    file = io.BytesIO()
    figure.savefig(file, format=file_format)
    return file.getvalue()
