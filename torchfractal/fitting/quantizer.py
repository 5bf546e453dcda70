"""Fitting a quantizer's angle, centre and extents to a collection of images, by gradient descent.

Matches found with a quantizer in the search suit its present lattice, so gradients that hold them fixed are
biased. Backpropagation therefore only lays the lattice over the cloud of unquantized matches. It is then
refined on what really counts, the decoded image's error, with gradients measured by searching again on either
side. Most coarse lattices cannot draw some flat greys, and a few photographs do not show that, so the fit
starts from a lattice without such gaps, if it has one, and takes no step that opens any (see ``lattices``).
"""

import copy
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfractal._support.errors import check_integer, warn
from torchfractal._support.files import OutputFile, suffix_of, write_file
from torchfractal._support.progress import showing, track
from torchfractal.codec.decoding import decode
from torchfractal.codec.encoding import encode
from torchfractal.fitting.cloud import Cloud, draw_cloud
from torchfractal.fitting.lattices import has_gaps, make_regular, regular_neighbours
from torchfractal.fitting.sharing import (
    divide,
    exchanging_on_device,
    from_first_rank,
    gather,
    on_every_rank,
    place,
    synchronise,
)
from torchfractal.fitting.sources import ImageSource
from torchfractal.fitting.usage import QuantizerUsage, level_counts
from torchfractal.images.levels import depth_of, to_levels
from torchfractal.images.metrics import psnr
from torchfractal.io.inputs import Device, resolve_device
from torchfractal.methods import Jacquin
from torchfractal.models.quantizers import Quantizer, RotatedQuantizer
from torchfractal.ops.precision import full_precision

_CROP_BLOCKS = 32  # a crop's side, in ranges: enough for a varied pool, at a cost that ignores the image size
_SURVEYED = 24  # images whose clouds are kept for the first stage
_ALIGN_STEPS, _ALIGN_RATE = 80, 0.1  # enough to turn an unrotated lattice all the way
_BATCH = 2  # images to an update; a crop already averages 1024 ranges
# How far a probe moves each parameter. Moving the centre mostly shifts levels on and off the flat areas of
# single images, which says little about other images.
_PROBES = {"centre": 0.03, "log_extent": 0.12, "tilt": 0.12}
_STEEPEST = 0.1  # in the logarithm of the error, about 0.4 dB: one unstable crop must not set the direction
_RATE, _RATE_HALVED_AFTER = 0.4, 25  # in probes, and updates
_BETAS = (0.7, 0.95)  # short memories, since the matches change under the optimiser
_PASSES = 12  # enough to show the drift of maps that expand
_LOSSLESS = 100.0  # dB that an exact copy counts for, so that one flat image cannot make a mean infinite


class _Candidate(NamedTuple):
    """A coder for crops, whose quantizer is being fitted."""

    method: Jacquin
    shear: int | None = None  # of a lattice that is kept regular

    def project(self) -> None:
        if self.shear is not None and isinstance(self.method.quantizer, RotatedQuantizer):
            make_regular(self.method.quantizer, self.shear)


@dataclass(frozen=True, eq=False)
class QuantizerFit:
    """What ``fit_quantizer`` found.

    Attributes:
        model: The fitted quantizer, on the CPU.
        psnr_before: The mean PSNR of the held-out images, decoded from files made with the given quantizer.
        psnr_after: The same with ``model``, and never less.
        usage: The occupied levels and the entropy of ``model``, over all held-out images together.
    """

    model: Quantizer
    psnr_before: float
    psnr_after: float
    usage: QuantizerUsage
    _cloud: Cloud = field(repr=False)
    _counts: Tensor = field(repr=False)

    def plot(self, path: OutputFile) -> None:
        """Draw the training ``(p, q)`` pairs and the lattice's occupied levels to a path or a binary file."""
        title = (
            f"Held out: {self.psnr_before:.2f} dB before, {self.psnr_after:.2f} dB after; "
            f"entropy {self.usage.entropy:.2f} bits"
        )
        figure = draw_cloud(self._cloud, self.model, self._counts, title)
        if isinstance(path, str | os.PathLike):
            figure.savefig(Path(path), dpi=150)
        else:
            figure.savefig(file := io.BytesIO(), format=suffix_of(path)[1:] or "png", dpi=150)
            write_file(path, file.getvalue())


