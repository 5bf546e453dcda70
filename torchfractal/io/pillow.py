"""Converting PIL images to pictures and back, with a warning for whatever cannot be kept."""

import io
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags, Image
from torch import Tensor

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.records import Resolution
from torchfractal.images.palette import colours, indexed_of, indexed_to_pil
from torchfractal.images.picture import (
    Indexed,
    Picture,
    array_pixels,
    checked_pixels,
    converted,
    tensor_pixels,
)
from torchfractal.io import pillow_losses
from torchfractal.io.colour_chunks import chunks_of
from torchfractal.io.exif import exif_of, tags_of, xmp_of
from torchfractal.io.orientation import turned, upright
from torchfractal.io.png_text import text_of

_KEYED_MODES = "1", "L", "I", "I;16", "RGB"  # that can have a transparent colour
_CONVERSIONS = {
    "1": "L",
    "La": "LA",
    "RGBa": "RGBA",
    "RGBX": "RGB",
    "CMYK": "RGB",
    "YCbCr": "RGB",
    "LAB": "RGB",
    "HSV": "RGB",
}


def from_pil(
    image: Image.Image,
    name: str = "the image",
    *,
    lossless: bool = False,
    metadata: bool = False,
    raw: bool = False,
) -> Picture:
    """Convert a PIL image to an upright ``Picture`` of grey, grey and alpha, RGB or RGBA pixels.

    ``lossless`` also keeps a palette and its indices, and ``metadata`` EXIF, XMP, text and the resolution.
    ``raw`` is as in ``as_picture``. Warnings call the image ``name``.
    """
    picture = upright(raw_from_pil(image, name, lossless=lossless or raw, metadata=metadata))
    return picture if raw else converted(picture, lossless)


def raw_from_pil(
    image: Image.Image,
    name: str = "the image",
    *,
    lossless: bool,
    metadata: bool,
    samples: NDArray[Any] | None = None,
) -> Picture:
    """Convert a PIL image to a raw ``Picture``, whose samples keep their dtype, range and orientation.

    ``samples``, ``[H, W, C]``, take the place of Pillow's. The other options are those of ``from_pil``.
    """
    # Loading may close the file, and forgets its layout. A TIFF also turns itself upright, and drops the tag.
    kept, rawmode = chunks_of(image), pillow_losses.rawmode_of(image)
    tiff_orientation = getattr(image, "tag_v2", {}).get(ExifTags.Base.Orientation, 1)
    pillow_losses.warn_of_frames(image, name)
    if samples is None:
        pillow_losses.warn_of_samples(image, name, lossless)
    image.load()

    if metadata:
        resolution = turned(_resolution_of(image), tiff_orientation)
        kept = kept._replace(
            exif=exif_of(image, name), xmp=xmp_of(image), text=text_of(image), resolution=resolution
        )
    orientation = tags_of(image).get(ExifTags.Base.Orientation, 1)
    profile = image.info.get("icc_profile") or None
    if profile and is_for_inks_or_lab(profile):
        image, profile = _apply_profile(image, profile, name), None
    pixels = array_pixels(_samples(image, rawmode, profile is not None) if samples is None else samples)
    indexed = indexed_of(image)
    if indexed and not _gives(indexed, pixels):
        indexed = None
        if lossless:
            warn(
                f"the palette of {name} is irregular, so only its colours can be kept; "
                "to keep its indices, pass them as an array",
                LossWarning,
            )
    is_keyed = image.mode in _KEYED_MODES and len(pixels) > len(image.getbands())
    return Picture(
        pixels, profile, kept, indexed, raw=True, orientation=orientation, has_keyed_alpha=is_keyed
    )


def to_pil(pixels: Tensor) -> Image.Image:
    """Convert ``[C, H, W]`` or ``[H, W]`` pixels to an L, LA, RGB, RGBA or I;16 PIL image.

    Floats are rounded to 8 bits.
    """
    pixels = rounded(checked_pixels(tensor_pixels(pixels)))
    if len(pixels) > 4:
        raise ValueError(f"Pillow holds at most 4 channels, got {len(pixels)}; use a .tiff or .npy file")
    if not pillow_holds(pixels):
        raise ValueError(f"Pillow holds 16 bits for grey only, got {len(pixels)} channels; use a .png file")
    return Image.fromarray(pixels.cpu().permute(1, 2, 0).squeeze(2).numpy())


def pil_of(picture: Picture) -> Image.Image:
    """Convert a ``Picture`` to a PIL image, which is a palette image if the picture has a palette."""
    return indexed_to_pil(picture.indexed) if picture.indexed else to_pil(picture.pixels)


def saved(image: Image.Image, file_format: str, **options: Any) -> bytes:
    """Save a PIL image in memory, and return the file's bytes."""
    buffer = io.BytesIO()
    image.save(buffer, file_format, **options)
    return buffer.getvalue()


