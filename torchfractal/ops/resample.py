"""Planes on a finer or coarser grid."""

import functools
from typing import Literal, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchfractal.kernels import resample as kernels
from torchfractal.kernels.jit import Array
from torchfractal.kernels.resample import Taps
from torchfractal.ops.dispatch import chunk, compilable, compiled, strided

Filter: TypeAlias = Literal["area", "bilinear", "bicubic"]

_RADII = {"bilinear": 1, "bicubic": 2}  # in pixels of the coarser grid
_PIXELS = 1 << 20  # filtered at a time by the tensor code


def resize(planes: Tensor, height: int, width: int) -> Tensor:
    """``[P, H, W]`` as ``[P, height, width]``: averaged if coarser by a whole factor, else bicubic."""
    old_height, old_width = planes.shape[-2:]
    if (height, width) == (old_height, old_width):
        return planes
    if height >= old_height and width >= old_width:
        if planes.requires_grad:  # On CUDA, ``interpolate`` has no deterministic backward pass.
            rows, columns = _enlarging_taps(old_height, height), _enlarging_taps(old_width, width)
            return _along_rows(_along_rows(planes, rows).mT, columns).mT
        return F.interpolate(planes[None], (height, width), mode="bicubic")[0]
    is_whole = old_height % height == 0 and old_width % width == 0
    return resample(planes, (height, width), "area" if is_whole else "bicubic")


def resample(
    planes: Tensor,
    size: tuple[int, int],
    kind: Filter,
    limits: tuple[float, float] | None = None,
    grid: tuple[float, float, float] | None = None,
) -> Tensor:
    """Float ``[P, H, W]`` at another ``size``, with antialiasing, after clamping them to any ``limits``.

    It gives what ``F.interpolate`` does with ``antialias=True``, or what ``adaptive_avg_pool2d`` does, but
    for any ratio and with deterministic gradients on every device. The new pixels cover all the old ones,
    unless a ``grid`` gives their top, left and side in old pixels.
    """
    top, left, side = grid or (0, 0, None)
    rows = _taps(planes.shape[1], size[0], kind, top, side)
    columns = _taps(planes.shape[2], size[1], kind, left, side)
    return filtered(planes, rows, columns, limits)


def taps_between(old: tuple[int, int], new: tuple[int, int], kind: Filter) -> tuple[Taps, Taps]:
    """The taps of the rows and of the columns with which ``resample`` goes from one size to another."""
    return _taps(old[0], new[0], kind), _taps(old[1], new[1], kind)


def taps_for(taps: Taps, start: int, count: int) -> tuple[Taps, range]:
    """The taps of ``count`` new pixels from ``start``, and the old pixels that they read and count from."""
    first, weights = (part[start : start + count] for part in taps)
    return Taps(first - first[0], weights), range(first[0], first[-1] + weights.shape[1])


def resample_part(
    planes: Tensor,
    corner: tuple[int, int],
    whole: tuple[int, int],
    size: tuple[int, int],
    kind: Filter,
    limits: tuple[float, float] | None = None,
) -> tuple[Tensor, tuple[int, int]]:
    """What the part at this ``corner`` adds to ``resample`` of planes of the ``whole`` size, and where."""
    if planes.shape[1:] == whole:
        return resample(planes, size, kind, limits), (0, 0)
    (rows, top), (columns, left) = (
        _taps_on(_taps(old, new, kind), start, length)
        for old, new, start, length in zip(whole, size, corner, planes.shape[1:], strict=True)
    )
    return filtered(planes, rows, columns, limits), (top, left)


def filtered(planes: Tensor, rows: Taps, columns: Taps, limits: tuple[float, float] | None) -> Tensor:
    """Float ``[P, H, W]`` through taps for the rows and the columns, after clamping to any ``limits``."""
    planes = planes.clamp(*limits) if limits else planes
    if compilable(planes):
        return compiled(kernels.resample, strided(planes), rows, columns)
    # The side that shrinks most goes first, and a few planes at a time, since every tap is copied.
    parts = planes.split(max(chunk(_PIXELS, planes.device) // planes[0].numel(), 1))
    if len(rows.first) * planes.shape[2] <= len(columns.first) * planes.shape[1]:
        return torch.cat([_along_rows(_along_rows(part, rows).mT, columns).mT for part in parts])
    return torch.cat([_along_rows(_along_rows(part.mT, columns).mT, rows) for part in parts])


def _taps_on(taps: Taps, start: int, length: int) -> tuple[Taps, int]:
    """The taps that fall on ``length`` old pixels from ``start``, and the first new pixel that has any."""
    count = taps.weights.shape[1]
    first, end = taps.first.searchsorted([start - count + 1, start + length])
    offsets, kept = taps.first[first:end, None] - start, min(count, length)
    inside = offsets.clip(0, length - kept)
    numbers = inside - offsets + np.arange(kept)
    weights = np.take_along_axis(taps.weights[first:end], numbers.clip(0, count - 1), 1)
    return Taps(inside[:, 0], weights * ((numbers >= 0) & (numbers < count))), int(first)


def _along_rows(planes: Tensor, taps: Taps) -> Tensor:
    places = torch.from_numpy(taps.first[:, None] + np.arange(taps.weights.shape[1])).to(planes.device)
    weights = torch.from_numpy(taps.weights).to(planes)
    return (planes.index_select(1, places.flatten()).unflatten(1, places.shape) * weights[..., None]).sum(2)


@functools.lru_cache(2048)  # Random crops of a dataset ask for a few hundred lengths, again and again.
def _taps(old: int, new: int, kind: Filter, start: float = 0, side: float | None = None) -> Taps:
    ratio = side or old / new
    stretch, centres = max(ratio, 1), start + ratio * (np.arange(new)[:, None] + 0.5)
    if kind == "area":
        starts, ends = np.arange(new)[:, None] * old // new, -(-np.arange(1, new + 1)[:, None] * old // new)
    else:
        starts, ends = (np.floor(centres + sign * _RADII[kind] * stretch + 0.5) for sign in (-1, 1))
    count = min(int((ends - starts).max()), old)
    first = starts.clip(0, old - count).astype(np.int64)
    places = first + np.arange(count)
    if kind == "area":
        weights = 1.0 * ((starts <= places) & (places < ends))
    else:
        distances = np.abs(places + 0.5 - centres) / stretch
        weights = np.maximum(1 - distances, 0) if kind == "bilinear" else _cubic(distances)
    return Taps(first[:, 0], (weights / weights.sum(1, keepdims=True)).astype(np.float32))


@functools.lru_cache(512)
def _enlarging_taps(old: int, new: int) -> Taps:
    """Those of ``F.interpolate``'s plain bicubic, which is sharper, and repeats the border."""
    centres = old / new * (np.arange(new)[:, None] + 0.5) - 0.5
    places = np.floor(centres).astype(np.int64) + np.arange(-1, 3)
    weights = np.zeros((new, min(4, old)))
    first = places[:, :1].clip(0, old - weights.shape[1])
    where = np.arange(new)[:, None], places.clip(0, old - 1) - first
    np.add.at(weights, where, _cubic(np.abs(places - centres), slope=-0.75))
    return Taps(first[:, 0], weights.astype(np.float32))


def _cubic(distances: Array, slope: float = -0.5) -> Array:
    """The kernel of Keys (1981), with this ``slope`` at a distance of 1."""
    near = ((slope + 2) * distances - (slope + 3)) * distances**2 + 1
    far = slope * (((distances - 5) * distances + 8) * distances - 4)
    return np.where(distances < 1, near, far * (distances < 2))