@exchanging_on_device
def fit_quantizer(
    source: Any,
    method: Jacquin,
    *,
    epochs: int = 4,
    holdout: float = 0.2,
    seed: int = 0,
    device: Device = None,
    progress: bool = False,
) -> QuantizerFit:
    """Fit a copy of ``method.quantizer`` for the highest mean PSNR, and score it on held-out images.

    If the fit scores below the given quantizer there, a copy of the given one is returned, with a warning.
    In a ``torch.distributed`` group, every rank must make the same call, and each does a share.

    Args:
        source: A folder, a list of images or paths, a ``Dataset`` or a ``DataLoader``.
        method: The coder to fit for, with a ``LinearQuantizer`` or a ``RotatedQuantizer`` to start from.
        epochs: Passes over the training images. Each takes one crop of one channel from every image.
        holdout: The share of the images that is kept for scoring.
        seed: Chooses the split, the order and the crops.
        device: Where to compute; by default the CPU.
        progress: Show bars on standard error.

    Returns:
        A ``QuantizerFit``: the quantizer, the held-out PSNR before and after, and the use of its levels.
    """
    _check_method(method)
    check_integer("epochs", epochs, 1, 1_000_000)
    where = on_every_rank(lambda: resolve_device(device, torch.device("cpu")))
    images = ImageSource.on_all_ranks(source, seed=seed, holdout=holdout)
    shown = progress and place()[0] == 0
    with showing(shown), full_precision(where), torch.inference_mode(False), torch.enable_grad():
        given, aligned = _for_crops(method, where), _for_crops(method, where)
        survey = [crop for _, crop in _take(_crops(images, 0, method.block, where), _SURVEYED, where)]
        surveyed = divide(lambda crop: tuple(Cloud.of(crop, given)), survey, "surveying")
        clouds = [Cloud(*(part.to(where) for part in parts)) for parts in surveyed]
        align(aligned.rounding, clouds)
        best = _best_start(given, aligned, survey)
        _refine(best, images, epochs, where)
        fitted = best.method.rounding
        synchronise(fitted)
        before, given_counts = _score(method, images, where)
        after, counts = _score(replace(method, quantizer=fitted), images, where)
        if after < before:
            warn(
                f"kept the given quantizer, since the fitted one scores {before - after:.2g} dB less on the "
                "held-out images; for a better one, add images or epochs"
            )
            fitted, after, counts = _for_crops(method, where).rounding, before, given_counts
        fitted.cpu()  # Under the caller's inference mode, the copies could never be trained.
    cloud = Cloud(*(torch.cat(parts).cpu() for parts in zip(*clouds, strict=True)))
    return QuantizerFit(fitted, before, after, QuantizerUsage._of(counts), cloud, counts)


def _check_method(method: Jacquin) -> None:
    example = "methods.Jacquin(quantizer=nn.RotatedQuantizer(3, 3))"
    if not isinstance(method, Jacquin):
        raise TypeError(f"a quantizer is fitted for a coder such as {example}; got {method!r}")
    if not list(method.rounding.parameters()):
        raise ValueError(f"{type(method.rounding).__name__} has no parameters to fit; use {example}")


def _for_crops(method: Jacquin, device: torch.device) -> Jacquin:
    """The method with its own copy of the quantizer, and a step that finds a crop a whole image's pool."""
    quantizer = copy.deepcopy(method.rounding).to(device, torch.float32).requires_grad_()
    return replace(method, step=min(method.step, method.block), quantizer=quantizer)


def _crops(images: ImageSource, epoch: int, block: int, device: torch.device) -> Iterator[tuple[int, Tensor]]:
    """From each training image, by its own draws: a seed, and a plane ``[1, h, w]`` on the 0–255 scale."""
    for key, picture in images.training(epoch):
        pixels, depth = picture.pixels, depth_of(picture.pixels)
        if depth is not None:  # Windows and outliers belong to the whole image, not to a crop.
            pixels = to_levels(pixels, depth)
        for axis, longest in enumerate((1, _CROP_BLOCKS * block, _CROP_BLOCKS * block)):
            length = min(longest, pixels.shape[axis])
            start = images.draw(key, f"crop {epoch} {axis}") * (pixels.shape[axis] - length + 1)
            pixels = pixels.narrow(axis, int(start), length)
        pixels = pixels.contiguous().to(device)
        seed = int(images.draw(key, f"probe {epoch}") * 2**32)
        yield seed, pixels if depth else to_levels(pixels, None)


def _take(crops: Iterator[tuple[int, Tensor]], count: int, device: torch.device) -> list[tuple[int, Tensor]]:
    """The next crops. Rank 0 reads them for all, since each rank's loader may shuffle in its own way."""
    return [(seed, crop.to(device)) for seed, crop in from_first_rank(lambda: list(islice(crops, count)))]


def align(quantizer: Quantizer, clouds: Sequence[Cloud]) -> None:
    """Lay the lattice over the clouds, by descent on their collage errors through the rounding."""
    # The search will swap these domains for others. Charging a slip in scale at each one's own brightness
    # turns the lattice too little, and at the crop's too far; so it is charged halfway.
    clouds = [cloud._replace(mean=(cloud.mean + cloud.mean.mean()) / 2) for cloud in clouds]
    together = Cloud(*map(torch.cat, zip(*clouds, strict=True)))
    sizes = [len(cloud.scale) for cloud in clouds]
    # Fixed matches would drag the centre to suit themselves, so it is left to the second stage.
    shaping = [parameter for name, parameter in quantizer.named_parameters() if name != "centre"]
    optimiser = torch.optim.Adam(shaping, betas=_BETAS)
    for step in range(_ALIGN_STEPS):
        errors = together.errors(*quantizer(together.scale, together.offset))
        loss = torch.stack([_log_mean(image) for image in errors.split(sizes)]).sum()
        optimiser.param_groups[0]["lr"] = _ALIGN_RATE * (1 - step / _ALIGN_STEPS)
        loss.backward()
        optimiser.step()
        optimiser.zero_grad()


