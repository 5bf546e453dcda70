"""What a job does to one file."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torchfractal
from torchfractal._support.errors import LossWarning

if TYPE_CHECKING:
    from torchfractal._support.files import InputFile
    from torchfractal.codec.code import FractalCode
    from torchfractal.images.view import View
    from torchfractal.methods import Method


class Coded(NamedTuple):
    choice: int  # which of the given paths was written
    bpp: float  # of the .frac file, whether that was written or read
    lossless: bool | None = None  # whether an encoder was asked to be


# Reads a source, and writes one of the given paths.
Coder = Callable[[Path, list[Path]], Coded]


@dataclass(frozen=True)
class Encoder:
    method: Method[Any]
    target: dict[str, Any]
    metadata: bool
    short_side: int | None
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        code = self.encode(source)
        code.save(paths[0])
        return Coded(0, code.bpp, "lossless" in self.target or self.target.get("max_error") == 0)

    def encode(self, source: InputFile, progress: bool = False) -> FractalCode:
        from torchfractal.images.files import read_picture

        lossless, raw = "lossless" in self.target, "max_error" in self.target
        with _refusing_losses() if lossless or raw else nullcontext():
            picture = read_picture(
                source, lossless=lossless, metadata=self.metadata, raw=raw, short_side=self.short_side
            )
        return torchfractal.encode(picture, self.method, **self.target, device=self.device, progress=progress)


@contextmanager
def _refusing_losses() -> Iterator[None]:
    """A job over many files would bury a warning, and whoever asks for exact files may delete the sources."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", LossWarning)
        try:
            yield
        except LossWarning as loss:
            raise ValueError(str(loss)) from None


@dataclass(frozen=True)
class Decoder:
    view: View
    passes: int | None
    max_pixels: int | None
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        from torchfractal.codec.decoding import decode_picture
        from torchfractal.images.files import write_picture

        code = torchfractal.load(source, max_pixels=self.max_pixels)
        picture = decode_picture(code, self.view, self.device, passes=self.passes, max_pixels=self.max_pixels)
        wanted, suffixes = image_suffix(code), [path.suffix.lower() for path in paths]
        choice = suffixes.index(wanted) if wanted in suffixes else 0
        # A warning must not name the path, which is that of a temporary file.
        write_picture(picture, paths[choice], f"a {suffixes[choice]} file")
        return Coded(choice, code.bpp)


def image_suffix(code: FractalCode) -> str:
    """The extension that the decoded image gets unless another is asked for."""
    from torchfractal.codec.code import contents
    from torchfractal.images.formats import default_suffix

    return default_suffix(code.shape[0], code.dtype, contents(code).palette)
