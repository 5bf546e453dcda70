"""Turning a TIFF page's samples into grey, RGB or RGBA, as its photometric interpretation says."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from torchfractal._support.errors import LossWarning, warn
from torchfractal.images.picture import Picture, array_pixels
from torchfractal.io import reading
from torchfractal.io.pillow import is_for_inks_or_lab, raw_from_pil
from torchfractal.io.tiff_samples import JPEG, is_decoded_to_rgb
from torchfractal.io.tiff_tags import ExtraSample, Photometric, bytes_of, named

if TYPE_CHECKING:
    from tifffile import TiffPage

_GREY = Photometric.MIN_IS_WHITE, Photometric.MIN_IS_BLACK

# The mode of a PIL image that converts such samples, by their interpretation and their extra samples.
_MODES: dict[tuple[int, ...], str] = {
    (Photometric.MIN_IS_BLACK, ExtraSample.PREMULTIPLIED_ALPHA): "La",
    (Photometric.RGB, ExtraSample.PREMULTIPLIED_ALPHA): "RGBa",
    (Photometric.PALETTE,): "P",
    (Photometric.PALETTE, ExtraSample.UNSPECIFIED): "P",
    (Photometric.PALETTE, ExtraSample.ALPHA): "PA",
    (Photometric.CMYK,): "CMYK",
    (Photometric.CMYK, ExtraSample.UNSPECIFIED): "CMYK",
    (Photometric.CMYK, ExtraSample.UNSPECIFIED, ExtraSample.UNSPECIFIED): "CMYK",
    (Photometric.YCBCR,): "YCbCr",
    (Photometric.LAB,): "LAB",
}


def picture_of(
    samples: NDArray[Any], nodata: float | None, page: TiffPage, name: str, lossless: bool
) -> Picture:
    """Convert a page's samples ``[H, W, C]`` to a raw ``Picture`` with its colour profile and no-data value.

    Samples that cannot be converted stay as they are, with a warning. ``lossless`` warns of conversions.
    Where the picture has both a palette and a no-data value, which needs ``lossless``, the value is an index.
    """
    profile = bytes_of(page, ExifTags.Base.InterColorProfile)
    if is_decoded_to_rgb(page):
        if lossless and page.compression not in JPEG:  # A JPEG file's samples count as RGB too.
            reading.warn_of_conversion(name, "YCbCr")
    elif mode := _mode_of(samples, page):
        image = _image_of(samples, mode, page, name, lossless)
        image.info["icc_profile"] = profile
        picture = raw_from_pil(image, name, lossless=lossless, metadata=False)
        if nodata is None or (lossless and picture.indexed):
            return picture._replace(nodata=nodata)
        remedy = "encode it without loss" if picture.indexed else "pass its samples as an array"
        warn(f"the no-data value of {name}, {nodata}, is dropped as it becomes colours; {remedy} to keep it")
        return picture
    elif page.photometric in _GREY or (page.photometric == Photometric.YCBCR and page.samplesperpixel == 1):
        samples, nodata = _grey(samples, nodata, page, name, lossless)
    elif page.photometric != Photometric.RGB:
        warn(f"the {named(page.photometric)} samples of {name} are kept as bands, not turned into colours")

    if ExtraSample.PREMULTIPLIED_ALPHA in page.extrasamples and not _is_opaque(samples):
        warn(f"the colours of {name} are kept as they are, premultiplied by its alpha")
    profile = None if profile and is_for_inks_or_lab(profile) else profile
    if samples.dtype == bool and samples.shape[2] == 1 and page.photometric in _GREY:
        picture = raw_from_pil(Image.fromarray(samples[..., 0]), name, lossless=lossless, metadata=False)
        if lossless:
            return picture._replace(icc_profile=profile, nodata=nodata)
        return Picture(picture.pixels, profile, raw=True, nodata=nodata and 255)  # Index 1 has become 255.
    return Picture(array_pixels(samples), profile, raw=True, nodata=nodata)


def _mode_of(samples: NDArray[Any], page: TiffPage) -> str | None:
    """Return the mode of the PIL image that converts a page's samples, or None if none is needed or can."""
    mode = _MODES.get((page.photometric, *page.extrasamples))
    if mode is None or samples.dtype.kind not in "bu":
        return None
    if samples.shape[2] != Image.getmodebands(mode) + page.extrasamples.count(ExtraSample.UNSPECIFIED):
        return None
    if mode in ("P", "PA"):
        has_colours = np.ndim(page.colormap) == 2  # type: ignore[arg-type]
        return mode if has_colours and samples.itemsize == 1 else None
    if mode in ("La", "RGBa") and _is_opaque(samples):
        return None
    is_narrowed = mode == "CMYK" and page.bitspersample == 16 and not page.extrasamples
    return mode if page.bitspersample == 8 or is_narrowed else None