def _best_start(given: Jacquin, aligned: Jacquin, crops: Sequence[Tensor]) -> _Candidate:
    """Of these two and the regular lattices near ``aligned``, the best on ``crops`` that has no gaps."""
    starts = [_Candidate(given), _Candidate(aligned)]  # A quantizer that was fitted before may well win.
    if isinstance(aligned.quantizer, RotatedQuantizer):
        neighbours = regular_neighbours(aligned.quantizer)
        starts += [_Candidate(replace(aligned, quantizer=lattice), shear) for lattice, shear in neighbours]
    starts = [start for start in starts if not has_gaps(start.method.rounding)] or starts
    return min(starts, key=lambda start: sum(divide(lambda crop: float(_loss(crop, start.method)), crops)))


def _refine(candidate: _Candidate, images: ImageSource, epochs: int, device: torch.device) -> None:
    """Descend on the decoded error, with gradients measured through the search by SPSA (Spall 1992)."""
    method = candidate.method
    named = list(method.rounding.named_parameters())
    optimiser = torch.optim.Adam([{"params": [p], "pace": _PROBES[name]} for name, p in named], betas=_BETAS)
    updates, gapless = 0, not has_gaps(method.rounding)
    for epoch in range(epochs):
        crops = iter(track(_crops(images, epoch, method.block, device), f"epoch {epoch + 1} of {epochs}"))
        while batch := _take(crops, _BATCH, device):
            gradients = _probe(batch, candidate)
            for (_, parameter), *parts in zip(named, *gradients, strict=True):
                parameter.grad = torch.stack(parts).sum(0)
            for group in optimiser.param_groups:
                group["lr"] = _RATE * group["pace"] / (1 + updates / _RATE_HALVED_AFTER)
            previous = copy.deepcopy(method.rounding.state_dict())
            optimiser.step()
            candidate.project()
            if gapless and has_gaps(method.rounding):
                method.rounding.load_state_dict(previous)
            updates += 1
    optimiser.zero_grad()


@torch.no_grad()
def _probe(batch: Sequence[tuple[int, Tensor]], candidate: _Candidate) -> list[list[Tensor]]:
    """Each crop's gradients, up to a factor, from a random step in each direction."""

    def loss_after(step: tuple[Tensor, list[Tensor], int]) -> Tensor:
        plane, signs, direction = step
        moved = copy.deepcopy(candidate)
        for (name, parameter), sign in zip(moved.method.rounding.named_parameters(), signs, strict=True):
            parameter.add_(sign, alpha=direction * _PROBES[name])
        moved.project()
        return _loss(plane, moved.method)

    probes = [(plane, _signs(candidate.method.rounding, seed)) for seed, plane in batch]
    losses = torch.stack(divide(loss_after, [(*probe, way) for probe in probes for way in (1, -1)]))
    slopes = (losses[::2] - losses[1::2]).clamp(-_STEEPEST, _STEEPEST).to(batch[0][1].device)
    return [[slope * sign for sign in signs] for slope, (_, signs) in zip(slopes, probes, strict=True)]


def _signs(quantizer: Quantizer, seed: int) -> list[Tensor]:
    """A random −1 or 1 for each value of each parameter."""
    generator = torch.Generator().manual_seed(seed)
    return [
        (torch.randint(2, p.shape, generator=generator, device="cpu") * 2 - 1).to(p)
        for p in quantizer.parameters()
    ]


@torch.no_grad()
def _loss(plane: Tensor, method: Jacquin) -> Tensor:
    """The decoded error of ``plane`` ``[1, H, W]`` after one search, so that a collapse counts in full."""
    _, height, width = plane.shape
    system = method.system(method.match(plane[None]), (1, height, width), plane.device)
    decoded = replace(system, passes=_PASSES).attractor()
    return _log_mean((decoded[:, :height, :width] - plane).square())


def _log_mean(errors: Tensor) -> Tensor:
    """Falls as PSNR rises. The 1 keeps nearly flat images from outweighing the rest."""
    return (errors.mean() + 1).log()


def _score(method: Jacquin, images: ImageSource, device: torch.device) -> tuple[float, Tensor]:
    """The mean PSNR of the held-out images from real files, and how many ranges took each level."""
    scales, offsets = method.rounding.sizes

    def score_share() -> tuple[list[float], Tensor]:
        scores, counts = [], torch.zeros(scales * offsets, dtype=torch.int64, device="cpu")
        for _, (pixels, *_) in track(images.held_out(place()), "scoring"):
            code = encode(pixels, method, device=device)
            scores.append(min(psnr(pixels, decode(code)), _LOSSLESS))
            counts += level_counts(code, len(counts))
        return scores, counts

    scores, counts = zip(*gather(score_share), strict=True)
    # fmean rounds its sum only once, so the order of the shares cannot show.
    return fmean(score for share in scores for score in share), torch.stack(counts).sum(0)
