"""Checking the images and devices that callers pass, and converting the images to ``Picture``s."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchfractal._support.files import InputFile, Readable
from torchfractal.images.picture import (
    Picture,
    array_pixels,
    channels_first,
    converted,
    raw_pixels,
    tensor_pixels,
)
from torchfractal.io.files import read_picture, read_raw
from torchfractal.io.orientation import upright
from torchfractal.io.pillow import raw_from_pil
from torchfractal.ops.torch_internals import is_cuda_forked

ImageLike: TypeAlias = Tensor | Image.Image | NDArray[Any] | InputFile
Device: TypeAlias = torch.device | str | int | None
_Image = TypeVar("_Image")


def as_picture(
    image: ImageLike | Picture, *, lossless: bool = False, metadata: bool = False, raw: bool = False
) -> Picture:
    """Convert one image of any accepted kind to a ``Picture``.

    A tensor stays on its device, and the caller's data is never modified. ``lossless`` and ``metadata`` are
    those of ``encode``, and say what else to keep. ``raw`` keeps all that ``lossless`` does, and leaves the
    samples in the source's dtype, whatever their range.
    """
    if raw:
        return raw_picture(_check_precision(image), lossless=True, metadata=metadata)
    if isinstance(image, Picture):
        return converted(image, lossless)
    if isinstance(image, str | os.PathLike | Readable):  # so that an error names the file
        return read_picture(image, lossless=lossless, metadata=metadata)
    return converted(raw_picture(image, lossless=lossless, metadata=metadata), lossless)


def as_pictures(
    images: ImageLike | Picture | Sequence[ImageLike | Picture],
    *,
    lossless: bool = False,
    metadata: bool = False,
    raw: bool = False,
) -> tuple[list[Picture], bool]:
    """Convert an image or a batch to a list of ``Picture``s, and return whether it was a batch too.

    A batch is an ``[N, C, H, W]`` tensor, an ``[N, H, W, C]`` array, or a list or tuple of images.
    """
    if isinstance(images, Tensor | np.ndarray) and images.ndim == 4 and len(images):
        # All at once, which is quicker and gives all one dtype.
        batch = Picture(_stacked_pixels(_check_precision(images) if raw else images), raw=True)
        batch = batch if raw else converted(batch, lossless)
        return [batch._replace(pixels=pixels) for pixels in batch.pixels], True
    each, batched = unbatched(images)
    return [as_picture(image, lossless=lossless, metadata=metadata, raw=raw) for image in each], batched


def unbatched(
    images: ImageLike | Picture | Sequence[ImageLike | Picture],
) -> tuple[list[ImageLike | Picture], bool]:
    """Return a list of the images of a batch, or of the one image, and whether it was a batch."""
    if isinstance(images, Tensor | np.ndarray) and images.ndim == 4:
        return list(_stacked_pixels(images)) if len(images) else [], True
    if isinstance(images, Sequence) and not isinstance(images, str | bytes | Picture):
        return list(images), True
    return [images], False


def raw_picture(image: ImageLike | Picture, *, lossless: bool = False, metadata: bool = False) -> Picture:
    """Convert one image to a raw ``Picture``, whose samples keep the source's dtype and range.

    ``lossless`` only adds warnings.
    """
    if isinstance(image, Picture):
        return image._replace(raw=True)
    if isinstance(image, Tensor):
        return Picture(tensor_pixels(image), raw=True)
    if isinstance(image, np.ndarray):
        return Picture(array_pixels(image), raw=True)
    if isinstance(image, Image.Image):
        return upright(raw_from_pil(image, lossless=lossless, metadata=metadata))
    if isinstance(image, str | os.PathLike | Readable):
        return read_raw(image, lossless=lossless, metadata=metadata)
    hint = "; wrap a file's contents in io.BytesIO" if isinstance(image, bytes) else ""
    raise TypeError(
        "an image must be a tensor, a NumPy array, a PIL image, a path or a binary file object, "
        f"got {type(image).__name__}{hint}"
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
