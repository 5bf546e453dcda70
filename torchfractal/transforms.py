"""Augmentations for torchvision's v2 pipelines: fractal compression, and decoding a random crop."""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfractal import methods
from torchfractal._support.errors import check_integer, check_number
from torchfractal._support.heap import expect_large_blocks
from torchfractal.bitstream.container import MAX_PIXELS
from torchfractal.codec.batch import Batch, prepare
from torchfractal.codec.batching import in_batches
from torchfractal.codec.code import FractalCode
from torchfractal.codec.decoding import decode_one
from torchfractal.codec.request import Request
from torchfractal.codec.tiling import Tiles
from torchfractal.images.picture import Picture
from torchfractal.images.signed import unshifted
from torchfractal.images.view import Rectangle, View, check_output_size
from torchfractal.io.inputs import as_pictures
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods.target import Target
from torchfractal.ops.eager import eager, refuse_export, refuse_tracing, untransformed
from torchfractal.ops.precision import full_precision

__all__ = ["FractalCompression", "RandomResizedDecode"]

_DEFAULT_QUALITY = (20, 80)
_DRAWS = 10  # of a rectangle that fits
_FLOAT32_ERROR = 1e-6  # relative; several units of the last place


class RandomResizedDecode(torch.nn.Module):
    """``decode`` and then ``v2.RandomResizedCrop``, but only the crop is decoded.

    From the same state of torch's generator, it draws the rectangle that torchvision would.

    Args:
        size: The side of the result, or its ``(height, width)``.
        scale: The least and the greatest share of the image's area that a crop covers.
        ratio: The least and the greatest ratio of a crop's width to its height.

    Example:
        >>> data = torchfractal.encode(torch.rand(3, 64, 96), tune="models").to_bytes()
        >>> torchfractal.transforms.RandomResizedDecode(32)(data).shape
        torch.Size([3, 32, 32])
    """

    def __init__(
        self,
        size: int | Sequence[int],
        scale: Sequence[float] = (0.08, 1.0),
        ratio: Sequence[float] = (3 / 4, 4 / 3),
    ) -> None:
        super().__init__()
        sides = tuple(size) if isinstance(size, Sequence) else (size,)
        self.size = check_output_size(sides * 2 if len(sides) == 1 else size)
        self.scale, self.ratio = _bounds("scale", scale), _bounds("ratio", ratio)

    def forward(self, code: FractalCode | bytes) -> Tensor:
        """Decode a random crop of one image.

        Args:
            code: A ``FractalCode``, or the bytes of a file.

        Returns:
            ``[C, height, width]``, with the channels and the dtype that ``decode`` gives.
        """
        if isinstance(code, bytes | bytearray | memoryview):
            code = FractalCode(bytes(code))
        elif not isinstance(code, FractalCode):
            raise TypeError(
                f"expected a FractalCode or the bytes of a .frac file, got {type(code).__name__}; "
                "give it to a dataset as decoder=, not as its transform"
            )
        return self._decode(code)

    @eager
    def _decode(self, code: FractalCode) -> Tensor:
        view = View(self._draw(*code.shape[1:]), size=check_output_size(self.size))
        return decode_one(code, Request(view, max_pixels=MAX_PIXELS))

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
        return f"size={self.size}, scale={self.scale}, ratio={self.ratio}"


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


