"""Warning of the frames, bands and bit depth that Pillow loses when it reads each format.

``docs/images.md`` has the table. Loading an image makes Pillow forget the file's layout, so most checks read
the file's header.
"""

import re
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

from PIL import ExifTags, Image

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream import container
from torchfractal.io import fits, jpeg2000, netpbm, png_chunks, reading, tiff_pages
from torchfractal.io.exif import xmp_of
from torchfractal.io.source_file import source_file

_Tag = ExifTags.Base

# Remedies: for a format that ``files`` reads without Pillow, and for any other.
_PASS_PATH = "pass the file's path instead of a PIL image"
_CONVERT = "convert it to TIFF with another program, or pass its samples as an array"

# Modes whose values cannot be recovered from what they are converted to.
_ALTERED_MODES = {"La", "RGBa", "CMYK", "YCbCr", "LAB", "HSV"}

# Raw modes of fewer than 8 bits a sample, and of grey whose white is 0.
_STRETCHED = re.compile(r"L;[24]I?R?|BGRA?;1[56]Z?")
_INVERTED = re.compile(r"[1L];IR?")


def warn_of_frames(image: Image.Image, name: str) -> None:
    """Warn if a PIL image's file has other frames, besides overviews, masks, thumbnails or icon sizes."""
    with suppress(ValueError):  # Counting needs the file, which the caller may have closed after loading.
        if image.format == "PSD":
            if (layers := getattr(image, "n_frames", 1)) > 1:
                warn(
                    f"{name} has {layers} layers, which cannot be kept apart; export each by itself",
                    LossWarning,
                )
        else:
            reading.warn_of_frames(name, _frames(image), image.tell())


def warn_of_samples(image: Image.Image, name: str, lossless: bool) -> None:
    """Warn of bands, depth or values that Pillow loses, and if ``lossless`` of every conversion too."""
    if loss := _loss(image):
        warn(f"{name} {loss}", LossWarning)
    elif not lossless:
        return
    elif source := _converted_from(image):
        reading.warn_of_conversion(name, source)
    elif image.format == "JPEG" and b"hdrgm:Version" in (xmp_of(image) or b""):
        warn(f"{name} has an HDR gain map, which cannot be kept; pass its pixels as an array", LossWarning)
    elif _STRETCHED.fullmatch(rawmode := rawmode_of(image) or _rawmode_in_file(image)):
        reading.warn_of_scaling(name)
    elif _INVERTED.fullmatch(rawmode) and image.format == "TIFF":
        reading.warn_of_inversion(name)


def rawmode_of(image: Image.Image) -> str:
    """Return Pillow's raw mode, its name for the layout of the file's samples. It is empty after loading."""
    arguments = tiles[0][3] if (tiles := getattr(image, "tile", None)) else None
    rawmode = arguments[0] if isinstance(arguments, tuple) and arguments else arguments
    return rawmode if isinstance(rawmode, str) else ""


def _rawmode_in_file(image: Image.Image) -> str:
    """Return the raw mode that a grey image had before it was loaded, or "" if its file is gone."""
    with suppress(OSError, ValueError, EOFError), source_file(image) as file:
        if file and image.format and image.mode in ("1", "L"):
            (unloaded := Image.open(file, formats=[image.format])).seek(image.tell())
            return rawmode_of(unloaded)
    return ""


def _frames(image: Image.Image) -> int | str:
    if image.format == "MPO":
        kinds = [str(entry["Attribute"]["MPType"]) for entry in getattr(image, "mpinfo", {})[0xB002]]
        return max(sum("Thumbnail" not in kind for kind in kinds), 1)
    if image.format in _COUNTERS:
        with source_file(image) as file:
            if file and (frames := _COUNTERS[image.format](file)):
                return frames
    return max(getattr(image, "n_frames", 1), 1)


def _tiff_frames(file: IO[bytes]) -> int | None:
    with suppress(ValueError), tiff_pages.layout_of(file) as layout:
        return layout.frames * len(layout.planes)  # Pillow shows one page at a time.
    return None


def _netpbm_frames(file: IO[bytes]) -> str | None:
    header = netpbm.header_of(file)
    return "several" if header and netpbm.has_more_frames(file, header) else None


def _dds_frames(file: IO[bytes]) -> int:
    """Count a DDS file's images: the faces of a cube map, slices of a volume, and textures of an array."""
    header = file.read(148).ljust(148, b"\0")
    depth, shape, textures = struct.unpack_from("<24xI84xI24xI", header)
    slices = depth if shape & 0x200000 else (shape & 0xFC00).bit_count()
    return max(slices, 1) * max(textures if header[84:88] == b"DX10" else 1, 1)


