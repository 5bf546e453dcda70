"""``tune="perceptual"``: the weights of frequencies, and the step that each place can bear.

The constants were fitted on the training images, for the least size at equal SSIMULACRA 2 and MS-SSIM.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.methods.adaptive.encoder.source import mean_pyramid
from torchfractal.methods.adaptive.format.limits import NEUTRAL_SCALE, SCALES, SCALES_PER_OCTAVE
from torchfractal.methods.adaptive.format.tools import GAIN_UNIT, WEIGHT_UNIT, Weights
from torchfractal.ops.blocks import contract, pad_to

TUNING = dict(
    luma=6.0,
    chroma=20.0,
    gain=0.77,
    step=0.45,
    activity=0.125,
    floor=60.0,
    dark=0.2,
    dark_floor=40.0,
    chroma_activity=0.125,
    chroma_dark=0.2,
    power=2.0,
    typical=200.0,
    blur=0.0,
)

_CELL = 4


def weights() -> Weights:
    return Weights(
        round(TUNING["luma"] * WEIGHT_UNIT),
        round(TUNING["chroma"] * WEIGHT_UNIT),
        round(TUNING["gain"] * GAIN_UNIT),
    )


def block_steps(images: Tensor, canvas: tuple[int, int], sizes: list[int]) -> dict[int, Tensor]:
    """For ``[N, C, H, W]``, by size: the step ``[N × C, h, w]`` of each block, against the file's."""
    t, channels = TUNING, images.shape[1]
    luma = pad_to(
        (images[:, 0] + 2 * images[:, 1] + images[:, 2]) / 4 if channels >= 3 else images[:, 0], *canvas
    )
    mean, square = (contract(contract(plane)) for plane in (luma, luma.square()))

    def around(grid: Tensor) -> Tensor:
        return F.avg_pool2d(F.pad(grid, (1, 1, 1, 1), mode="replicate"), 3, 1)

    variance = (square - mean.square()).clamp_(min=0)
    variance = variance.lerp((around(square) - around(mean).square()).clamp_(min=0), t["blur"])
    activity = ((variance + t["floor"]) / (t["typical"] + t["floor"])).log2_()
    light = ((mean.clamp(min=0) + t["dark_floor"]) / (110 + t["dark_floor"])).log2_()
    own = [t["activity"] * activity + t["dark"] * light]
    if channels >= 3:
        own += [t["chroma_activity"] * activity + t["chroma_dark"] * light] * 2
    octaves = torch.stack(own + [torch.zeros_like(mean)] * (channels - len(own)), 1).flatten(0, 1)
    octaves.clamp_(-NEUTRAL_SCALE / SCALES_PER_OCTAVE, (SCALES - 1 - NEUTRAL_SCALE) / SCALES_PER_OCTAVE)
    means = mean_pyramid((-t["power"] * octaves).exp2_(), sizes[0] // _CELL)
    steps = {size * _CELL: grid.pow(-1 / t["power"]) for size, grid in means.items()}
    for size in (2, 1)[: 2 * (sizes[-1] == 1)]:
        steps[size] = steps[2 * size].repeat_interleave(2, 1).repeat_interleave(2, 2)
    return steps