class FractalCompression(v2.Transform):  # type: ignore[misc]
    """Give images and videos the artefacts of a ``.frac`` file, in the manner of ``v2.JPEG``.

    Tensors are ``[H, W]`` or ``[..., C, H, W]``: integers, or floats in [0, 1]. They keep their type,
    dtype, device and shape, and PIL images their mode. Masks, boxes, keypoints and labels pass untouched.

    Args:
        quality: An integer from 1 to 100, or an inclusive ``(low, high)`` from which torch's generator draws
            once a call. Only ``Adaptive`` has a quality; leave this out for other methods.
        method: A coder from ``torchfractal.methods``, or its name; by default ``Adaptive(effort=1)``.

    Example:
        >>> augment = torchfractal.transforms.FractalCompression((20, 80))
        >>> augment(torch.rand(3, 64, 64)).shape
        torch.Size([3, 64, 64])
    """

    def __init__(
        self,
        quality: int | Sequence[int] = _DEFAULT_QUALITY,
        method: methods.Method[Any] | str | None = None,
    ) -> None:
        super().__init__()
        self.method = methods.Adaptive(effort=1) if method is None else methods.resolve(method)
        span = _quality_span(quality)
        if span != _DEFAULT_QUALITY:
            self.method.target(span[0])
        self.quality = span if self.method.takes_target else None

    def forward(self, *inputs: Any) -> Any:
        """Compress every image and video in a sample at one quality.

        Args:
            inputs: Images, videos and their annotations, alone or in any nest of lists, tuples and dicts.

        Returns:
            The same nest, with each image and video decoded in its own shape. They carry no gradients.
        """
        refuse_export("FractalCompression")
        return self._forward(*inputs)

    @eager
    def _forward(self, *inputs: Any) -> Any:
        # The quality is drawn in here too, since compiled code has random numbers of its own.
        refuse_tracing("FractalCompression", inputs)
        return super().forward(*inputs)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        # Either attribute may have been assigned since the constructor checked them.
        if self.quality is None or not self.method.takes_target:
            return {"quality": None}
        low, high = _quality_span(self.quality)
        return {"quality": int(torch.randint(low, high + 1, (), dtype=torch.int64, device="cpu"))}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        target = self.method.target(params["quality"])
        if isinstance(inpt, Image.Image):
            return untransformed(lambda: _compress_pil(inpt, self.method, target))
        compress = partial(_compress, method=self.method, target=target)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(untransformed(compress, inpt.as_subclass(Tensor)), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else untransformed(compress, inpt)

    def extra_repr(self) -> str:
        return f"quality={self.quality}, method={self.method}"


def _quality_span(quality: int | Sequence[int]) -> tuple[int, int]:
    ends = quality if isinstance(quality, Sequence) and not isinstance(quality, str) else (quality, quality)
    span = [check_integer("quality", end, 1, 100) for end in ends]
    if len(span) != 2 or span[0] > span[1]:
        raise ValueError(f"quality must be an integer or (low, high) with low <= high, got {quality!r}")
    return span[0], span[1]


def _compress(images: Tensor, method: methods.Method[Any], target: Target) -> Tensor:
    """``decode(encode(images), dtype=images.dtype)`` in the shape of ``images``, with no entropy coding."""
    if images.ndim < 2:
        raise ValueError(f"expected an image, [H, W] or [..., C, H, W], got {tuple(images.shape)}")
    if images.dtype == torch.bool:
        raise TypeError("an image must be uint8, uint16 or float, got bool; wrap a mask in tv_tensors.Mask")
    pictures, _ = as_pictures(images.flatten(0, -4) if images.ndim > 4 else images)
    if not pictures:
        return images

    def round_trip(alike: list[Picture]) -> list[Tensor]:
        tiles = Tiles([prepare(picture, method) for picture in alike], images.device)
        return list(map(tiles.joined, tiles.each(pixels_of)))

    def pixels_of(batch: Batch) -> list[Tensor]:
        if not (shift := pictures[0].shift):
            return batch.pixels(batch.choose(target), images.dtype)
        return [unshifted(pixels, shift) for pixels in batch.pixels(batch.choose(target))]

    expect_large_blocks()
    with full_precision(images.device):
        decoded = in_batches(
            pictures,
            lambda p: p.pixels.shape,
            lambda p: p.pixels.numel(),
            lambda _: images.device,
            round_trip,
        )
    return torch.stack(decoded).reshape(images.shape)


def _compress_pil(image: Image.Image, method: methods.Method[Any], target: Target) -> Image.Image:
    if image.mode in ("P", "PA") and image.has_transparency_data:
        image = image.convert("RGBA")  # Pillow cannot match colours with alpha to a given palette.
    # Without its metadata the image is not turned upright, which would part it from its masks and boxes.
    bare = image.copy()
    bare.info = {}
    pixels = _compress(from_pil(bare, raw=image.mode == "I").pixels, method, target)
    if image.mode.startswith(("I", "F")):
        samples = pixels.numpy().astype(np.asarray(bare).dtype)
        result = Image.frombytes(image.mode, image.size, samples.tobytes())
    elif image.mode == "P":
        result = to_pil(pixels).convert("RGB").quantize(palette=bare, dither=Image.Dither.NONE)
    else:
        result = to_pil(pixels).convert(image.mode, dither=Image.Dither.NONE)
    result.info = image.info.copy()
    return result
