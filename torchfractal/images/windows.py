"""Which 16-bit values a method sees as 0 and 255: for each channel, the span of its bulk."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchfractal._support.errors import warn
from torchfractal.ops.strips import extremes, strips

Window: TypeAlias = tuple[int, int]

_NARROWEST = 255  # one value a level; a narrower window would only magnify rounding
_FEWEST_PIXELS = 64  # fewer do not tell a bulk from its outliers

# The core of a channel lacks this share at either end, so it stays clear of a few percent of stars.
_TRIMMED = 0.1
# One value that is this many times as common as any other is a filler, not a measurement.
_FILLER = 10
_FEWEST_RIVALS = 6  # among fewer values, one that prevails is no sign of a filler
# An empty stretch of this many times the bulk's width parts it from outliers.
_GAP = 0.5
_FEWEST_STEPS = 16  # that width counts as at least this many of the least steps between values

# A tail starts this many widths of the core beyond it: 3.2 deviations for normal noise.
_FENCE = 0.75
# A tail is cut if its samples lie this many cores beyond the fence on average, as bright stars do.
_FAR = 7
# A nearer one is cut if that narrows the window this much, and it lies this far out for the core's skew.
# That spares exponential and log-normal noise, and the highlights of photographs in linear light.
_LEAST_GAIN, _NEAR = 4, 2
# A tail's outline over its area is 4 for lone pixels and 2.5 / r for discs. Below this it is a subject.
_ROUGH = 0.15
# Where fewer neighbours than this differ, the bulk is a graphic's flat colours, with nothing faint in it.
_BUSY = 0.25
# A subject that widens the window this much leaves the bulk only a few levels, which is worth a warning.
_RUINOUS_GAIN = 16

# Channels share a window if each fills this much of it. Red, green and blue do so more readily: the colour
# transform needs them on one scale, and photographs often have a weak channel.
_SHARED, _SHARED_BY_COLOURS = 0.75, 0.3


class _Bulk(NamedTuple):
    """Two windows for one channel. They differ where it has a near tail, which may be part of the picture."""

    narrow: Window
    wide: Window


def full_window(pixels: Tensor) -> Window:
    """The span of all values of a 16-bit image. Scans often hold 10 or 12 bits in 16."""
    low, high = extremes(pixels)
    return _widened((low, high))


def bulk_windows(pixels: Tensor) -> tuple[Window, ...]:
    """One window for all channels of a 16-bit ``[C, H, W]``, or one each. Outliers lie outside them."""
    if pixels[0].numel() < _FEWEST_PIXELS:
        return (full_window(pixels),)
    bulks = [_bulk(plane) for plane in pixels]
    windows = [bulk.narrow for bulk in bulks]
    if len(windows) in (3, 4):
        # Stars show in every colour. A near tail in only some is the highlights of a colourful photograph.
        wide = [bulk.wide for bulk in bulks[:3]]
        if shared := _shared(windows[:3], _SHARED_BY_COLOURS) or _shared(wide, _SHARED_BY_COLOURS):
            windows[:3] = [shared] * 3
    shared = _shared(windows, _SHARED)
    return (shared,) if shared else tuple(map(_widened, windows))


def _widened(window: Window) -> Window:
    low = min(window[0], 65535 - _NARROWEST)
    return low, max(window[1], low + _NARROWEST)


def _shared(windows: Sequence[Window], least: float) -> Window | None:
    """The window that spans all, if each fills the ``least`` share of it or has no detail to lose."""
    low, high = _widened((min(low for low, _ in windows), max(high for _, high in windows)))
    spans = [max(top - bottom, _NARROWEST) for bottom, top in windows if top > bottom]
    return (low, high) if min(spans, default=high - low) >= least * (high - low) else None


def _bulk(plane: Tensor) -> _Bulk:
    """The least and greatest value of ``[H, W]`` that is no outlier."""
    counted = (strip.int().flatten().bincount(minlength=1 << 16).cpu().numpy() for strip in strips(plane))
    histogram = functools.reduce(np.add, counted)
    values = np.flatnonzero(histogram)
    if len(values) <= 2:
        whole = int(values[0]), int(values[-1])
        return _Bulk(whole, whole)
    counts = histogram[values]
    core = _core(counts)
    step = int(np.diff(values).min())
    first, last = _up_to_gaps(values, core[0], core[2], max(_NARROWEST, _FEWEST_STEPS * step))
    bottom, middle, top = values[core].tolist()
    values, counts = values[first : last + 1], counts[first : last + 1]
    whole = int(values[0]), int(values[-1])

    # Data widened from 8 bits holds nothing so faint that one window would lose it.
    width = max(top - bottom, _NARROWEST // 2 * step)
    inner = values[(values >= bottom - _FENCE * width) & (values <= top + _FENCE * width)]
    fences = int(inner[0]), int(inner[-1])
    if fences == whole:
        return _Bulk(whole, whole)
    beyond = np.abs(values - values.clip(*fences))
    distance = np.average(beyond, weights=counts * (beyond > 0)) / width
    gain = (whole[1] - whole[0]) / max(fences[1] - fences[0], _NARROWEST)
    shorter, longer = sorted([middle - bottom + 1, top - middle + 1])
    is_far = distance >= _FAR
    is_near = gain >= _LEAST_GAIN and distance * shorter / longer >= _NEAR
    if not ((is_far or is_near) and _is_busy(plane, fences)):
        return _Bulk(whole, whole)
    if _roughness(plane, whole, fences) >= _ROUGH:
        return _Bulk(fences, fences if is_far else whole)
    if gain >= _RUINOUS_GAIN:
        warn(
            f"most of a 16-bit channel lies from {fences[0]} to {fences[1]}, but smooth regions reach from "
            f"{whole[0]} to {whole[1]}, and the quality is relative to those; to keep faint detail, raise it "
            "or use lossless"
        )
    return _Bulk(whole, whole)


def _core(counts: NDArray[np.int64]) -> list[int]:
    """The places of the core's bottom, median and top among the values that occur."""
    # No-data is one value, nearly always an extreme, and may cover most of the image: it gets no vote.
    votes = counts.copy()
    votes[[0, -1]] = 0
    commonest = votes.argmax()
    prevails = votes[commonest] > _FILLER * np.delete(votes, commonest).max()
    if prevails and np.count_nonzero(votes) >= _FEWEST_RIVALS:
        votes[commonest] = 0
    below = votes.cumsum()
    return below.searchsorted(np.array([_TRIMMED, 0.5, 1 - _TRIMMED]) * below[-1]).tolist()


