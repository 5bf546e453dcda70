"""Reading what a TIFF page's tags say of its pixels: their meaning, EXIF, resolution and no-data value."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from decimal import Decimal
from enum import IntEnum
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import ExifTags, Image, TiffTags
from PIL.TiffImagePlugin import IFDRational

from torchfractal._support.errors import warn
from torchfractal.bitstream.records import Resolution
from torchfractal.io import exif
from torchfractal.io.pillow import stated_resolution

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffTag

_Tag = ExifTags.Base
GDAL_NODATA = 42113

# The largest float, printed with six digits as C's %g does, is off by less than this share.
_PRINTING_ERROR = Decimal("1e-5")


# tifffile has these too, but importing it would slow down the reading of all other formats.
class Photometric(IntEnum):
    """Values of the PhotometricInterpretation tag."""

    MIN_IS_WHITE = 0
    MIN_IS_BLACK = 1
    RGB = 2
    PALETTE = 3
    CMYK = 5
    YCBCR = 6
    LAB = 8


class ExtraSample(IntEnum):
    """Values of the ExtraSamples tag."""

    UNSPECIFIED = 0
    PREMULTIPLIED_ALPHA = 1
    ALPHA = 2


class Unit(IntEnum):
    """Values of the ResolutionUnit tag."""

    NONE = 1
    INCH = 2
    CENTIMETRE = 3


def named(value: int) -> str:
    """Return tifffile's name for a tag's value, or else its number."""
    return getattr(value, "name", str(value))


def bytes_of(page: TiffPage, tag: int) -> bytes | None:
    """Return the value of a tag that holds bytes or text, or None if the page has none."""
    value = page.tags.valueof(tag)
    if isinstance(value, str):
        value = value.encode()
    return value if isinstance(value, bytes) and value else None


def orientation_of(page: TiffPage) -> int:
    """Return the EXIF orientation that a page's tag states, or else its XMP."""
    stated = np.ravel(page.tags.valueof(_Tag.Orientation, ()))
    if stated.size and stated.dtype.kind in "iu" and stated[0]:
        return int(stated[0])
    return exif.stated_orientation(None, bytes_of(page, _Tag.XMLPacket))


def resolution_of(page: TiffPage) -> Resolution | None:
    """Return the resolution that a page states, or None if it states no valid one."""
    unit = page.tags.valueof(_Tag.ResolutionUnit, Unit.INCH)
    with suppress(TypeError, ValueError, OverflowError, ZeroDivisionError):
        stated = (page.tags.valueof(tag) for tag in (_Tag.XResolution, _Tag.YResolution))
        x, y = (Fraction(*value) if isinstance(value, tuple) else Fraction(value) for value in stated)
        per_unit = 2.54 if unit == Unit.CENTIMETRE else 1
        return stated_resolution((x * per_unit, y * per_unit), per_inch=unit in (Unit.INCH, Unit.CENTIMETRE))
    return None


def nodata_of(page: TiffPage, name: str) -> list[float]:
    """Return what a page's GDAL_NODATA may stand for in its sample type, the likelier value first.

    There are two values where the text may be the type's largest float, printed with few digits. There is
    none without the tag, or, with a warning, if the samples cannot have its value.
    """
    text = page.tags.valueof(GDAL_NODATA, "")
    text = (text.decode("latin-1") if isinstance(text, bytes) else str(text)).strip("\0 ")
    if not text:
        return []
    # GDAL also reads a decimal comma, and what older C libraries of Windows print for NaN and infinity.
    spelled = re.sub(r"1\.#(QNAN|SNAN|IND)0*", "nan", re.sub(r"1\.#INF0*", "inf", text.replace(",", ".")))
    dtype = np.dtype(page.dtype)
    with suppress(ArithmeticError, ValueError):
        number = Decimal(spelled)  # A float would round 64-bit integers.
        if values := _floats(number, dtype) if dtype.kind == "f" else _integers(number, page):
            return values
    warn(
        f"the no-data value of {name}, {text!r}, is ignored, since its {page.bitspersample}-bit samples "
        "cannot have it; correct its GDAL_NODATA tag"
    )
    return []


def exif_of(page: TiffPage, name: str, without: Iterable[int] = ()) -> bytes | None:
    """Return a page's descriptive tags, but those in ``without``, as an EXIF block."""

    def load() -> Image.Exif:
        tags, left_out = Image.Exif(), exif.LAYOUT.union(without)
        tags.update(_values(tag for tag in page.tags.values() if tag.code not in left_out))
        return tags

    return exif.readable_exif(load, name)


def _integers(number: Decimal, page: TiffPage) -> list[float]:
    count = 2**page.bitspersample if isinstance(page.bitspersample, int) else 256
    lowest = -count // 2 if np.dtype(page.dtype).kind == "i" else 0
    return [int(number)] if lowest <= number < lowest + count and number == int(number) else []


def _floats(number: Decimal, dtype: np.dtype[Any]) -> list[float]:
    if not number or not number.is_finite():
        return [float(number)]
    with np.errstate(over="ignore", under="ignore"):
        nearest = float(dtype.type(float(number)))
    values = [nearest] if nearest and math.isfinite(nearest) else []
    extreme = math.copysign(float(np.finfo(dtype).max), nearest)
    if nearest != extreme and abs(number / Decimal(extreme) - 1) < _PRINTING_ERROR:
        return [extreme, *values]
    return values


def _values(tags: Iterable[TiffTag], depth: int = 0) -> dict[int, Any]:
    """Return tags by their codes, in the forms that Pillow writes. EXIF's directories become dicts."""
    values: dict[int, Any] = {}
    for tag in tags:
        if tag.code in values or not tag.count:  # Of two descriptions, tifffile puts the user's first.
            continue
        if tag.code not in TiffTags.TAGS_V2_GROUPS:
            values[tag.code] = _value(tag)
        elif depth < 2:  # The deepest is the interoperability directory within the EXIF one.
            values[tag.code] = _values(_directory(tag), depth + 1)
    return values


def _value(tag: TiffTag) -> Any:
    """Return a tag's value as the file has it. tifffile's own is trimmed, decoded or parsed."""
    tiff: Any = tag.parent
    tiff.filehandle.seek(tag.valueoffset)
    data = tiff.filehandle.read(tag.valuebytecount)
    if tag.dtype == TiffTags.ASCII:
        return data.removesuffix(b"\0").decode("latin-1")
    if tag.dtype in (TiffTags.BYTE, TiffTags.UNDEFINED) or tag.code == _Tag.IPTCNAA:  # It claims to be LONG.
        return data
    numbers = struct.iter_unpack(tiff.byteorder + tag.dataformat, data)
    values = tuple(IFDRational(*number) if len(number) == 2 else number[0] for number in numbers)
    return values[0] if len(values) == 1 else values


def _directory(pointer: TiffTag) -> Iterator[TiffTag]:
    """Yield the readable tags of the directory that a tag points to. tifffile gives only their names."""
    import tifffile

    tiff: TiffFile = pointer.parent  # type: ignore[assignment]
    sizes = tiff.tiff
    tiff.filehandle.seek(pointer.valueoffset)
    (count,) = struct.unpack(sizes.tagnoformat, tiff.filehandle.read(sizes.tagnosize))
    for index in range(count):
        with suppress(tifffile.TiffFileError):
            offset = pointer.valueoffset + sizes.tagnosize + index * sizes.tagsize
            yield tifffile.TiffTag.fromfile(tiff, offset=offset)
