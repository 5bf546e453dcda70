"""What a job needs of the coder that it runs on each image: ``encoder`` or ``decoder``."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from torchfractal._support.files import InputFile


class Coded(NamedTuple):
    """One converted image, and what a job reports of it."""

    data: bytes
    choice: int  # which of the given names it has the format of
    bpp: float  # of the .frac file, whether that was written or read
    labels: bool
    lossless: bool | None = None  # whether an encoder was asked to be
    source_size: tuple[int, int] | None = None  # the height and width before ``--short-side``
    orientation: int | None = None  # the source's EXIF tag, if that asks for a turn
    is_turned: bool = False
    globs: tuple[str, ...] = ()  # those of ``--labels`` that match its name


class Coder(Protocol):
    """The conversion that a job applies to each image."""

    def __call__(self, source: InputFile, name: str, outputs: Sequence[str]) -> Coded:
        """Convert a source, which has this name within the job, for one of the given output names."""

    def memory(self, source: Path | bytes) -> int:
        """About the most bytes that a worker needs to convert a source."""
