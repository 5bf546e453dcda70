"""What a job does to one file."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torchfractal

if TYPE_CHECKING:
    from torchfractal.methods import Method


class Coded(NamedTuple):
    choice: int  # which of the given paths was written
    bpp: float  # of the .frac file, whether that was written or read


# Reads a source, and writes one of the given paths.
Coder = Callable[[Path, list[Path]], Coded]


@dataclass(frozen=True)
class Encoder:
    method: Method[Any]
    target: dict[str, Any]
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        code = torchfractal.encode(source, self.method, **self.target, device=self.device)
        code.save(paths[0])
        return Coded(0, code.bpp)


@dataclass(frozen=True)
class Decoder:
    scale: float
    passes: int | None
    max_pixels: int | None
    device: str | None

    def __call__(self, source: Path, paths: list[Path]) -> Coded:
        code = torchfractal.load(source, max_pixels=self.max_pixels)
        image = torchfractal.decode(
            code, self.scale, self.device, passes=self.passes, max_pixels=self.max_pixels
        )
        fits_png = len(image) <= (4 if image.element_size() == 1 else 1)
        choice = 0 if fits_png else len(paths) - 1
        profile = code.icc_profile
        if profile and paths[choice].suffix.lower() == ".npy":
            # The warning of write_image would name a temporary file.
            warnings.warn("a .npy file cannot hold the colour profile", stacklevel=1)
            profile = None
        torchfractal.write_image(image, paths[choice], icc_profile=profile)
        return Coded(choice, code.bpp)
