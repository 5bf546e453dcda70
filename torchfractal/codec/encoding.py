"""``encode``: prepare each picture, split it into tiles, code those, and pack the file."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar, cast, overload

import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchfractal import methods
from torchfractal._support.errors import check_flag, check_integer
from torchfractal._support.files import InputFile
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.codec.batch import prepare
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import FractalCode
from torchfractal.codec.targets import meet
from torchfractal.codec.tiling import Tiles
from torchfractal.images.no_data import check_nodata
from torchfractal.images.picture import Picture, converted
from torchfractal.io.adjustments import Adjustments
from torchfractal.io.inputs import Device, FileContents, ImageLike, as_pictures, resolve_device
from torchfractal.methods.target import Target
from torchfractal.ops.eager import gradient_free
from torchfractal.ops.precision import full_precision

_Image = TypeVar("_Image", bound=ImageLike | Picture)


@overload
def encode(
    image: Image.Image | InputFile | FileContents | Picture,
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    max_error: float | None = None,
    labels: bool = False,
    nodata: float | None = None,
    short_side: int | None = None,
    effort: int | None = None,
    tune: str | None = None,
    metadata: bool = False,
    device: Device = None,
    progress: bool = False,
) -> FractalCode: ...
@overload
def encode(
    image: list[_Image] | tuple[_Image, ...],
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    max_error: float | None = None,
    labels: bool = False,
    nodata: float | None = None,
    short_side: int | None = None,
    effort: int | None = None,
    tune: str | None = None,
    metadata: bool = False,
    device: Device = None,
    progress: bool = False,
) -> list[FractalCode]: ...
# Only its shape tells whether a tensor or an array is a batch, so a type checker takes it for one image.
# ``encode(list(batch))`` gives the same codes, and is known to be a list.
@overload
def encode(
    image: Tensor | NDArray[Any],
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    max_error: float | None = None,
    labels: bool = False,
    nodata: float | None = None,
    short_side: int | None = None,
    effort: int | None = None,
    tune: str | None = None,
    metadata: bool = False,
    device: Device = None,
    progress: bool = False,
) -> FractalCode | Any: ...
@gradient_free
def encode(
    image: ImageLike | Picture | Sequence[ImageLike | Picture],
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    max_error: float | None = None,
    labels: bool = False,
    nodata: float | None = None,
    short_side: int | None = None,
    effort: int | None = None,
    tune: str | None = None,
    metadata: bool = False,
    device: Device = None,
    progress: bool = False,
) -> FractalCode | list[FractalCode]:
    """Compress one image, or a batch or list of them.

    Args:
        image: A tensor ``[H, W]``, ``[C, H, W]`` or ``[N, C, H, W]``, a NumPy array ``[H, W]``, ``[H, W, C]``
            or ``[N, H, W, C]``, a PIL image, an image file's path or bytes, a binary file object, or a list
            of images. Samples are integers that span at most 16 bits, or floats in [0, 1]. With ``lossless``,
            ``labels`` or ``max_error`` they may have any real dtype and range.
        method: A coder from ``torchfractal.methods``, or its name; by default ``Adaptive()``.
        quality: From 1 to 100; by default 75. This and the four targets after it are for ``Adaptive``;
            give at most one.
        bpp: A ceiling on the whole file's bits per pixel, usually met within 3%.
        psnr: A floor on the decoded image's PSNR, usually met within 0.2 dB.
        lossless: Keep every sample exactly, and a palette image's palette and indices.
        max_error: For measurements: every sample decodes within this of its value, in its own dtype. NaN,
            infinities and the usual markers of no data come back exactly.
        labels: For masks and sparse depth: keep every sample exactly, in its dtype, and mark the file so that
            no resizing ever blends them. It takes the place of a target.
        nodata: The value of samples that have no data. They come back exactly under any target, no other
            sample turns into it, and no resizing blends it in. By default it is that of a GeoTIFF or of a
            NumPy masked array.
        short_side: First reduce an image whose shorter side is above this many pixels.
        effort, tune: The settings of ``Adaptive``, as a shorthand for ``Adaptive(effort=…, tune=…)``.
        metadata: Keep the EXIF, XMP, text and resolution of a file or a PIL image. What defines colour is
            always kept.
        device: Where to compute; by default where the image is.
        progress: Show a bar on standard error while long work runs.

    Returns:
        A ``FractalCode``, or for a batch or a list a list of them.

    Example:
        >>> image = torch.rand(3, 64, 96)
        >>> code = torchfractal.encode(image, quality=60)
        >>> code.shape
        (3, 64, 96)
        >>> code.save("image.frac")
    """
    coder = methods.resolve(method, effort=effort, tune=tune)
    target = coder.target(quality, bpp, psnr, lossless, max_error)
    if check_flag("labels", labels):
        target = _for_labels(coder, target)
    adjust = Adjustments(
        None if short_side is None else check_integer("short_side", short_side, 1, 1 << 35),
        labels,
        check_nodata(nodata),
        bool(target.lossless),
        target.max_error,
    )
    metadata, raw = check_flag("metadata", metadata), target.max_error is not None
    pictures, batched = as_pictures(
        image, lossless=adjust.lossless, metadata=metadata, raw=raw, adjust=adjust
    )
    if raw:
        pictures = [_ordinary_if_lossless(picture, target) for picture in pictures]
    expect_large_blocks()

    def device_of(picture: Picture) -> torch.device:
        return resolve_device(device, picture.pixels.device)

    def encode_alike(alike: list[Picture]) -> list[FractalCode]:
        where = device_of(alike[0])
        with full_precision(where):
            return [FractalCode(data, where) for data in _files(alike, coder, target, where)]

    with showing(progress), torch.no_grad():
        codes = in_batches(pictures, _kind, lambda picture: picture.samples.numel(), device_of, encode_alike)
    return codes if batched else codes[0]


def _for_labels(method: methods.Method[Any], target: Target) -> Target:
    """The lossless target, unless the caller has asked for one that would change labels."""
    if target.given and not (target.lossless or target.max_error == 0):
        raise ValueError(f"labels=True keeps every sample exactly, so it excludes {target.given[0]}")
    return method.target(None, None, None, True, None)


def _files(
    pictures: list[Picture], method: methods.Method[Any], target: Target, device: torch.device
) -> list[bytes]:
    """The file of each of some pictures of one ``_kind``."""
    if target.is_searched:  # Any other method has refused such a target.
        return [meet(picture, cast(methods.Adaptive, method), target, device) for picture in pictures]
    prepared = [prepare(one, method, target.max_error or 0, wide=target.keeps_values) for one in pictures]
    return Tiles(prepared, device).files(lambda batch: batch.choose(target))


def _kind(picture: Picture) -> Hashable:
    """What pictures must share to be coded together. A raw one gets a coder of its own."""
    return id(picture) if picture.raw else (picture.samples.shape, picture.pixels.device, picture.labels)


def _ordinary_if_lossless(picture: Picture, target: Target) -> Picture:
    """A raw picture as an ordinary one, if it must be kept exactly and a lossless file keeps its dtype."""
    is_lossless = (target.max_error or 0) < 1 and picture.pixels.dtype in (torch.uint8, torch.uint16)
    return converted(picture, lossless=True) if is_lossless or picture.indexed else picture
