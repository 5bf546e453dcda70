"""``decode``: open a file, draw the wanted region of its tiles, resize, and cast."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import TypeAlias, TypeVar, overload

import torch
from torch import Tensor

from torchfractal._support.cancellation import interruptibly
from torchfractal._support.errors import FormatError
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.codec.assembly import Assembly, assembly_for, draw
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import naming
from torchfractal.codec.request import Request, Source
from torchfractal.codec.samples import BYTES, Labels
from torchfractal.images.palette import colours
from torchfractal.images.picture import Indexed, Picture
from torchfractal.images.view import WHOLE, View, check_view
from torchfractal.io.exif import without_georeferencing
from torchfractal.io.inputs import Device, ImageLike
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
    interpolation: str | Enum | None = None,
    mode: str | None = None,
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
    interpolation: str | Enum | None = None,
    mode: str | None = None,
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
    interpolation: str | Enum | None = None,
    mode: str | None = None,
    indices: bool = False,
    start: ImageLike | None = None,
    passes: int | None = None,
    max_pixels: int | None = MAX_PIXELS,
    progress: bool = False,
) -> Tensor | list[Tensor]:
    """Decompress one image, or a list of them.

    Args:
        code: A ``FractalCode``, a path, a binary file object, the bytes of a file (also as the tensor from
            ``torchvision.io.read_file``), or a list of these.
        scale: Decode this many times as large; sides round up. The default coder enlarges its picture with
            detail borrowed from the picture itself, and the papers' coders run their maps on a finer grid.
        device: Where to compute; by default where the code was made, or the CPU for a file.
        dtype: uint8, uint16, or a float type for values in [0, 1]; by default the code's ``dtype``.
            Measurements and signed integers take that, or a float type for their values as they are.
            Labels take any type that holds their values.
        crop: ``(top, left, height, width)`` in the image's pixels, taken before ``scale`` or ``size``. The
            default coder draws only what that rectangle depends on.
        size: ``(height, width)`` to resize to. It excludes ``scale``.
        interpolation: ``"bilinear"``, ``"bicubic"``, ``"nearest"`` or ``"nearest-exact"``, or torchvision's
            ``InterpolationMode`` of these. Filters are antialiased. A ``size`` is bilinear by default. Labels
            are never filtered, and measurements only bilinearly.
        mode: ``"RGB"``, ``"L"`` or ``"RGBA"``, to convert as Pillow does, by default to uint8. None gives the
            file's channels. Labels always keep theirs.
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
    view = check_view(crop, scale, size)
    request = Request.of(view, device, dtype, start, passes, max_pixels, indices, mode, interpolation)
    with showing(progress):
        return _decode_list(code, request) if isinstance(code, (list, tuple)) else decode_one(code, request)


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
    with naming(code):
        assembly = assembly_for(request.open(code), request)
        images = _passes_of_whole(assembly) if assembly.file.whole else _passes_of_tiles(assembly, code)
    return eager_steps(images)


def decode_one(source: Source, request: Request) -> Tensor:
    """``decode`` for one file, with arguments that are checked already."""
    with naming(source):
        return _assembled([assembly_for(request.open(source), request)])[0]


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
    with showing(progress), naming(code):
        file, indexed = request.open(code), None
        if palette := file.header.records.palette:
            (indices,) = _assembled([assembly_for(file, request._replace(dtype=None), Labels(BYTES))])
            pixels = colours(indexed := Indexed(indices, palette), file.header.shape[0])
        else:
            (pixels,) = _assembled([assembly_for(file, request)])
    records = file.header.records
    metadata, nodata = records.metadata, records.nodata.value if records.nodata else None
    if view != WHOLE:
        metadata = metadata._replace(exif=without_georeferencing(metadata.exif))
    return Picture(
        pixels,
        file.header.icc_profile,
        metadata,
        indexed,
        raw=True,
        labels=bool(records.labels),
        nodata=nodata,
    )


def _decode_list(sources: Sequence[Source], request: Request) -> list[Tensor]:
    assemblies = []
    for source in sources:
        with naming(source):
            assemblies.append(assembly_for(request.open(source), request))
    try:
        return in_batches(
            assemblies,
            Assembly.kind,
            lambda one: math.prod(one.file.shape),
            lambda one: one.region.device,
            _assembled,
        )
    except FormatError:
        # Payloads are read together, so read them again one by one to name the damaged file.
        for source, assembly in zip(sources, assemblies, strict=True):
            with naming(source):
                assembly.file.parse()
        raise


def _assembled(assemblies: list[Assembly]) -> list[Tensor]:
    """The views of some files of one ``kind``."""
    expect_large_blocks()
    if assemblies[0].file.whole is None:
        return [assembly.of_tiles() for assembly in assemblies]
    if _has_long_kernels(assemblies[0]):
        return interruptibly(lambda _: _drawn_together(assemblies))
    return _drawn_together(assemblies)


def _drawn_together(assemblies: list[Assembly]) -> list[Tensor]:
    """The views of files of one tile each, which the coder takes as one batch."""
    drawn = draw([one.file.whole for one in assemblies if one.file.whole], assemblies[0].region)
    return list(map(Assembly.of_whole, assemblies, drawn))


def _has_long_kernels(assembly: Assembly) -> bool:
    """Whether decoding may spend seconds in one kernel, where Ctrl-C cannot reach it.

    Only a large image without tiles does, as releases 1.0 and 2.0 wrote them.
    """
    file, region = assembly.file, assembly.region
    is_large = math.prod(file.shape) > _LARGE and file.coder.allows_tiles
    return is_large and region.device.type == "cpu" and region.start is None and compilable()


def _passes_of_whole(assembly: Assembly) -> Iterator[Tensor]:
    """The view after each pass over a file of one tile. A damaged file is refused before the first."""
    file, region = assembly.file, assembly.region
    assert file.whole is not None
    file.whole.outliers(), file.whole.missing()
    with full_precision(region.device):
        passes = file.coder.each_pass(file.whole.symbols(), file.shape, region)

    def next_pass() -> Sequence[Tensor] | None:
        with full_precision(region.device):  # for each pass, so that the caller's settings hold between them
            return next(passes, None)

    return (assembly.of_whole(drawn) for (drawn,) in iter(next_pass, None))


def _passes_of_tiles(assembly: Assembly, source: Source) -> Iterator[Tensor]:
    """The view after each pass over several tiles. They are not kept, so each is decoded from the start."""
    region = assembly.region
    count = assembly.file.coder.pass_count(region, assembly.file.is_lossless())
    for number in range(1, count + 1):
        is_last = number == count
        assembly.region = region if is_last else region._replace(passes=number, unfiltered_step=math.inf)
        with naming(source):
            image = assembly.of_tiles()
        yield image
