"""Codes to images."""

import math
import os
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, TypeAlias, TypeVar, overload

import torch
from torch import Tensor

from torchfractal._support.errors import FormatError, check_integer, check_number
from torchfractal._support.files import InputFile, Readable, read_file
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.bitstream.container import MAX_PIXELS, check_size
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import FractalCode, check_max_pixels, contents, naming
from torchfractal.codec.contents import Contents
from torchfractal.images.inputs import Device, ImageLike, as_picture, resolve_device
from torchfractal.images.levels import from_levels
from torchfractal.images.palette import colours, nearest
from torchfractal.images.picture import Indexed, Picture, to_unit
from torchfractal.maps.renderer import Renderer, scaled_size
from torchfractal.ops.eager import uncompiled, uncompiled_steps
from torchfractal.ops.precision import full_precision

Source: TypeAlias = FractalCode | bytes | bytearray | memoryview | InputFile
_Source = TypeVar("_Source", bound=Source)
Sources: TypeAlias = list[_Source] | tuple[_Source, ...]

# A method's own start may be close to its picture; one from the caller gets at least this many passes.
_PASSES_FROM_ANYWHERE = 16

_BUFFERS = bytes, bytearray, memoryview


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
@uncompiled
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
    """Decompress one image, or a list of them.

    Args:
        code: A ``FractalCode``, the bytes of a file, a path, a binary file object, or a list of these.
        scale: Decode this many times as large, by iterating the maps on that grid. Sides round up.
        device: Where to compute; by default where the code was made, or the CPU for a file.
        dtype: uint8, uint16, or a float type for values in [0, 1]; by default the source's depth.
        start: The image, of any size, that the first pass reads. Gradients reach it if ``dtype`` is a float.
        passes: How many times to apply the maps; by default enough for the picture to settle.
        max_pixels: Refuse larger outputs with ``FormatError``. None lifts the limit.
        progress: Show a bar on standard error while long work runs.

    Returns:
        A tensor ``[C, ceil(scale * H), ceil(scale * W)]``, or for a list a list of them.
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
                Contents.kind,
                lambda one: one.shape[0] * one.shape[1] * one.shape[2],
                lambda one: resolve_device(device, one.device),
                request.decode,
            )
        except FormatError:
            # Payloads are read together, so read them again one by one to name the damaged file.
            for source, opened in zip(code, codes, strict=True):
                with naming(source):
                    opened.parse()
            raise


@uncompiled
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
    """Watch ``decode`` converge. The arguments are its own, for one code.

    Returns:
        An iterator over the ``[C, h, w]`` image after each pass. The last is what ``decode`` returns.
    """
    request = _Request.of(scale, device, dtype, start, passes, max_pixels)
    opened = request.open(code)
    where = resolve_device(device, opened.device)
    with naming(code), full_precision(where):
        renderer, first, count = request.prepare([opened], where)
        depth = opened.depth()

    def images() -> Iterator[Tensor]:
        planes = renderer.passes(first, count)
        for number in range(1, count + 1):
            # Left before each yield, so the caller's settings hold between passes.
            with full_precision(where):
                image = renderer.images(next(planes), last=number == count)
            if opened.palette:
                yield request.colours(image[0], opened)
            else:
                yield from_levels(image, [depth], dtype, request.scale)[0]

    return uncompiled_steps(images())


def decode_picture(
    code: Source,
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Picture:
    """``decode`` for one code, with all that its file says of the pixels."""
    request = _Request.of(scale, device, dtype, None, passes, max_pixels)
    opened, indexed = request.open(code), None
    expect_large_blocks()
    with showing(progress), naming(code):
        if opened.palette:
            indexed = request.indexed(request.render([opened])[0], opened)
        pixels = colours(indexed, opened.header.shape[0]) if indexed else request.decode([opened])[0]
    return Picture(pixels, opened.header.icc_profile, opened.header.records.metadata, indexed)


def check_scale(scale: object) -> float:
    """Return ``scale`` as a float, or raise unless an image can be decoded at it."""
    return check_number("scale", scale, 0.001, 1000)


class _Request(NamedTuple):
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
        if dtype is not None and not (
            isinstance(dtype, torch.dtype)
            and (dtype.is_floating_point or dtype in (torch.uint8, torch.uint16))
        ):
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
            if isinstance(source, FractalCode):
                opened = contents(source)
            elif isinstance(source, _BUFFERS):
                opened = Contents(bytes(source))
            elif isinstance(source, str | os.PathLike | Readable):
                opened = Contents(read_file(source))
            else:
                raise TypeError(
                    "expected a FractalCode, bytes, a path, a binary file object or a list of them, "
                    f"got {type(source).__name__}"
                )
            check_size(*scaled_size(opened.shape, self.scale), self.max_pixels)
            # A reduced picture may pass through its coded size, which the default limit still guards.
            opened.check_size(self.max_pixels and max(self.max_pixels, MAX_PIXELS), math.ceil(self.scale))
        return opened

    def prepare(self, codes: Sequence[Contents], device: torch.device) -> tuple[Renderer, Tensor | None, int]:
        """For codes of one shape and method: their renderer, the start on the 0–255 scale, and the passes."""
        method, shape = codes[0].method, codes[0].shape
        symbols = method.read([code.payload for code in codes], shape) if codes[1:] else codes[0].symbols()
        # Indices are drawn at their own size, since only whole pixels of them can be moved.
        scale = Fraction(1) if codes[0].palette else self.scale
        with torch.no_grad():  # the file's quantizer is a constant here
            renderer = Renderer(method.system(symbols, shape, device), shape, scale)
        if self.start is None:
            return renderer, None, self.passes or renderer.system.passes
        for code in codes:
            if len(self.start) not in (1, channels := code.header.shape[0]):
                raise ValueError(
                    f"start must have 1 or {channels} channels like the code, got {len(self.start)}"
                )
        first = self.start[:1] if codes[0].palette else self.start
        start = (first.to(device) * 255).expand(len(codes), shape[0], -1, -1)
        return renderer, start, self.passes or max(renderer.system.passes, _PASSES_FROM_ANYWHERE)

    def render(self, codes: Sequence[Contents]) -> Tensor:
        """What the method draws: ``[N, C, h, w]`` on the 0–255 scale."""
        device = resolve_device(self.device, codes[0].device)
        with full_precision(device):
            renderer, start, count = self.prepare(codes, device)
            return renderer.render(start, count)

    def decode(self, codes: Sequence[Contents]) -> list[Tensor]:
        images = self.render(codes)
        if codes[0].palette:
            return list(map(self.colours, images, codes))
        return from_levels(images, [code.depth() for code in codes], self.dtype, self.scale)

    def indexed(self, levels: Tensor, code: Contents) -> Indexed:
        """A palette image's rendered ``[C, H, W]`` as indices at the scale."""
        assert code.palette is not None
        (indices,) = from_levels(levels[None], [None], None)
        return Indexed(nearest(indices, scaled_size(code.shape, self.scale), self.scale), code.palette)

    def colours(self, levels: Tensor, code: Contents) -> Tensor:
        """The same as the colours that they stand for."""
        pixels = colours(self.indexed(levels, code), code.header.shape[0])
        if self.dtype in (None, torch.uint8):
            return pixels
        return from_levels(pixels[None].float(), [None], self.dtype)[0]


@lru_cache
def _as_fraction(scale: float) -> Fraction:
    return Fraction(scale).limit_denominator(4096)


def _start_image(start: ImageLike) -> Tensor:
    pixels = as_picture(start).pixels
    if isinstance(start, Tensor) and start.requires_grad:
        return start.to(torch.float32).reshape(pixels.shape)  # checked above, but still attached to its graph
    return to_unit(pixels)
