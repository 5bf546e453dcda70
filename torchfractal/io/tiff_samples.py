"""Decoding the strips and tiles of a TIFF file's first image, with tifffile and imagecodecs."""

from __future__ import annotations

import copy
import io
import math
import struct
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import ExifTags

from torchfractal._support.errors import LossWarning, warn
from torchfractal.io.reading import check_length, check_shape, start_of, without_log
from torchfractal.io.tiff_tags import Photometric, named

if TYPE_CHECKING:
    from tifffile import TiffPage, TiffPageSeries

    from torchfractal.io.tiff_pages import Layout

_Tag = ExifTags.Base

# Compressions.
_UNCOMPRESSED, _OLD_JPEG, _PACKBITS, _LERC = 1, 6, 32773, 34887
JPEG = {_OLD_JPEG, 7, 33007, 34892}
_FAX_OR_THUNDERSCAN = {2, 3, 4, 32771, 32809}  # tifffile lacks some or, before 2026, all of them
_OF_BYTES = {_UNCOMPRESSED, 5, 8, 32946, _PACKBITS, 34925, 50000}  # also LZW, Deflate, LZMA and Zstandard

_SEPARATE_PLANES = 2

# The YCbCr of JFIF, which is the only one that Pillow converts.
_JFIF = {
    _Tag.YCbCrCoefficients: (0.299, 0.587, 0.114),
    _Tag.ReferenceBlackWhite: (0, 255, 128, 255, 128, 255),
}


def check_supported(page: TiffPage) -> None:
    """Refuse a page whose compression or sample type cannot be read, by name."""
    import tifffile

    remedy = "convert it, for example with gdal_translate"
    if page.compression not in tifffile.TIFF.DECOMPRESSORS and not _needs_libtiff(page):
        raise ValueError(f"its compression, {named(page.compression)}, is not supported; {remedy}")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise ValueError(
            f"its samples, {page.bitspersample} bits of {named(page.sampleformat)}, are not supported; "
            f"{remedy}, to integers or real floats"
        )


def read_samples(layout: Layout, nodata: float | None) -> NDArray[Any]:
    """Read the samples of a TIFF file's first image as ``[H, W, C]``.

    The strips or tiles that a sparse file leaves out hold ``nodata``, or else 0.
    """
    page, planes = layout.page, len(layout.planes)
    if layout.pages_are_rows:
        check_shape(page.imagewidth, planes, page.imagelength)
        return np.stack([_plane(layout.series, index, nodata or 0)[..., 0] for index in layout.planes])
    # A page may be a volume, and a tile may be larger than its page. Each is allocated whole.
    rows, columns = max(page.imagelength, page.tilelength), max(page.imagewidth, page.tilewidth)
    check_shape(planes * page.samplesperpixel, max(page.imagedepth, page.tiledepth) * rows, columns)
    bands = [_plane(layout.series, index, nodata or 0) for index in layout.planes]
    return bands[0] if planes == 1 else np.concatenate(bands, axis=2)


def is_decoded_to_rgb(page: TiffPage) -> bool:
    """Whether a page holds YCbCr that ``read_samples`` gives as RGB."""
    if page.photometric != Photometric.YCBCR or page.samplesperpixel != 3:
        return False
    return _needs_libtiff(page) or page.compression not in _OF_BYTES


def _needs_libtiff(page: TiffPage) -> bool:
    """Whether tifffile cannot decode a page, so that the libtiff within imagecodecs has to."""
    if page.compression in _FAX_OR_THUNDERSCAN:
        return page.samplesperpixel == 1 and page.bitspersample in (1, 4)
    if (page.photometric, page.samplesperpixel, page.bitspersample) != (Photometric.YCBCR, 3, 8):
        return False
    if page.compression in JPEG:
        return page.compression == _OLD_JPEG or page.planarconfig == _SEPARATE_PLANES
    if page.compression == _UNCOMPRESSED and not page.is_subsampled:
        stated = {tag: np.ravel(page.tags.valueof(tag)) for tag in _JFIF if tag in page.tags}
        return not all(
            len(ratios) == 2 * len(_JFIF[tag]) and np.allclose(ratios[::2], ratios[1::2] * _JFIF[tag])
            for tag, ratios in stated.items()
        )
    return page.compression in _OF_BYTES


