"""The one form that every image takes inside the package, and the checks that lead to it."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal._support.errors import LossWarning, warn
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.bitstream.records import Metadata, Palette
from torchfractal.bitstream.sample_types import Shift
from torchfractal.images.clamping import OVERSHOOT, clamping_loss
from torchfractal.images.no_data import filled, has_value
from torchfractal.images.signed import shift_of, shifted
from torchfractal.images.view import Rectangle
from torchfractal.ops.strips import extremes, strips

Shape: TypeAlias = tuple[int, int, int]  # channels, height, width

# The remedy for more bands or frames than an image has.
USE_ZARR = "store it as a zarr array with torchfractal.zarr.Frac"
_KEEP_THEM = "encode with max_error= or lossless=True to keep them"

_INTEGERS = (
    torch.uint8,
    torch.uint16,
    torch.uint32,
    torch.uint64,
    torch.int8,
    torch.int16,
    torch.int32,
    torch.int64,
)
_FLOATS = torch.float16, torch.bfloat16, torch.float32, torch.float64


class Indexed(NamedTuple):
    """A palette image as its file holds it."""

    indices: Tensor  # [1, H, W] uint8, or [2, H, W] with alpha
    palette: Palette


class Picture(NamedTuple):
    """Checked pixels and what describes them. The pixels may share memory with the caller's tensor."""

    # [C, H, W] uint8, uint16, or float32 in [0, 1]; or if ``raw``, of any real dtype and range
    pixels: Tensor
    icc_profile: bytes | None = None
    metadata: Metadata = Metadata()
    indexed: Indexed | None = None  # the same pixels, if they are raw or to be kept without loss
    raw: bool = False  # whether the pixels are the source's samples, in its dtype
    shift: Shift | None = None  # if the source had negative integers: what has to be added to the pixels
    orientation: int = 1  # EXIF's, while a file's pixels are still as it stores them; ``upright`` applies it
    has_keyed_alpha: bool = False  # whether the last channel only stands for the file's transparent colour
    labels: bool = False  # whether the samples name things, so that they must never blend
    nodata: float | None = None  # the value that samples have where there is no data; an int stays one
    missing: Tensor | None = None  # [C, H, W] bool, for coding with loss: where ``nodata`` has been filled in
    dtype: torch.dtype | None = None  # the source's, if labels or a no-data value make the file keep it

    @property
    def samples(self) -> Tensor:
        """What a method codes."""
        return self.pixels if self.indexed is None else self.indexed.indices

    def cropped(self, crop: Rectangle) -> "Picture":
        indexed = self.indexed and self.indexed._replace(indices=crop.cut(self.indexed.indices))
        missing = None if self.missing is None else crop.cut(self.missing)
        return self._replace(pixels=crop.cut(self.pixels), indexed=indexed, missing=missing)


def converted(picture: Picture, lossless: bool = False) -> Picture:
    """A raw picture as an ordinary one. With ``lossless`` it stays raw if that would change it."""
    if not picture.raw:
        return picture
    if picture.labels:
        return _narrowed_labels(picture)
    if picture.nodata is not None and lossless:
        return picture._replace(raw=picture.pixels.dtype not in (torch.uint8, torch.uint16))
    if not lossless:
        picture = _without_no_data(picture)._replace(indexed=None)
    pixels = picture.pixels
    if lossless and not is_in_range(pixels):
        return picture
    if lossless and pixels.is_floating_point():
        levels = _whole_levels(pixels)
        return picture if levels is None else picture._replace(pixels=levels, raw=False)
    if shift := shift_of(pixels):
        return picture._replace(pixels=shifted(pixels, shift), raw=False, shift=shift)
    return picture._replace(pixels=checked_pixels(pixels), raw=False)


def _narrowed_labels(picture: Picture) -> Picture:
    """Raw labels in 8 or 16 bits, which decode fastest. Floats and wider integers stay raw."""
    pixels = picture.pixels
    narrowed = picture._replace(raw=False, dtype=pixels.dtype)
    if pixels.is_floating_point():
        return picture
    if shift := shift_of(pixels):
        return narrowed._replace(pixels=shifted(pixels, shift), shift=shift)
    low, high = extremes(pixels)
    if low < 0 or high > 65535:
        return picture
    return narrowed._replace(pixels=pixels.to(torch.uint8 if high <= 255 else torch.uint16))


