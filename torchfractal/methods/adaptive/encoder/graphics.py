"""Telling graphics from photographs, cheaply enough to ask of every image."""

import numpy as np
import torch
from torch import Tensor

from torchfractal.kernels.jit import Array

# What looks like graphics, chosen on screenshots, generated charts and masks, and the training images:
# upright edges that end a flat run at once, or mostly flat runs, or a repeating pattern, or few colours.
_SAMPLED_PIXELS = 1 << 15
_EDGE_STEP, _EDGE_SHARE = 12, 0.0002
_FRAME = 8  # columns on either side whose edges do not count, since scans often have a plain border
_FLAT_SHARE = 0.7
_FEW_COLOURS = 1 / 64  # for each pixel
_PATTERN_ROWS = 4
_RUN_HASH = 1021 ** np.arange(12, dtype=np.uint64)  # of the steps along 12 pixels; it wraps around


def are_graphics(images: Tensor) -> list[bool]:
    """Which of ``[N, C, H, W]`` may gain from exact cells, judged from some of their rows."""
    stride = images[0, 0].numel() // _SAMPLED_PIXELS | 1
    rows, below = images[:, :, ::stride], images[:, :, 1::stride]
    if not below.numel():  # an image of one row
        below = rows
    pairs = torch.stack([rows[:, :, : below.shape[2]], below], 1)
    return [_is_graphic(*pair) for pair in pairs.cpu().numpy()]


def _is_graphic(rows: Array, below: Array) -> bool:
    steps, upright = np.abs(rows[..., 1:] - rows[..., :-1]).max(0), (rows == below).all(0)
    flat = steps == 0
    edges = (steps[:, 2:] >= _EDGE_STEP) & flat[:, 1:-1] & flat[:, :-2] & upright[:, 3:] & upright[:, 2:-1]
    if (
        np.count_nonzero(edges[:, _FRAME:-_FRAME]) > _EDGE_SHARE * steps.size
        or np.count_nonzero(flat) >= _FLAT_SHARE * steps.size
        or _repeats(rows)
    ):
        return True
    some = rows[:3, ::3, ::3].astype(np.int32)
    packed = np.sort(sum(channel << 8 * number for number, channel in enumerate(some)), None)
    colours = 1 + np.count_nonzero(packed[1:] != packed[:-1])
    return bool(colours <= max(2, min(_FEW_COLOURS * some[0].size, 8 ** len(some))))


def _repeats(rows: Array) -> bool:
    """Whether most short runs of a few rows occur again, as in tiles and ramps."""
    some = rows[:, :: -(-rows.shape[1] // _PATTERN_ROWS)].sum(0)
    steps = (some[:, 1:] - some[:, :-1]).astype(np.int64).view(np.uint64).ravel()
    if len(steps) < 4 * len(_RUN_HASH):
        return False
    runs = np.correlate(steps, _RUN_HASH)
    runs = np.sort(runs[runs != 0])  # flat ones, as in a clipped sky, do not count
    return bool(2 * np.count_nonzero(runs[1:] == runs[:-1]) > len(steps))