_COUNTERS: dict[str | None, Callable[[IO[bytes]], int | str | None]] = {
    "DDS": _dds_frames,
    "PPM": _netpbm_frames,
    "TIFF": _tiff_frames,
}


def _converted_from(image: Image.Image) -> str | None:
    if image.mode in _ALTERED_MODES:
        return "premultiplied alpha" if image.mode.endswith("a") else image.mode
    # Pillow divides by the alpha as it reads, which changes nothing where that is opaque.
    is_premultiplied = 1 in getattr(image, "tag_v2", {}).get(_Tag.ExtraSamples, ())
    if is_premultiplied and image.mode == "RGBA" and image.getchannel("A").getextrema() != (255, 255):
        return "premultiplied alpha"
    return None


def _loss(image: Image.Image) -> str | None:
    """Describe what Pillow loses of this image and the remedy, worded to follow its name; None if nothing."""
    if check := _BY_IMAGE.get(image.format):
        return check(image)
    if check_file := _BY_FILE.get(image.format):
        # The file may have changed since the image was loaded.
        with suppress(OSError, ValueError, struct.error), source_file(image) as file:
            return check_file(image, file) if file else None
    return None


def _narrowed(bits: int, remedy: str) -> str:
    return f"has {bits}-bit channels, which Pillow narrows to 8 bits; {remedy}"


def _hidden_bands(bands: int, image: Image.Image, remedy: str) -> str | None:
    shown = len(image.getbands())
    return f"has {bands} bands, of which Pillow reads only {shown}; {remedy}" if bands > shown else None


def _tiff(image: Any) -> str | None:
    tags: Any = getattr(image, "tag_v2", {})  # A pickled image has none.
    bits, kind = max(tags.get(_Tag.BitsPerSample, (1,))), tags.get(_Tag.SampleFormat, (1,))[0]
    remedy = _CONVERT if image.mode in ("P", "PA", "CMYK") else _PASS_PATH
    if loss := _hidden_bands(tags.get(_Tag.SamplesPerPixel, 1), image, remedy):
        return loss
    if bits > 8 and not image.mode.startswith(("I", "F")):
        return _narrowed(bits, remedy)
    if (bits, kind) in ((8, 2), (32, 1)):
        return f"has {'int8' if bits == 8 else 'uint32'} samples, which Pillow wraps around; {_PASS_PATH}"
    if bits == 16 and tags.get(_Tag.PhotometricInterpretation) == 0:
        return f"has white at 0, which Pillow ignores in 16 bits; {_PASS_PATH}"
    is_compressed = tags.get(_Tag.Compression, 1) != 1
    if is_compressed and image.mode in ("I", "F") and tags.prefix == b"MM":
        return f"is compressed and big-endian, and Pillow swaps the bytes of such samples; {_PASS_PATH}"
    if tags.get(_Tag.PlanarConfiguration) == 2 and (bits > 8 or image.mode == "LA"):
        return f"has its bands in separate planes, which Pillow misreads; {_PASS_PATH}"
    return None


def _im(image: Any) -> str | None:
    if getattr(image, "lut", None):
        return f"has a look-up table, which Pillow ignores; {_CONVERT}"
    if re.fullmatch(r"F;(2[5-9]|3\d)S?", getattr(image, "rawmode", "")):
        return f"has wide integers, which Pillow rounds to float32; {_CONVERT}"
    return None


def _mcidas(image: Any) -> str | None:
    if not hasattr(image, "area_descriptor"):
        return None
    return _hidden_bands(image.area_descriptor[14], image, _CONVERT)


def _iptc(image: Image.Image) -> str | None:
    return None if image.mode == "L" else f"is in colour, of which Pillow reads only one band; {_CONVERT}"


def _cur(image: Image.Image) -> str | None:
    return None if image.has_transparency_data else f"has a mask, which Pillow ignores; {_CONVERT}"


def _pcd(image: Image.Image) -> str:
    return f"is a Photo CD image, of which Pillow reads only the 768×512 version; {_CONVERT}"


def _frac(image: Any) -> str | None:
    if image.mode == "I;16" or not (opened := image.as_opened()) or not container.unpack(opened[0])[0].window:
        return None
    return _narrowed(16, "use torchfractal.decode instead")


