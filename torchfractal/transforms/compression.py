"""Fractal compression as an augmentation for torchvision's v2 pipelines."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfractal import methods
from torchfractal._support.errors import check_integer
from torchfractal._support.heap import expect_large_blocks
from torchfractal.codec.batch import Batch, prepare
from torchfractal.codec.batching import in_batches
from torchfractal.codec.tiling import Tiles
from torchfractal.images.picture import Picture
from torchfractal.images.signed import unshifted
from torchfractal.io.inputs import as_pictures
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods.target import Target
from torchfractal.ops.eager import eager, refuse_export, refuse_tracing, untransformed
from torchfractal.ops.precision import full_precision

_DEFAULT_QUALITY = (20, 80)


class FractalCompression(v2.Transform):  # type: ignore[misc]
    """Give images and videos the artefacts of a ``.frac`` file, in the manner of ``v2.JPEG``.

    Tensors are ``[H, W]`` or ``[..., C, H, W]``: integers, or floats in [0, 1]. They keep their type,
    dtype, device and shape, and PIL images their mode, but for a palette with transparency, which becomes
    RGBA. Masks, boxes, keypoints and labels pass untouched.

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
