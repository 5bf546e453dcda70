"""A zarr 3 codec that stores each chunk as ``.frac`` data. zarr finds it by its entry point."""

import asyncio
import inspect
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.container import MAX_CHANNELS
from torchfractal.codec.code import FractalCode
from torchfractal.codec.decoding import decode
from torchfractal.codec.encoding import encode
from torchfractal.images.no_data import check_nodata, is_no_data, nodata_in
from torchfractal.images.picture import Shape
from torchfractal.kernels.jit import Array
from torchfractal.methods.measurements import repeatable
from torchfractal.methods.target import Target

try:
    from zarr.abc.codec import ArrayBytesCodec
except ImportError as error:
    raise ImportError('torchfractal.zarr needs zarr 3; pip install "torchfractal[zarr]"') from error

__all__ = ["Frac"]

_NAME = "torchfractal.frac"  # in an array's metadata, and in pyproject.toml

# Filters behind which a small error in what is coded is not a small error in the array.
_EXACT_ONLY = "Delta", "FixedScaleOffset"


@dataclass(frozen=True, kw_only=True)
class Frac(ArrayBytesCodec):
    """The ``serializer`` of a zarr array of any rank. Give one target, and ``compressors=None`` beside it.

    Args:
        max_error: Every sample is read back within this of what was written, as in ``encode``.
        lossless: Every sample is read back exactly.
        quality: From 1 to 100, for pictures: integers that span at most 16 bits, or floats in [0, 1].
        nodata: The value of samples that have no data, as in ``encode``; by default the array's
            ``fill_value``. State it where that differs, as xarray's ``_FillValue`` does.
    """

    max_error: float | None = None
    lossless: bool = False
    quality: float | None = None
    nodata: float | None = None
    is_fixed_size = False

    def __post_init__(self) -> None:
        target = self._target()
        if not target.given:
            raise ValueError("give one of max_error, lossless=True and quality")
        # As plain floats, which JSON can hold.
        object.__setattr__(self, "max_error", target.max_error)
        object.__setattr__(self, "quality", target.quality)
        nodata = check_nodata(self.nodata)
        if nodata is not None and not math.isfinite(nodata):
            raise ValueError(f"nodata must be finite, got {nodata}; make that the array's fill_value instead")
        object.__setattr__(self, "nodata", nodata)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "Frac":
        configuration = data.get("configuration", {})
        if unknown := sorted(configuration.keys() - {field.name for field in fields(cls)}):
            raise FormatError(
                f"unknown setting {unknown[0]!r} of the codec {_NAME}: "
                "the array is damaged or needs a newer torchfractal"
            )
        return cls(**configuration)

    def to_dict(self) -> dict[str, Any]:
        names = self._target().given + ["nodata"] * (self.nodata is not None)
        return {"name": _NAME, "configuration": {name: getattr(self, name) for name in names}}

    def validate(self, *, dtype: Any, **_: Any) -> None:
        if (native := dtype.to_native_dtype()).kind not in "buif":
            raise TypeError(f"Frac stores integers and real floats, got {native}")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a chunk depends on its samples")

    async def encode(self, chunks_and_specs: Iterable[Any]) -> Iterable[Any]:
        """Code a batch of chunks, unless a filter in front would spread the errors that the target allows."""
        # zarr tells a codec nothing of the filters, so they are looked up in the pipeline that calls it.
        frame = inspect.currentframe()
        pipeline = frame.f_back.f_locals.get("self") if frame and frame.f_back else None
        for name in (type(codec).__name__ for codec in getattr(pipeline, "array_array_codecs", ())):
            if name in _EXACT_ONLY:
                self._check_exact(f"the filter {name}")
        return await super().encode(chunks_and_specs)

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        chunk = chunk_data.as_numpy_array()
        if chunk.shape != chunk_spec.shape:
            self._check_exact("a filter that flattens each chunk")
        # A filter may hand over a flat array, or the bits of floats as integers.
        dtype = chunk_spec.dtype.to_native_dtype()
        chunk = (chunk.view(dtype) if _holds_bits(chunk.dtype, dtype) else chunk).reshape(chunk_spec.shape)
        data = await asyncio.to_thread(self._encode, chunk, chunk_spec.fill_value)
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        dtype = chunk_spec.dtype.to_native_dtype()
        chunk = await asyncio.to_thread(_decode, chunk_data.to_bytes(), chunk_spec.shape, dtype)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)

    def _target(self) -> Target:
        return Target.of(self.quality, bpp=None, psnr=None, lossless=self.lossless, max_error=self.max_error)

    def _check_exact(self, culprit: str) -> None:
        if self.quality or self.max_error:
            raise ValueError(
                f"behind {culprit}, Frac cannot keep to its {self._target().given[0]}; "
                "leave the filter out, or give lossless=True"
            )

    def _encode(self, chunk: Array, fill_value: Any) -> bytes:
        image = _Layout.of(chunk.shape).as_image(chunk)
        nodata = self._nodata_of(image, fill_value)
        if self.quality:
            if self.nodata is not None and np.isnan(fill_value) and image.isnan().any():
                if image.eq(
                    self.nodata
                ).any():  # A picture has one no-data value, but measurements keep NaN too.
                    return encode(image, max_error=1 / 255, nodata=nodata).to_bytes()
                nodata = math.nan
            return encode(image, quality=self.quality, nodata=nodata).to_bytes()
        # To change a part of a chunk, zarr decodes it and encodes it again.
        image, max_error = repeatable(image, self.max_error, nodata) if self.max_error else (image, 0)
        return encode(image, max_error=max_error, nodata=nodata).to_bytes()

    def _nodata_of(self, image: Tensor, fill_value: Any) -> float | None:
        """A chunk's no-data value: the stated one, or else the fill value if the target would change that."""
        if self.nodata is not None:
            return nodata_in(image.dtype, self.nodata)
        # Zero is zarr's default, and in a picture it is black. ``max_error`` keeps the usual markers anyway.
        matters = fill_value != 0 if self.quality else self.max_error and not is_no_data(np.array(fill_value))
        with suppress(ValueError):  # A filter has changed the type, or it is bool.
            return nodata_in(image.dtype, np.array(fill_value).item()) if matters else None
        return None


