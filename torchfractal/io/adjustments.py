"""What is done to an image between reading and coding: it is turned upright, marked, and downscaled."""

from typing import NamedTuple

from torchfractal._support.errors import warn
from torchfractal.images.no_data import nodata_in
from torchfractal.images.picture import Picture
from torchfractal.io.orientation import upright
from torchfractal.io.reduction import reduced


class Adjustments(NamedTuple):
    """The arguments of ``encode`` that apply to an image before it is coded. Call it with a raw picture."""

    short_side: int | None = None
    labels: bool = False
    nodata: float | None = None
    lossless: bool = False  # This and ``max_error`` choose the filter for ``short_side``.
    max_error: float | None = None
    rotate: bool = True

    def __call__(self, picture: Picture) -> Picture:
        picture = upright(picture) if self.rotate else picture._replace(orientation=1)
        if self.labels:
            pixels = picture.pixels[:-1] if picture.has_keyed_alpha else picture.pixels
            picture = picture._replace(pixels=pixels, labels=True, has_keyed_alpha=False)
        if self.nodata is not None:
            picture = _with_nodata(picture, nodata_in(picture.pixels.dtype, self.nodata))
        if self.short_side:
            picture = reduced(picture, self.short_side, lossless=self.lossless, max_error=self.max_error)
        return picture


UPRIGHT = Adjustments()


def _with_nodata(picture: Picture, nodata: float) -> Picture:
    """The picture with a caller's no-data value, in place of any that its file states."""
    stated = picture.nodata
    if stated is not None and stated != nodata and (picture.samples == stated).any():
        warn(f"the file's own no-data value, {stated}, now counts as data, since {nodata} was given instead")
    return picture._replace(nodata=nodata)
