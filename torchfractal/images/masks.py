"""Guessing whether an image holds labels, so that a user can be told before they are changed."""

import torch
from torch import Tensor

from torchfractal.images.no_data import signed_view
from torchfractal.io.extensions import format_of, suffix_in

# In a mask, most pixels repeat their neighbour, and there are few values.
_REPEATED_SHARE, _MOST_CLASSES = 0.8, 64
_ROWS = 64  # that are looked at


def looks_like_a_mask(pixels: Tensor, name: str) -> bool:
    """Whether a file's ``[C, H, W]`` is flat almost everywhere, with few colours or as sparse depth is."""
    if format_of(suffix_in(name)) == "JPEG":
        return False
    rows = signed_view(pixels)[:, :: max(pixels.shape[1] // _ROWS, 1)]
    is_edge = (rows[..., 1:] != rows[..., :-1]).any(0)
    if not 0 < is_edge.float().mean() < 1 - _REPEATED_SHARE:
        return False
    is_deep_grey = len(rows) == 1 and pixels.dtype != torch.uint8
    return is_deep_grey or rows[..., 1:][:, is_edge].unique(dim=1).shape[1] <= _MOST_CLASSES
