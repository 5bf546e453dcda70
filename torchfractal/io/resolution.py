"""The resolution that a file states, without the ones that Pillow makes up."""

from contextlib import suppress
from typing import Any

from PIL import Image

from torchfractal.bitstream.records import Resolution


def resolution_of(image: Image.Image) -> Resolution | None:
    """That of PNG's pHYs, of TIFF's tags, of JFIF, or else the ``dpi`` in ``info``."""
    info = image.info
    if image.format in ("JPEG", "MPO") and info.get("jfif_unit") not in (1, 2):
        # Pillow's dpi is then 72, or that of the EXIF, which is kept apart.
        return stated_resolution(info.get("jfif_density"), per_inch=False)
    if "dpi" in info:
        return stated_resolution(info["dpi"], per_inch=True)
    return stated_resolution(info.get("aspect") or info.get("resolution"), per_inch=False)


def stated_resolution(density: Any, per_inch: bool) -> Resolution | None:
    """The resolution of a pair of numbers, if they are one. Files state 1 by 1 where they know none."""
    if not isinstance(density, tuple | list):  # It may be a PNG's text under the same key.
        return None
    with suppress(TypeError, ValueError, ZeroDivisionError):
        x, y = map(float, density)
        if (resolution := Resolution(x, y, per_inch)).is_valid and (x, y) != (1, 1):
            return resolution
    return None
