"""Channels as less correlated planes, and back."""

from typing import NamedTuple

from torch import Tensor


class Colour(NamedTuple):
    """For each of ``N`` images, ``channels = basis @ planes + centre``.

    Only the first three channels mix; others are just shifted. The columns of ``basis`` are orthogonal.
    """

    basis: Tensor | None  # [N, 3, 3], or None with fewer than three channels
    centre: Tensor  # [N, C]

    def to_planes(self, images: Tensor) -> Tensor:
        """``[N, C, H, W]`` to ``[N * C, H, W]``."""
        planes = images - self.centre[:, :, None, None]
        if self.basis is not None:
            planes[:, :3] = _mix((self.basis / self.basis.square().sum(1, keepdim=True)).mT, planes)
        return planes.flatten(0, 1)

    def to_channels(self, planes: Tensor) -> Tensor:
        """``[N * C, H, W]`` to ``[N, C, H, W]``."""
        planes = planes.unflatten(0, self.centre.shape)
        images = planes + self.centre[:, :, None, None]
        if self.basis is not None:
            images[:, :3] = _mix(self.basis, planes).add_(self.centre[:, :3, None, None])
        return images


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    # Three multiply-adds, not a matmul, whose rounding would depend on the size of the batch.
    columns = matrix[..., None, None]
    mixed = columns[:, :, 0] * planes[:, :1]
    return mixed.addcmul_(columns[:, :, 1], planes[:, 1:2]).addcmul_(columns[:, :, 2], planes[:, 2:3])
