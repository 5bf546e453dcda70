"""Which 16-bit values a method sees as 0 and 255: for each channel, the span of its bulk."""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Window: TypeAlias = tuple[int, int]

_NARROWEST = 255  # one value a level; a narrower window would only magnify rounding
_FEWEST_PIXELS = 64  # fewer do not tell a bulk from its outliers

# The core of a channel lacks this share at either end, so it stays clear of a few percent of stars.
_TRIMMED = 0.1
# One value that is this many times as common as any other is a filler, not a measurement.
_FILLER = 10
# An empty stretch of this many times the bulk's width parts it from outliers.
_GAP = 0.5

# A tail starts this many widths of the core beyond it: 3.2 deviations for normal noise.
_FENCE = 0.75
# It is cut if that narrows the window this much, and its samples lie, on average, this many cores beyond the
# fence. Highlights of photographs in linear light, and exponential and log-normal noise, lie nearer.
_LEAST_GAIN, _FAR = 2, 2.5
# A tail that widens the window this much leaves the bulk only a few levels, wherever its samples lie.
_RUINOUS_GAIN = 16
# Its roughness is 4 for lone pixels and 1.6 / σ for Gaussian spots. Below this it is a subject, not specks.
_ROUGH = 0.2

# Channels share a window if each fills this much of it. Red, green and blue do so more readily: the colour
# transform needs them on one scale, and photographs often have a weak channel.
_SHARED, _SHARED_BY_COLOURS = 0.75, 0.5


def full_window(pixels: Tensor) -> Window:
    """The span of all values of a 16-bit image. Scans often hold 10 or 12 bits in 16."""
    low, high = torch.stack(pixels.to(torch.int32).aminmax()).tolist()
    return _widened((low, high))


def bulk_windows(pixels: Tensor) -> tuple[Window, ...]:
    """One window for all channels of a 16-bit ``[C, H, W]``, or one each. Outliers lie outside them."""
    if pixels[0].numel() < _FEWEST_PIXELS:
        return (full_window(pixels),)
    windows = [_bulk(plane.to(torch.int32)) for plane in pixels]
    if len(windows) in (3, 4) and (shared := _shared(windows[:3], _SHARED_BY_COLOURS)):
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


def _bulk(plane: Tensor) -> Window:
    """The least and greatest value of ``[H, W]`` that is no outlier."""
    histogram = plane.flatten().bincount().cpu().numpy()
    values = np.flatnonzero(histogram)
    if len(values) <= 2:
        return int(values[0]), int(values[-1])
    counts = histogram[values]
    bottom, top = _core(counts)
    first, last = _up_to_gaps(values, bottom, top)
    low, high = int(values[first]), int(values[last])

    core = max(int(values[top] - values[bottom]), _NARROWEST // 2)
    inner = values[(values >= values[bottom] - _FENCE * core) & (values <= values[top] + _FENCE * core)]
    fences = max(low, int(inner[0])), min(high, int(inner[-1]))
    gain = (high - low) / max(fences[1] - fences[0], _NARROWEST)
    if gain < _LEAST_GAIN:
        return low, high
    beyond = np.abs(values - values.clip(*fences))[first : last + 1]
    tail = counts[first : last + 1] * (beyond > 0)
    if np.average(beyond, weights=tail) < _FAR * core and gain < _RUINOUS_GAIN:
        return low, high
    if _roughness(plane, (low, high), fences) >= _ROUGH:
        return fences
    if gain >= _RUINOUS_GAIN:
        warnings.warn(
            f"most of a 16-bit channel lies from {fences[0]} to {fences[1]}, but smooth regions reach from "
            f"{low} to {high}, and the quality is relative to those; to keep faint detail, raise it or use "
            "lossless",
            stacklevel=2,
        )
    return low, high


def _core(counts: NDArray[np.int64]) -> tuple[int, int]:
    """The places of the core's ends among the values that occur."""
    # No-data is one value, nearly always an extreme, and may cover most of the image: it gets no vote.
    votes = counts.copy()
    votes[[0, -1]] = 0
    commonest = votes.argmax()
    if (
        votes[commonest] > _FILLER * np.delete(votes, commonest).max()
        and 2 * np.count_nonzero(votes) > _FILLER
    ):
        votes[commonest] = 0
    below = votes.cumsum()
    bottom, top = below.searchsorted([_TRIMMED * below[-1], (1 - _TRIMMED) * below[-1]])
    return int(bottom), int(top)


def _up_to_gaps(values: NDArray[np.int64], first: int, last: int) -> tuple[int, int]:
    """Widen a run of the sorted ``values`` at both ends, until each meets a wide gap."""
    while True:
        up, down = values[last:], values[first::-1]
        stops = np.diff(up) > _GAP * np.maximum(up[:-1] - values[first], _NARROWEST)
        further = int(np.append(stops, True).argmax())
        stops = -np.diff(down) > _GAP * np.maximum(values[last] - down[:-1], _NARROWEST)
        earlier = int(np.append(stops, True).argmax())
        if not (further or earlier):
            return first, last
        first, last = first - earlier, last + further


def _roughness(plane: Tensor, window: Window, fences: Window) -> float:
    """The total variation of what lies in the ``window`` but beyond the ``fences``, over its sum."""
    excess = ((plane - plane.clamp(*fences)) * (plane == plane.clamp(*window))).float()
    return ((excess.diff(dim=0).abs_().sum() + excess.diff(dim=1).abs_().sum()) / excess.abs().sum()).item()
