"""Statistics of a block's co-occurrence matrices, found by sorting its pairs instead of filling matrices.

Everything is in integers, so no result depends on the batch or on how a device rounds.
"""

import math
from functools import cache

import torch
from torch import Tensor

# Entropies and shares are fixed-point numbers in which this stands for 1.
ONE = 1 << 20

# Wang, Wang and Yun's weights of 0.7 and 0.3, times the 100 that spreads features over whole numbers.
_ENTROPY_WEIGHT, _PEAK_WEIGHT = 70, 30


def cooccurrence(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The mean entropy in bits and the largest entry of four matrices, as int64 ``[...]`` over ``ONE``.

    Blocks ``[..., size, size]`` are rounded to 256 levels. A matrix holds the share of each pair of levels
    among pixels that touch at 0°, 45°, 90° or 135°, counted in both orders (Haralick et al. 1973).
    """
    levels = blocks.round().clamp(0, 255).int()
    entropies, peaks = [], []
    for first, second in (
        (levels[..., :, :-1], levels[..., :, 1:]),
        (levels[..., 1:, :-1], levels[..., :-1, 1:]),
        (levels[..., 1:, :], levels[..., :-1, :]),
        (levels[..., 1:, 1:], levels[..., :-1, :-1]),
    ):
        codes = ((first - second).abs() * 256 + torch.minimum(first, second)).flatten(-2).sort().values
        repeats, pairs = _repeats(codes), codes.shape[-1]
        steps = torch.tensor(_entropy_steps(pairs), dtype=torch.int64, device=blocks.device)
        # Codes ignore order. Two unequal levels split their share over two entries, which adds one bit.
        split = codes >= 256
        entropies.append(steps[repeats].sum(-1) + split.sum(-1) * ONE // pairs)
        peaks.append(torch.where(split, repeats + 1, 2 * repeats + 2).amax(-1) * ONE // (2 * pairs))
    return torch.stack(entropies).sum(0) // 4, torch.stack(peaks).amax(0)


def texture_feature(blocks: Tensor) -> Tensor:
    """``100 × (0.7 × entropy + 0.3 × largest entry)`` of ``[..., size, size]``, rounded: int64 ``[...]``."""
    entropy, peak = cooccurrence(blocks)
    return (_ENTROPY_WEIGHT * entropy + _PEAK_WEIGHT * peak + ONE // 2) // ONE


def _repeats(codes: Tensor) -> Tensor:
    """For each of the sorted ``codes`` ``[..., n]``, how many before it are the same."""
    place = torch.arange(codes.shape[-1], dtype=torch.int64, device=codes.device)
    return place - (place * (codes != codes.roll(1, -1))).cummax(-1).values


@cache
def _entropy_steps(pairs: int) -> tuple[int, ...]:
    """What each further member of a run adds to ``−p log₂ p``, so that a run's steps sum to its term."""
    terms = [0] + [round(ONE * run / pairs * math.log2(pairs / run)) for run in range(1, pairs + 1)]
    return tuple(terms[run + 1] - terms[run] for run in range(pairs))