def _decode(data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    code, layout = FractalCode(data), _Layout.of(shape)
    if code.shape == (1, 1, math.prod(shape)):  # Release 3.0 stored a chunk as flat as a filter left it.
        layout = _Layout.of(code.shape)
    if code.shape != layout.image_shape:
        raise FormatError(f"a chunk of {shape} must hold an image of {layout.image_shape}, got {code.shape}")
    wide = torch.float64 if dtype.itemsize == 8 else torch.float32
    is_unit = dtype.kind == "f" and code.dtype == torch.uint8
    image = decode(code, dtype=wide if is_unit else None, max_pixels=None).numpy()
    if _holds_bits(image.dtype, dtype):  # as release 3.0 stored them behind ``BitRound``
        image = image.view(f"f{dtype.itemsize}")
    elif dtype.kind == "b" and image.dtype != dtype:
        image = image > 127
    elif dtype.kind == "i" and image.dtype.kind == "u":  # A coding error may lead beyond the signed type.
        image = image.clip(max=min(np.iinfo(dtype).max, np.iinfo(image.dtype).max))
    return layout.as_chunk(image).astype(dtype).reshape(shape)


def _holds_bits(found: np.dtype[Any], stated: np.dtype[Any]) -> bool:
    """Whether samples of the type that was ``found`` are the bits of floats of the ``stated`` one."""
    return (found.kind, stated.kind) == ("i", "f") and found.itemsize == stated.itemsize


class _Layout(NamedTuple):
    """How a chunk lies in an image. This is part of the format: see ``docs/measurements.md``."""

    shape: tuple[int, ...]  # of the chunk
    axes: tuple[int, ...]  # in the order of the image, which has the two longest last

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "_Layout":
        longest = sorted(range(len(shape)), key=shape.__getitem__)[-2:]
        return cls(shape, tuple(sorted(range(len(shape)), key=longest.__contains__)))

    @property
    def planes_shape(self) -> Shape:
        *others, height, width = 1, 1, *(self.shape[axis] for axis in self.axes)
        return math.prod(others), height, width

    @property
    def image_shape(self) -> Shape:
        """Neighbouring planes are the channels of a group, and the groups lie one below the other."""
        planes, height, width = self.planes_shape
        groups = -(-planes // MAX_CHANNELS)
        return -(-planes // groups), groups * height, width

    def as_image(self, chunk: Array) -> Tensor:
        (channels, rows, _), (count, height, width) = self.image_shape, self.planes_shape
        planes = chunk.transpose(self.axes).reshape(self.planes_shape)
        # The last group is filled with copies of the last plane, which cost almost nothing.
        groups = planes.take(np.arange(channels * rows // height).clip(max=count - 1), 0)
        image = groups.reshape(-1, channels, height, width).swapaxes(0, 1).reshape(self.image_shape)
        return torch.from_numpy(image.astype(f"{chunk.dtype.kind}{chunk.itemsize}"))

    def as_chunk(self, image: Array) -> Array:
        count, height, width = self.planes_shape
        groups = image.reshape(len(image), -1, height, width).swapaxes(0, 1)
        planes = groups.reshape(-1, height, width)[:count]
        return planes.reshape([self.shape[axis] for axis in self.axes]).transpose(np.argsort(self.axes))
