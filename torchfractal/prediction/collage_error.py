"""The average collage error (ACER) of a whole encoding: how far one pass of the maps moves the original."""

from typing import Any, NamedTuple

import torch

from torchfractal.codec.code import FractalCode, file_of
from torchfractal.codec.decoding import decode
from torchfractal.codec.file import Tile
from torchfractal.images.levels import to_levels
from torchfractal.images.picture import Picture
from torchfractal.io.inputs import Device, ImageLike
from torchfractal.methods import Method
from torchfractal.ops.eager import gradient_free
from torchfractal.ops.precision import full_precision
from torchfractal.prediction.coding import Coding, collage_errors
from torchfractal.prediction.learned import Example, example_of
from torchfractal.prediction.subject import headroom, one_picture, prepare
from torchfractal.prediction.two_pass import DRIFTING


class Observation(NamedTuple):
    """What coding one image shows."""

    acer: float
    psnr: float  # decoded, in dB
    drift: float  # see ``two_pass``; 0 for a coder that does not drift
    example: Example | None  # for the learned estimator, if that serves the image


@gradient_free
@torch.no_grad()
def acer(image: ImageLike, code: FractalCode) -> float:
    """The mean squared error, on the 0–255 scale, of one pass of ``code``'s maps over its own ``image``.

    Args:
        image: One image, in any form that ``encode`` takes.
        code: What ``encode`` made of it.

    Returns:
        The ACER, a mean over all pixels and channels.
    """
    if not isinstance(code, FractalCode):
        raise TypeError(f"code must be a FractalCode, from encode() or load(), got {type(code).__name__}")
    pixels = (picture := one_picture(image)).pixels
    if list(pixels.shape) != list(code.shape):
        raise ValueError(
            f"the code is of another image: its shape is {code.shape}, not {tuple(pixels.shape)}"
        )
    file = file_of(code)
    records = file.header.records
    if records.grid:
        raise ValueError("the code holds measurements, which have no maps; encode the image at a quality")
    if (pixels.dtype == torch.uint16) != bool(file.header.window) or picture.shift != records.shift:
        kind = picture.shift.dtype if picture.shift else pixels.dtype
        raise ValueError(f"the code is of a {code.dtype} image, not {kind}; pass the one it was made of")
    if records.palette:  # Its one pass draws indices, which only their colours can be compared with.
        return (to_levels(pixels, None) - decode(code).to(pixels.device)).square_().mean().item()

    def total_error(tile: Tile) -> float:
        system = code.method.system(tile.symbols(), tile.shape, pixels.device)
        errors = collage_errors(to_levels(tile.place.cut(pixels), tile.depth())[None], system)
        return errors.mean().item() * errors.numel()

    with full_precision(pixels.device):
        return sum(file.each_tile(total_error, device=pixels.device)) / pixels.numel()


@gradient_free
@torch.no_grad()
def observe(
    image: ImageLike | Picture,
    method: Method[Any] | str | None,
    quality: float | None = None,
    device: Device = None,
) -> tuple[float, float]:
    """Code an image, and give its ACER and decoded PSNR: one point for ``PSNRPredictor.fit``.

    Args:
        image: One image, in any form that ``encode`` takes.
        method: A coder from ``torchfractal.methods``, or its name; ``None`` is ``Adaptive()``.
        quality: For ``Adaptive``, as in ``encode``.
        device: Where to compute; by default where the image is.

    Returns:
        The ACER, and the PSNR in dB. For a 16-bit image both are relative to its windows.
    """
    batch, target = prepare(image, method, quality, device)
    with full_precision(batch.images.device):
        return _point(Coding(batch, target))


@torch.no_grad()
def observation(
    image: ImageLike | Picture,
    method: Method[Any] | str | None,
    quality: float | None = None,
    device: Device = None,
) -> Observation:
    """``observe``, with what the other estimators are fitted to."""
    batch, target = prepare(image, method, quality, device)
    with full_precision(batch.images.device):
        coding = Coding(batch, target)
        drift = coding.drift if isinstance(batch.method, DRIFTING) else 0.0
        return Observation(*_point(coding), drift, example_of(batch, target.quality, coding.outcome))


def _point(coding: Coding) -> tuple[float, float]:
    return coding.acer, coding.outcome.psnr - headroom(coding.stretch)