def _is_opaque(samples: NDArray[Any]) -> bool:
    """Whether 8-bit samples end in an alpha of 255 throughout, so that premultiplying has changed nothing."""
    return samples.dtype == np.uint8 and samples.shape[2] in (2, 4) and samples[..., -1].min() == 255


def _image_of(samples: NDArray[Any], mode: str, page: TiffPage, name: str, lossless: bool) -> Image.Image:
    """Make a PIL image of a page's samples, with a warning for the bands and bits that it cannot hold."""
    (height, width, bands), kept = samples.shape, Image.getmodebands(mode)
    remedy = "to keep them, pass its samples as an array"
    if bands > kept:
        warn(f"{name} has {bands} bands, of which only {kept} can become colours; {remedy}", LossWarning)
    if samples.itemsize == 2:
        warn(f"{name} has 16-bit channels of CMYK, which are narrowed to 8 bits; {remedy}", LossWarning)
        samples = samples >> 8
    if mode == "RGBa":  # Dividing by an alpha of 0 gives black.
        samples = samples * (samples[..., 3:] > 0)
    image = Image.frombytes(mode, (width, height), samples[..., :kept].astype(np.uint8).tobytes())
    if mode in ("P", "PA"):
        image.putpalette(_palette_of(page, name, lossless))
    return image


def _palette_of(page: TiffPage, name: str, lossless: bool) -> bytes:
    """Return a page's colour map as 8-bit RGB entries."""
    colours = np.asarray(page.colormap).T[:256]
    if colours.max() > 255:  # TIFF asks for 16 bits, but some programs write 8.
        colours, low = divmod(colours, 256)
        if lossless and ((low != colours) & (low != 0)).any():
            warn(f"the palette of {name} has 16 bits a colour, and is narrowed to 8; its indices are kept")
    return colours.astype(np.uint8).tobytes()


def _grey(
    samples: NDArray[Any], nodata: float | None, page: TiffPage, name: str, lossless: bool
) -> tuple[NDArray[Any], float | None]:
    """Put black at 0 and scale 2 or 4 bits to 8, in a grey page's samples and in its no-data value."""
    bits = page.bitspersample
    largest = 2**bits - 1
    # Without the tag, tifffile and Pillow assume white at 0, which suits a scan but not measurements.
    is_stated = ExifTags.Base.PhotometricInterpretation in page.tags
    is_scan = bits in (1, 2, 4, 8) and samples.shape[2] == 1
    if page.photometric == Photometric.MIN_IS_WHITE and (is_stated or is_scan):
        # Extra samples are not inverted, so that one no-data value could not serve them too.
        if samples.dtype.kind in "bu" and not (page.extrasamples and nodata is not None):
            grey = slice(1 if page.extrasamples else None)
            samples = samples.copy()
            samples[..., grey] ^= samples.dtype.type(largest)
            nodata = None if nodata is None else largest - nodata
            if lossless:
                reading.warn_of_inversion(name)
        elif is_stated:
            warn(f"{name} has white at 0, but its samples are kept as they are, so it shows as a negative")
    if bits in (2, 4) and samples.shape[2] == 1:
        step = 255 // largest
        samples, nodata = samples * step, nodata and nodata * step
        if lossless:
            reading.warn_of_scaling(name)
    return samples, nodata
