"""An image file's size in memory, from its header alone."""

import warnings
from contextlib import suppress
from pathlib import Path

from PIL import Image, ImageMode

from torchfractal.images.picture import Shape
from torchfractal.images.reading import without_log


def stated_shape(path: Path) -> tuple[Shape, int]:
    """The shape and the bytes of a sample. A file that does not tell counts as a square of its bytes."""
    with (
        suppress(Exception),
        warnings.catch_warnings(),
    ):  # Reading the file will report what is wrong with it.
        warnings.simplefilter("ignore")
        if path.suffix.lower() in (".tif", ".tiff"):
            return _of_tiff(path)
        with Image.open(path) as image:
            mode = ImageMode.getmode(
                image.palette.mode if image.mode == "P" and image.palette else image.mode
            )
            return (len(mode.bands), image.height, image.width), int(mode.typestr[-1])
    side = 1
    with suppress(OSError):
        side += int(path.stat().st_size ** 0.5)
    return (1, side, side), 1


def _of_tiff(path: Path) -> tuple[Shape, int]:
    import tifffile

    with without_log("tifffile"), tifffile.TiffFile(path) as file:
        page = file.pages.first
        return (page.samplesperpixel, page.imagelength, page.imagewidth), -(-page.bitspersample // 8)
