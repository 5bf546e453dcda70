"""An image file's size in memory, from its header alone."""

import warnings
from contextlib import suppress
from pathlib import Path

from PIL import Image, ImageMode

from torchfractal.images.picture import Shape
from torchfractal.io.tiff_pages import layout_of


def stated_shape(path: Path) -> tuple[Shape, int]:
    """The shape and the bytes of a sample. A file that does not tell counts as a square of its bytes."""
    # Reading the file will report what is wrong with it.
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix.lower() in (".tif", ".tiff"):
            return _of_tiff(path)
        with Image.open(path) as image:
            mode = ImageMode.getmode(
                image.palette.mode if image.mode == "P" and image.palette else image.mode
            )
            is_deep = image.format == "PNG" and ";16" in str(image.tile[0].args)  # Pillow's mode is narrower.
            return (len(mode.bands), image.height, image.width), 2 if is_deep else int(mode.typestr[-1])
    side = 1
    with suppress(OSError):
        side += int(path.stat().st_size ** 0.5)
    return (1, side, side), 1


def _of_tiff(path: Path) -> tuple[Shape, int]:
    with path.open("rb") as file, layout_of(file) as layout:
        assert layout is not None
        page, planes = layout.page, len(layout.planes)
        return (planes * page.samplesperpixel, page.imagelength, page.imagewidth), -(-page.bitspersample // 8)
