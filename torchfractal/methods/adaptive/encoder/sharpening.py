"""Sharpening before quantization.

A dead zone only ever takes contrast away. Errors of random sign average out in a network's pooled features,
but that loss does not, so a little contrast is added first.
"""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels.channels import colour_planes
from torchfractal.methods.adaptive.encoder.source import Source


def sharpened(source: Source) -> Source:
    """The source with its tune's sharpening of luma and chroma. Alpha and other bands stay as they are."""
    if not source.tune.sharpening:
        return source
    (luma, chroma), channels, planes = source.tune.sharpening, source.tools.channels, source.planes.clone()
    for number in range(colour_planes(channels)):
        (side, amount, limit), plane = chroma if number else luma, planes[number::channels]
        plane += (plane - box_blur(plane, side)).mul_(amount).clamp_(-limit, limit)
    return replace(source, planes=planes)


def box_blur(planes: Tensor, side: int) -> Tensor:
    """The mean of the box of this odd ``side`` around each place of ``[P, H, W]``, whose edges repeat."""
    (_, height, width), padded = planes.shape, F.pad(planes, (side // 2,) * 4, mode="replicate")
    rows = sum((padded[:, top : top + height] for top in range(1, side)), padded[:, :height])
    boxes = sum((rows[:, :, left : left + width] for left in range(1, side)), rows[:, :, :width])
    return boxes / side**2
