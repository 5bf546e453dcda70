"""Channels as less correlated planes, and back."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Columns: brightness, red against blue, and green against both. Near most photographs' principal axes.
OPPONENT = np.array([[1, 1, -1], [1, 0, 2], [1, -1, -1]]) / np.sqrt([3, 2, 6])

_ANGLE_UNIT = np.pi / 256


class Colour(NamedTuple):
    """For each of ``N`` images, ``channels = gain * (basis @ planes) + centre``.

    Only the first three channels mix; others are just scaled and shifted. ``basis`` has orthogonal columns.
    """

    basis: Tensor  # [N, 3, 3], unused with fewer than three channels
    gain: Tensor  # [N]
    centre: Tensor  # [N, C]

    def to_planes(self, images: Tensor) -> Tensor:
        """``[N, C, H, W]`` to ``[N * C, H, W]``."""
        inverse = (self.basis / self.basis.square().sum(1, keepdim=True)).mT
        centred = images - self.centre[:, :, None, None]
        return _mix(inverse, 1 / self.gain, torch.zeros_like(self.centre), centred).flatten(0, 1)

    def to_channels(self, planes: Tensor) -> Tensor:
        """``[N * C, H, W]`` to ``[N, C, H, W]``."""
        return _mix(self.basis, self.gain, self.centre, planes.unflatten(0, self.centre.shape))


def _mix(matrix: Tensor, gain: Tensor, shift: Tensor, planes: Tensor) -> Tensor:
    gain, shift = gain[:, None, None, None], shift[:, :, None, None]
    if planes.shape[1] < 3:
        return torch.addcmul(shift, gain, planes)
    # Three multiply-adds, not a matmul, whose rounding would depend on the size of the batch.
    columns = (matrix[..., None] * gain)[..., None]
    mixed = (columns[:, :, 0] * planes[:, :1]).add_(shift[:, :3])
    mixed.addcmul_(columns[:, :, 1], planes[:, 1:2]).addcmul_(columns[:, :, 2], planes[:, 2:3])
    if planes.shape[1] == 3:
        return mixed
    return torch.cat([mixed, torch.addcmul(shift[:, 3:], gain, planes[:, 3:])], 1)


def turned_basis(angles: Tensor) -> Tensor:
    """``OPPONENT`` turned by yaw, pitch and roll ``[N, 3]``, in steps of π/256: ``[N, 3, 3]`` on the CPU."""
    bases = []
    for turns in angles.tolist():
        basis = OPPONENT
        for turn, (i, j) in zip(turns, ((0, 1), (2, 0), (1, 2)), strict=True):
            cos, sin = np.cos(turn * _ANGLE_UNIT), np.sin(turn * _ANGLE_UNIT)
            rotation = np.eye(3)
            rotation[[i, i, j, j], [i, j, i, j]] = cos, -sin, sin, cos
            basis = basis @ rotation
        bases.append(basis)
    return torch.from_numpy(np.array(bases, np.float32))


def principal_angles(images: Tensor) -> Tensor:
    """The angles ``[N, 3]`` that turn ``OPPONENT`` to the principal axes of detail in ``[N, C, H, W]``."""
    if images.shape[1] < 3:
        return torch.zeros(len(images), 3, dtype=torch.int64, device="cpu")
    stride = max(2, round((images[0, 0].numel() / 20_000) ** 0.5))
    samples = images[:, :3, ::stride, ::stride].cpu().numpy().astype(np.float64)
    steps = [np.diff(samples, axis=axis).reshape(len(samples), 3, -1) for axis in (2, 3)]
    return torch.from_numpy(np.array([_angles(detail) for detail in np.concatenate(steps, 2)]))


def _angles(detail: NDArray[np.float64]) -> NDArray[np.int64]:
    # Bits grow with the logarithm of contrast, so strong edges are weighted down.
    weighted = detail / (np.abs(detail).sum(0) + 24)
    covariance = OPPONENT.T @ np.einsum("in,jn->ij", weighted, detail) @ OPPONENT + np.diag(
        [3e-3, 2e-3, 1e-3]
    )
    axes = np.linalg.eigh(covariance)[1][:, ::-1]
    first = axes[:, 0] * np.copysign(1, axes[0, 0])
    roll = np.arctan2(axes[2, 1], np.cross(first, axes[:, 1])[2])
    angles = np.array([np.arctan2(first[1], first[0]), -np.arcsin(np.clip(first[2], -1, 1)), roll])
    turns = np.round(angles / _ANGLE_UNIT).astype(np.int64)
    turns[2] = (turns[2] + 128) % 256 - 128  # half a turn of roll only negates both chroma planes
    return turns.clip(-128, 127)
