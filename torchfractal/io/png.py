"""Reading and writing PNG files: with Pillow, and with imagecodecs for 16-bit colour, which Pillow lacks."""

import io
import struct
from typing import IO, Any

from numpy.typing import NDArray
from PIL import Image

from torchfractal.bitstream.records import Metadata, Resolution
from torchfractal.images.picture import Picture
from torchfractal.io import exif, png_chunks
from torchfractal.io.colour_chunks import png_info
from torchfractal.io.pillow import pil_of, pillow_holds, raw_from_pil, saved
from torchfractal.io.png_limits import within_pillows_limit
from torchfractal.io.png_text import XMP_KEYWORD, stored_text
from torchfractal.io.reading import start_of, without_log

_METRES_PER_INCH = 0.0254


def read(file: IO[bytes], name: str, *, lossless: bool, metadata: bool) -> Picture | None:
    """Read a PNG file as a raw ``Picture``, or return None if the file is not PNG."""
    if not (header := start_of(file, 32)).startswith(png_chunks.SIGNATURE):
        return None
    file, profile = within_pillows_limit(file)
    with Image.open(file) as image:  # This applies the limit on pixels.
        if profile:
            image.info["icc_profile"] = profile
        samples = _decoded(file) if png_chunks.DEEP_COLOUR.search(header) else None
        picture = raw_from_pil(image, name, lossless=lossless, metadata=metadata, samples=samples)
        if metadata:
            return picture._replace(metadata=picture.metadata._replace(text=stored_text(file)))
    return picture


def serialise(picture: Picture) -> bytes:
    """Return the bytes of a PNG file for a picture with 1 to 4 channels of uint8 or uint16."""
    block, resolution = picture.metadata.exif, picture.metadata.resolution
    options = {
        "icc_profile": picture.icc_profile,
        "exif": block and exif.PREFIX + block,
        "pnginfo": _chunks(picture.metadata),
    }
    if pillow_holds(picture.pixels):
        data = saved(pil_of(picture), "PNG", **options)
    else:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(picture.pixels.permute(1, 2, 0).contiguous().numpy()))
        data = png_chunks.inserted(data, _ancillary(saved(Image.new("L", (1, 1)), "PNG", **options)))
    return png_chunks.inserted(data, _physical_size(resolution)) if resolution else data


def _decoded(file: IO[bytes]) -> NDArray[Any]:
    """Decode a 16-bit colour PNG to ``[H, W, C]``. A transparent colour becomes an alpha channel."""
    import imagecodecs

    with without_log("imagecodecs"):
        return imagecodecs.png_decode(start_of(file, -1))


def _chunks(metadata: Metadata) -> Any:
    """Return a ``PngInfo`` that makes Pillow write the colour chunks, XMP and text."""
    info = png_info(metadata)
    if metadata.xmp:
        info.add_itxt(XMP_KEYWORD, metadata.xmp)
    for keyword, text, language, translated_keyword in metadata.text:
        if language or translated_keyword:
            info.add_itxt(keyword, text, language, translated_keyword)
        else:
            info.add_text(keyword, text)
    return info


def _ancillary(png: bytes) -> bytes:
    """Extract a PNG file's ancillary chunks, which hold its colour profile and metadata."""
    file = io.BytesIO(png)
    chunks = ((kind, file.read(length)) for kind, length in png_chunks.walk(file))
    return b"".join(png_chunks.chunk(kind, data) for kind, data in chunks if kind[:1].islower())


def _physical_size(resolution: Resolution) -> bytes:
    """Build the pHYs chunk for a resolution. Pillow writes that chunk only with a unit."""
    x, y, per_inch = resolution
    counts = (max(round(density / _METRES_PER_INCH if per_inch else density), 1) for density in (x, y))
    return png_chunks.chunk(b"pHYs", struct.pack(">IIB", *counts, per_inch))
