"""``tune="perceptual"``: the weights of frequencies, and the step that each place can bear.

The constants were chosen on the training images. SSIMULACRA 2 and MS-SSIM would take a steeper luma slope and
no regard for calm places, for 2% of the size, but eyes and hair then look soft.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.channels import has_chroma
from torchfractal.methods.adaptive.encoder.source import mean_pyramid
from torchfractal.methods.adaptive.format.limits import (
    NEUTRAL_STEP_SCALE,
    STEP_SCALE_COUNT,
    STEP_SCALES_PER_OCTAVE,
)
from torchfractal.methods.adaptive.format.tools import GAIN_UNIT, WEIGHT_UNIT, Weights
from torchfractal.ops.blocks import contract, pad_to

WEIGHTS = Weights(round(2.75 * WEIGHT_UNIT), round(9 * WEIGHT_UNIT), GAIN_UNIT)
STEP = 0.75  # against the PSNR tune's, so that a quality gives about the same size under both
WIDEST_WEIGHT = 64  # more than any coefficient's step is, against the file's

# Busy and bright places hide more error. A step grows as these powers of the local variance and of the
# brightness. Each is measured against a typical value, and a floor is added that keeps it from vanishing.
_LUMA_MASKING, _CHROMA_MASKING, _BRIGHTNESS_MASKING = 0.19, 0.09, 0.1
_TYPICAL_VARIANCE, _VARIANCE_FLOOR = 100, 20
_TYPICAL_BRIGHTNESS, _BRIGHTNESS_FLOOR = 110, 40

_CELL = 4
_SURROUNDINGS = 0.3  # the share of a cell's variance that is taken from the 3×3 cells around it
_CALM = 0.4  # an edge beside a calm place hides little, so this share comes from the calmest of 5×5 cells


def block_steps(images: Tensor, canvas: tuple[int, int], sizes: list[int]) -> dict[int, Tensor]:
    """For ``[N, C, H, W]``, by size: the step ``[N × C, h, w]`` of each block, against the file's."""
    channels = images.shape[1]
    luma = (images[:, 0] + 2 * images[:, 1] + images[:, 2]) / 4 if has_chroma(channels) else images[:, 0]
    luma = pad_to(luma, *canvas)
    mean, square = (contract(contract(plane)) for plane in (luma, luma.square()))

    def around(grid: Tensor) -> Tensor:
        return F.avg_pool2d(F.pad(grid, (1, 1, 1, 1), mode="replicate"), 3, 1)

    variance = (square - mean.square()).clamp_(min=0)
    variance = variance.lerp((around(square) - around(mean).square()).clamp_(min=0), _SURROUNDINGS)
    activity = ((variance + _VARIANCE_FLOOR) / (_TYPICAL_VARIANCE + _VARIANCE_FLOOR)).log2_()
    activity = activity.lerp(-F.max_pool2d(-activity, 5, 1, 2), _CALM)
    light = ((mean.clamp(min=0) + _BRIGHTNESS_FLOOR) / (_TYPICAL_BRIGHTNESS + _BRIGHTNESS_FLOOR)).log2_()
    by_plane = [_LUMA_MASKING * activity + _BRIGHTNESS_MASKING * light]
    if has_chroma(channels):
        by_plane += [_CHROMA_MASKING * activity + _BRIGHTNESS_MASKING * light] * 2
    octaves = torch.stack(by_plane + [torch.zeros_like(mean)] * (channels - len(by_plane)), 1).flatten(0, 1)
    octaves.clamp_(
        -NEUTRAL_STEP_SCALE / STEP_SCALES_PER_OCTAVE,
        (STEP_SCALE_COUNT - 1 - NEUTRAL_STEP_SCALE) / STEP_SCALES_PER_OCTAVE,
    )
    # Errors are weighed by the inverse square of the step, so that is what a larger block averages.
    means = mean_pyramid((-2 * octaves).exp2_(), sizes[0] // _CELL)
    steps = {size * _CELL: grid.pow(-0.5) for size, grid in means.items()}
    if sizes[-1] == 1:
        for size in (2, 1):
            steps[size] = steps[2 * size].repeat_interleave(2, 1).repeat_interleave(2, 2)
    return steps
