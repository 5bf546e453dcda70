"""The command line's encoder: an image file to a ``.frac`` file."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image, ImageFile

import torchfractal
from torchfractal._support.errors import LossWarning, warn
from torchfractal._support.files import InputFile, name_of, named_file, read_file
from torchfractal.codec.code import FractalCode, file_of
from torchfractal.codec.payloads import coder_for_method
from torchfractal.codec.tiling import tiling_of
from torchfractal.images.masks import looks_like_a_mask, looks_like_missing_zeros
from torchfractal.images.picture import Picture, converted
from torchfractal.io.adjustments import Adjustments
from torchfractal.io.extensions import suffix_in
from torchfractal.io.files import is_truncation, naming_source, read_stored, stated_shape
from torchfractal.io.orientation import TURNS
from torchfractal.jobs.coders import Coded
from torchfractal.jobs.memory import ENCODING, needed_memory
from torchfractal.jobs.names import matches
from torchfractal.methods import Adaptive, Method

_TABLE_COLUMNS = 6  # An array that is no wider holds boxes or key points, and no picture.


@dataclass(frozen=True)
class Encoder:
    """Converts image files with one set of flags. ``target`` has the argument of ``encode`` for the size."""

    method: Method[Any]
    target: dict[str, Any]
    metadata: bool
    short_side: int | None
    max_pixels: int | None
    device: str | None
    labels: tuple[str, ...] = ()  # the globs of the names that hold labels
    nodata: float | None = None
    rotate: bool = True
    allow_truncated: bool = False

    def __call__(self, source: InputFile, name: str, outputs: Sequence[str]) -> Coded:
        code, stored = self.encode(source, name)
        is_table = suffix_in(name) == ".npy" and min(stored.pixels.shape[1:]) <= _TABLE_COLUMNS
        if is_table and not self._keeps_values(code, stored):
            warn("this array looks like a table, whose values coding with loss changes; add --copy-others")
        return Coded(
            code.to_bytes(),
            0,
            code.bpp,
            code.labels,
            lossless=code.labels or "lossless" in self.target or self.target.get("max_error") == 0,
            source_size=self._size_of(stored) if self.short_side else None,
            orientation=stored.orientation if stored.orientation in TURNS else None,
            is_turned=self.rotate and stored.orientation in TURNS,
            globs=tuple(glob for glob in self.labels if matches(name, glob)),
        )

    def memory(self, source: Path | bytes) -> int:
        with _reading_up_to(self.max_pixels):
            (channels, *sides), itemsize = stated_shape(source)
        reduction = max(min(sides) / (self.short_side or math.inf), 1)
        coded = channels, *(math.ceil(side / reduction) for side in sides)
        whole = 0 if tiling_of(coded, coder_for_method(self.method)) else ENCODING * math.prod(coded)
        return needed_memory(channels * math.prod(sides) * itemsize, whole)

    def encode(self, source: InputFile, name: str, progress: bool = False) -> tuple[FractalCode, Picture]:
        """Return the code for a source, and its picture as the source stores it."""
        labels = any(matches(name, glob) for glob in self.labels)
        method = self.method if self.method.takes_target or not labels else Adaptive()
        target = {"lossless": True} if labels else self.target
        lossless, max_error = "lossless" in target, target.get("max_error")
        # One command takes images and their masks, and a mask's numbers are not the images' no-data value.
        adjust = Adjustments(
            self.short_side, labels, None if labels else self.nodata, lossless, max_error, self.rotate
        )
        keeps_values = lossless or max_error is not None
        with _reading_up_to(self.max_pixels), _refusing_losses() if keeps_values else nullcontext():
            stored = self._read(source, target, labels)
            with naming_source(source):
                picture = adjust(stored) if max_error is not None else converted(adjust(stored), lossless)
        code = torchfractal.encode(picture, method, **target, device=self.device, progress=progress)
        if not self._keeps_values(code, stored):
            _warn_unless_a_picture(stored, name, code.nodata)
        return code, stored

    def _size_of(self, stored: Picture) -> tuple[int, int]:
        """A source's height and width after any turning, and before any reduction."""
        _, height, width = stored.pixels.shape
        transposes = self.rotate and stored.orientation in TURNS and TURNS[stored.orientation].transposes
        return (width, height) if transposes else (height, width)

    def _keeps_values(self, code: FractalCode, stored: Picture) -> bool:
        """Whether a code has its source's values, at least as nearly as the flags ask."""
        if code.labels or "lossless" in self.target or "max_error" in self.target:
            return True
        return file_of(code).is_exact() and code.shape[1:] == self._size_of(stored) and not stored.indexed

    def _read(self, source: InputFile, target: dict[str, Any], labels: bool) -> Picture:
        """The source's picture, for coding to this target."""
        # A pipe cannot be read twice.
        is_regular = isinstance(source, Path) and source.is_file()
        file = source if is_regular else named_file(read_file(source), name_of(source))
        read = partial(
            read_stored,
            file,
            lossless="lossless" in target or "max_error" in target or self.nodata is not None,
            metadata=self.metadata,
            limit_arrays=True,
        )
        try:
            return read()
        except ValueError as error:
            if is_truncation(error.__cause__) and labels:
                raise ValueError(
                    f"cannot read {name_of(file)}: it is truncated, so labels are missing"
                ) from None
            if not (is_truncation(error.__cause__) and self.allow_truncated):
                raise
        with _forgiving_truncation():
            stored = read()
        warn(f"{name_of(file)} is truncated, and any pixels that it lacks are filled in")
        return stored


def _warn_unless_a_picture(stored: Picture, name: str, nodata: float | None) -> None:
    """Warn of a source that was coded with loss, if its values look as if they should have been kept."""
    if looks_like_a_mask(stored.pixels, name):
        warn("this looks like a mask, whose values coding with loss changes; if it is, give labels=True")
    elif nodata is None and looks_like_missing_zeros(stored.pixels):
        warn(
            "its zeros look like missing values, as in a depth map, and coding with loss changes them; "
            "if they are, give labels=True, or add --nodata 0"
        )


@contextmanager
def _forgiving_truncation() -> Iterator[None]:
    before, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, True
    try:
        yield
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = before


@contextmanager
def _reading_up_to(max_pixels: int | None) -> Iterator[None]:
    """Let Pillow read images of up to ``max_pixels``, without a warning. It refuses at twice its limit."""
    before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, max_pixels and -(-max_pixels // 2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    finally:
        Image.MAX_IMAGE_PIXELS = before


@contextmanager
def _refusing_losses() -> Iterator[None]:
    """Turn a ``LossWarning`` into an error.

    A job over many files would bury a warning, and whoever asks for exact files may delete the sources.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error", LossWarning)
        try:
            yield
        except LossWarning as loss:
            raise ValueError(str(loss)) from None
