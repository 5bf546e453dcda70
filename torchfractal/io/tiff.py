"""Reading and writing TIFF files: ordinary pictures with Pillow, and all others, unaltered, with tifffile."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from fractions import Fraction
from typing import IO, TYPE_CHECKING, Any

import torch
from PIL import ExifTags, Image, UnidentifiedImageError

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.records import Metadata, Resolution
from torchfractal.images.picture import Picture, array_pixels
from torchfractal.io import exif, tiff_pages
from torchfractal.io.pillow import (
    is_for_inks_or_lab,
    pil_of,
    pillow_holds,
    raw_from_pil,
    saved,
    stated_resolution,
)
from torchfractal.io.reading import start_of, warn_of_frames

if TYPE_CHECKING:
    from tifffile import TiffPage

_Tag = ExifTags.Base
_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"  # the last two are BigTIFF

# Values of the tags.
_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_UNSPECIFIED, _PREMULTIPLIED_ALPHA, _ALPHA = 0, 1, 2
_UNSIGNED, _SEPARATE_PLANES = 1, 2
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_UNCOMPRESSED, _JPEG = 1, {6, 7}

# What every build of Pillow decodes: none, CCITT, LZW, JPEG, Deflate and PackBits.
_COMMON_COMPRESSIONS = {_UNCOMPRESSED, 2, 3, 4, 5, *_JPEG, 8, 32946, 32773}

# An ImageDescription in which tifffile, ImageJ or OME says what the pages of a file are.
_ONLY_SHAPE = re.compile(r'\{"shape": \[[\d, ]*\](, "axes": "\w*")?\}')
_LAYOUT = re.compile(r'\{.*"shape":|shape=|ImageJ=|SCIFIO=|.*OME>\s*$', re.DOTALL)

_CLASSIC_BYTES = 2**32 - 2**26  # more samples need BigTIFF


def read(file: IO[bytes], name: str, *, lossless: bool, metadata: bool) -> Picture | None:
    """Read a TIFF file's first image as a raw ``Picture``, or return None if tifffile finds no image."""
    if start_of(file, 4) not in _SIGNATURES:
        return None
    with tiff_pages.layout_of(file) as layout:
        if layout is None:
            return None
        page = layout.page
        if tiff_pages.has_unreadable_pages(layout):
            warn(f"{name} is truncated, and its later pages are missing; get the whole file", LossWarning)
        if lossless:
            _warn_of_omissions(layout, name)
        if len(layout.planes) == 1 and _is_for_pillow(page):
            with suppress(UnidentifiedImageError), Image.open(file) as image:
                image.seek(page.index)
                return raw_from_pil(image, name, lossless=lossless, metadata=metadata)

        _check_supported(page)
        pixels = array_pixels(tiff_pages.read_samples(file, layout))
        warn_of_frames(name, layout.frames)
        _warn_of_meaning(page, name)
        profile, xmp = _bytes_of(page, _Tag.InterColorProfile), _bytes_of(page, _Tag.XMLPacket)
        picture = Picture(pixels, None if profile and is_for_inks_or_lab(profile) else profile, raw=True)
        if metadata:
            kept = Metadata(exif=_exif_of(file, page, name), xmp=exif.upright_xmp(xmp or b""))
            picture = picture._replace(metadata=kept._replace(resolution=_resolution_of(page)))
        orientation = page.tags.valueof(_Tag.Orientation) or exif.stated_orientation(None, xmp)
        return picture._replace(orientation=orientation)


def serialise(picture: Picture) -> bytes:
    """Return the bytes of an uncompressed TIFF file for 1 to 16 channels of any dtype that NumPy has."""
    tags = _tags(picture.metadata)
    if pillow_holds(picture.pixels):
        options = {"exif": tags.tobytes()} if tags else {}
        return saved(pil_of(picture), "TIFF", icc_profile=picture.icc_profile, **options)
    data = _written(picture)
    if not picture.metadata.exif:
        return data
    # tifffile cannot write EXIF's directories, so Pillow writes one with all tags. It goes in front of the
    # file, and Pillow moves the offsets of the strips by its length.
    layout = Image.Exif()
    layout.load(data)
    for tag in layout.keys() - tags.keys():
        tags[tag] = layout[tag]
    tags.endian = layout.endian
    return tags.tobytes().removeprefix(exif.PREFIX) + data


def kept_exif(picture: Picture, losses: list[str]) -> bytes | None:
    """Return the part of a picture's EXIF that ``serialise`` can write, and add the rest to ``losses``."""
    if not (block := picture.metadata.exif) or pillow_holds(picture.pixels):
        return block
    if picture.pixels.nbytes > _CLASSIC_BYTES:
        losses.append("cannot hold EXIF beside 4 GB of samples; it stays in the .frac file")
        return None
    with suppress(Exception):  # A malformed block is reported when it is written.
        tags = _tags(Metadata(exif=block))
        description = str(tags.get(_Tag.ImageDescription, ""))
        if _LAYOUT.match(description):  # Readers would believe it, and look for the source's pages.
            if not _ONLY_SHAPE.fullmatch(description):
                losses.append("cannot hold the description of the source's pages; it stays in the .frac file")
            del tags[_Tag.ImageDescription]
            return exif.upright_exif(tags)
    return block


