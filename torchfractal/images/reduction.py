"""Making an image smaller before it is coded."""

import torch

from torchfractal._support.errors import warn
from torchfractal.images.palette import nearest
from torchfractal.images.picture import Picture, peak
from torchfractal.images.view import View
from torchfractal.ops.resample import resample

_MOST_CLASSES = 64  # a grey image with no more values than this is probably a mask


def reduced(picture: Picture, short_side: int, *, lossless: bool) -> Picture:
    """The picture with no shorter side above ``short_side``, at the size that torchvision's ``Resize`` gives.

    A palette image takes the nearest pixels, and any other is filtered.
    """
    pixels = picture.pixels
    _, height, width = pixels.shape
    if (shorter := min(height, width)) <= short_side:
        return picture
    size = height * short_side // shorter, width * short_side // shorter
    if indexed := picture.indexed:
        indices = nearest(indexed.indices, View(size=size))
        return picture._replace(
            pixels=nearest(pixels, View(size=size)), indexed=indexed._replace(indices=indices)
        )
    if lossless and len(pixels) == 1 and len(pixels.float().unique()) <= _MOST_CLASSES:
        warn(
            "reducing blends this image's few values; if they are class numbers, save it with a palette first"
        )
    # A channel at a time, since floats take four times the memory of the pixels.
    smaller = torch.cat([resample(plane[None].float(), size, "bicubic") for plane in pixels]).clamp_(
        0, peak(pixels)
    )
    return picture._replace(
        pixels=smaller if pixels.is_floating_point() else smaller.round_().to(pixels.dtype)
    )
