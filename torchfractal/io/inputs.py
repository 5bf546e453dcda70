"""Checking the images and devices that callers pass, and converting the images to ``Picture``s."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchfractal._support.files import InputFile, Readable, named_file
from torchfractal.images.no_data import unmasked
from torchfractal.images.picture import (
    Picture,
    array_pixels,
    channels_first,
    converted,
    raw_pixels,
    tensor_pixels,
)
from torchfractal.io.adjustments import UPRIGHT, Adjustments
from torchfractal.io.files import read_picture, read_stored
from torchfractal.io.orientation import upright
from torchfractal.io.pillow import raw_from_pil
from torchfractal.ops.torch_internals import is_cuda_forked

FileContents: TypeAlias = bytes | bytearray | memoryview
ImageLike: TypeAlias = Tensor | Image.Image | NDArray[Any] | InputFile | FileContents
Device: TypeAlias = torch.device | str | int | None
_Image = TypeVar("_Image")


def as_picture(
    image: ImageLike | Picture,
    *,
    lossless: bool = False,
    metadata: bool = False,
    raw: bool = False,
    adjust: Adjustments = UPRIGHT,
) -> Picture:
    """Convert one image of any accepted kind to a ``Picture``.

    A tensor stays on its device, and the caller's data is never modified. ``lossless`` and ``metadata`` are
    those of ``encode``, and say what else to keep. ``raw`` keeps all that ``lossless`` does, and leaves the
    samples in the source's dtype, whatever their range. ``adjust`` is applied while they still are.
    """
    if (file := _as_file(image)) is not None:
        return read_picture(file, lossless=lossless, metadata=metadata, raw=raw, adjust=adjust)
    if raw:
        return adjust(_in_memory(_check_precision(image), True, metadata, adjust.nodata))
    if isinstance(image, Picture):
        return converted(adjust(image), lossless)
    return converted(adjust(_in_memory(image, lossless, metadata, adjust.nodata)), lossless)


def as_pictures(
    images: ImageLike | Picture | Sequence[ImageLike | Picture],
    *,
    lossless: bool = False,
    metadata: bool = False,
    raw: bool = False,
    adjust: Adjustments = UPRIGHT,
) -> tuple[list[Picture], bool]:
    """Convert an image or a batch to a list of ``Picture``s, and return whether it was a batch too.

    A batch is an ``[N, C, H, W]`` tensor, an ``[N, H, W, C]`` array, or a list or tuple of images.
    """
    if isinstance(images, Tensor | np.ndarray) and images.ndim == 4 and len(images):
        _check_precision(images if raw else None)
        if isinstance(images, np.ma.MaskedArray):
            images, nodata = unmasked(images, adjust.nodata)
            adjust = adjust._replace(nodata=nodata)
        if not (adjust.short_side or adjust.labels or adjust.nodata is not None):
            # All at once, which is quicker and gives all one dtype.
            batch = Picture(_stacked_pixels(images), raw=True)
            batch = batch if raw else converted(batch, lossless)
            return [batch._replace(pixels=pixels) for pixels in batch.pixels], True
    each, batched = unbatched(images)
    pictures = [as_picture(one, lossless=lossless, metadata=metadata, raw=raw, adjust=adjust) for one in each]
    return pictures, batched


def unbatched(
    images: ImageLike | Picture | Sequence[ImageLike | Picture],
) -> tuple[list[ImageLike | Picture], bool]:
    """Return a list of the images of a batch, or of the one image, and whether it was a batch."""
    if isinstance(images, Tensor | np.ndarray) and images.ndim == 4:
        return list(_stacked_pixels(images)) if len(images) else [], True
    if isinstance(images, Sequence) and not isinstance(images, str | FileContents | Picture):
        return list(images), True
    return [images], False


def raw_picture(image: ImageLike | Picture) -> Picture:
    """Convert one image to an upright raw ``Picture``, whose samples keep the source's dtype and range."""
    file = _as_file(image)
    return upright(_in_memory(image) if file is None else read_stored(file, lossless=False, metadata=False))