def _plane(series: TiffPageSeries, index: int, fill: float) -> NDArray[Any]:
    """Read one page of a series as ``[H, W, C]``."""
    page: Any = series[0 if series.is_truncated else index]
    keyframe, file = series.keyframe, page.parent.filehandle
    if series.is_truncated:  # Only the first page has tags, and the samples of all lie end to end.
        start = page.dataoffsets[0] + index * keyframe.nbytes
        check_length(file, start + keyframe.nbytes)
        file.seek(start)
        dtype = np.dtype(keyframe.dtype).newbyteorder(keyframe.parent.byteorder)
        samples = np.frombuffer(file.read(keyframe.nbytes), dtype)
    elif _needs_libtiff(keyframe):
        return _decoded_by_libtiff(page.aspage(), fill)
    else:
        samples = _decoded(page, fill)
    separate, _, height, width, interleaved = keyframe.shaped
    samples = samples.reshape(keyframe.shaped)
    if keyframe.compression == _LERC:
        _mark_invalid(page, samples)
    first_slice = samples[:, 0]
    return first_slice.transpose(1, 2, 0, 3).reshape(height, width, separate * interleaved)


def _decoded(page: Any, fill: float) -> NDArray[Any]:
    """Decode a page, or a frame that shares its keyframe's tags, with tifffile."""
    if 0 in page.dataoffsets:  # tifffile would take a page of one strip to start at the file's header.
        page = page.aspage()
        page.is_contiguous = False
    if page.keyframe.photometric == Photometric.LAB and page.keyframe.compression in JPEG:
        page = copy.copy(page.aspage())
        page.photometric = Photometric.RGB  # Otherwise the JPEG decoder would take the samples for YCbCr.
    keyframe = page.keyframe
    keyframe.nodata = fill  # tifffile's own reading of the tag makes 0 of values such as -3.4e38.
    if keyframe.compression in (_UNCOMPRESSED, _PACKBITS) and keyframe.bitspersample == 8:
        # libtiff has no predictor for these, so the tag is left over, except in tifffile's own files.
        keyframe.predictor = keyframe.predictor if keyframe.software.startswith("tifffile") else 1
    _mend_byte_counts(page)
    _check_segments(page)
    samples: NDArray[Any] = page.asarray(maxworkers=torch.get_num_threads())
    return samples


