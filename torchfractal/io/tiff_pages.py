"""Finding the pages of a TIFF file that make up its first image, and counting its frames."""

from __future__ import annotations

import io
import math
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, TYPE_CHECKING, NamedTuple

from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.io.reading import start_of, without_log

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

# By a file's first bytes: the formats of a directory's number of tags and of an offset, and a tag's size.
SIGNATURES = {
    b"II*\0": ("<H", "<I", 12),
    b"MM\0*": (">H", ">I", 12),
    b"II+\0": ("<Q", "<Q", 20),  # BigTIFF
    b"MM\0+": (">Q", ">Q", 20),
}

# tifffile makes a list of as many planes as an OME description states, whatever the file holds.
_MOST_OME_PLANES = 1 << 22


class Layout(NamedTuple):
    """The pages of an open TIFF file that make up its first image, and the file's number of frames."""

    series: TiffPageSeries
    planes: list[int]  # the pages of the series that it takes
    frames: int  # the images in the file, without overviews, masks and thumbnails
    pages_are_rows: bool = False
    has_mask: bool = False  # a page that says which pixels are valid
    is_cut_short: bool = False  # whether the file points to pages that cannot be read

    @property
    def page(self) -> TiffPage:
        """The page whose tags describe the image."""
        return self.series.keyframe


@contextmanager
def layout_of(file: IO[bytes]) -> Iterator[Layout]:
    """Open a TIFF file and give the ``Layout`` of its first image. A file without one is a ``ValueError``.

    Other files of an OME dataset are never opened.
    """
    import tifffile

    with without_log("tifffile"):
        try:
            tiff = tifffile.TiffFile(_without_loop(file), offset=0, _multifile=False)  # It leaves it open.
            layout = _layout(tiff)
        except (MemoryError, Warning):
            raise
        except Exception as error:  # It raises a dozen types on malformed tags.
            raise ValueError(
                f"it is damaged or truncated: its TIFF tags describe no image ({error}); get the whole file"
            ) from error
        yield layout


def _without_loop(file: IO[bytes]) -> IO[bytes]:
    """Return a TIFF file, or if its list of pages leads back into itself, a copy in which it ends there.

    tifffile would follow the list for ever.
    """
    signature = start_of(file, 4)
    offset_format = SIGNATURES[signature][1]
    pointer, seen = struct.calcsize(offset_format), set()  # The header's pointer lies at its own size.
    with suppress(struct.error, OSError, OverflowError, ValueError):  # The list ends with the file.
        while (offset := _number_at(file, pointer, offset_format)) and offset not in seen:
            seen.add(offset)
            pointer = _next_pointer(file, offset, signature)
        if offset:
            copy = bytearray(start_of(file, -1))
            struct.pack_into(offset_format, copy, pointer, 0)
            return io.BytesIO(copy)
    return file


def _next_pointer(file: IO[bytes], directory: int, signature: bytes) -> int:
    """Return the place where the directory at this offset states the offset of the next one."""
    count_format, _, tag_size = SIGNATURES[signature]
    return directory + struct.calcsize(count_format) + tag_size * _number_at(file, directory, count_format)


def _number_at(file: IO[bytes], offset: int, number_format: str) -> int:
    file.seek(offset)
    return int(struct.unpack(number_format, file.read(struct.calcsize(number_format)))[0])


def _all_pages(tiff: TiffFile) -> Iterator[TiffPage | None]:
    """Yield each page of a file once, with those in SubIFDs at any depth. One that is unreadable is None."""
    import tifffile

    file: IO[bytes] = tiff.filehandle  # type: ignore[assignment]
    signature, seen = start_of(file, 4), {0}
    waiting: list[tuple[int, tuple[int, ...]]] = [(tiff.pages.first.offset, (0,))]
    while waiting:
        offset, index = waiting.pop()
        if offset in seen:
            continue
        seen.add(offset)
        try:
            file.seek(offset)
            page = tifffile.TiffPage(tiff, index)
        except (MemoryError, Warning):
            raise
        except Exception:  # It raises a dozen types on malformed tags.
            yield None
            continue
        yield page
        with suppress(struct.error):  # Some files end with their last tag.
            following = _number_at(file, _next_pointer(file, offset, signature), tiff.tiff.offsetformat)
            waiting.append((following, (*index[:-1], index[-1] + 1)))
        waiting += reversed([(child, (index[0], number)) for number, child in enumerate(page.subifds or ())])


def _layout(tiff: TiffFile) -> Layout:
    first, images, has_mask, is_cut_short = None, 0, False, False
    for page in _all_pages(tiff):
        if page is None:
            is_cut_short = True
        elif page.is_mask:
            has_mask = True
        elif _is_image(page) and not (tiff.is_ome and len(page.treeindex) > 1):  # OME has overviews there.
            first, images = page if first is None else first, images + 1
    layout = _planes_of(_first_series(tiff, first), images)
    return layout._replace(has_mask=has_mask, is_cut_short=is_cut_short)


def _first_series(tiff: TiffFile, first: TiffPage | None) -> TiffPageSeries:
    """Return the first series that is no overview or mask, or else one of just the ``first`` such page."""
    import tifffile

    if tiff.is_ome and _stated_planes(tiff.pages.first.description) > _MOST_OME_PLANES:
        tiff.is_ome = False
    with suppress(Exception):  # A malformed description says nothing against the pages.
        return next(series for series in tiff.series if _is_image(series.keyframe))
    page = tiff.pages.first if first is None else first
    if not (page.shape and page.size):
        raise ValueError("it has no width or height")
    return tifffile.TiffPageSeries([page], page.shape, page.dtype, page.axes, kind="generic")


def _planes_of(series: TiffPageSeries, pages: int) -> Layout:
    """Find the pages of a series' first frame, in a file in which this many ``pages`` hold images."""
    page = series.keyframe
    stored = math.prod(series.shape) // page.size
    if series.is_truncated:
        stored = min(stored, math.ceil(page.parent.filehandle.size / page.nbytes))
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
    return bool(page.imagewidth and page.imagelength) and not (page.is_reduced or page.is_mask)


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