def _without_no_data(picture: Picture) -> Picture:
    """A raw picture with its no-data samples filled in, and their places noted, for coding with loss."""
    pixels, nodata = picture.pixels, picture.nodata
    if nodata is None:
        return picture
    if picture.indexed:
        warn(f"the no-data value {nodata} is a palette's index, and is lost; {_KEEP_THEM}", LossWarning)
        return picture._replace(nodata=None)
    missing = has_value(pixels, nodata)
    return picture._replace(pixels=filled(pixels, missing), missing=missing, dtype=pixels.dtype)


def tensor_pixels(image: Tensor) -> Tensor:
    """An ``[H, W]`` or ``[C, H, W]`` tensor as raw ``[C, H, W]`` pixels."""
    if image.ndim not in (2, 3):
        raise ValueError(f"expected one image, [H, W] or [C, H, W], got {tuple(image.shape)}")
    return raw_pixels(image[None] if image.ndim == 2 else image)


def array_pixels(array: NDArray[Any]) -> Tensor:
    """A copy of an ``[H, W]`` or ``[H, W, C]`` array as raw ``[C, H, W]`` pixels."""
    if array.ndim not in (2, 3):
        remedy = f"; if it is a stack, {USE_ZARR}" if array.ndim > 3 else ""
        raise ValueError(f"expected one image, an [H, W] or [H, W, C] array, got {array.shape}{remedy}")
    return raw_pixels(channels_first(np.atleast_3d(array)))


def channels_first(array: NDArray[Any]) -> Tensor:
    """Copy an ``[H, W, C]`` or ``[N, H, W, C]`` array into a ``[..., C, H, W]`` tensor."""
    if array.shape[-1] > MAX_CHANNELS:
        order = "1, 2, 0" if array.ndim == 3 else "0, 2, 3, 1"
        raise ValueError(
            f"expected an [H, W, C] array with at most {MAX_CHANNELS} channels, got {array.shape}; "
            f"for channels-first data use image.transpose({order}), and if it has more bands, {USE_ZARR}"
        )
    kind = array.dtype.kind
    if kind not in "buif":  # booleans, unsigned and signed integers, floats
        raise _dtype_error(array.dtype)
    dtype = np.dtype(f"{kind}{min(array.itemsize, 8)}")
    if array.itemsize > 8 and not np.array_equal(array, array.astype(dtype), equal_nan=True):
        warn(f"the image's {array.dtype} samples do not fit in float64; round them to it first", LossWarning)
    # The copy also settles byte order, negative strides and read-only memory, none of which torch takes.
    copy = np.array(np.moveaxis(array, -1, -3), dtype=dtype, order="C")
    return torch.from_numpy(copy.view(dtype))  # A copy keeps an alias, such as ulonglong, that torch lacks.


def raw_pixels(images: Tensor) -> Tensor:
    """Check the shape and the dtype of ``[C, H, W]`` or ``[N, C, H, W]`` data, and make it contiguous."""
    shape = tuple(images.shape)
    if 0 in shape:
        raise ValueError(f"the image is empty: it needs at least one channel, row and column, got {shape}")
    if shape[-3] > MAX_CHANNELS:
        layout, order = ("[C, H, W]", "2, 0, 1") if len(shape) == 3 else ("[N, C, H, W]", "0, 3, 1, 2")
        raise ValueError(
            f"expected {layout} with at most {MAX_CHANNELS} channels, got {shape}; "
            f"for channels-last data use image.permute({order}), and if it has more bands, {USE_ZARR}"
        )
    pixels = images.detach()
    if type(pixels).__module__.startswith("torchvision."):
        # Only tv_tensors are unwrapped: other subclasses, such as fake tensors, are their own storage.
        pixels = pixels.as_subclass(Tensor)
    if pixels.dtype not in (torch.bool, *_INTEGERS, *_FLOATS):
        if not pixels.is_floating_point():
            raise _dtype_error(pixels.dtype)
        pixels = pixels.to(torch.float32)  # It holds every 8-bit float, with which torch can do little.
    return pixels.contiguous()


def checked_pixels(pixels: Tensor) -> Tensor:
    """Check the range of raw ``[..., C, H, W]`` pixels, and return them as uint8, uint16 or float32."""
    if pixels.is_floating_point():
        return _within_unit(pixels.to(torch.float32))
    if pixels.dtype == torch.bool:
        return pixels.to(torch.uint8) * 255
    return pixels if pixels.dtype in (torch.uint8, torch.uint16) else _unsigned(pixels)


