"""Reading and writing image files: Pillow's formats, and ``.npy`` for what they cannot hold."""

import io
import os
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from PIL import Image, UnidentifiedImageError
from torch import Tensor

from torchfractal._support.storage import write_atomically
from torchfractal.images.picture import Picture, array_pixels, tensor_pixels
from torchfractal.images.pillow import from_pil, to_pil

# What each format keeps. Given more, several of Pillow's writers clip or drop it without a word.
_KEEPS_ALPHA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG2000", "TGA", "QOI"}
_KEEPS_16_BITS = {"PNG", "TIFF", "PPM", "JPEG2000"}
_KEEPS_PROFILE = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG"}
_REDUCES = {"GIF": "256 colours", "ICO": "icon sizes", "ICNS": "icon sizes"}

# Pillow's defaults would add a second codec's artefacts to a decoded picture.
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True, "exact": True},
}


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read an image file as an upright ``[C, H, W]`` tensor: uint8, uint16, or float32 in [0, 1].

    The channels are grey, grey and alpha, RGB or RGBA. A ``.npy`` file holds ``[H, W]`` or ``[H, W, C]``.
    Further frames, and depth that Pillow cannot read, are dropped with a warning.
    """
    return read_picture(path).pixels


def read_picture(path: str | os.PathLike[str]) -> Picture:
    """Read an image file with its colour profile. A file that opens but is no image is a ``ValueError``."""
    path = Path(path)
    with path.open("rb") as file:
        try:
            return _parse(file, path)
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
    pixels, path = tensor_pixels(image), Path(path)
    try:
        file_format = _format_of(path)
        data = _serialise(pixels, file_format, icc_profile)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot write {path}: {error}") from error
    if icc_profile and file_format not in _KEEPS_PROFILE:
        warnings.warn(f"{path} cannot hold the colour profile; use .png or .tiff to keep it", stacklevel=2)
    if file_format in _REDUCES:
        warnings.warn(f"{path} is limited to {_REDUCES[file_format]}; use .png to keep all", stacklevel=2)
    write_atomically(path, data)


def _parse(file: BinaryIO, path: Path) -> Picture:
    if path.suffix.lower() == ".npy":
        return Picture(array_pixels(np.lib.format.read_array(file, allow_pickle=False)))
    with Image.open(file) as image:
        if image.format == "FRAC":
            raise ValueError("it is already a .frac file; decode it instead")
        return from_pil(image, str(path))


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


def _serialise(pixels: Tensor, file_format: str, icc_profile: bytes | None) -> bytes:
    buffer = io.BytesIO()
    if file_format == "NPY":
        np.save(buffer, pixels.cpu().permute(1, 2, 0).numpy())
        return buffer.getvalue()
    image = to_pil(pixels)
    if image.has_transparency_data and file_format not in _KEEPS_ALPHA:
        raise ValueError(f"{file_format} cannot hold the alpha channel; use .png or .tiff")
    if pixels.dtype == torch.uint16 and file_format not in _KEEPS_16_BITS:
        raise ValueError(f"{file_format} cannot hold 16 bits; use .png or .tiff")
    profile = {"icc_profile": icc_profile} if icc_profile else {}
    image.save(buffer, file_format, **_SAVE_OPTIONS.get(file_format, {}), **profile)
    return buffer.getvalue()
