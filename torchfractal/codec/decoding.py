"""Codes to images."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TypeAlias, TypeVar, overload

import torch
from torch import Tensor

from torchfractal._support.cancellation import interruptibly
from torchfractal._support.errors import FormatError
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import naming
from torchfractal.codec.contents import Contents
from torchfractal.codec.request import PASSES_FROM_ANYWHERE, Request, Source
from torchfractal.codec.tiled_decoding import decode_tiles, gathered
from torchfractal.images.palette import colours
from torchfractal.images.picture import Indexed, Picture
from torchfractal.images.view import WHOLE, View, check_view
from torchfractal.io.exif import without_georeferencing
from torchfractal.io.inputs import Device, ImageLike
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.format.limits import PASSES
from torchfractal.ops.dispatch import compilable
from torchfractal.ops.eager import eager, eager_steps
from torchfractal.ops.precision import full_precision

_LARGE = 1 << 24  # samples; on fewer, no kernel takes more than a fraction of a second

_Source = TypeVar("_Source", bound=Source)
Sources: TypeAlias = list[_Source] | tuple[_Source, ...]


@overload
def decode(
    code: Source,
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    crop: Sequence[int] | None = None,
    size: Sequence[int] | None = None,
    indices: bool = False,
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
    crop: Sequence[int] | None = None,
    size: Sequence[int] | None = None,
    indices: bool = False,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> list[Tensor]: ...
@eager
def decode(
    code: Source | Sources[_Source],
    scale: float = 1,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    crop: Sequence[int] | None = None,
    size: Sequence[int] | None = None,
    indices: bool = False,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Tensor | list[Tensor]:
    """Decompress one image, or a list of them.

    Args:
        code: A ``FractalCode``, the bytes of a file, a path, a binary file object, or a list of these.
        scale: Decode this many times as large; sides round up. The default coder enlarges its picture with
            detail borrowed from the picture itself, and the papers' coders run their maps on a finer grid.
        device: Where to compute; by default where the code was made, or the CPU for a file.
        dtype: uint8, uint16, or a float type for values in [0, 1]; by default the code's ``dtype``.
            Measurements and signed integers take that, or a float type for their values as they are.
        crop: ``(top, left, height, width)`` in the image's pixels, taken before ``scale`` or ``size``. The
            default coder draws only what that rectangle depends on.
        size: ``(height, width)`` to resize to, by antialiased bilinear filtering. It excludes ``scale``.
        indices: For a mask: give a palette image's indices ``[1, h, w]`` in place of its colours. Those, and
            the values of a lossless image of one channel, are resized without blending.
        start: The image, of any size, that the first pass reads. Gradients reach it if ``dtype`` is a float.
        passes: How many times to apply the maps; by default enough for the picture to settle.
        max_pixels: Refuse a larger image or output with ``FormatError``. Of an image in tiles, only those
            that the crop touches count. None lifts the limit.
        progress: Show a bar on standard error while long work runs.

    Returns:
        A tensor ``[C, h, w]``, or for a list a list of them.

    Example:
        >>> code = torchfractal.encode(torch.rand(3, 64, 96))
        >>> torchfractal.decode(code).shape
        torch.Size([3, 64, 96])
        >>> torchfractal.decode(code, crop=(0, 16, 64, 64), size=(32, 32), dtype=torch.float32).shape
        torch.Size([3, 32, 32])
    """
    request = Request.of(check_view(crop, scale, size), device, dtype, start, passes, max_pixels, indices)
    expect_large_blocks()
    with showing(progress):
        if not isinstance(code, list | tuple):
            opened = request.open(code)
            with naming(code):
                return _decode_alike(request, [opened])[0]
        codes = [request.open(source) for source in code]
        try:
            return in_batches(
                codes,
                Contents.kind,
                lambda one: math.prod(one.shape),
                request.device_for,
                partial(_decode_alike, request),
            )
        except FormatError:
            # Payloads are read together, so read them again one by one to name the damaged file.
            for source, opened in zip(code, codes, strict=True):
                with naming(source):
                    opened.parse()
            raise


@eager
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
    """Watch ``decode`` converge. It takes these arguments as ``decode`` does, for one code.

    Returns:
        An iterator over the ``[C, h, w]`` image after each pass. The last is what ``decode`` returns.
    """
    request = Request.of(check_view(None, scale, None), device, dtype, start, passes, max_pixels)
    opened = request.open(code)
    where = request.device_for(opened)
    if opened.grid or opened.tiles:
        return eager_steps(_passes_anew(request, opened, code))
    with naming(code), full_precision(where):
        renderer, first, count = request.prepare([opened], where)
        opened.depth(keep=True)

    def images() -> Iterator[Tensor]:
        planes = renderer.passes(first, count)
        for number in range(1, count + 1):
            # Left before each yield, so the caller's settings hold between passes.
            with full_precision(where):
                image = renderer.images(next(planes), last=number == count)
            yield request.samples(image, [opened])[0]

    return eager_steps(images())


def decode_picture(
    code: Source,
    view: View = WHOLE,
    device: Device = None,
    dtype: torch.dtype | None = None,
    *,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Picture:
    """``decode`` for one code, with all that its file says of the pixels. A palette image stays one."""
    request = Request.of(view, device, dtype, None, passes, max_pixels)
    opened, indexed = request.open(code), None
    expect_large_blocks()
    with showing(progress), naming(code):
        if opened.palette:
            indices = gathered(request, opened, lambda part, tile: part.labels(part.render([tile])[0]))
            indexed = Indexed(indices, opened.palette)
        pixels = colours(indexed, opened.header.shape[0]) if indexed else _decode_alike(request, [opened])[0]
    metadata = opened.header.records.metadata
    if view != WHOLE:
        metadata = metadata._replace(exif=without_georeferencing(metadata.exif))
    return Picture(pixels, opened.header.icc_profile, metadata, indexed, raw=True)


def _decode_alike(request: Request, codes: list[Contents]) -> list[Tensor]:
    if codes[0].tiles:
        return [decode_tiles(request, code) for code in codes]
    if _has_long_kernels(request, codes[0]):
        return interruptibly(lambda _: request.decode(codes))
    return request.decode(codes)


def _has_long_kernels(request: Request, code: Contents) -> bool:
    """As a large image of format 1 or 2 has, since it is not in tiles."""
    is_large = isinstance(code.method, Adaptive) and math.prod(code.shape) > _LARGE
    on_cpu = is_large and request.device_for(code).type == "cpu"
    return on_cpu and request.start is None and compilable()


def _passes_anew(request: Request, opened: Contents, source: Source) -> Iterator[Tensor]:
    """Tiles are not kept between passes, so each pass is decoded from the start. Measurements have one."""
    if opened.grid:
        count = 1
    elif request.passes:
        count = request.passes
    elif request.start is not None:
        count = PASSES_FROM_ANYWHERE
    else:
        count = 1 if opened.is_lossless() else PASSES
    for number in range(1, count + 1):
        this_pass = request._replace(passes=number, unfiltered_step=math.inf if number < count else 0)
        with naming(source):
            image = _decode_alike(this_pass, [opened])[0]
        yield image
