"""Images to codes."""

from collections.abc import Sequence
from typing import Any, TypeVar, overload

import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchfractal import methods
from torchfractal._support.errors import check_flag
from torchfractal._support.files import InputFile
from torchfractal._support.heap import expect_large_blocks
from torchfractal._support.progress import showing
from torchfractal.codec import measured
from torchfractal.codec.batch import Batch
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import FractalCode
from torchfractal.codec.targets import meet
from torchfractal.codec.tiled_encoding import Tiles, tiling_of
from torchfractal.images.picture import Picture
from torchfractal.io.inputs import Device, ImageLike, as_pictures, resolve_device
from torchfractal.methods.target import Target
from torchfractal.ops.eager import gradient_free
from torchfractal.ops.precision import full_precision

_Image = TypeVar("_Image", bound=ImageLike | Picture)


@overload
def encode(
    image: Image.Image | InputFile | Picture,
    method: methods.Method[Any] | str | None = None,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    lossless: bool = False,
    max_error: float | None = None,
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
    effort: int | None = None,
    tune: str | None = None,
    metadata: bool = False,
    device: Device = None,
    progress: bool = False,
) -> FractalCode | list[FractalCode]:
    """Compress one image, or a batch or list of them.

    Args:
        image: A tensor ``[H, W]``, ``[C, H, W]`` or ``[N, C, H, W]``, a NumPy array ``[H, W]``, ``[H, W, C]``
            or ``[N, H, W, C]``, a PIL image, a path, a binary file object, or a list of images. Samples are
            integers that span at most 16 bits, or floats in [0, 1]. With ``lossless`` or ``max_error`` they
            may have any real dtype and range.
        method: A coder from ``torchfractal.methods``, or its name; by default ``Adaptive()``.
        quality: From 1 to 100; by default 75. This and the four targets after it are for ``Adaptive``;
            give at most one.
        bpp: A ceiling on the whole file's bits per pixel, met within 3%.
        psnr: A floor on the decoded image's PSNR, met within 0.2 dB.
        lossless: Keep every sample exactly, and a palette image's palette and indices.
        max_error: For measurements: every sample decodes within this of its value, in its own dtype. NaN,
            infinities and the usual markers of no data come back exactly.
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
    coder = _coder(method, effort=effort, tune=tune)
    target = coder.target(quality, bpp, psnr, lossless, max_error)
    metadata, raw = check_flag("metadata", metadata), max_error is not None
    pictures, batched = as_pictures(image, lossless=lossless, metadata=metadata, raw=raw)
    if raw:
        pictures = [measured.ordinary_if_lossless(picture, target) for picture in pictures]
    expect_large_blocks()

    def device_of(picture: Picture) -> torch.device:
        return resolve_device(device, picture.pixels.device)

    def encode_alike(alike: list[Picture]) -> list[FractalCode]:
        where = device_of(alike[0])
        with full_precision(where):
            return [FractalCode(data, where) for data in _encode_alike(alike, coder, target, where)]

    with showing(progress), torch.no_grad():
        codes = in_batches(
            pictures,
            lambda p: (p.samples.shape, p.pixels.device, p.raw),
            lambda p: p.samples.numel(),
            device_of,
            encode_alike,
        )
    return codes if batched else codes[0]


def _coder(method: methods.Method[Any] | str | None, **settings: Any) -> methods.Method[Any]:
    coder = methods.resolve(method)
    given = {name: value for name, value in settings.items() if value is not None}
    if given and isinstance(method, methods.Adaptive):
        arguments = ", ".join(f"{name}={value!r}" for name, value in given.items())
        raise ValueError(
            f"{' and '.join(given)} cannot be given beside an Adaptive object, which has its own; "
            f"write Adaptive({arguments}), or leave the method out"
        )
    return methods.with_settings(coder, given)


def _encode_alike(
    pictures: list[Picture], method: methods.Method[Any], target: Target, device: torch.device
) -> list[bytes]:
    if pictures[0].raw:
        return [measured.file_of(picture, method, target.max_error or 0.0) for picture in pictures]
    if isinstance(method, methods.Adaptive) and target.is_searched:
        return [meet(picture, method, target, device) for picture in pictures]
    if tiling := tiling_of(pictures[0].samples.shape, method):
        each = (Tiles(picture, tiling, method, device, wide=target.keeps_values) for picture in pictures)
        return [tiles.file(lambda batch: batch.choose(target)) for tiles in each]
    batch = Batch(pictures, method, device, wide=target.keeps_values)
    return batch.files(batch.choose(target))
