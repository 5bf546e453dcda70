"""Transforms that decode a crop of a sample's codes, and crop its annotations to match."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import functional as F

from torchfractal._support.errors import check_integer, check_number
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.codec.code import FractalCode, opened
from torchfractal.codec.decoding import decode_one
from torchfractal.codec.request import Request
from torchfractal.images.modes import Mode, check_mode
from torchfractal.images.view import Interpolation, Rectangle, View, check_interpolation, check_output_size
from torchfractal.io.inputs import contents_of
from torchfractal.ops.eager import eager
from torchfractal.transforms.samples import SPATIAL, mapped, with_codes

_DRAWS = 10  # of a rectangle that fits
_FLOAT32_ERROR = 1e-6  # relative; several units of the last place


class CropDecoder(torch.nn.Module, ABC):
    """A transform that takes one view of all the codes and annotations in a sample."""

    # For the modules that release 3.0 pickled.
    interpolation: Interpolation = "bilinear"
    mode: Mode | None = None

    def __init__(self, size: int | Sequence[int], interpolation: str | Enum, mode: str | None) -> None:
        super().__init__()
        sides = tuple(size) if isinstance(size, Sequence) else (size,)
        self.size = check_output_size(sides * 2 if len(sides) == 1 else size)
        self.interpolation, self.mode = check_interpolation(interpolation), check_mode(mode)

    def forward(self, code: Any, *others: Any) -> Any:
        """Decode a crop of one image, or the same crop of all that a sample holds.

        Args:
            code: A ``FractalCode`` or the bytes of a file. Or a sample: those, with any boxes, masks and key
                points of ``tv_tensors``, in any nest of dicts, lists and tuples.
            others: More of the sample, which makes the result a tuple.

        Returns:
            For one image a tensor ``[C, height, width]``. For a sample the same nest, with a
            ``tv_tensors.Image`` for each code. A file of labels always gives a ``tv_tensors.Mask`` of its
            class numbers. All else is passed on as it is.
        """
        return self._forward((code, *others) if others else code)

    @abstractmethod
    def _view_of(self, height: int, width: int) -> View:
        """The crop and the size for a sample of this size."""

    def _part_of(self, view: View) -> Rectangle | None:
        """The part of the view that ``_finish`` keeps, if that is known to be less than all."""
        return None

    def _finish(self, part: Any) -> Any:
        """What is left to do with each part of a sample, once it has the view."""
        return part

    @eager
    def _forward(self, sample: Any) -> Any:
        if not isinstance(sample, FractalCode) and (data := contents_of(sample)) is not None:
            sample = opened(data)
        if isinstance(sample, FractalCode):
            return self._finish(self._decoded(sample, self._view_of(*sample.shape[1:])))
        sample, size = with_codes(sample)
        view = self._view_of(*size)
        return mapped(lambda leaf: self._transformed(leaf, view), sample)

    def _transformed(self, leaf: Any, view: View) -> Any:
        if isinstance(leaf, FractalCode):
            decoded = self._decoded(leaf, view)
            return self._finish(decoded if leaf.labels else tv_tensors.Image(decoded))
        if not isinstance(leaf, SPATIAL):
            return leaf
        interpolation = InterpolationMode(self._interpolation_for(isinstance(leaf, tv_tensors.Mask)))
        if view.crop:
            leaf = F.resized_crop(leaf, *view.crop, view.size, interpolation, antialias=True)
        elif view.size:
            leaf = F.resize(leaf, view.size, interpolation, antialias=True)
        return self._finish(leaf)

    def _decoded(self, code: FractalCode, view: View) -> Tensor:
        labels = code.labels
        interpolation = self._interpolation_for(labels)
        request = Request(
            view,
            max_pixels=MAX_PIXELS,
            indices=labels,
            mode=self.mode,
            interpolation=interpolation,
            part=self._part_of(view),
        )
        image = decode_one(code, request)
        return tv_tensors.Mask(image) if labels else image

    def _interpolation_for(self, labels: bool) -> Interpolation:
        return "nearest" if labels else self.interpolation  # as torchvision resizes masks

    def extra_repr(self) -> str:
        return f"size={self.size}, interpolation={self.interpolation!r}, mode={self.mode!r}"


class RandomResizedDecode(CropDecoder):
    """``decode`` and then ``v2.RandomResizedCrop``, but only the crop is decoded.

    From the same state of torch's generator, it draws the rectangle that torchvision would. Call it with a
    code, a file's bytes, or a whole sample of those with boxes, masks and key points, as a v2 transform is
    called. All get the same rectangle, and files of labels give a ``tv_tensors.Mask``.

    Args:
        size: The side of the result, or its ``(height, width)``.
        scale: The least and the greatest share of the image's area that a crop covers.
        ratio: The least and the greatest ratio of a crop's width to its height.
        interpolation, mode: As in ``decode``. They do not apply to labels.

    Example:
        >>> data = torchfractal.encode(torch.rand(1, 64, 96), tune="models").to_bytes()
        >>> decoder = torchfractal.transforms.RandomResizedDecode(32, mode="RGB")
        >>> decoder(data).shape
        torch.Size([3, 32, 32])
        >>> mask = torchfractal.encode(torch.randint(5, (64, 96)), labels=True)
        >>> decoder({"image": data, "mask": mask})["mask"].shape
        torch.Size([1, 32, 32])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        scale: Sequence[float] = (0.08, 1.0),
        ratio: Sequence[float] = (3 / 4, 4 / 3),
        interpolation: str | Enum = "bilinear",
        *,
        mode: str | None = None,
    ) -> None:
        super().__init__(size, interpolation, mode)
        self.scale, self.ratio = _bounds("scale", scale), _bounds("ratio", ratio)

    def _view_of(self, height: int, width: int) -> View:
        return View(self._draw(height, width), size=check_output_size(self.size))

    def _draw(self, height: int, width: int) -> Rectangle:
        """Draw a rectangle by the steps of torchvision's ``get_params``, in a fraction of its time."""
        # Torch draws into arrays, since making and reading tensors would take longer than drawing does.
        number, place = np.empty((), np.float32), np.empty((), np.int64)
        draw_number, draw_place = torch.from_numpy(number).uniform_, torch.from_numpy(place).random_
        for _ in range(_DRAWS):
            draw_number(*self.scale)
            area = height * width * float(number)
            draw_number(*_logarithms(*self.ratio))
            rows, columns = _sides(area, float(number))
            if 0 < rows <= height and 0 < columns <= width:
                draw_place(height - rows + 1)
                top = int(place)
                draw_place(width - columns + 1)
                return Rectangle(top, int(place), rows, columns)
        # None fitted, so take as much of the middle as the ratio allows.
        rows = max(round(width / self.ratio[0]), 1) if width / height < self.ratio[0] else height
        columns = max(round(height * self.ratio[1]), 1) if width / height > self.ratio[1] else width
        return Rectangle((height - rows) // 2, (width - columns) // 2, rows, columns)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, scale={self.scale}, ratio={self.ratio}"


class CenterDecode(CropDecoder):
    """``decode``, ``v2.Resize`` and then ``v2.CenterCrop``, for validation.

    It takes codes, bytes and whole samples as ``RandomResizedDecode`` does.

    Args:
        size: The side of the result, or its ``(height, width)``. A smaller image is padded with zeros.
        resize: The length to give the shorter side first. None leaves the image at its size.
        interpolation, mode: As in ``decode``. They do not apply to labels.

    Example:
        >>> code = torchfractal.encode(torch.rand(3, 64, 96))
        >>> torchfractal.transforms.CenterDecode(28, resize=32)(code).shape
        torch.Size([3, 28, 28])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        resize: int | None = None,
        interpolation: str | Enum = "bilinear",
        *,
        mode: str | None = None,
    ) -> None:
        super().__init__(size, interpolation, mode)
        self.resize = None if resize is None else check_integer("resize", resize, 1, 1 << 20)

    def _view_of(self, height: int, width: int) -> View:
        if self.resize is None:
            return View()
        shorter = min(height, width)
        return View(size=(height * self.resize // shorter, width * self.resize // shorter))

    def _part_of(self, view: View) -> Rectangle | None:
        if view.size is None or any(map(operator.gt, self.size, view.size)):
            return None
        top, left = (round((length - kept) / 2) for length, kept in zip(view.size, self.size, strict=True))
        return Rectangle(top, left, *self.size)

    def _finish(self, part: Any) -> Any:
        if type(part) is Tensor and part.shape[1:] == self.size:
            return part
        cropped = F.center_crop(part, self.size)
        # A copy, or the result would hold on to the whole image.
        return cropped.clone(memory_format=torch.contiguous_format) if isinstance(part, Tensor) else cropped

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, resize={self.resize}"


def _sides(area: float, log_ratio: float) -> tuple[int, int]:
    """The height and width that torchvision gives a rectangle of this area and ratio."""
    rows, columns = math.sqrt(area / math.exp(log_ratio)), math.sqrt(area * math.exp(log_ratio))
    # Its exponential has 32 bits and is slow to call, but matters only where a side is about to round up.
    if abs(rows % 1 - 0.5) < _FLOAT32_ERROR * rows or abs(columns % 1 - 0.5) < _FLOAT32_ERROR * columns:
        ratio = torch.tensor(log_ratio, dtype=torch.float32, device="cpu").exp().item()
        rows, columns = math.sqrt(area / ratio), math.sqrt(area * ratio)
    return round(rows), round(columns)


@cache
def _logarithms(*numbers: float) -> list[float]:
    """Rounded as torchvision rounds them."""
    return torch.tensor(numbers, dtype=torch.float32, device="cpu").log().tolist()


def _bounds(name: str, pair: Sequence[float]) -> tuple[float, float]:
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise TypeError(f"{name} must be (least, greatest), got {pair!r}")
    least, greatest = (check_number(name, end, 0 if name == "scale" else 1e-9) for end in pair)
    if least > greatest:
        raise ValueError(f"{name} must be (least, greatest), got {pair!r}")
    return least, greatest