def _is_for_pillow(page: TiffPage) -> bool:
    """Whether to read a page with Pillow, which applies a palette, inks or polarity, instead of tifffile."""
    if isinstance(page.index, tuple) or page.is_subifd or page.imagedepth > 1:
        return False
    if page.parent.is_bigtiff and page.parent.byteorder == ">":  # Pillow misreads its directory.
        return False
    if page.photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB):
        return page.sampleformat == _UNSIGNED
    colours = 3 if page.photometric == _RGB else 1
    has_bands = page.samplesperpixel > colours + 1 or _UNSPECIFIED in page.extrasamples
    if has_bands or page.sampleformat != _UNSIGNED or page.bitspersample not in (1, 2, 4, 8):
        return False
    is_planar = page.planarconfig == _SEPARATE_PLANES and page.samplesperpixel > 1
    if _PREMULTIPLIED_ALPHA in page.extrasamples:
        return not (is_planar and page.compression == _UNCOMPRESSED)  # Pillow cannot unpack those.
    if page.bitspersample < 8 or page.photometric == _MIN_IS_WHITE or page.compression in _JPEG:
        return True
    return page.compression in _COMMON_COMPRESSIONS and not is_planar


def _check_supported(page: TiffPage) -> None:
    import tifffile

    remedy = "convert it, for example with gdal_translate"
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise ValueError(f"its compression, {_named(page.compression)}, is not supported; {remedy}")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise ValueError(
            f"its samples, {page.bitspersample} bits of {_named(page.sampleformat)}, are not supported; "
            f"{remedy}, to integers or real floats"
        )


def _warn_of_omissions(layout: tiff_pages.Layout, name: str) -> None:
    """Warn of what a lossless encoding still drops from a TIFF file: its mask, and a palette's low bits."""
    if tiff_pages.has_mask(layout):
        warn(f"the mask of {name} is not kept; give its pixels a no-data value, or store it by itself")
    if layout.page.photometric == _PALETTE and (colours := layout.page.colormap) is not None:
        high, low = divmod(colours, 256)
        if high.any() and ((low != high) & (low != 0)).any():
            warn(f"the palette of {name} has 16 bits a colour, and is narrowed to 8; its indices are kept")


def _warn_of_meaning(page: TiffPage, name: str) -> None:
    """Warn if samples are kept exactly but their colour space or premultiplied alpha is not recorded."""
    became_rgb = page.photometric == _YCBCR and page.compression in _JPEG
    if page.photometric not in (_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB) and not became_rgb:
        warn(f"the {_named(page.photometric)} samples of {name} are kept as bands, not turned into colours")
    elif _PREMULTIPLIED_ALPHA in page.extrasamples:
        warn(f"the colours of {name} are kept as they are, premultiplied by its alpha")


def _named(value: int) -> str:
    return getattr(value, "name", str(value))


def _bytes_of(page: TiffPage, tag: int) -> bytes | None:
    value = page.tags.valueof(tag)
    if isinstance(value, str):
        value = value.encode()
    return value if isinstance(value, bytes) and value else None


def _exif_of(file: IO[bytes], page: TiffPage, name: str) -> bytes | None:
    """Return a page's descriptive tags as an EXIF block, as Pillow gives them for an ordinary picture."""
    tags = Image.Exif()
    tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    if tags.bigtiff and tags.endian == ">":
        warn(f"the tags of {name} are dropped, since Pillow cannot read those of a big-endian BigTIFF")
        return None

    def load() -> Image.Exif:
        tags.load_from_fp(file, page.offset)
        return tags

    return exif.readable_exif(load, name)


def _resolution_of(page: TiffPage) -> Resolution | None:
    unit = page.tags.valueof(_Tag.ResolutionUnit, _INCH)
    with suppress(TypeError, ZeroDivisionError):
        x, y = (Fraction(*page.tags.valueof(tag)) for tag in (_Tag.XResolution, _Tag.YResolution))
        per_unit = 2.54 if unit == _CENTIMETRE else 1
        return stated_resolution((x * per_unit, y * per_unit), per_inch=unit in (_INCH, _CENTIMETRE))
    return None


def _tags(metadata: Metadata) -> Image.Exif:
    tags = Image.Exif()
    tags.load(metadata.exif or b"")
    # These become the file's own tags, so those that describe another file's layout must go.
    tags = exif.descriptive_tags(tags)
    if metadata.xmp:
        tags[_Tag.XMLPacket] = metadata.xmp
    if resolution := metadata.resolution:
        tags[_Tag.XResolution], tags[_Tag.YResolution] = resolution.x, resolution.y
        tags[_Tag.ResolutionUnit] = _INCH if resolution.per_inch else _NO_UNIT
    return tags


def _written(picture: Picture) -> bytes:
    """Write a picture with tifffile, with all its metadata but the EXIF, and return the file's bytes."""
    import tifffile

    pixels, xmp, resolution = picture.pixels, picture.metadata.xmp, picture.metadata.resolution
    bands, is_bool = len(pixels), pixels.dtype == torch.bool
    colours = 3 if bands in (3, 4) and not is_bool else 1
    # Only a 16-bit picture's last channel is alpha: GIS programs would hide a raster's pixels by it.
    extra = _ALPHA if pixels.dtype == torch.uint16 and bands <= 4 else _UNSPECIFIED
    options: dict[str, Any] = {}
    if resolution:
        options = {"resolution": resolution[:2], "resolutionunit": _INCH if resolution.per_inch else _NO_UNIT}
    if is_bool:  # tifffile packs bits by plane.
        samples, layout = pixels.squeeze(0), "separate"
    else:
        samples, layout = pixels.permute(1, 2, 0).squeeze(2), "contig"
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        samples.numpy(),
        bigtiff=pixels.nbytes > _CLASSIC_BYTES,
        photometric=_RGB if colours == 3 else _MIN_IS_BLACK,
        planarconfig=None if bands == 1 else layout,
        extrasamples=[extra] * (bands - colours) or None,
        iccprofile=picture.icc_profile,
        extratags=[(_Tag.XMLPacket, "B", len(xmp), xmp, True)] if xmp else None,
        metadata=None,
        software=False,
        **options,
    )
    return buffer.getvalue()
