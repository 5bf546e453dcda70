"""Finding and reading the pages of a TIFF file that make up its first image, and counting its frames."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.io.reading import check_length, check_shape, without_log

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

_GDAL_NODATA = 42113  # a tag
_LERC = 34887  # a compression
_FLOAT = 3  # a sample format

# tifffile makes a list of as many planes as an OME description states, whatever the file holds.
_MOST_OME_PLANES = 1 << 22


class Layout(NamedTuple):
    """The pages of an open TIFF file that make up its first image, and the file's number of frames."""

    series: TiffPageSeries
    planes: list[int]  # the pages of the series that it takes
    frames: int  # the images in the file, without overviews, masks and thumbnails
    pages_are_rows: bool = False

    @property
    def page(self) -> TiffPage:
        """The page whose tags describe the image."""
        return self.series.keyframe


@contextmanager
def layout_of(file: IO[bytes]) -> Iterator[Layout | None]:
    """Open a TIFF file and give the ``Layout`` of its first image, or None if tifffile finds no image.

    Other files of an OME dataset are never opened.
    """
    import tifffile

    with without_log("tifffile"):
        try:
            layout = _layout(tifffile.TiffFile(file, offset=0, _multifile=False))  # It leaves the file open.
        except (MemoryError, Warning):
            raise
        except Exception:  # It raises a dozen types on malformed tags, some of which Pillow forgives.
            layout = None
        yield layout


def read_samples(file: IO[bytes], layout: Layout) -> NDArray[Any]:
    """Read the samples of a TIFF file's first image as ``[H, W, C]``."""
    page, planes = layout.page, len(layout.planes)
    if layout.pages_are_rows:
        check_shape(page.imagewidth, planes, page.imagelength)
        return np.stack([_plane(file, layout.series, index)[..., 0] for index in layout.planes])
    # A page may be a volume, and a tile may be larger than its page. Each is allocated whole.
    rows, columns = max(page.imagelength, page.tilelength), max(page.imagewidth, page.tilewidth)
    check_shape(planes * page.samplesperpixel, max(page.imagedepth, page.tiledepth) * rows, columns)
    _set_no_data(page)
    bands = [_plane(file, layout.series, index) for index in layout.planes]
    return bands[0] if planes == 1 else np.concatenate(bands, axis=2)


def has_mask(layout: Layout) -> bool:
    """Whether the TIFF file has a mask page, which says which pixels are valid."""
    return any(page.aspage().is_mask for page in layout.page.parent.pages)


def has_unreadable_pages(layout: Layout) -> bool:
    """Whether the last page that can be read points to another, as in a stack that was cut short."""
    tiff = layout.page.parent
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return int.from_bytes(pointer, "little" if tiff.byteorder == "<" else "big") >= tiff.filehandle.size


def _layout(tiff: TiffFile) -> Layout:
    pages = sum(_is_image(page.aspage()) for page in tiff.pages)
    if tiff.is_ome and _stated_planes(tiff.pages.first.description) > _MOST_OME_PLANES:
        tiff.is_ome = False
    series = next((series for series in tiff.series if _is_image(series.keyframe)), tiff.series[0])
    page = series.keyframe
    stored = math.prod(series.shape) // page.size
    if series.is_truncated:
        stored = min(stored, math.ceil(tiff.filehandle.size / page.nbytes))
    present = [index for index in range(stored) if series.is_truncated or series[index] is not None]
    if _pages_are_rows(series):
        return Layout(series, present, 1 + max(pages - stored, 0), pages_are_rows=True)
    # The formats of slide scanners name their overviews, and do not all flag them.
    if series.is_pyramidal and series.kind not in ("generic", "shaped", "ome"):
        pages = 0
    planes = sorted(set(_channels(series, stored, present[0])) & set(present))
    return Layout(series, planes, math.ceil(max(len(present), pages) / len(planes)) * page.imagedepth)


def _stated_planes(ome: str) -> int:
    lengths = (re.findall(rf"""Size{axis}\s*=\s*["'](\d+)""", ome) for axis in "CZT")
    return math.prod(max(map(int, stated), default=1) for stated in lengths)


def _is_image(page: TiffPage) -> bool:
    return not (page.is_reduced or page.is_mask)


def _pages_are_rows(series: TiffPageSeries) -> bool:
    """Whether each page is one row of the image, as tifffile stores an ``[H, W, C]`` array by default."""
    return (
        series.kind == "shaped" and series.axes == "QYX" and series.shape[2] <= MAX_CHANNELS < series.shape[0]
    )


def _channels(series: TiffPageSeries, stored: int, first: int) -> range:
    """Return the pages that hold the channels of the frame whose page is ``first``."""
    axis = series.axes.find("C")
    step = math.prod(series.shape[axis + 1 :]) // series.keyframe.size
    if axis < 0 or not step:  # Channels within a page are its samples.
        return range(first, first + 1)
    start = first - first // step % series.shape[axis] * step
    return range(start, min(start + step * series.shape[axis], stored), step)


def _plane(file: IO[bytes], series: TiffPageSeries, index: int) -> NDArray[Any]:
    """Read one page of a series as ``[H, W, C]``."""
    page: Any = series[0 if series.is_truncated else index]
    keyframe = series.keyframe
    if series.is_truncated:  # Only the first page has tags, and the samples of all lie end to end.
        start = page.dataoffsets[0] + index * keyframe.nbytes
        check_length(file, start + keyframe.nbytes)
        file.seek(start)
        dtype = np.dtype(keyframe.dtype).newbyteorder(keyframe.parent.byteorder)
        samples = np.frombuffer(file.read(keyframe.nbytes), dtype)
    else:
        _check_segments(file, page)
        samples = page.asarray(maxworkers=torch.get_num_threads())
    separate, _, height, width, interleaved = keyframe.shaped
    samples = samples.reshape(keyframe.shaped)
    if keyframe.compression == _LERC:
        _mark_invalid(file, page, samples)
    first_slice = samples[:, 0]
    return first_slice.transpose(1, 2, 0, 3).reshape(height, width, separate * interleaved)


def _mark_invalid(file: IO[bytes], page: TiffPage, samples: NDArray[Any]) -> None:
    """Set the samples that LERC's mask marks as invalid to NaN, which tifffile does not do."""
    import imagecodecs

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


def _check_segments(file: IO[bytes], page: TiffPage) -> None:
    """Refuse missing strips or tiles, which tifffile would fill with zeros."""
    needed, found = math.prod(page.keyframe.chunked), min(len(page.dataoffsets), len(page.databytecounts))
    if found < needed and not page.keyframe.is_contiguous:
        raise ValueError(f"it is damaged: it lists {found} of its {needed} strips or tiles")
    if page.keyframe.is_contiguous:  # Some writers misstate the sizes of uncompressed strips.
        check_length(file, page.dataoffsets[0] + page.keyframe.nbytes)
    else:
        check_length(file, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))))


def _set_no_data(page: TiffPage) -> None:
    """Make tifffile fill the tiles that GDAL left out with the file's no-data value.

    By itself it fills them with 0 where that value is like -3.4e38.
    """
    if page.sampleformat == _FLOAT and (value := page.tags.valueof(_GDAL_NODATA)):
        with suppress(ValueError):
            page.nodata = float(value)