def _decoded_by_libtiff(page: TiffPage, fill: float) -> NDArray[Any]:
    """Decode a page to ``[H, W, C]`` with libtiff: YCbCr to RGB, and one band to its stored values."""
    import imagecodecs

    if _Tag.StripByteCounts in page.tags or page.is_tiled:  # Otherwise libtiff estimates them.
        _check_segments(page)
    rgba = np.zeros((page.imagelength, page.imagewidth, 4), np.uint8)
    if any(page.dataoffsets):
        with without_log("imagecodecs"):
            rgba = imagecodecs.tiff_decode(_for_libtiff(page), asrgb=True).reshape(rgba.shape)
    is_grey, largest = page.samplesperpixel == 1, 2**page.bitspersample - 1
    samples = (rgba[..., :1] // (255 // largest)).astype(page.dtype) if is_grey else rgba[..., :3]
    if is_grey and _Tag.PhotometricInterpretation not in page.tags:  # libtiff then assumes white at 0.
        samples ^= samples.dtype.type(largest)

    rows, columns = page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth
    across = math.ceil(page.imagewidth / columns)
    for number, offset in enumerate(page.dataoffsets):
        if not offset:
            top, left = number // across * rows, number % across * columns
            samples[top : top + rows, left : left + columns] = fill
    return samples


def _for_libtiff(page: TiffPage) -> bytes:
    """Copy a TIFF file so that libtiff, which draws the first page as RGBA, draws this one as stored."""
    import tifffile

    tiff: Any = page.parent
    data = bytearray(start_of(tiff.filehandle, -1))
    struct.pack_into(tiff.tiff.offsetformat, data, tiff.tiff.offsetsize, page.offset)  # the header's pointer
    changes: dict[int, Any] = {_Tag.Orientation: 1}
    if page.samplesperpixel == 1:
        changes[_Tag.PhotometricInterpretation] = Photometric.MIN_IS_BLACK
    if 0 in page.dataoffsets:  # libtiff refuses a sparse file, so another strip or tile stands in.
        other = next(number for number, offset in enumerate(page.dataoffsets) if offset)
        order = [number if offset else other for number, offset in enumerate(page.dataoffsets)]
        changes[_Tag.StripOffsets] = changes[_Tag.TileOffsets] = [page.dataoffsets[n] for n in order]
        changes[_Tag.StripByteCounts] = changes[_Tag.TileByteCounts] = [page.databytecounts[n] for n in order]
    file = io.BytesIO(data)
    tags = tifffile.TiffFile(file).pages.first.tags
    for code, value in changes.items():
        if code in tags:
            tags[code].overwrite(value)
    return file.getvalue()


def _mark_invalid(page: TiffPage, samples: NDArray[Any]) -> None:
    """Set the samples that LERC's mask marks as invalid to NaN, which tifffile does not do."""
    import imagecodecs

    file = page.parent.filehandle
    for number, (offset, length) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=False)):
        file.seek(offset)
        is_valid = imagecodecs.lerc_decode(file.read(length), masks=True)[1] if length else None
        if is_valid is None or is_valid.all():
            continue
        if samples.dtype.kind != "f":
            warn(
                "LERC marks some integers as invalid, and they become 0; convert them to floats", LossWarning
            )
            return
        plane, depth, top, left, _ = page.keyframe.decode(None, number)[1]
        part = samples[plane, depth, top : top + is_valid.shape[-2], left : left + is_valid.shape[-1]]
        part[~is_valid.reshape(is_valid.shape[-2:])[: part.shape[0], : part.shape[1]]] = np.nan


def _mend_byte_counts(page: Any) -> None:
    """Work out the sizes of strips where writers leave them out or misstate them, as other readers do."""
    keyframe, offsets = page.keyframe, page.dataoffsets
    if keyframe.is_tiled or keyframe.is_contiguous or not isinstance(keyframe.bitspersample, int):
        return
    if keyframe.compression == _UNCOMPRESSED:
        _, _, height, width, interleaved = keyframe.shaped
        row, rows = math.ceil(width * interleaved * keyframe.bitspersample / 8), keyframe.rowsperstrip
        sizes = [row * min(rows, height - top) for top in range(0, height, rows)]
        page.databytecounts = tuple(offset and sizes[n % len(sizes)] for n, offset in enumerate(offsets))
    elif len(offsets) == 1 and _Tag.StripByteCounts not in keyframe.tags:
        page.databytecounts = (page.parent.filehandle.size - offsets[0],)


def _check_segments(page: Any) -> None:
    """Refuse missing strips or tiles, which would be filled with zeros."""
    keyframe, file = page.keyframe, page.parent.filehandle
    needed, found = math.prod(keyframe.chunked), min(len(page.dataoffsets), len(page.databytecounts))
    if found < needed and not keyframe.is_contiguous:
        raise ValueError(f"it is damaged: it lists {found} of its {needed} strips or tiles")
    if keyframe.is_contiguous and not _needs_libtiff(keyframe):  # Some writers misstate the strips' sizes.
        check_length(file, page.dataoffsets[0] + keyframe.nbytes)
    else:
        check_length(file, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))