def rounded(pixels: Tensor) -> Tensor:
    """Round floats in [0, 1] to uint8. Integer pixels are returned as they are."""
    return (pixels * 255).round_().to(torch.uint8) if pixels.is_floating_point() else pixels


def pillow_holds(pixels: Tensor) -> bool:
    """Whether a PIL image can hold these pixels: up to four channels of uint8, or one of uint16."""
    return len(pixels) <= {torch.uint8: 4, torch.uint16: 1}.get(pixels.dtype, 0)


def is_for_inks_or_lab(profile: bytes) -> bool:
    """Whether an ICC profile describes CMYK or Lab, and so must never be attached to RGB pixels."""
    return profile[16:20] in (b"CMYK", b"Lab ")


def stated_resolution(density: Any, per_inch: bool) -> Resolution | None:
    """Convert a file's pair of pixel densities to a ``Resolution``, or to None if they are not valid.

    Files state 1 by 1 where the resolution is unknown, so that gives None too.
    """
    if not isinstance(density, tuple | list):  # It may be a PNG's text under the same key.
        return None
    with suppress(TypeError, ValueError, ZeroDivisionError):
        x, y = map(float, density)
        if (resolution := Resolution(x, y, per_inch)).is_valid and (x, y) != (1, 1):
            return resolution
    return None


def _resolution_of(image: Image.Image) -> Resolution | None:
    """Return the resolution that a PIL image's file states, ignoring the defaults that Pillow makes up.

    It comes from PNG's pHYs, TIFF's tags, JFIF, or else the ``dpi`` in ``info``.
    """
    info = image.info
    if image.format in ("JPEG", "MPO") and info.get("jfif_unit") not in (1, 2):
        # Pillow's dpi is then 72, or that of the EXIF, which is kept apart.
        return stated_resolution(info.get("jfif_density"), per_inch=False)
    if "dpi" in info:
        return stated_resolution(info["dpi"], per_inch=True)
    return stated_resolution(info.get("aspect") or info.get("resolution"), per_inch=False)


def _gives(indexed: Indexed, pixels: Tensor) -> bool:
    """Whether looking the indices up in the palette, as a decoder will, gives the pixels that Pillow did."""
    mode, entry_mode, _, transparency = indexed.palette
    has_alpha = mode == "PA" or entry_mode == "RGBA" or transparency is not None
    return has_alpha == (len(pixels) == 4) and torch.equal(colours(indexed, len(pixels)), pixels)


def _apply_profile(image: Image.Image, profile: bytes, name: str) -> Image.Image:
    """Convert a PIL image to sRGB through its CMYK or Lab profile."""
    from PIL import ImageCms  # Some builds of Pillow lack it, and few images need it.

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), image.mode, "RGB").apply(image)
    except (ImageCms.PyCMSError, OSError, ValueError, ImportError):
        warn(f"the colour profile of {name} cannot be applied and is dropped")
        return image


def _samples(image: Image.Image, rawmode: str, keep_colour: bool) -> NDArray[Any]:
    """Return a PIL image's samples as ``[H, W]`` or ``[H, W, C]``.

    Palette indices, CMYK and premultiplied alpha are converted to plain grey or RGB, with any alpha.
    """
    if image.mode in ("P", "PA"):  # A copy, since converting writes the transparency into the palette.
        samples = np.asarray(image.copy().convert("RGBA" if image.has_transparency_data else "RGB"))
        grey = samples.shape[2] == 3 and not keep_colour and (samples == samples[..., :1]).all()
        return samples[..., 0] if grey else samples
    samples = np.asarray(image.convert(_CONVERSIONS[image.mode]) if image.mode in _CONVERSIONS else image)
    if rawmode == "LA;16B":
        return samples[..., [0, 3]]  # Pillow opens 16-bit grey and alpha as RGBA.
    key = image.info.get("transparency") if image.mode in _KEYED_MODES else None
    return samples if key is None else _with_keyed_alpha(samples, key, rawmode)


def _with_keyed_alpha(samples: NDArray[Any], key: int | tuple[int, ...], rawmode: str) -> NDArray[Any]:
    """Append the alpha channel that a transparent colour (PNG's tRNS) stands for."""
    samples, colour = np.atleast_3d(samples), np.asarray(key)
    # Pillow brings the samples to 8 bits, but leaves the key at the file's depth.
    if (white := {"L;2": 3, "L;4": 15}.get(rawmode)) and colour.max() <= white:
        colour = colour * (255 // white)
    elif rawmode == "RGB;16B":
        colour = colour >> 8
    opaque = 255 if samples.dtype == np.uint8 else 65535
    return np.dstack([samples, (samples != colour).any(axis=2).astype(samples.dtype) * opaque])