def contents_of(source: object) -> bytes | None:
    """A file's contents, if ``source`` is bytes or a tensor as ``torchvision.io.read_file`` gives."""
    if isinstance(source, (bytes, bytearray, memoryview)):
        return bytes(source)
    if isinstance(source, Tensor) and source.ndim == 1 and source.dtype is torch.uint8:
        return source.cpu().numpy().tobytes()
    return None


def _as_file(image: object) -> InputFile | None:
    """The image as a file to read, unless it is pixels."""
    if isinstance(image, str | os.PathLike):
        return image
    if isinstance(image, FileContents):
        return named_file(bytes(image), "the image's bytes")
    is_pixels = isinstance(image, Tensor | np.ndarray | Image.Image | Picture)
    return image if not is_pixels and isinstance(image, Readable) else None


def _in_memory(
    image: object, lossless: bool = False, metadata: bool = False, nodata: float | None = None
) -> Picture:
    """Pixels as a raw ``Picture``, not yet upright. ``nodata`` is for the masked samples of an array."""
    if isinstance(image, Picture):
        return image._replace(raw=True)
    if isinstance(image, Tensor):
        return Picture(tensor_pixels(image), raw=True)
    if isinstance(image, np.ma.MaskedArray):
        array, nodata = unmasked(image, nodata)
        return Picture(array_pixels(array), raw=True, nodata=nodata)
    if isinstance(image, np.ndarray):
        return Picture(array_pixels(image), raw=True)
    if isinstance(image, Image.Image):
        return raw_from_pil(image, lossless=lossless, metadata=metadata)
    raise TypeError(
        "an image must be a tensor, a NumPy array, a PIL image, a path, a binary file object or a file's "
        f"bytes, got {type(image).__name__}"
    )


def resolve_device(device: Device, default: torch.device) -> torch.device:
    """Return the device to work on: ``default`` for None, otherwise ``device``, checked to be usable."""
    if device is None:
        _check_not_forked(default)
        return default
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(
            f'device={device!r} is not available; use "cpu", or a GPU such as "cuda:0"'
        ) from None
    if chosen.type == "cpu":
        return torch.device("cpu")
    _check_not_forked(chosen)
    backend: Any = getattr(torch, chosen.type, None)
    if not (hasattr(backend, "device_count") and backend.is_available()):
        raise ValueError(
            f'device="{chosen}", but PyTorch finds no {chosen.type.upper()} device; use device="cpu"'
        )
    if (chosen.index or 0) >= (count := backend.device_count()):
        raise ValueError(f'device="{chosen}" does not exist; the last one is "{chosen.type}:{count - 1}"')
    return chosen


def check_holds(device: torch.device, dtype: torch.dtype) -> None:
    """Refuse to decode to a dtype that the device lacks, as MPS lacks floats of 64 bits and of 8."""
    if device.type == "cpu" or dtype in (torch.uint8, torch.float32):
        return
    sample = torch.zeros(1, dtype=torch.float32, device=device)
    try:
        sample.to(dtype)  # PyTorch has no way to ask but to try.
    except (TypeError, RuntimeError) as error:
        raise ValueError(
            f'the decoded image would be {dtype}, which device="{device}" does not support; '
            'decode it with device="cpu", or with dtype=torch.float32'
        ) from error


def _check_precision(image: _Image) -> _Image:
    if isinstance(image, np.ndarray) and image.dtype.kind == "f" and image.itemsize > 8:
        raise TypeError(f"a tensor cannot hold {image.dtype} samples; convert them to float64 first")
    return image


def _stacked_pixels(images: Tensor | NDArray[Any]) -> Tensor:
    return raw_pixels(images if isinstance(images, Tensor) else channels_first(images))


def _check_not_forked(device: torch.device) -> None:
    if device.type == "cuda" and is_cuda_forked():
        raise ValueError(
            "CUDA cannot start in a forked worker; "
            'give the DataLoader multiprocessing_context="spawn", or use device="cpu"'
        )
