"""Downscaling an image before it is encoded, for ``--short-side``."""

import torch

from torchfractal._support.errors import warn
from torchfractal.images.palette import nearest
from torchfractal.images.picture import Picture, checked_pixels, is_ordinary, peak
from torchfractal.images.rasters import resized
from torchfractal.images.view import View
from torchfractal.io.exif import without_georeferencing
from torchfractal.ops.resample import resample

# A grey image is probably a mask if it has few values, or if most pixels repeat their neighbour.
_MOST_CLASSES, _REPEATED_SHARE = 64, 0.8


def reduced(picture: Picture, short_side: int, *, lossless: bool) -> Picture:
    """Downscale a raw picture so that its shorter side is at most ``short_side``.

    The size is that of torchvision's ``Resize``. A palette image takes the nearest pixels, and any other is
    filtered.
    """
    pixels, indexed, metadata = picture.pixels, picture.indexed, picture.metadata
    _, height, width = pixels.shape
    if (shorter := min(height, width)) <= short_side:
        return picture
    size = height * short_side // shorter, width * short_side // shorter
    if resolution := metadata.resolution:
        resolution = resolution._replace(x=resolution.x * size[1] / width, y=resolution.y * size[0] / height)
    exif = without_georeferencing(metadata.exif)
    picture = picture._replace(metadata=metadata._replace(resolution=resolution, exif=exif))
    # Black and white may be a mask, but with loss it is more likely a scanned page.
    if indexed and (lossless or indexed.palette.mode != "1"):
        indexed = indexed._replace(indices=nearest(indexed.indices, View(size=size)))
        return picture._replace(pixels=nearest(pixels, View(size=size)), indexed=indexed)
    if lossless and len(pixels) == 1 and _looks_like_a_mask(pixels.float()):
        warn(
            "reducing blends this image's values; if they are class numbers, save it with a palette first, "
            "or reduce it yourself by the nearest pixel"
        )
    if (lossless and pixels.dtype not in (torch.uint8, torch.uint16)) or not is_ordinary(pixels):
        return picture._replace(pixels=resized(pixels, size, pixels.dtype))
    pixels = checked_pixels(pixels)
    # A channel at a time, since floats take four times the memory of the pixels.
    smaller = torch.cat([resample(plane[None].float(), size, "bicubic") for plane in pixels])
    smaller.clamp_(0, peak(pixels))
    pixels = smaller if pixels.is_floating_point() else smaller.round_().to(pixels.dtype)
    return picture._replace(pixels=pixels, indexed=None)


def _looks_like_a_mask(values: torch.Tensor) -> bool:
    repeated = (values.diff() == 0).float().mean().item()
    return repeated > _REPEATED_SHARE or len(values.unique()) <= _MOST_CLASSES
