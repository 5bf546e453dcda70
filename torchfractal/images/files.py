"""Reading and writing image files: Pillow's formats, and ``.npy`` for what they cannot hold."""

import os
import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from torchfractal._support.storage import write_atomically
from torchfractal.images.formats import serialise
from torchfractal.images.picture import Picture, array_pixels, tensor_pixels
from torchfractal.images.pillow import from_pil


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read an image file as an upright ``[C, H, W]`` tensor: uint8, uint16, or float32 in [0, 1].

    The channels are grey, grey and alpha, RGB or RGBA. A ``.npy`` file holds ``[H, W]`` or ``[H, W, C]``.
    Further frames, and depth that Pillow cannot read, are dropped with a warning.
    """
    return read_picture(path).pixels


def read_picture(path: str | os.PathLike[str], *, lossless: bool = False, metadata: bool = False) -> Picture:
    """Read an image file as ``from_pil`` would. A file that opens but is no image is a ``ValueError``."""
    path = Path(path)
    with path.open("rb") as file:
        try:
            return _parse(file, path, lossless, metadata)
        except (MemoryError, Warning):
            raise
        except Exception as error:  # Pillow's parsers raise a dozen types on damaged files.
            raise ValueError(f"cannot read {path}: {_cause(error)}") from error


def write_image(image: Tensor, path: str | os.PathLike[str], *, icc_profile: bytes | None = None) -> None:
    """Write a ``[C, H, W]`` or ``[H, W]`` tensor in the format that the extension names, whole or not at all.

    A ``.npy`` file holds any image exactly, as ``[H, W, C]``. Other formats round floats to 8 bits, and
    JPEG and AVIF are lossy. A format that cannot hold the channels, alpha or 16 bits is a ``ValueError``;
    one that cannot hold the profile gives a warning.
    """
    if not isinstance(image, Tensor):
        raise TypeError(f"expected write_image(tensor, path), got a {type(image).__name__} as the image")
    write_picture(Picture(tensor_pixels(image), icc_profile), Path(path))


def write_picture(picture: Picture, path: Path, name: str | None = None) -> None:
    """``write_image`` with all that describes the pixels. Warnings call the file ``name``, or its path."""
    try:
        data, losses = serialise(picture, _format_of(path))
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot write {path}: {error}") from error
    for loss in losses:
        warnings.warn(f"{name or path} {loss}", stacklevel=3)
    write_atomically(path, data)


def _parse(file: BinaryIO, path: Path, lossless: bool, metadata: bool) -> Picture:
    if path.suffix.lower() == ".npy":
        return Picture(array_pixels(np.lib.format.read_array(file, allow_pickle=False), lossless))
    with Image.open(file) as image:
        if image.format == "FRAC":
            raise ValueError("it is already a .frac file; decode it instead")
        return from_pil(image, str(path), lossless=lossless, metadata=metadata)


def _cause(error: Exception) -> str:
    if isinstance(error, UnidentifiedImageError):
        return "it is damaged, or not an image of a kind that Pillow reads"
    if isinstance(error, Image.DecompressionBombError):
        return "it has more pixels than Pillow allows; if you trust it, raise PIL.Image.MAX_IMAGE_PIXELS"
    return " ".join(str(error).split()) or "it is damaged"


def _format_of(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return "NPY"
    if suffix == ".frac":
        raise ValueError("a .frac file comes from encode; for pixels use .png, .tiff or .npy, for example")
    file_format = Image.registered_extensions().get(suffix, "")
    if file_format not in Image.SAVE:
        raise ValueError("its extension names no writable image format; use .png, .tiff or .npy, for example")
    return file_format
