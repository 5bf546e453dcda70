"""Smoothing the small steps that quantization leaves where two blocks meet."""

from collections.abc import Iterable

import torch
from torch import Tensor

_REACH = 6  # pixels on each side that share a step between them


def deblocked(planes: Tensor, limits: Tensor, rows: Iterable[int], columns: Iterable[int]) -> Tensor:
    """``[P, H, W]`` with the steps before these ``rows`` and ``columns`` turned into ramps.

    A step counts less once it passes the ``limits`` ``[1, H, W]`` of either side, and from twice those is
    taken for a real edge.
    """
    planes = planes.clone()
    for image, limit, borders in ((planes.mT, limits.mT, rows), (planes, limits, columns)):
        for border in borders:
            if 2 <= border <= image.shape[2] - 2:
                _smooth(image, limit[..., border - 1 : border + 1].amin(2, keepdim=True), border)
    return planes


def _smooth(planes: Tensor, limit: Tensor, column: int) -> None:
    before, across, after = planes[..., column - 2 : column + 2].diff().split(1, 2)
    step = across - (before + after) / 2
    step = step.sign() * torch.minimum(step.abs(), 2 * limit - step.abs()).clamp(min=0)
    first, end = max(column - _REACH, 0), min(column + _REACH, planes.shape[2])
    distances = torch.arange(first, end, dtype=planes.dtype, device=planes.device) - (column - 0.5)
    planes[..., first:end] -= step / 2 * (distances.sign() - distances / _REACH)
