"""Serialising a picture to an image file format, and reporting what that format cannot hold."""

import io
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream.records import Metadata, Palette, Resolution
from torchfractal.images.picture import Picture, checked_pixels, is_in_range
from torchfractal.io import exif, png, tiff
from torchfractal.io.colour_chunks import CHUNKS
from torchfractal.io.extensions import TAKE_QUALITY
from torchfractal.io.pillow import pil_of, saved

# What each format keeps. Given more, several of Pillow's writers clip or drop it without a word.
_KEEPS_ALPHA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG2000", "TGA", "QOI"}
_KEEPS_16_BITS = {"PNG", "TIFF", "PPM", "JPEG2000"}
_KEEPS_16_BIT_COLOUR = {"PNG", "TIFF"}
_KEEPS_LABELS = {"PNG", "TIFF", "NPY", "BMP", "PPM"}
_KEEPS_METADATA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG"}  # the profile, EXIF and XMP
_KEEPS_MODE = {"1": {"PNG", "TIFF", "BMP", "PPM"}, "P": {"PNG", "TIFF", "BMP", "GIF"}, "PA": {"TIFF"}}
_MOST_DPI = {"PNG": 5e7, "TIFF": 4e9, "JPEG": 65535, "BMP": 5e7}  # of those that hold a resolution
_REDUCES = {"GIF": "256 colours", "ICO": "icon sizes", "ICNS": "icon sizes"}

_JPEG_SEGMENT = 65_504  # the bytes of EXIF or XMP that fit beside the longer of their prefixes

# Pillow's defaults would add a second codec's artefacts to a decoded picture.
_SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True, "exact": True},
}
_FULL_CHROMA = 95  # the least quality that keeps the colours at their full resolution


def default_suffix(channels: int, dtype: torch.dtype, palette: Palette | None) -> str:
    """Return the extension of the most usual format that keeps all the samples of such an image."""
    if palette and "PNG" not in _KEEPS_MODE[palette.mode]:
        return ".tiff"
    if dtype not in (torch.uint8, torch.uint16):
        return ".tiff"
    most_channels = 1 if dtype == torch.uint16 else 4
    return ".png" if channels <= most_channels else ".npy"


def serialise(picture: Picture, file_format: str, quality: int | None = None) -> tuple[bytes, list[str]]:
    """Return a raw picture as the bytes of a file, and a list of what the format could not keep.

    ``file_format`` is one of Pillow's names or ``"NPY"``. Each loss is worded to follow the file's name in a
    warning. A ``quality`` takes the place of 95 for JPEG and AVIF, and makes WebP lossy. Labels are refused
    by a format that would change them.
    """
    if picture.labels:
        _check_keeps_labels(picture, file_format)
    indexed, losses = picture.indexed, []
    if indexed and not _keeps_palette(indexed.palette, file_format):
        if indexed.palette.mode != "1":  # Black and white are all that those indices say.
            remedy = default_suffix(len(picture.pixels), picture.pixels.dtype, indexed.palette)
            losses.append(
                f"cannot hold this palette and its indices, only colours; use {remedy} to keep them"
            )
        indexed = None
    if picture.icc_profile and file_format not in _KEEPS_METADATA:
        losses.append("cannot hold the colour profile; use .png or .tiff to keep it")
    nodata = picture.nodata
    if nodata is not None and picture.indexed and not indexed:  # It is an index.
        losses.append(f"cannot hold the no-data value, {nodata}, without the indices")
        nodata = None
    elif nodata is not None and file_format != "TIFF" and not math.isnan(nodata):  # NaN speaks for itself.
        losses.append(f"cannot hold the no-data value, {nodata}; use .tiff to keep it")
    metadata = _kept(picture.metadata, file_format, losses)
    if file_format in _REDUCES and not indexed:
        losses.append(f"is limited to {_REDUCES[file_format]}; use .png to keep all")

    pixels = picture.pixels.cpu()
    if pixels.dtype == torch.bfloat16:  # NumPy and TIFF lack it, and float32 holds it exactly.
        pixels = pixels.to(torch.float32)
    if file_format == "NPY":
        buffer = io.BytesIO()
        is_mask = picture.labels and len(pixels) == 1
        np.save(buffer, (pixels[0] if is_mask else pixels.permute(1, 2, 0)).numpy())
        return buffer.getvalue(), losses
    if file_format != "TIFF" and not indexed:
        pixels = checked_pixels(pixels) if pixels.dtype == torch.bool else pixels
        _check_holds(pixels, file_format)

    picture = Picture(pixels, picture.icc_profile, metadata, indexed, raw=True, nodata=nodata)
    if file_format == "TIFF":
        metadata = metadata._replace(exif=tiff.kept_exif(picture, losses))
        picture = picture._replace(metadata=metadata)
    if metadata.exif:
        try:
            return _saved(picture, file_format, quality), losses
        except Exception:  # Some writers parse the block, and raise a dozen types on malformed tags.
            losses.append("cannot hold this malformed EXIF; use .png to keep it")
    return _saved(picture._replace(metadata=metadata._replace(exif=None)), file_format, quality), losses


