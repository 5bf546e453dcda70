"""The average collage error (ACER) of a whole encoding: how far one pass of the maps moves the original."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfractal import methods
from torchfractal.codec.batch import Batch
from torchfractal.codec.code import FractalCode, contents
from torchfractal.images import metrics
from torchfractal.images.inputs import Device, ImageLike, as_pictures, resolve_device
from torchfractal.images.levels import Window, to_levels
from torchfractal.images.picture import Picture
from torchfractal.maps.renderer import Renderer
from torchfractal.methods import Method
from torchfractal.methods.target import Target
from torchfractal.ops.precision import full_precision


@torch.no_grad()
def acer(image: ImageLike, code: FractalCode) -> float:
    """The mean squared error, on the 0–255 scale, of one pass of ``code``'s maps over its own ``image``."""
    if not isinstance(code, FractalCode):
        raise TypeError(f"code must be a FractalCode, from encode() or load(), got {type(code).__name__}")
    pixels = one_picture(image).pixels
    if list(pixels.shape) != list(code.shape):
        raise ValueError(
            f"the code is of another image: its shape is {code.shape}, not {tuple(pixels.shape)}"
        )
    if (pixels.dtype == torch.uint16) != (code.dtype == torch.uint16):
        raise ValueError(
            f"the code is of a {code.dtype} image, not {pixels.dtype}; pass the one it was made of"
        )
    with full_precision(pixels.device):
        symbols = contents(code).symbols()
        return collage_error(to_levels(pixels, contents(code).header.window)[None], code.method, symbols)


@torch.no_grad()
def observe(
    image: ImageLike | Picture,
    method: Method[Any] | str | None,
    quality: float | None = None,
    device: Device = None,
) -> tuple[float, float]:
    """Code an image, and give its ACER and decoded PSNR: one point for ``PSNRPredictor.fit``.

    For a 16-bit image both are relative to the span of values that it uses.
    """
    picture = one_picture(image)
    batch, target = prepare(picture, method, quality, device)
    with full_precision(batch.images.device):
        symbols = batch.choose(target)
        psnr = metrics.psnr(picture.pixels, batch.pixels(symbols)[0])
        return collage_error(batch.images, batch.method, symbols), psnr - headroom(batch.windows[0])


def one_picture(image: ImageLike | Picture) -> Picture:
    pictures, batched = ([image], False) if isinstance(image, Picture) else as_pictures(image)
    if batched:
        raise ValueError(f"prediction takes one image, got a batch of {len(pictures)}; loop over them")
    return pictures[0]


def prepare(
    picture: Picture,
    method: Method[Any] | str | None,
    quality: float | None,
    device: Device,
) -> tuple[Batch, Target]:
    """A caller's arguments, checked, as a batch of one."""
    coder = methods.resolve(method)
    target = coder.target(quality)
    return Batch([picture], coder, resolve_device(device, picture.pixels.device)), target


def collage_error(images: Tensor, method: Method[Any], symbols: Any) -> float:
    """The ACER of ``[1, C, H, W]`` on the 0–255 scale. Padding does not count."""
    _, channels, height, width = images.shape
    shape = channels, height, width
    collage = Renderer(method.system(symbols, shape, images.device), shape).render(images, 1)
    return (collage.clamp(0, 255) - images).square_().mean().item()


def headroom(window: Window) -> float:
    """The dB by which a 16-bit image's PSNR exceeds that of its window stretched to the full scale."""
    return 0.0 if window is None else 20 * math.log10(65535 / (window[1] - window[0]))