_BY_IMAGE: dict[str | None, Callable[[Any], str | None]] = {
    "CUR": _cur,
    "FRAC": _frac,
    "IM": _im,
    "IPTC": _iptc,
    "MCIDAS": _mcidas,
    "PCD": _pcd,
    "TIFF": _tiff,
}


def _png(image: Image.Image, file: IO[bytes]) -> str | None:
    return _narrowed(16, _PASS_PATH) if png_chunks.DEEP_COLOUR.search(file.read(32)) else None


def _icon(image: Image.Image, file: IO[bytes]) -> str | None:
    return _narrowed(16, _CONVERT) if png_chunks.DEEP_COLOUR.search(file.read()) else None


def _avif(image: Image.Image, file: IO[bytes]) -> str | None:
    flags = re.findall(rb"av1C\x81.(.)", file.read(1 << 16), re.DOTALL)  # of the first image's decoder
    if flags and flags[0][0] & 0x40:
        return _narrowed(12 if flags[0][0] & 0x20 else 10, _CONVERT)
    return None


def _netpbm(image: Image.Image, file: IO[bytes]) -> str | None:
    if not ((header := netpbm.header_of(file)) and header.is_rescaled_by_pillow):
        return None
    if header.maximum > 255 and image.mode == "RGB":
        return _narrowed(int(header.maximum).bit_length(), _PASS_PATH)
    return f"has its white at {header.maximum:g}, and Pillow rescales its samples; {_PASS_PATH}"


def _fits(image: Image.Image, file: IO[bytes]) -> str | None:
    if not (images := fits.images_of(file)):
        return None
    if (unit := images[0]).is_compressed:
        return fits.COMPRESSED
    if image.mode == "L" and max(unit.axes[2:], default=1) == len(images) == 1 and not unit.is_scaled:
        return None
    return f"is a FITS image, whose sign, byte order, scale and planes Pillow may ignore; {_PASS_PATH}"


def _jpeg2000(image: Image.Image, file: IO[bytes]) -> str | None:
    header = jpeg2000.header_of(file)
    if not (header and header.is_changed_by_pillow) or image.mode in ("P", "PA"):
        return None
    bits, is_signed, _ = max(header.components)
    remedy = _CONVERT if header.is_for_pillow else _PASS_PATH
    return f"has {'signed ' * is_signed}{bits}-bit samples, which Pillow rescales; {remedy}"


def _sgi(image: Image.Image, file: IO[bytes]) -> str | None:
    return _narrowed(16, _CONVERT) if file.read(4)[3:] == b"\2" else None


def _psd(image: Image.Image, file: IO[bytes]) -> str | None:
    return _hidden_bands(struct.unpack(">12xH", file.read(14))[0], image, _CONVERT)


def _dds(image: Image.Image, file: IO[bytes]) -> str | None:
    compression = getattr(image, "pixel_format", "")
    if compression.startswith("BC6H"):
        return f"has float channels, which Pillow narrows to 8 bits; {_CONVERT}"
    if compression == "BC5S":
        return f"has signed channels, which Pillow offsets; {_CONVERT}"
    bits = 8 if compression else max(mask.bit_count() for mask in struct.unpack("<92x4I", file.read(108)))
    return _narrowed(bits, _CONVERT) if bits > 8 and image.mode.startswith("RGB") else None


def _bmp(image: Image.Image, file: IO[bytes]) -> str | None:
    """Report data in the fourth byte of a 32-bit BMP, which Pillow ignores though it writes alpha there."""
    offset, bits, compression = struct.unpack("<10xI14xHI", file.read(34))
    if (bits, compression, image.mode) != (32, 0, "RGB"):
        return None
    file.seek(offset)
    fourth_bytes = file.read(4 * image.width * image.height)[3::4]
    return _hidden_bands(4, image, _CONVERT) if len(set(fourth_bytes)) > 1 else None


def _xpm(image: Image.Image, file: IO[bytes]) -> str | None:
    if re.search(rb'\sc\s+#(?![0-9A-Fa-f]{6}[\s"])', file.read()):
        return f"has colours of other than 8 bits a channel, which Pillow misreads; {_CONVERT}"
    return None


_BY_FILE: dict[str | None, Callable[[Image.Image, IO[bytes]], str | None]] = {
    "AVIF": _avif,
    "BMP": _bmp,
    "DDS": _dds,
    "FITS": _fits,
    "ICNS": _icon,
    "ICO": _icon,
    "JPEG2000": _jpeg2000,
    "PNG": _png,
    "PPM": _netpbm,
    "PSD": _psd,
    "SGI": _sgi,
    "XPM": _xpm,
}