def _check_holds(pixels: Tensor, file_format: str) -> None:
    """Raise unless the format, which is neither TIFF nor NPY, can hold the pixels' channels and dtype."""
    channels, deep = len(pixels), pixels.dtype == torch.uint16
    if channels > 4:
        raise ValueError(f"{file_format} cannot hold {channels} channels; use .tiff or .npy")
    if not (deep or pixels.dtype == torch.uint8):
        dtype = str(pixels.dtype).removeprefix("torch.")
        span = "[0, 1]" if pixels.is_floating_point() else "[0, 65535]"
        remedy = "" if is_in_range(pixels) else f", or for a picture bring them into {span}"
        raise ValueError(f"{file_format} cannot hold these {dtype} samples; use .tiff or .npy{remedy}")
    if channels in (2, 4) and file_format not in _KEEPS_ALPHA:
        raise ValueError(f"{file_format} cannot hold the alpha channel; use .png, .tiff or .npy")
    if deep and file_format not in (_KEEPS_16_BITS if channels == 1 else _KEEPS_16_BIT_COLOUR):
        what = "16 bits" if channels == 1 else f"16 bits in {channels} channels"
        raise ValueError(f"{file_format} cannot hold {what}; use .png, .tiff or .npy")


def _check_keeps_labels(picture: Picture, file_format: str) -> None:
    palette = picture.indexed.palette if picture.indexed else None
    if file_format not in _KEEPS_LABELS or (palette and not _keeps_palette(palette, file_format)):
        remedy = default_suffix(len(picture.pixels), picture.pixels.dtype, palette)
        raise ValueError(f"{file_format} would change these labels; use {remedy}")


def _keeps_palette(palette: Palette, file_format: str) -> bool:
    if palette.entry_mode == "RGBA" or isinstance(palette.transparency, bytes):
        return (palette.mode, file_format) in {("P", "PNG"), ("PA", "TIFF")}
    if palette.transparency is not None and palette.mode == "P":
        return file_format in ("PNG", "GIF")
    return file_format in _KEEPS_MODE[palette.mode]


def _kept(metadata: Metadata, file_format: str, losses: list[str]) -> Metadata:
    """Return the metadata to write in this format, and add what it cannot hold to ``losses``."""
    chunks = [name.decode() for key, name in CHUNKS.items() if getattr(metadata, key)]
    if chunks and file_format != "PNG":
        losses.append(f"cannot hold what defines the colours ({', '.join(chunks)}); use .png to keep it")
    for key, name in (("exif", "EXIF, with any georeferencing"), ("xmp", "XMP")):
        size = len(getattr(metadata, key) or b"")
        if size and (file_format not in _KEEPS_METADATA or (file_format == "JPEG" and size > _JPEG_SEGMENT)):
            losses.append(f"cannot hold the {size:,} bytes of {name}; use .tiff to keep them")
            metadata = metadata._replace(exif=None) if key == "exif" else metadata._replace(xmp=None)
    if metadata.text and file_format != "PNG":
        losses.append("cannot hold the text; use .png to keep it")
    if metadata.resolution and not _keeps_resolution(metadata.resolution, file_format):
        losses.append("cannot hold the resolution; use .png or .tiff to keep it")
        metadata = metadata._replace(resolution=None)
    return metadata


def _keeps_resolution(resolution: Resolution, file_format: str) -> bool:
    x, y, per_inch = resolution
    return (per_inch or file_format in ("PNG", "TIFF")) and max(x, y) <= _MOST_DPI.get(file_format, 0)


def _saved(picture: Picture, file_format: str, quality: int | None) -> bytes:
    if file_format == "PNG":
        return png.serialise(picture)
    if file_format == "TIFF":
        return tiff.serialise(picture)
    image = pil_of(picture)
    options, metadata = dict(_SAVE_OPTIONS.get(file_format, {})), picture.metadata
    if quality is not None and file_format in TAKE_QUALITY:
        options = {"quality": quality, "subsampling": "4:4:4" if quality >= _FULL_CHROMA else "4:2:0"}
    if picture.icc_profile:
        options["icc_profile"] = picture.icc_profile
    if metadata.exif:
        options["exif"] = exif.PREFIX + metadata.exif
    if metadata.xmp:
        options["xmp"] = metadata.xmp
    if metadata.resolution:
        options["dpi"] = metadata.resolution[:2]
    if file_format == "GIF" and image.mode == "P":
        options["optimize"] = False  # It would renumber the indices.
    return saved(image, file_format, **options)
