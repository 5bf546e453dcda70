"""Rate-distortion curves: interpolation, means, and the Bjøntegaard delta rate."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

OURS = "torchfractal"

# Rates, a tenth of an octave apart, at which to look for the one that most images reach.
_ANCHORS = [2 ** (tenths / 10) for tenths in range(-60, 50)]
_MEAN_POINTS = 40


class Point(NamedTuple):
    """One real file: its size in bits per pixel, and the PSNR of decoding it."""

    bpp: float
    psnr: float


# Both rate and PSNR rise along a curve.
Curve = list[Point]
# One image's curve for each codec, by name.
Curves = Mapping[str, Curve]


def frontier(points: Iterable[Point]) -> Curve:
    """Sort ``points`` into a curve, without lossless ones and those that a file no larger matches."""
    curve: Curve = []
    for point in sorted(points, key=lambda point: (point.bpp, -point.psnr)):
        if math.isfinite(point.psnr) and (not curve or point.psnr > curve[-1].psnr):
            curve.append(point)
    return curve


def covers(curve: Curve, bpp: float) -> bool:
    return bool(curve) and curve[0].bpp <= bpp <= curve[-1].bpp


def psnr_at(curve: Curve, bpp: float) -> float:
    """PSNR at a rate that the curve covers, linear in the logarithm of the rate."""
    if not covers(curve, bpp):
        raise ValueError(f"the curve does not reach {bpp:g} bpp")
    return float(np.interp(math.log(bpp), np.log([p.bpp for p in curve]), [p.psnr for p in curve]))


def bd_rate(curve: Curve, reference: Curve) -> float | None:
    """How many percent larger the files of ``curve`` are at equal PSNR; None if no PSNR range is shared.

    Log size is interpolated linearly, and its difference averaged over the shared range.
    """
    if not curve or not reference:
        return None
    low, high = max(curve[0].psnr, reference[0].psnr), min(curve[-1].psnr, reference[-1].psnr)
    if low >= high:
        return None
    # The difference is linear between these knots, so trapezoids integrate it exactly.
    knots = np.unique(np.clip([point.psnr for point in (*curve, *reference)], low, high))
    ours, theirs = (
        np.interp(knots, [p.psnr for p in points], np.log([p.bpp for p in points]))
        for points in (curve, reference)
    )
    gap = ours - theirs
    return 100 * math.expm1(np.sum((gap[1:] + gap[:-1]) / 2 * np.diff(knots)) / (high - low))


def bd_rates(images: Iterable[Curves]) -> dict[str, list[float]]:
    """For each peer, our BD-rate against it on every image where there is one."""
    rates: dict[str, list[float]] = {}
    for curves in images:
        for name, curve in curves.items():
            if name != OURS and (rate := bd_rate(curves[OURS], curve)) is not None:
                rates.setdefault(name, []).append(rate)
    return rates


def mean_curves(images: Sequence[Curves]) -> tuple[Curves, int]:
    """Each codec's mean PSNR at equal rates, and the number of images in the means.

    Means compare only over the same images, so these are the most that every codec took and that share a
    rate. If there are not two such images, the result is the measured curves of one.
    """
    names = list(dict.fromkeys(name for curves in images for name in curves))
    sharing = (
        [curves for curves in images if all(covers(curves.get(name, []), bpp) for name in names)]
        for bpp in _ANCHORS
    )
    chosen = max(sharing, key=len) or images[:1]
    if len(chosen) == 1:
        return chosen[0], 1
    return {name: _mean([curves[name] for curves in chosen]) for name in names}, len(chosen)


def _mean(curves: list[Curve]) -> Curve:
    low, high = max(curve[0].bpp for curve in curves), min(curve[-1].bpp for curve in curves)
    rates = np.geomspace(low, high, _MEAN_POINTS).clip(low, high).tolist()
    return [Point(bpp, fmean(psnr_at(curve, bpp) for curve in curves)) for bpp in rates]
