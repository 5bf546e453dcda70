"""Measuring codecs on one image ``[C, H, W]``. Every point is a real file, decoded from its bytes."""

import math
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchfractal
from torchfractal.comparison.curves import Curve, Point, frontier
from torchfractal.comparison.peers import Peer
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.methods import Method

# Our curves span at least these rates, wherever the image allows it.
LOWEST_BPP, HIGHEST_BPP = 0.125, 2.0

_FIRST_QUALITY = 50
# In log rate: the spacing that crosses the span in about eight points, and how far beyond an end to aim.
_SPACING, _OVERSHOOT = 0.48, 0.06
# A first guess at the log rate that one unit of quality adds; each stride then measures it anew.
_SLOPE = 0.03
# A chord across more than an octave strays from the curve, so such a gap gets another point.
_WIDEST_GAP = math.log(2)
_POINTS_BELOW_EXACT = 8


class Sample(NamedTuple):
    """A file, what it decodes to, and where that lies."""

    data: bytes
    decoded: Tensor  # [C, H, W] on the CPU
    point: Point


def our_sample(
    image: Tensor, method: Method[Any], *, quality: int | None = None, bpp: float | None = None
) -> Sample:
    """Code ``image`` on its own device."""
    data = torchfractal.encode(image, method, quality=quality, bpp=bpp).to_bytes()
    return _sample(image, data, torchfractal.decode(data, device=image.device).cpu())


def our_sample_near(image: Tensor, method: Method[Any], bpp: float) -> Sample:
    """Code ``image`` at ``bpp``, or at the nearer end of the quality scale if that is out of reach."""
    try:
        return our_sample(image, method, bpp=bpp)
    except ValueError:
        ends = (our_sample(image, method, quality=quality) for quality in (1, 100))
        return min(ends, key=lambda sample: abs(sample.point.bpp - bpp))


def our_curve(image: Tensor, method: Method[Any]) -> Curve:
    """Walk down and up the quality scale until the rates span ``LOWEST_BPP`` to ``HIGHEST_BPP``."""

    @cache
    def point_at(quality: int) -> Point:
        return our_sample(image, method, quality=quality).point

    def log_ratio(first: int, second: int) -> float:
        return abs(math.log(point_at(second).bpp / point_at(first).bpp))

    qualities = [_FIRST_QUALITY]
    for direction, end, last in ((-1, LOWEST_BPP, 1), (1, HIGHEST_BPP, 100)):
        quality, slope = _FIRST_QUALITY, _SLOPE
        while (gap := direction * math.log(end / point_at(quality).bpp)) > 0 and quality != last:
            strides_left = max(1, round(gap / _SPACING))
            wanted = math.ceil((gap + _OVERSHOOT) / strides_left / slope)
            # The scale steepens towards its ends, so no stride goes more than half of the way there.
            stride = min(wanted, math.ceil(abs(last - quality) / 2))
            previous, quality = quality, quality + direction * stride
            slope = max(log_ratio(previous, quality) / stride, _SLOPE / 10)
            qualities.append(quality)
    qualities += [(a + b) // 2 for a, b in pairwise(sorted(qualities)) if log_ratio(a, b) > _WIDEST_GAP]
    if exact := [quality for quality in qualities if math.isinf(point_at(quality).psnr)]:
        # Graphics can turn exact at a low quality, and then their whole curve lies below it.
        qualities += range(1, min(exact), math.ceil(min(exact) / _POINTS_BELOW_EXACT))
    points = [point_at(quality) for quality in qualities]
    if min(points).bpp > LOWEST_BPP:
        # A rate target may reach below quality 1; in a tiny image nothing does.
        with suppress(ValueError):
            points.append(our_sample(image, method, bpp=LOWEST_BPP).point)
    return frontier(points)


def peer_sample(image: Tensor, peer: Peer, setting: float) -> Sample:
    original = to_pil(image)
    data = peer.encode(original, setting)
    return _sample(image, data, from_pil(peer.decode(data, original.mode), peer.name).pixels)


def peer_sample_near(image: Tensor, peer: Peer, bpp: float) -> Sample:
    return peer_sample(image, peer, peer.setting_near(to_pil(image), bpp))


def peer_curve(image: Tensor, peer: Peer) -> Curve:
    """The peer's curve. If it cannot take the image, the ``ValueError`` says why."""
    if len(image) > 4 or (image.dtype == torch.uint16 and len(image) > 1):
        raise ValueError(f"Pillow cannot hold {len(image)} channels of this depth")
    curve = frontier(peer_sample(image, peer, setting).point for setting in peer.ladder)
    if len(curve) < 2:
        raise ValueError("the image is too small or too plain to give it a curve")
    return curve


def _sample(image: Tensor, data: bytes, decoded: Tensor) -> Sample:
    return Sample(data, decoded, Point(8 * len(data) / image[0].numel(), torchfractal.psnr(image, decoded)))
