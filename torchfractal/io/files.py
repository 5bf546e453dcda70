"""Reading and writing image files. See ``docs/images.md``."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import torch
from PIL import Image, ImageMode, UnidentifiedImageError
from torch import Tensor

from torchfractal._support.errors import LossWarning, warn
from torchfractal._support.files import InputFile, OutputFile, name_of, read_file, suffix_of, write_file
from torchfractal._support.storage import is_stream
from torchfractal.images.clamping import clamping_loss
from torchfractal.images.picture import (
    Picture,
    Shape,
    array_pixels,
    checked_pixels,
    converted,
    is_in_range,
    is_ordinary,
    tensor_pixels,
)
from torchfractal.io import fits, jpeg2000, netpbm, npy, png, signatures, tiff, tiff_pages
from torchfractal.io.adjustments import UPRIGHT, Adjustments
from torchfractal.io.extensions import format_of
from torchfractal.io.formats import default_suffix, serialise
from torchfractal.io.orientation import upright
from torchfractal.io.pillow import raw_from_pil, rounded
from torchfractal.io.reading import start_of


def read_image(path: InputFile) -> Tensor:
    """Read an image file. What cannot be kept, such as further frames, is dropped with a warning.

    Args:
        path: A path or a binary file object: TIFF, one of Pillow's formats, or ``.npy``, which holds
            ``[H, W]`` or ``[H, W, C]``.

    Returns:
        An upright ``[C, H, W]`` tensor with the file's values. Integers from 0 to 65535 are uint8 or uint16,
        and the floats in [0, 1] of a ``.npy`` file are float32. All else keeps the file's dtype.
    """
    with _reading(path) as file:
        is_array = npy.is_array(file)
        pixels = upright(_parse(file, name_of(path), lossless=False, metadata=False)).pixels
    if pixels.is_floating_point():
        return pixels.to(torch.float32) if is_array and is_ordinary(pixels) else pixels
    return checked_pixels(pixels) if is_in_range(pixels) else pixels


def read_reduced(file: InputFile, short_side: int | None) -> Tensor:
    """``read_image``, or with a ``short_side`` the pixels that ``encode`` would code."""
    return read_picture(file, adjust=Adjustments(short_side)).pixels if short_side else read_image(file)


def read_picture(
    file: InputFile,
    *,
    lossless: bool = False,
    metadata: bool = False,
    raw: bool = False,
    adjust: Adjustments = UPRIGHT,
) -> Picture:
    """Read an image file as a ``Picture``, with the options of ``as_picture``.

    A file that opens but is no image is a ``ValueError``.
    """
    # A caller's no-data value is one of the file's own numbers, so they must not be rescaled.
    keeps_numbers = lossless or raw or adjust.nodata is not None
    stored = read_stored(file, lossless=keeps_numbers, metadata=metadata, refuse_pages=raw)
    with naming_source(file):
        return adjust(stored) if raw else converted(adjust(stored), lossless)


def read_stored(
    file: InputFile, *, lossless: bool, metadata: bool, refuse_pages: bool = False, limit_arrays: bool = False
) -> Picture:
    """Read an image file as a raw ``Picture``, whose samples keep the file's dtype, range and orientation.

    ``refuse_pages`` makes a TIFF file of several frames an error. ``limit_arrays`` applies Pillow's limit on
    pixels to ``.npy`` too.
    """
    with _reading(file) as opened:
        return _parse(
            opened, name_of(file), lossless, metadata, refuse_pages=refuse_pages, limit_arrays=limit_arrays
        )


def stated_shape(source: Path | bytes) -> tuple[Shape, int]:
    """Return an image file's shape ``(C, H, W)`` and its bytes per sample, from its header alone.

    A file whose header does not tell counts as a square 8-bit image with about as many pixels as it has
    bytes.
    """
    side = 1
    # Reading the file will report what is wrong with it.
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(source, bytes) or source.is_file():  # Opening a pipe would wait for ever.
            with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as file:
                side += int(file.seek(0, os.SEEK_END) ** 0.5)
                return _stated_shape(file)
    return (1, side, side), 1


def write_image(image: Tensor, path: OutputFile, *, icc_profile: bytes | None = None) -> None:
    """Write an image file. A format that cannot hold the channels or the samples is a ``ValueError``.

    Args:
        image: ``[C, H, W]`` or ``[H, W]``. A ``.npy`` file holds it exactly, as ``[H, W, C]``. So does TIFF,
            but up to four channels of floats in [0, 1] are rounded to 8 bits, as in all other formats.
            JPEG and AVIF are lossy.
        path: A path, where the file appears whole or not at all, or a binary file object. The extension names
            the format. A file object or a pipe without one gets PNG, or for 16-bit colour and more than four
            channels ``.npy``, or for samples outside the range of an ordinary image TIFF.
        icc_profile: The colour profile. A format that cannot hold it gives a warning.
    """
    if not isinstance(image, Tensor):
        raise TypeError(f"expected write_image(tensor, path), got a {type(image).__name__} as the image")
    write_picture(Picture(_to_write(tensor_pixels(image), path), icc_profile, raw=True), path)


def write_picture(
    picture: Picture, file: OutputFile, *, file_format: str | None = None, quality: int | None = None
) -> None:
    """Write a ``Picture`` to an image file, with its colour profile, metadata and palette.

    Raw pixels are written exactly, or are refused. The format is by default that of the file's extension,
    and ``quality`` is as in ``serialise``.
    """
    if not picture.raw:
        picture = picture._replace(pixels=_to_write(picture.pixels, file), raw=True)
    try:
        data, losses = serialise(picture, file_format or _format_for(picture, file), quality)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot write {name_of(file)}: {error}") from error
    for loss in losses:
        warn(f"{name_of(file)} {loss}")
    write_file(file, data)


@contextmanager
def _reading(file: InputFile) -> Iterator[BinaryIO]:
    """Open a file at its start, and turn any later failure into a ``ValueError`` that names the file."""
    # One on a disk is not read ahead, since most of it may be further frames.
    on_disk = isinstance(file, str | os.PathLike) and Path(file).is_file()
    opened = Path(name_of(file)).open("rb") if on_disk else io.BytesIO(read_file(file))  # noqa: SIM115
    with opened, naming_source(file):
        yield opened


@contextmanager
def naming_source(file: InputFile) -> Iterator[None]:
    """Turn any failure with an image file's contents into a ``ValueError`` that names the file."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # The parsers raise a dozen types on damaged files.
        raise ValueError(f"cannot read {name_of(file)}: {_cause(error)}") from error


