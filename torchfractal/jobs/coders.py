"""The encoder and the decoder that a job runs on each of its files."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from PIL import Image

import torchfractal
from torchfractal._support.errors import LossWarning
from torchfractal.jobs.memory import DECODING, ENCODING, needed_memory

if TYPE_CHECKING:
    from torchfractal._support.files import InputFile
    from torchfractal.codec.code import FractalCode
    from torchfractal.images.picture import Picture
    from torchfractal.images.view import View
    from torchfractal.methods import Method


class Coded(NamedTuple):
    """What a job reports of one converted file."""

    choice: int  # which of the given paths was written
    bpp: float  # of the .frac file, whether that was written or read
    lossless: bool | None = None  # whether an encoder was asked to be


class Coder(Protocol):
    """The conversion that a job applies to each file."""

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        """Read a source, and write one of the given paths."""

    def memory(self, source: Path) -> int:
        """About the most bytes that a worker needs to convert a source."""


@dataclass(frozen=True)
class Encoder:
    """Converts an image file to a ``.frac`` file."""

    method: Method[Any]
    target: dict[str, Any]
    metadata: bool
    short_side: int | None
    max_pixels: int | None
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        code = self.encode(source)
        code.save(paths[0])
        return Coded(0, code.bpp, "lossless" in self.target or self.target.get("max_error") == 0)

    def memory(self, source: Path) -> int:
        from torchfractal.codec.payloads import coder_for_method
        from torchfractal.codec.tiling import tiling_of
        from torchfractal.io.files import stated_shape

        with _reading_up_to(self.max_pixels):
            (channels, *sides), itemsize = stated_shape(source)
        reduction = max(min(sides) / (self.short_side or math.inf), 1)
        coded = channels, *(math.ceil(side / reduction) for side in sides)
        whole = 0 if tiling_of(coded, coder_for_method(self.method)) else ENCODING * math.prod(coded)
        return needed_memory(channels * math.prod(sides) * itemsize, whole)

    def encode(self, source: InputFile, progress: bool = False) -> FractalCode:
        from torchfractal.io.adjustments import Adjustments
        from torchfractal.io.files import read_picture

        lossless, raw = "lossless" in self.target, "max_error" in self.target
        with _reading_up_to(self.max_pixels), _refusing_losses() if lossless or raw else nullcontext():
            picture = read_picture(
                source,
                lossless=lossless,
                metadata=self.metadata,
                raw=raw,
                adjust=Adjustments(
                    self.short_side, lossless=lossless, max_error=self.target.get("max_error")
                ),
            )
        return torchfractal.encode(picture, self.method, **self.target, device=self.device, progress=progress)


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


@dataclass(frozen=True)
class Decoder:
    """Converts a ``.frac`` file to an image file."""

    view: View
    passes: int | None
    max_pixels: int | None
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        from torchfractal.io.files import write_picture

        code = self.open(source)
        picture = self.decode(code, source)
        wanted, suffixes = image_suffix(code), [path.suffix.lower() for path in paths]
        choice = suffixes.index(wanted) if wanted in suffixes else 0
        # A warning must not name the path, which is that of a temporary file.
        write_picture(picture, paths[choice], f"a {suffixes[choice]} file")
        return Coded(choice, code.bpp)

    def memory(self, source: Path) -> int:
        from torchfractal.codec.code import FractalCode, file_of, read_lazily

        try:
            file = file_of(FractalCode(read_lazily(source)))
        except (OSError, ValueError):  # Decoding will report it.
            return needed_memory(0)
        channels, output = file.header.shape[0], math.prod(self.view.output_size(*file.shape[1:]))
        # At another size, the output is first made of floats.
        itemsize = file.dtype.itemsize if self.view.scale == 1 and not self.view.size else 4
        whole = DECODING * math.prod(file.shape) if file.whole else 0
        return needed_memory(channels * output * itemsize, whole)

    def open(self, source: InputFile) -> FractalCode:
        """The code in a file, opened as ``decode`` would open it for this view."""
        from torchfractal.codec.code import naming
        from torchfractal.codec.request import code_in

        with naming(source):
            return code_in(source, self.view, self.max_pixels)

    def decode(self, code: FractalCode, source: InputFile, progress: bool = False) -> Picture:
        from torchfractal.codec.code import naming
        from torchfractal.codec.decoding import decode_picture

        with naming(source):
            return decode_picture(
                code,
                self.view,
                self.device,
                passes=self.passes,
                max_pixels=self.max_pixels,
                progress=progress,
            )


def image_suffix(code: FractalCode) -> str:
    """The extension that the decoded image gets unless another is asked for."""
    from torchfractal.codec.code import file_of
    from torchfractal.io.formats import default_suffix

    return default_suffix(code.shape[0], code.dtype, file_of(code).header.records.palette)