def is_in_range(pixels: Tensor) -> bool:
    """Whether ``checked_pixels`` takes these raw pixels."""
    if pixels.dtype in (torch.bool, torch.uint8, torch.uint16):
        return True
    least, most = (-OVERSHOOT, 1 + OVERSHOOT) if pixels.is_floating_point() else (0, 65535)
    low, high = extremes(pixels)
    return least <= low and high <= most


def is_ordinary(pixels: Tensor) -> bool:
    """Whether ``checked_pixels`` takes these raw pixels, and clamps no more than a stray overshoot."""
    return is_in_range(pixels) and not (pixels.is_floating_point() and clamping_loss(pixels))


def peak(pixels: Tensor) -> int:
    """The value of white: 255, 65535, or 1 for floats."""
    return 1 if pixels.is_floating_point() else torch.iinfo(pixels.dtype).max


def to_unit(pixels: Tensor) -> Tensor:
    """A Picture's pixels as float32 in [0, 1]. Float32 pixels come back as they are, not as a copy."""
    unit = pixels.to(torch.float32)
    return unit if pixels.is_floating_point() else unit.div_(peak(pixels))


def _within_unit(pixels: Tensor) -> Tensor:
    if not _overshoots(pixels):
        return pixels
    if loss := clamping_loss(pixels):
        warn(f"{loss}; rescale them, or {_KEEP_THEM}", LossWarning)
    return pixels.clamp(0, 1)


def _overshoots(pixels: Tensor) -> bool:
    """Whether floats leave [0, 1]. Those that lie far outside are refused."""
    low, high = extremes(pixels)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError(
            "the image holds NaN or infinite values; "
            f"replace them, for example with nan_to_num, or {_KEEP_THEM}"
        )
    if low < -OVERSHOOT or high > 1 + OVERSHOOT:
        raise ValueError(
            f"a float image must lie in [0, 1], got values from {low:g} to {high:g}; "
            f"rescale them (divide 8-bit levels by 255, or undo any normalisation), "
            f"state any no-data value, or {_KEEP_THEM}"
        )
    return low < 0 or high > 1


def _unsigned(pixels: Tensor) -> Tensor:
    """The same values as uint16, or from int8 as uint8. The type decides, so all of a dataset is alike."""
    low, high = map(int, extremes(pixels))
    if low < 0 or high > 65535:
        shift = f"add {-low}" if low < 0 else f"subtract {low}"
        remedy = shift if high - low <= 65535 else "rescale them"
        raise ValueError(
            f"integer pixels must lie in [0, 65535], got values from {low} to {high}; "
            f"{remedy} first, in a type wide enough for the result, or {_KEEP_THEM}"
        )
    if pixels.dtype == torch.int64 and high <= 255:  # No scanner gives int64, but most arithmetic does.
        warn(
            f"an int64 image counts as 16-bit, with white at 65535, but this one only reaches {high}; "
            "cast it to uint8 if its white is 255, or else to uint16"
        )
    return pixels.to(torch.uint8 if pixels.dtype == torch.int8 else torch.uint16)


def _whole_levels(pixels: Tensor) -> Tensor | None:
    """The uint8 that floats stand for, if all are 8-bit levels that were divided by 255 in the same way."""
    # Dividing and multiplying by the inverse differ in the last bit, as do float32 and float64.
    numbers = [torch.arange(256, dtype=dtype, device="cpu") for dtype in (torch.float32, torch.float64)]
    quotients = [table for levels in numbers for table in (levels / 255, levels * (1 / 255))]
    tables = [table.to(pixels.dtype).to(pixels.device) for table in quotients]
    levels = torch.empty_like(pixels, dtype=torch.uint8)
    for strip, target in zip(strips(pixels), strips(levels), strict=True):
        nearest = strip.to(torch.float32).clamp(0, 1).mul_(255).round_().int()
        if not (tables := [table for table in tables if torch.equal(table[nearest], strip)]):
            return None
        target.copy_(nearest)
    return levels


def _dtype_error(dtype: object) -> TypeError:
    return TypeError(f"an image must hold integers or floats, got {dtype}; convert it to those")