def _parse(
    file: BinaryIO,
    name: str,
    lossless: bool,
    metadata: bool,
    *,
    refuse_pages: bool = False,
    limit_arrays: bool = False,
) -> Picture:
    """Read a raw ``Picture``, not yet upright, with the first reader that takes the file or with Pillow.

    A format's reader returns None for other formats, and for files that Pillow reads well.
    """
    if npy.is_array(file):
        return Picture(array_pixels(npy.read_samples(file, limited=limit_arrays)), raw=True)
    picture = png.read(file, name, lossless=lossless, metadata=metadata) or tiff.read(
        file, name, lossless=lossless, metadata=metadata, refuse_pages=refuse_pages
    )
    if picture is not None:
        return picture
    if (samples := fits.read_samples(file, name)) is not None:
        return Picture(array_pixels(samples), raw=True)
    for read_samples in (jpeg2000.read_samples, netpbm.read_samples):
        if (samples := read_samples(file, name, lossless=lossless)) is not None:
            return Picture(array_pixels(samples), raw=True)
    if signatures.is_frac(start_of(file, signatures.LENGTH)):
        raise ValueError("it is already a .frac file; decode it instead")
    with Image.open(file) as image:
        return raw_from_pil(image, name, lossless=lossless, metadata=metadata)


def _stated_shape(file: BinaryIO) -> tuple[Shape, int]:
    if start_of(file, 2) in (b"II", b"MM"):
        with tiff_pages.layout_of(file) as layout:
            page, planes = layout.page, len(layout.planes)
            shape = planes * page.samplesperpixel, page.imagelength, page.imagewidth
            return shape, -(-page.bitspersample // 8)
    file.seek(0)
    if npy.is_array(file):
        header = npy.header_of(file)
        height, width, channels = (*header.shape, 1)[:3]
        return (channels, height, width), header.dtype.itemsize
    with Image.open(file) as image:
        mode = ImageMode.getmode(image.palette.mode if image.mode == "P" and image.palette else image.mode)
        is_deep = image.format == "PNG" and ";16" in str(image.tile[0].args)  # Pillow's mode is narrower.
        return (len(mode.bands), image.height, image.width), 2 if is_deep else int(mode.typestr[-1])


def _cause(error: Exception) -> str:
    if isinstance(error, UnidentifiedImageError):
        return "it has no header of a supported kind of image; if it is an image, convert it to TIFF or PNG"
    if isinstance(error, Image.DecompressionBombError):
        return "it has more pixels than the limit allows; if you trust it, raise PIL.Image.MAX_IMAGE_PIXELS"
    if is_truncation(error):
        return "it is truncated; to take the part that is there, set PIL.ImageFile.LOAD_TRUNCATED_IMAGES"
    return " ".join(str(error).split()) or "it is damaged"


def is_truncation(error: BaseException | None) -> bool:
    """Whether this is Pillow's error for pixels that end too early, which it can be told to forgive."""
    return isinstance(error, OSError) and str(error).startswith("image file is truncated")


def _to_write(pixels: Tensor, file: OutputFile) -> Tensor:
    """Convert an ordinary image to the dtype that its file stores. Other samples stay as they are."""
    if not is_in_range(pixels):
        return pixels
    if not pixels.is_floating_point():
        return checked_pixels(pixels)
    file_format = format_of(suffix_of(file))
    if file_format == "NPY" or len(pixels) > 4:
        return pixels.to(torch.promote_types(pixels.dtype, torch.float32))
    if loss := clamping_loss(pixels):
        if file_format in ("TIFF", None):
            return pixels
        warn(f"{loss}; rescale them, or write a .tiff or .npy file to keep them", LossWarning)
    return rounded(pixels.to(torch.float32).clamp(0, 1))


def _format_for(picture: Picture, file: OutputFile) -> str:
    if (suffix := suffix_of(file)) == ".frac":
        raise ValueError("a .frac file comes from encode; for pixels use .png, .tiff or .npy, for example")
    file_format = format_of(suffix)
    if file_format is None and (not isinstance(file, str | os.PathLike) or is_stream(file)):
        file_format = format_of(_suffix_for_stream(picture))
    if file_format is None:
        raise ValueError("its extension names no writable image format; use .png, .tiff or .npy, for example")
    return file_format


def _suffix_for_stream(picture: Picture) -> str:
    pixels = picture.pixels
    if len(pixels) > 4 and pixels.is_floating_point() and is_ordinary(pixels):
        return ".npy"  # Programs written for release 2.0 expect it.
    return default_suffix(len(pixels), pixels.dtype, picture.indexed.palette if picture.indexed else None)
