"""Masking: the step that each place of an image can bear."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.channels import has_chroma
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


def block_steps(
    images: Tensor, masking: Masking, canvas: tuple[int, int], sizes: list[int]
) -> dict[int, Tensor]:
    """For ``[N, C, H, W]``, by size: the step ``[N × C, h, w]`` of each block, against the file's."""
    channels = images.shape[1]
    luma = (images[:, 0] + 2 * images[:, 1] + images[:, 2]) / 4 if has_chroma(channels) else images[:, 0]
    luma = pad_to(luma, *canvas)
    mean, square = (contract(contract(plane)) for plane in (luma, luma.square()))

    def around(grid: Tensor) -> Tensor:
        return F.avg_pool2d(F.pad(grid, (1, 1, 1, 1), mode="replicate"), 3, 1)

    variance = (square - mean.square()).clamp_(min=0)
    variance = variance.lerp((around(square) - around(mean).square()).clamp_(min=0), _SURROUNDINGS)
    floor = masking.variance_floor
    activity = ((variance + floor) / (masking.typical_variance + floor)).log2_()
    activity = activity.lerp(-F.max_pool2d(-activity, 5, 1, 2), masking.calm)
    light = ((mean.clamp(min=0) + _BRIGHTNESS_FLOOR) / (_TYPICAL_BRIGHTNESS + _BRIGHTNESS_FLOOR)).log2_()
    by_plane = [masking.luma * activity + masking.brightness * light]
    if has_chroma(channels):
        by_plane += [masking.chroma * activity + masking.brightness * light] * 2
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
    return steps
