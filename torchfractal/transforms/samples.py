"""Training samples: codes and their annotations, in any nest of dicts, lists and tuples."""

import copy
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfractal._support.errors import warn
from torchfractal.codec.code import FractalCode, file_of, opened
from torchfractal.io.extensions import names_an_image
from torchfractal.io.inputs import contents_of
from torchfractal.io.signatures import is_frac, is_image

# What a crop applies to beside codes. As in torchvision, plain tensors beside an image are left alone.
SPATIAL = (
    tv_tensors.Image,
    tv_tensors.Video,
    tv_tensors.Mask,
    tv_tensors.BoundingBoxes,
    tv_tensors.KeyPoints,
    Image.Image,
)


def mapped(function: Callable[[Any], Any], sample: Any) -> Any:
    """The same nest with ``function`` applied to each of its leaves."""
    if isinstance(sample, Mapping):
        result: Any = copy.copy(sample) if isinstance(sample, dict) else {}
        result.update((key, mapped(function, value)) for key, value in sample.items())
        return result
    if isinstance(sample, list | tuple):
        values = [mapped(function, value) for value in sample]
        return type(sample)(*values) if hasattr(sample, "_fields") else type(sample)(values)
    return function(sample)


def with_codes(sample: Any) -> tuple[Any, tuple[int, ...]]:
    """The sample with a code in place of each ``.frac`` file's bytes, and the size that its parts share."""
    parts, arrays = list[Any](), list[Any]()
    name = "the sample"
    if isinstance(sample, Mapping) and "__key__" in sample:  # WebDataset's name for it
        name = f"sample {sample['__key__']}"
        _check_converted(sample, name)

    def open_leaf(leaf: Any) -> Any:
        if (data := contents_of(leaf)) is not None and is_frac(data):
            leaf = opened(data)
        elif data is not None and is_image(data):
            raise _unconverted(name)
        if isinstance(leaf, (FractalCode, *SPATIAL)):
            parts.append(leaf)
        elif isinstance(leaf, Tensor | np.ndarray):
            arrays.append(leaf)
        return leaf

    sample, codes = mapped(open_leaf, sample), [part for part in parts if isinstance(part, FractalCode)]
    if not codes:
        remedy = (
            "open a file with torchfractal.load"
            if isinstance(sample, str | os.PathLike)
            else "give it to FractalFolder as decoder=, not as its transform, or give it undecoded bytes"
        )
        raise TypeError(
            f"expected a FractalCode or the bytes of a .frac file, alone or in a sample, got "
            f"{type(sample).__name__}; {remedy}"
        )
    size = _size_of(codes[0])
    if odd := [part for part in parts if _size_of(part) != size]:
        raise _unequal_sizes(size, odd[0])
    if any(array.ndim in (2, 3) and _is_like(array.shape, size) for array in arrays):
        warn(
            "a plain tensor or array in this sample has the image's shape, but is not cropped with it; "
            "wrap it in tv_tensors.Mask, or encode it with labels=True"
        )
    if any(map(_may_be_a_mask, codes)) and not all(file_of(code).is_exact() for code in codes):
        warn(
            "resizing blends the values of an exact image in this sample; "
            "if they are class numbers, encode it with labels=True"
        )
    return sample, size


def _check_converted(sample: Mapping[Any, Any], name: str) -> None:
    """Refuse a WebDataset field that only its name shows to be an image, such as an empty ``jpg``."""
    for field, value in sample.items():
        if isinstance(value, bytes) and not is_frac(value) and names_an_image(f"_.{field}"):
            raise _unconverted(f"the field {field} of {name}")


def _unconverted(name: str) -> TypeError:
    return TypeError(
        f"{name} holds an image file that is not .frac, which the crop would pass by; it may have "
        "failed to convert. Convert it, or decode it first, as a tv_tensors.Image or Mask"
    )


def _unequal_sizes(size: tuple[int, ...], part: Any) -> ValueError:
    other = _size_of(part)
    if (size[0] - size[1]) * (other[0] - other[1]) < 0:  # One is upright, and the other lies on its side.
        remedy = "if the image was turned by its EXIF tag, encode it with --no-rotate"
    else:
        remedy = (
            "if the image was reduced, resize its annotations too, with "
            "v2.functional.resize(annotations, code.shape[1:])"
        )
    return ValueError(
        f"all parts of a sample must have one size, got an image of {size} and a {type(part).__name__} "
        f"of {other}; {remedy}"
    )


def _size_of(part: Any) -> tuple[int, ...]:
    return part.shape[1:] if isinstance(part, FractalCode) else tuple(v2.functional.get_size(part))


def _is_like(shape: tuple[int, ...], size: tuple[int, ...]) -> bool:
    """Whether an array's first or last two axes are an image of this size, perhaps before it was reduced."""
    return any(
        height >= size[0]
        and width >= size[1]
        and abs(size[0] / height - size[1] / width) * min(height, width) < 1
        for height, width in (shape[:2], shape[-2:])
    )


def _may_be_a_mask(code: FractalCode) -> bool:
    return not code.labels and not code.dtype.is_floating_point and file_of(code).is_exact()