def _up_to_gaps(values: NDArray[np.int64], first: int, last: int, least: int) -> tuple[int, int]:
    """Widen a run of the sorted ``values`` at both ends, until each meets a wide gap.

    The run counts as at ``least`` this wide.
    """
    while True:
        up, down = values[last:], values[first::-1]
        stops = np.diff(up) > _GAP * np.maximum(up[:-1] - values[first], least)
        further = int(np.append(stops, True).argmax())
        stops = -np.diff(down) > _GAP * np.maximum(values[last] - down[:-1], least)
        earlier = int(np.append(stops, True).argmax())
        if not (further or earlier):
            return first, last
        first, last = first - earlier, last + further


def _is_busy(plane: Tensor, fences: Window) -> bool:
    """Whether enough neighbours within the ``fences`` differ."""
    differing = count = 0
    for strip in map(Tensor.int, strips(plane, overlap=1)):
        inside = strip == strip.clamp(*fences)
        pairs = inside[1:, 1:] & inside[:-1, :-1]
        differing += int((pairs & (strip[1:, 1:] != strip[:-1, :-1])).sum())
        count += int(pairs.sum())
    return differing >= _BUSY * count


def _roughness(plane: Tensor, window: Window, fences: Window) -> float:
    """The outline of what lies in the ``window`` but beyond the ``fences``, over its area."""
    outline = area = 0
    for strip in map(Tensor.int, strips(plane)):
        tail = (strip != strip.clamp(*fences)) & (strip == strip.clamp(*window))
        outline += int((tail[1:] != tail[:-1]).sum() + (tail[:, 1:] != tail[:, :-1]).sum())
        area += int(tail.sum())
    return outline / area
