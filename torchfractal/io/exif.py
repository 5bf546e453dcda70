"""Reading and rewriting EXIF and XMP metadata.

Pixels are turned upright on reading, so the orientation tag is reset, or a viewer would turn them again.
"""

import re
import struct
from collections.abc import Callable
from contextlib import suppress

from PIL import ExifTags, Image, TiffTags

from torchfractal._support.errors import warn

PREFIX = b"Exif\0\0"  # JPEG's, which Pillow expects and a ``.frac`` file leaves out

_ORIENTATION = ExifTags.Base.Orientation
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""")
_SHORT = 3  # a TIFF type

# Tags that say how one TIFF file lays out its pixels, and those of the profile and XMP, which are kept apart.
LAYOUT = {*range(254, 267), 273, 274, *range(277, 282), 284, *range(288, 294), 297, 317, *range(320, 329)}
LAYOUT |= {330, 332, 333, 334, 336, *range(338, 343), 346, 347, 400, *range(512, 522), *range(529, 533)}
LAYOUT |= {*range(32995, 32999), 50674}  # SGI's volumes, and LERC's parameters
LAYOUT |= {700, 34675}

# GeoTIFF's pixel scale, tie points, transformation and rational polynomial coefficients.
_GEOREFERENCING = {33550, 33922, 34264, 50844}


class _Text(str):
    """A tag's text that keeps its bytes when Pillow writes it, which would put "?" for all but ASCII."""

    def encode(self, encoding: str = "utf-8", errors: str = "strict") -> bytes:
        try:
            return super().encode("latin-1")  # Pillow reads any bytes as Latin-1.
        except UnicodeEncodeError:
            return super().encode("utf-8", errors)


def exif_of(image: Image.Image, name: str) -> bytes | None:
    """Return a loaded PIL image's EXIF block with its orientation reset. Warnings call the image ``name``."""
    block = image.info.get("exif")
    return readable_exif(lambda: block if isinstance(block, bytes) else image.getexif(), name)


def readable_exif(read: Callable[[], bytes | Image.Exif], name: str) -> bytes | None:
    """Return the EXIF that ``read`` gives, with its orientation reset; if malformed, warn and return None."""
    try:
        return upright_exif(read())
    except Exception as error:  # Pillow raises a dozen types when it rewrites malformed tags.
        warn(f"the EXIF of {name} is malformed and is dropped: {error}")
        return None


def xmp_of(image: Image.Image) -> bytes | None:
    """Return a loaded PIL image's XMP packet with its orientation reset, or None if it has none."""
    packet = image.info.get("xmp") or image.info.get("XML:com.adobe.xmp")
    return upright_xmp(packet) if isinstance(packet, bytes | str) else None


def upright_exif(exif: bytes | Image.Exif) -> bytes | None:
    """Return an EXIF block with its orientation reset to upright, and without JPEG's prefix.

    Bytes are patched in place, since rewriting the block would break the offsets in maker notes.
    """
    if isinstance(exif, Image.Exif):
        tags = descriptive_tags(exif)
        return tags.tobytes().removeprefix(PREFIX) if tags else None
    block = bytearray(exif.removeprefix(PREFIX))
    order = "<" if block.startswith(b"II") else ">"
    with suppress(struct.error):  # No reader finds an orientation beyond the end either.
        (directory,) = struct.unpack_from(f"{order}I", block, 4)
        (count,) = struct.unpack_from(f"{order}H", block, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            if struct.unpack_from(f"{order}H", block, entry)[0] == _ORIENTATION:
                struct.pack_into(f"{order}HIHH", block, entry + 2, _SHORT, 1, 1, 0)
    return bytes(block) or None


def upright_xmp(xmp: bytes | str) -> bytes | None:
    """Return an XMP packet with its orientation reset to upright, or None if it is empty."""
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp.encode() if isinstance(xmp, str) else xmp) or None


def without_georeferencing(block: bytes | None) -> bytes | None:
    """Remove GeoTIFF's georeferencing tags from an EXIF block, with a warning if it had any.

    They would put a cropped or resized image in the wrong place on the map.
    """
    tags = Image.Exif()
    try:
        tags.load(block or b"")
        if not (stale := _GEOREFERENCING & tags.keys()):
            return block
        for tag in stale:
            del tags[tag]
        block = upright_exif(tags)
    except Exception:  # A malformed block is reported when it is written.
        return block
    warn("the position on the map is left out, since it does not hold after a crop or a change of size")
    return block


def tags_of(image: Image.Image) -> Image.Exif:
    """Return a PIL image's EXIF tags, which are empty if its block cannot be read."""
    try:
        return image.getexif()
    except Exception:  # Pillow raises a dozen types on a damaged block.
        return Image.Exif()


def descriptive_tags(exif: Image.Exif) -> Image.Exif:
    """Copy the EXIF tags that describe the picture, leaving out those that describe one file's layout."""
    tags = Image.Exif()
    for tag in exif.keys() - LAYOUT:
        # A directory is a dict if it was built in memory, and else its place in the old file.
        is_place = tag in TiffTags.TAGS_V2_GROUPS and not isinstance(exif[tag], dict)
        tags[tag] = dict(exif.get_ifd(tag)) if is_place else exif[tag]
    if isinstance(tags.get(ExifTags.IFD.Exif, {}).get(ExifTags.IFD.Interop), int):
        tags[ExifTags.IFD.Exif] = {
            **tags[ExifTags.IFD.Exif],
            ExifTags.IFD.Interop: exif.get_ifd(ExifTags.IFD.Interop),
        }
    tags.update({tag: _with_exact_text(value) for tag, value in tags.items()})
    return tags


def stated_orientation(exif: bytes | Image.Exif | None, xmp: bytes | str | None) -> int:
    """Return the EXIF orientation that Pillow would find in an image with this EXIF and XMP."""
    if isinstance(exif, Image.Exif):
        return exif.get(_ORIENTATION) or stated_orientation(None, xmp)
    holder = Image.new("1", (1, 1))
    holder.info = {"exif": exif or None, "xmp": xmp.encode() if isinstance(xmp, str) else xmp}
    return tags_of(holder).get(_ORIENTATION, 1)


def _with_exact_text(value: object) -> object:
    """Return a tag's value, or a directory of them, with its text as ``_Text``."""
    if isinstance(value, dict):
        return {tag: _with_exact_text(inner) for tag, inner in value.items()}
    return _Text(value) if isinstance(value, str) else value
