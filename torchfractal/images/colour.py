"""Channels as less correlated planes, and back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.kernels import colour as kernels
from torchfractal.kernels.channels import has_chroma
from torchfractal.ops.dispatch import compilable, compiled, strided

# Columns: brightness, red against blue, and green against both. Near most photographs' principal axes.
OPPONENT = np.array([[1, 1, -1], [1, 0, 2], [1, -1, -1]]) / np.sqrt([3, 2, 6])

_ANGLE_UNIT = np.pi / 256

_SAMPLED_PIXELS = 5000  # about this many are looked at, since only one angle comes of them
_FAINT_DETAIL = 24  # steps well below this many levels, summed over the colours, all weigh alike


class Colour(NamedTuple):
    """For each of ``N`` images, ``channels = gain * (basis @ planes) + centre``.

    Only the first three channels mix; others are just scaled and shifted.
    """

    basis: Tensor  # [N, 3, 3], unused with fewer than three channels
    gain: Tensor  # [N]
    centre: Tensor  # [N, C]

    def to_planes(self, images: Tensor) -> Tensor:
        """``[N, C, H, W]`` to ``[N * C, H, W]``."""
        cofactors = torch.linalg.cross(self.basis.roll(-1, 2), self.basis.roll(1, 2), dim=1)
        inverse = (cofactors / (cofactors * self.basis).sum(1, keepdim=True)).mT
        return _mix(inverse, 1 / self.gain, self.centre, images.flatten(0, 1), subtract=True).flatten(0, 1)

    def to_channels(self, planes: Tensor) -> Tensor:
        """``[N * C, H, W]`` to ``[N, C, H, W]``."""
        return _mix(self.basis, self.gain, self.centre, planes, subtract=False)


def _mix(matrix: Tensor, gain: Tensor, centre: Tensor, planes: Tensor, subtract: bool) -> Tensor:
    """``gain × matrix @ planes`` as ``[N, C, H, W]``. The ``centre`` is subtracted before or added after."""
    if compilable(planes, matrix):
        return compiled(kernels.mix, matrix, gain, centre, strided(planes), subtract)
    planes = planes.unflatten(0, centre.shape)
    gain, shift = gain[:, None, None, None], centre[:, :, None, None]
    if subtract:
        planes, shift = planes - shift, torch.zeros_like(shift)
    if not has_chroma(planes.shape[1]):
        return torch.addcmul(shift, gain, planes)
    # Three multiply-adds, not a matmul, whose rounding would depend on the size of the batch.
    columns = (matrix[..., None] * gain)[..., None]
    mixed = (columns[:, :, 0] * planes[:, :1]).add_(shift[:, :3])
    mixed.addcmul_(columns[:, :, 1], planes[:, 1:2]).addcmul_(columns[:, :, 2], planes[:, 2:3])
    if planes.shape[1] == 3:
        return mixed
    return torch.cat([mixed, torch.addcmul(shift[:, 3:], gain, planes[:, 3:])], 1)


def turned_basis(angles: Sequence[int]) -> list[list[float]]:
    """The rows of ``OPPONENT``, turned by yaw, pitch and roll in steps of π/256."""
    rows = OPPONENT.tolist()
    for turn, (i, j) in zip(angles, ((0, 1), (2, 0), (1, 2)), strict=True):
        cos, sin = math.cos(turn * _ANGLE_UNIT), math.sin(turn * _ANGLE_UNIT)
        for row in rows:
            row[i], row[j] = cos * row[i] + sin * row[j], cos * row[j] - sin * row[i]
    return rows


def chroma_angles(images: Tensor) -> list[tuple[int, ...]]:
    """For each of ``[N, C, H, W]``, the roll that turns ``OPPONENT``'s chroma to its detail's principal axes.

    That is a KLT of chroma alone. Luma stays on the grey axis, so that grey detail has no chroma to lose.
    """
    if not has_chroma(images.shape[1]):
        return [(0, 0, 0)] * len(images)
    stride = max(2, round((images[0, 0].numel() / _SAMPLED_PIXELS) ** 0.5))
    samples = images[:, :3, ::stride, ::stride].cpu().numpy().astype(np.float64)
    steps = [np.diff(samples, axis=axis).reshape(len(samples), 3, -1) for axis in (2, 3)]
    return [(0, 0, _roll(detail)) for detail in np.concatenate(steps, 2)]


def _roll(detail: NDArray[np.float64]) -> int:
    # Bits grow with the logarithm of contrast, so strong edges are weighted down.
    weight = 1 / (np.abs(detail).sum(0) + _FAINT_DETAIL)
    first, second = np.einsum("ij,in->jn", OPPONENT[:, 1:], detail)
    spread = (weight * (first**2 - second**2)).sum() + 1e-3
    turn = round(math.atan2(2 * (weight * first * second).sum(), spread) / 2 / _ANGLE_UNIT)
    return (turn + 128) % 256 - 128  # half a turn only negates both planes
