"""Codes to images."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias, TypeVar, overload

import torch
from torch import Tensor

from torchfractal._support.errors import FormatError, check_integer, check_number
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.bitstream.container import MAX_PIXELS, check_size
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import FractalCode, check_max_pixels, contents, naming
from torchfractal.codec.contents import Contents
from torchfractal.images.inputs import Device, ImageLike, as_picture, resolve_device
from torchfractal.images.levels import from_levels
from torchfractal.images.picture import to_unit
from torchfractal.maps.renderer import Renderer, scaled_size
from torchfractal.ops.precision import full_precision

Source: TypeAlias = FractalCode | bytes | bytearray | memoryview | str | os.PathLike[str]
_Source = TypeVar("_Source", bound=Source)
Sources: TypeAlias = list[_Source] | tuple[_Source, ...]


@overload
def decode(
    code: Source,
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Tensor: ...
@overload
def decode(
    code: Sources[_Source],
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> list[Tensor]: ...
def decode(
    code: Source | Sources[_Source],
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Tensor | list[Tensor]:
    """Decompress a code, its bytes or its file into ``[C, H, W]``, or a list of them into a list.

    Args:
        code: What ``encode`` or ``load`` returned, the bytes of a file, a path, or a list of these.
        scale: Decode this many times as large, by iterating the maps on that grid. Sides round up.
        device: Where to compute; by default where the code was made, or the CPU for a file.
        dtype: uint8, uint16, or a float type for values in [0, 1]; by default the source's depth.
        start: The image, of any size, that the first pass reads. Gradients reach it if ``dtype`` is a float.
        passes: How many times to apply the maps; by default enough for the picture to settle.
        max_pixels: Refuse larger outputs with ``FormatError``. None lifts the limit.
        progress: Show a bar on standard error while long work runs.
    """
    request = _Request.of(scale, device, dtype, start, passes, max_pixels)
    expect_large_blocks()
    with showing(progress):
        if not isinstance(code, list | tuple):
            opened = request.open(code)
            with naming(code):
                return request.decode([opened])[0]
        codes = [request.open(source) for source in code]
        try:
            return in_batches(
                codes,
                lambda one: (one.shape, one.method, one.method.variant(one.payload), one.device),
                lambda one: one.shape[0] * one.shape[1] * one.shape[2],
                lambda one: resolve_device(device, one.device),
                request.decode,
            )
        except FormatError:
            # Payloads are read together, so read them again one by one to name the damaged file.
            for source, opened in zip(code, codes, strict=True):
                with naming(source):
                    opened.symbols()
            raise


def decode_passes(
    code: Source,
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
) -> Iterator[Tensor]:
    """The image after each pass of ``decode`` for one code. The last is what ``decode`` returns."""
    request = _Request.of(scale, device, dtype, start, passes, max_pixels)
    opened = request.open(code)
    where = resolve_device(device, opened.device)
    with naming(code), full_precision(where):
        renderer, first, count = request.prepare([opened], where)

    def images() -> Iterator[Tensor]:
        planes = renderer.passes(first, count)
        for number in range(1, count + 1):
            # Left before each yield, so the caller's settings hold between passes.
            with full_precision(where):
                image = renderer.images(next(planes), last=number == count)
            yield from_levels(image, [opened.header.window], dtype)[0]

    return images()


def check_scale(scale: object) -> float:
    """Return ``scale`` as a float, or raise unless an image can be decoded at it."""
    return check_number("scale", scale, 0.001, 1000)


# A method's own start may be close to its picture; one from the caller gets at least this many passes.
_PASSES_FROM_ANYWHERE = 16


@dataclass(frozen=True)
class _Request:
    """The checked arguments of a call."""

    scale: Fraction
    device: Device
    dtype: torch.dtype | None
    start: Tensor | None  # [C, h, w] in [0, 1]
    passes: int | None
    max_pixels: int | None

    @classmethod
    def of(
        cls,
        scale: float,
        device: Device,
        dtype: torch.dtype | None,
        start: ImageLike | None,
        passes: int | None,
        max_pixels: int | None,
    ) -> "_Request":
        known = isinstance(dtype, torch.dtype) and (
            dtype.is_floating_point or dtype in (torch.uint8, torch.uint16)
        )
        if not (dtype is None or known):
            raise TypeError(f"dtype must be torch.uint8, torch.uint16 or a torch float type, got {dtype!r}")
        return cls(
            _as_fraction(check_scale(scale)),
            device,
            dtype,
            None if start is None else _start_image(start),
            None if passes is None else check_integer("passes", passes, 1, 10_000),
            check_max_pixels(max_pixels),
        )

    def open(self, source: Source) -> Contents:
        """The file that ``source`` holds, if its picture is within the limit."""
        with naming(source):
            if isinstance(source, str | os.PathLike):
                source = Path(source).read_bytes()
            if isinstance(source, bytes | bytearray | memoryview):
                source = FractalCode(bytes(source))
            if not isinstance(source, FractalCode):
                raise TypeError(
                    f"expected a FractalCode, bytes, a path or a list of them, got {type(source).__name__}"
                )
            opened = contents(source)
            check_size(*scaled_size(opened.shape, self.scale), self.max_pixels)
            # A reduced picture may pass through its coded size, which the default limit still guards.
            opened.check_size(self.max_pixels and max(self.max_pixels, MAX_PIXELS), math.ceil(self.scale))
        return opened

    def prepare(self, codes: Sequence[Contents], device: torch.device) -> tuple[Renderer, Tensor | None, int]:
        """For codes of one shape and method: their renderer, the start on the 0–255 scale, and the passes."""
        method, shape = codes[0].method, codes[0].shape
        symbols = method.read([code.payload for code in codes], shape) if codes[1:] else codes[0].symbols()
        with torch.no_grad():  # the file's quantizer is a constant here
            renderer = Renderer(method.system(symbols, shape, device), shape, self.scale)
        if self.start is None:
            return renderer, None, self.passes or renderer.system.passes
        if len(self.start) not in (1, shape[0]):
            raise ValueError(f"start must have 1 or {shape[0]} channels like the code, got {len(self.start)}")
        start = (self.start.to(device) * 255).expand(len(codes), shape[0], -1, -1)
        return renderer, start, self.passes or max(renderer.system.passes, _PASSES_FROM_ANYWHERE)

    def decode(self, codes: Sequence[Contents]) -> list[Tensor]:
        device = resolve_device(self.device, codes[0].device)
        with full_precision(device):
            renderer, start, count = self.prepare(codes, device)
            return from_levels(
                renderer.render(start, count), [code.header.window for code in codes], self.dtype
            )


@lru_cache
def _as_fraction(scale: float) -> Fraction:
    return Fraction(scale).limit_denominator(4096)


def _start_image(start: ImageLike) -> Tensor:
    pixels = as_picture(start).pixels
    if isinstance(start, Tensor) and start.requires_grad:
        return start.to(torch.float32).reshape(pixels.shape)  # checked above, but still attached to its graph
    return to_unit(pixels)
