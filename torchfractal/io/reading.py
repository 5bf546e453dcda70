"""Helpers for the readers of all formats: size checks, warnings of what changes, and log filtering."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from PIL import Image

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.images.picture import USE_ZARR


def start_of(file: IO[bytes], size: int) -> bytes:
    """Read the first ``size`` bytes of a file, or all of it for −1."""
    file.seek(0)
    return file.read(size)


def check_shape(bands: int, height: int, width: int) -> None:
    """Refuse too many bands, and apply Pillow's limit on pixels, before an image is allocated."""
    if bands > MAX_CHANNELS:
        raise ValueError(f"an image has at most {MAX_CHANNELS} bands, but this one has {bands}; {USE_ZARR}")
    Image._decompression_bomb_check((width, height))


def check_length(file: IO[bytes], end: int) -> None:
    """Refuse a file whose samples, which run up to ``end``, are not all there. Its position is lost."""
    file.seek(0, 2)
    if (length := file.tell()) < end:
        raise ValueError(f"it is truncated: it has {length:,} bytes, but its samples need {end:,}")


def warn_of_frames(name: str, frames: int | str, kept: int = 0) -> None:
    """Warn that only frame ``kept``, counted from 0, is read, unless the file has just one frame."""
    if frames != 1:
        warn(
            f"{name} has {frames} frames, and only frame {kept + 1} can be kept; "
            f"encode each frame by itself, or {USE_ZARR}",
            LossWarning,
        )


def warn_of_conversion(name: str, source: str) -> None:
    """Warn that samples become RGB from the colour space ``source``, which cannot be undone."""
    warn(
        f"{name} is converted from {source}, so its samples cannot be kept exactly; "
        "pass them as an array, or convert it to RGB first",
        LossWarning,
    )


def warn_of_scaling(name: str) -> None:
    """Warn that samples of fewer than 8 bits are scaled to 8, which changes class numbers."""
    warn(f"{name} has fewer than 8 bits a sample, which are scaled to run from black at 0 to white at 255")


def warn_of_inversion(name: str) -> None:
    """Warn that samples with white at 0 are inverted, which changes class numbers."""
    warn(f"{name} has white at 0, so its samples are inverted")


@contextmanager
def without_log(library: str) -> Iterator[None]:
    """Suppress a library's log messages in this thread, which would remark on valid files to stderr."""
    logger, thread = logging.getLogger(library), threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    logger.addFilter(is_from_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(is_from_another_thread)
