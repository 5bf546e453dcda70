"""Statistics of a block's co-occurrence matrices, found by sorting its pairs instead of filling matrices.

Everything is in integers, so no result depends on the batch or on how a device rounds.
"""

import math
from functools import cache

import torch
from torch import Tensor

from torchfractal.kernels.cooccurrence import count_pairs
from torchfractal.ops.dispatch import compilable, compiled

# Entropies and shares are fixed-point numbers in which this stands for 1.
ONE = 1 << 20

# Wang, Wang and Yun's weights of 0.7 and 0.3, times the 100 that spreads features over whole numbers.
_ENTROPY_WEIGHT, _PEAK_WEIGHT = 70, 30


def cooccurrence(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The mean entropy in bits and the largest entry of four matrices, as int64 ``[...]`` over ``ONE``.

    Blocks ``[..., size, size]`` are rounded to 256 levels. A matrix holds the share of each pair of levels
    among pixels that touch at 0°, 45°, 90° or 135°, counted in both orders (Haralick et al. 1973).
    """
    levels = blocks.flatten(-2).round().clamp_(0, 255).to(torch.uint8)
    pixel = torch.arange(levels.shape[-1], dtype=torch.int64, device=blocks.device).view(blocks.shape[-2:])
    entropies, peaks, width = [], [], blocks.shape[-1]
    for first, apart in (
        (pixel[:, :-1], 1),
        (pixel[:-1, 1:], width - 1),
        (pixel[:-1, :], width),
        (pixel[:-1, :-1], width + 1),
    ):
        pairs = first.numel()
        steps = torch.tensor(_entropy_steps(pairs), dtype=torch.int64, device=blocks.device)
        entropy, split, peak = _count_pairs(levels, first.flatten(), apart, steps)
        # Two unequal levels split their share over two entries, which adds one bit.
        entropies.append(entropy + split * ONE // pairs)
        peaks.append(peak * ONE // (2 * pairs))
    return torch.stack(entropies).sum(0) // 4, torch.stack(peaks).amax(0)


def texture_feature(blocks: Tensor) -> Tensor:
    """``100 × (0.7 × entropy + 0.3 × largest entry)`` of ``[..., size, size]``, rounded: int64 ``[...]``."""
    entropy, peak = cooccurrence(blocks)
    return (_ENTROPY_WEIGHT * entropy + _PEAK_WEIGHT * peak + ONE // 2) // ONE


def _count_pairs(levels: Tensor, first: Tensor, apart: int, steps: Tensor) -> tuple[Tensor, ...]:
    """Three ``[...]`` for the pairs of pixels ``first`` and ``first + apart`` of flat blocks ``[..., n]``.

    They are the entropy of pairs without their order, how many are of unequal levels, and the largest count
    in the matrix.
    """
    if compilable(levels):
        flat = levels.reshape(-1, levels.shape[-1])
        found = compiled(count_pairs, flat, first, apart, steps, torch.get_num_threads())
        return tuple(field.view(levels.shape[:-1]) for field in found)
    a, b = levels[..., first].int(), levels[..., first + apart].int()
    codes = ((a - b).abs() * 256 + torch.minimum(a, b)).sort().values
    repeats, split = _repeats(codes), codes >= 256
    return steps[repeats].sum(-1), split.sum(-1), torch.where(split, repeats + 1, 2 * repeats + 2).amax(-1)


def _repeats(codes: Tensor) -> Tensor:
    """For each of the sorted ``codes`` ``[..., n]``, how many before it are the same."""
    place = torch.arange(codes.shape[-1], dtype=torch.int64, device=codes.device)
    return place - (place * (codes != codes.roll(1, -1))).cummax(-1).values


@cache
def _entropy_steps(pairs: int) -> tuple[int, ...]:
    """What each further member of a run adds to ``−p log₂ p``, so that a run's steps sum to its term."""
    terms = [0] + [round(ONE * run / pairs * math.log2(pairs / run)) for run in range(1, pairs + 1)]
    return tuple(terms[run + 1] - terms[run] for run in range(pairs))
