"""How close two images are."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfractal._support.errors import warn
from torchfractal.images.clamping import clamping_loss
from torchfractal.images.picture import checked_pixels, is_in_range, peak, to_unit
from torchfractal.images.signed import shift_of
from torchfractal.io.inputs import ImageLike, raw_picture, unbatched
from torchfractal.ops.eager import gradient_free
from torchfractal.ops.strips import extremes

# Samples summed at a time: few enough for float32 to stay accurate and for temporaries to stay at 4 MB.
_CHUNK = 1 << 20


@gradient_free
def psnr(a: ImageLike | Sequence[ImageLike], b: ImageLike | Sequence[ImageLike]) -> float:
    """Peak signal-to-noise ratio over all channels.

    Args:
        a: An image or a batch, in any form that ``encode`` takes.
        b: As many images, of the same shapes. Each side is measured against its own white (255, 65535 or 1),
            so dtypes and devices may differ. Of floats, only a stray overshoot is clamped. Beside negative
            integers, values are compared as they are, against a range of 65535, or 255 for int8.

    Returns:
        One figure in dB, from the mean squared error over all samples; infinite for identical images.
    """
    firsts, seconds = ([raw_picture(image).pixels for image in unbatched(side)[0]] for side in (a, b))
    if len(firsts) != len(seconds) or not firsts:
        raise ValueError(
            f"psnr needs the same number of images on each side, at least one, "
            f"got {len(firsts)} and {len(seconds)}"
        )
    pairs = list(zip(firsts, seconds, strict=True))
    for first, second in pairs:
        if first.shape != second.shape:
            raise ValueError(
                f"psnr needs images of the same shape, "
                f"got [C, H, W] = {tuple(first.shape)} and {tuple(second.shape)}"
            )
    pairs = [_comparable(first, second) for first, second in pairs]
    if math.isfinite(found := pooled_psnr(pairs)):
        warn_of_low_white(pairs[0][0] if pairs[0][0].dtype == torch.uint16 else pairs[0][1])
    return found


def pooled_psnr(pairs: Sequence[tuple[Tensor, Tensor]]) -> float:
    """``psnr`` of pictures' pixels, which have been checked."""
    return decibels(sum(squared_error(*pair) for pair in pairs), sum(first.numel() for first, _ in pairs))


def decibels(error: float, count: int) -> float:
    """The PSNR of a ``squared_error`` over this many samples."""
    return 10 * math.log10(count / error) if error else math.inf


def warn_of_low_white(pixels: Tensor) -> None:
    """8-bit levels that were cast to a wider type would seem 48 dB better than they are."""
    if pixels.dtype == torch.uint16 and 0 < (high := extremes(pixels)[1]) <= 255:
        warn(
            f"the PSNR of a 16-bit image takes 65535 for white, but this one only reaches {high}; "
            "cast it to uint8 if its white is 255"
        )


def _comparable(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two images' raw pixels, each with its white where ``peak`` expects it."""
    if shift := shift_of(first) or shift_of(second):
        unit = 255 if shift.dtype == "int8" else 65535
        first, second = ((side.cpu().double() - shift.offset) / unit for side in (first, second))
        return first, second
    return _measured(first), _measured(second)


def _measured(pixels: Tensor) -> Tensor:
    """Clamping floats as ``encode`` does would hide what that loses."""
    if not is_in_range(pixels):
        raise ValueError(
            "psnr needs a white to measure against: floats must lie in [0, 1], and integers span at most 16 "
            f"bits, which these {pixels.dtype} samples do not; rescale both images alike, or subtract them"
        )
    return pixels.to(torch.float32) if _is_beyond_unit(pixels) else checked_pixels(pixels)


def _is_beyond_unit(pixels: Tensor) -> bool:
    return pixels.is_floating_point() and clamping_loss(pixels) is not None


def squared_error(first: Tensor, second: Tensor) -> float:
    """The sum of squared differences, with white at 1."""
    sums = []
    for left, right in zip(first.flatten().split(_CHUNK), second.flatten().split(_CHUNK), strict=True):
        right = right.to(left.device)
        if left.dtype == right.dtype:
            # Levels subtract exactly; dividing first would blur a difference of one 16-bit level.
            wide = (
                torch.promote_types(left.dtype, torch.float32) if left.is_floating_point() else torch.float32
            )
            difference = (left.to(wide) - right.to(wide)).div_(peak(left))
        else:
            difference = to_unit(left) - to_unit(right)
        sums.append(difference.square_().sum())
    return math.fsum(torch.stack(sums).tolist())
