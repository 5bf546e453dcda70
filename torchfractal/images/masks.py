"""Guessing whether an image holds labels or missing values, to warn before they are changed."""

import torch
from torch import Tensor

from torchfractal.images.no_data import signed_view
from torchfractal.io.extensions import format_of, suffix_in

# In a mask, most pixels repeat their neighbour, and there are few values.
_REPEATED_SHARE, _MOST_CLASSES = 0.8, 64
_SOFT_SHARE = 0.25  # of a mask's edges, at most, lie right beside another
_ROWS = 64  # that are looked at

# A picture's lowest levels go down to black in even steps, but a depth camera reads nothing that is near.
_LOWEST_LEVELS, _GAP_IN_STEPS = 16, 8


def looks_like_a_mask(pixels: Tensor, name: str) -> bool:
    """Whether a file's ``[C, H, W]`` is mostly flat, with sharp edges, few colours or sparse depth."""
    if format_of(suffix_in(name)) == "JPEG":
        return False
    rows = _some_rows(signed_view(pixels))
    is_edge = (rows[..., 1:] != rows[..., :-1]).any(0)
    if not 0 < is_edge.float().mean() < 1 - _REPEATED_SHARE:
        return False
    is_deep_grey = len(rows) == 1 and pixels.dtype != torch.uint8
    # Text and drawings are flat too, but their edges are antialiased, so they come several in a row.
    are_sharp = (is_edge[:, 1:] & is_edge[:, :-1]).sum() < _SOFT_SHARE * is_edge.sum()
    return (
        is_deep_grey or bool(are_sharp) or rows[..., 1:][:, is_edge].unique(dim=1).shape[1] <= _MOST_CLASSES
    )


def looks_like_missing_zeros(pixels: Tensor) -> bool:
    """Whether grey ``[C, H, W]`` of over 8 bits has zeros far below all other values, as a depth map has."""
    if len(pixels) != 1 or pixels.element_size() == 1:
        return False
    levels = _some_rows(pixels).double().unique()[:_LOWEST_LEVELS]
    steps = levels.diff()
    return len(steps) > 0 and bool(levels[0] == 0 and steps[0] > _GAP_IN_STEPS * steps.median())


def _some_rows(pixels: Tensor) -> Tensor:
    return pixels[:, :: max(pixels.shape[1] // _ROWS, 1)]
