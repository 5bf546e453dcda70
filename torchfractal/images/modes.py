"""Grey, colour and alpha: converting between them, and resizing colours that have an alpha channel."""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

Mode: TypeAlias = Literal["L", "RGB", "RGBA"]

MODES: tuple[Mode, ...] = "L", "RGB", "RGBA"  # as Pillow names them
WITH_ALPHA = 2, 4  # the numbers of channels of which the last can be alpha

_LUMA = 0.299, 0.587, 0.114  # ITU-R BT.601, as in Pillow and torchvision
_NEARLY = 0.03  # of white: how far coding with loss may move an alpha that was transparent or opaque
_LEAST_WEIGHT = 1e-4  # lets the colours of a wholly transparent region be averaged, too


def check_mode(mode: object) -> Mode | None:
    """Return ``mode``, or raise unless it is None or one of ``MODES``."""
    if mode is not None and mode not in MODES:
        raise ValueError(f'mode must be "RGB", "L", "RGBA" or None, got {mode!r}')
    return mode


def check_has_mode(mode: Mode, channels: int, dtype: torch.dtype) -> None:
    """Refuse to convert an image that is not grey or colour."""
    if channels > 4 or dtype not in (torch.uint8, torch.uint16):
        raise ValueError(
            f'mode="{mode}" is for 1 to 4 channels of uint8 or uint16, got {channels} of {dtype}; '
            "decode it without a mode, and convert it yourself"
        )


def in_mode(pixels: Tensor, mode: Mode) -> Tensor:
    """``[C, H, W]`` of 1 to 4 channels in another mode. As in Pillow, alpha is dropped or made opaque."""
    if len(pixels) == len(mode):
        return pixels
    colours = pixels[: 1 if len(pixels) < 3 else 3]
    if mode == "L":
        return _luma(colours) if len(colours) == 3 else colours
    planes = [colours] * (3 // len(colours))
    if mode == "RGBA":
        white = 1 if pixels.is_floating_point() else torch.iinfo(pixels.dtype).max
        planes.append(pixels[-1:] if len(pixels) in WITH_ALPHA else torch.full_like(pixels[:1], white))
    return torch.cat(planes)


def _luma(colours: Tensor) -> Tensor:
    red, green, blue = colours[:, None] if colours.is_floating_point() else colours[:, None].float()
    luma = _LUMA[0] * red + _LUMA[1] * green + _LUMA[2] * blue
    return luma if colours.is_floating_point() else luma.round_().int().to(colours.dtype)


def opacity(pixels: Tensor, white: float) -> Tensor | None:
    """The weight ``[1, H, W]`` that each pixel's colour has in resizing, or None if there is no alpha.

    A last channel counts as alpha if most of it is transparent or opaque, which an infrared band is not, and
    some of it is wholly transparent.
    """
    if len(pixels) not in WITH_ALPHA:
        return None
    alpha = pixels[-1:].detach().float() / white
    is_extreme = (alpha < _NEARLY) | (alpha > 1 - _NEARLY)
    # A band of 10 or 12 bits in a 16-bit type is dark all over.
    if is_extreme.float().mean() <= 0.5 or alpha.max() < 0.25 or alpha.min() > 1 / 255:
        return None
    return alpha.clamp_(_LEAST_WEIGHT, 1)


def premultiplied(values: Tensor, white: float) -> Tensor:
    """Floats ``[C + 1, H, W]``: the colours times their ``opacity``, the last channel, and that weight."""
    values, weights = values.clamp(0, white), opacity(values, white)
    weights = torch.ones_like(values[:1]) if weights is None else weights
    return torch.cat([values[:-1] * weights, values[-1:], weights])


def unpremultiplied(sums: Tensor) -> Tensor:
    """Undo ``premultiplied``, after resizing."""
    return torch.cat([sums[:-2] / sums[-1:].clamp(min=_LEAST_WEIGHT / 2), sums[-2:-1]])
