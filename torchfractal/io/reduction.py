"""Downscaling an image before it is encoded, for ``short_side``."""

import torch
from torch import Tensor

from torchfractal._support.errors import warn
from torchfractal.images import modes, rasters
from torchfractal.images.palette import nearest
from torchfractal.images.picture import Picture, checked_pixels, is_ordinary, peak
from torchfractal.images.view import View
from torchfractal.io.exif import without_georeferencing
from torchfractal.ops.resample import resample


def reduced(picture: Picture, short_side: int, *, lossless: bool, max_error: float | None = None) -> Picture:
    """Downscale a raw picture so that its shorter side is at most ``short_side``.

    The size is that of torchvision's ``Resize``. Labels and palette images take the nearest pixels.
    Measurements are filtered bilinearly, which cannot ring, and other pictures bicubically.
    """
    pixels, indexed = picture.pixels, picture.indexed
    _, height, width = pixels.shape
    if (shorter := min(height, width)) <= short_side:
        return picture
    size = height * short_side // shorter, width * short_side // shorter
    picture, max_error = _described_at(size, picture), 0 if lossless else max_error
    # Black and white may be a mask, but with loss it is more likely a scanned page.
    if picture.labels or (indexed and (max_error is not None or indexed.palette.mode != "1")):
        indexed = indexed and indexed._replace(indices=nearest(indexed.indices, View(size=size)))
        return picture._replace(pixels=nearest(pixels, View(size=size)), indexed=indexed)
    if max_error is not None and (not max_error or (max_error < 1 and not pixels.is_floating_point())):
        warn("reducing blends the values of this exact image; if they are class numbers, give labels=True")
    is_measured = max_error is not None and (max_error > 0 or pixels.dtype != torch.uint8)
    if is_measured or picture.nodata is not None or not is_ordinary(pixels):
        smaller = rasters.resized(pixels.cpu(), size, picture.nodata).to(pixels.device)
    else:
        smaller = _bicubic(checked_pixels(pixels), size)
    return picture._replace(pixels=smaller, indexed=None)


def _described_at(size: tuple[int, int], picture: Picture) -> Picture:
    """The picture with the resolution and the tags that hold once it has this size."""
    (_, height, width), metadata = picture.pixels.shape, picture.metadata
    if resolution := metadata.resolution:
        resolution = resolution._replace(x=resolution.x * size[1] / width, y=resolution.y * size[0] / height)
    exif = without_georeferencing(metadata.exif)
    return picture._replace(metadata=metadata._replace(resolution=resolution, exif=exif))


def _bicubic(pixels: Tensor, size: tuple[int, int]) -> Tensor:
    white = peak(pixels)
    # A channel at a time, since floats take four times the memory of the pixels.
    planes = [resample(plane[None].float(), size, "bicubic") for plane in pixels]
    if (weights := modes.opacity(pixels, white)) is not None:
        # Where a shape fades out, negative lobes can cancel the sum of the weights. Bilinear has none.
        total, positive = resample(weights, size, "bicubic"), resample(weights, size, "bilinear")
        for number, plane in enumerate(pixels[:-1]):
            weighted = plane[None] * weights
            sharp, soft = resample(weighted, size, "bicubic"), resample(weighted, size, "bilinear")
            planes[number] = torch.where(total > 0.25, sharp / total, soft / positive)
    smaller = torch.cat(planes).clamp_(0, white)
    return smaller if pixels.is_floating_point() else smaller.round_().to(pixels.dtype)
