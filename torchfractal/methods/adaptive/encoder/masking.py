"""Masking: the step that each place of an image can bear."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.channels import has_chroma
from torchfractal.methods.adaptive.encoder.sharpening import box_blur
from torchfractal.methods.adaptive.encoder.source import mean_pyramid
from torchfractal.methods.adaptive.encoder.tunes import Masking
from torchfractal.methods.adaptive.format.limits import (
    NEUTRAL_STEP_SCALE,
    STEP_SCALE_COUNT,
    STEP_SCALES_PER_OCTAVE,
)
from torchfractal.ops.blocks import contract, pad_to

_TYPICAL_BRIGHTNESS, _BRIGHTNESS_FLOOR = 110, 40  # the step is the file's at the first; see ``Masking``

_SIDE = 4  # of the squares whose variance is measured
_SURROUNDINGS = 0.3  # the share of a square's variance that is taken from the 3×3 squares around it
_TYPICAL_CHROMA_VARIANCE, _CHROMA_VARIANCE_FLOOR = 7, 3  # a first guess; only their power was fitted
# Saliency comes from the means of 8×8 blocks: the side of a box of them, and the floor of its variance.
_LUMA_SALIENCY, _COLOUR_SALIENCY = (11, 10), (7, 3)
_ACTIVITY_UNIT = 256  # activities are summed as whole numbers of this fraction, alike in any batch


class Steps(NamedTuple):
    """The steps that suit ``N`` images of ``C`` planes."""

    images: list[float]  # each file's, against the one that was asked for
    blocks: dict[int, Tensor]  # by size: [N × C, h, w] each block's, against its file's


def masked_steps(images: Tensor, masking: Masking, canvas: tuple[int, int], sizes: list[int]) -> Steps:
    """The steps that ``[N, C, H, W]`` can bear, as a whole and in their blocks of these ``sizes``."""
    _, channels, height, width = images.shape
    extent = -(-height // _SIDE), -(-width // _SIDE)
    luma = (images[:, 0] + 2 * images[:, 1] + images[:, 2]) / 4 if has_chroma(channels) else images[:, 0]
    mean, variance = _moments(pad_to(luma, *canvas))
    activity = _activity(variance, masking.typical_variance, masking.variance_floor)
    overall = [total / _ACTIVITY_UNIT / math.prod(extent) for total in _totals(activity, extent).tolist()]

    activity = activity.lerp(-F.max_pool2d(-activity, 5, 1, 2), masking.calm)
    light = ((mean.clamp(min=0) + _BRIGHTNESS_FLOOR) / (_TYPICAL_BRIGHTNESS + _BRIGHTNESS_FLOOR)).log2_()
    by_plane = [masking.luma * activity + masking.brightness * light]
    if masking.luma_saliency:
        by_plane[0] -= masking.luma_saliency * _saliency([mean], *_LUMA_SALIENCY, extent)
    if has_chroma(channels):
        chroma = masking.chroma * activity + masking.brightness * light
        if masking.colour or masking.colour_saliency:
            chroma_means, chroma_activity = _chroma_statistics(pad_to(images[:, :3], *canvas))
            saliency = masking.colour_saliency * _saliency(chroma_means, *_COLOUR_SALIENCY, extent)
            chroma += masking.colour * chroma_activity - saliency
            by_plane[0] -= saliency
        by_plane += [chroma] * 2
    octaves = torch.stack(by_plane + [torch.zeros_like(mean)] * (channels - len(by_plane)), 1).flatten(0, 1)
    octaves.clamp_(
        -NEUTRAL_STEP_SCALE / STEP_SCALES_PER_OCTAVE,
        (STEP_SCALE_COUNT - 1 - NEUTRAL_STEP_SCALE) / STEP_SCALES_PER_OCTAVE,
    )
    # Errors are weighed by the inverse square of the step, so that is what a larger block averages.
    means = mean_pyramid((-2 * octaves).exp2_(), sizes[0] // _SIDE)
    steps = {size * _SIDE: grid.pow(-0.5) for size, grid in means.items()}
    if sizes[-1] == 1:
        for size in (2, 1):
            steps[size] = steps[2 * size].repeat_interleave(2, 1).repeat_interleave(2, 2)
    return Steps([2 ** (masking.image * each) for each in overall], steps)


def _moments(planes: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance ``[P, h, w]`` of each square of ``[P, H, W]``."""
    mean, square = (contract(contract(plane)) for plane in (planes, planes.square()))
    own = (square - mean.square()).clamp_(min=0)
    return mean, own.lerp(_box_variance(mean, square, 3), _SURROUNDINGS)


def _box_variance(mean: Tensor, square: Tensor, side: int) -> Tensor:
    """The variance in the box of this ``side`` around each place, from the places' means and mean squares."""
    return (box_blur(square, side) - box_blur(mean, side).square()).clamp_(min=0)


def _activity(variance: Tensor, typical: float, floor: float) -> Tensor:
    """The octaves by which a variance exceeds the typical one."""
    return ((variance + floor) / (typical + floor)).log2_()


def _chroma_statistics(images: Tensor) -> tuple[Sequence[Tensor], Tensor]:
    """The means ``[N, h, w]`` of the two colour differences of ``[N, 3, H, W]``, and their joint activity."""
    red, green, blue = images.unbind(1)
    means, (first, second) = zip(
        _moments((red - blue) / 2), _moments((2 * green - red - blue) / 4), strict=True
    )
    return means, _activity(first + second, _TYPICAL_CHROMA_VARIANCE, _CHROMA_VARIANCE_FLOOR)


def _saliency(means: Sequence[Tensor], side: int, floor: float, extent: tuple[int, int]) -> Tensor:
    """The octaves by which ``means`` ``[N, h, w]`` vary more around each place than is usual in its image."""
    variance = torch.full_like(contract(means[0]), floor)
    for coarse in map(contract, means):
        variance += _box_variance(coarse, coarse.square(), side)
    octaves = variance.log2_().repeat_interleave(2, 1).repeat_interleave(2, 2)
    return octaves - _totals(octaves, extent).float()[:, None, None] / (_ACTIVITY_UNIT * math.prod(extent))


def _totals(octaves: Tensor, extent: tuple[int, int]) -> Tensor:
    """The sum ``[N]`` of ``[N, h, w]`` over the rows and columns that the image covers, in activity units."""
    return (octaves[:, : extent[0], : extent[1]] * _ACTIVITY_UNIT).round_().long().sum((1, 2))
