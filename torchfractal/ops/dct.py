"""The orthonormal two-dimensional DCT of square blocks."""

import functools

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.kernels import dct as kernels
from torchfractal.kernels.jit import zeros
from torchfractal.kernels.simd import LANES
from torchfractal.ops.blocks import add_blocks
from torchfractal.ops.constants import constant
from torchfractal.ops.dispatch import chunk, compilable, compiled
from torchfractal.ops.separable import prepared, transform

_CHUNK = 1 << 20  # pixels drawn at a time


def dct(blocks: Tensor, keep: int) -> Tensor:
    """The lowest ``keep`` × ``keep`` frequencies of ``[M, size, size]``, as ``[M, keep, keep]``."""
    return transform(blocks, _weights(blocks.shape[-1], keep, False, blocks.device), keep)


def inverse_dct(coefficients: Tensor, size: int) -> Tensor:
    """Blocks ``[M, size, size]`` from their lowest frequencies ``[M, keep, keep]``."""
    return transform(coefficients, _weights(size, coefficients.shape[-1], True, coefficients.device), size)


def add_inverse_dct(planes: Tensor, blocks: Tensor, coefficients: Tensor, size: int) -> None:
    """Add the ``inverse_dct`` of ``coefficients`` ``[M, keep, keep]`` to contiguous planes, in place.

    ``planes`` is ``[P, H, W]``, and ``blocks`` ``[M, 3]`` gives the plane, row and column in their grid.
    """
    if compilable(planes, blocks, coefficients) and _suits_kernel(size, coefficients.shape[-1]):
        compiled(
            kernels.add_inverse_dct, planes, blocks, coefficients, size, basis(size, coefficients.shape[-1])
        )
        return
    count = chunk(_CHUNK, planes.device) // size**2
    for some, values in zip(blocks.split(count), coefficients.split(count), strict=True):
        add_blocks(planes, some, inverse_dct(values, size))


def _suits_kernel(size: int, keep: int) -> bool:
    return size == keep in (4, 8) or size % LANES == keep % LANES == 0


@functools.cache
def basis(size: int, keep: int) -> NDArray[np.float32]:
    """The cosines of one direction, as the kernels take them: ``[keep, size]``, padded to whole vectors."""
    padded = zeros(keep, -(-size // LANES) * LANES)
    padded[:, :size] = _cosines(size, keep).T
    return padded


@constant
def _weights(size: int, keep: int, inverse: bool) -> NDArray[np.float32]:
    return prepared(_cosines(size, keep).T if inverse else _cosines(size, keep))


def _cosines(size: int, keep: int) -> NDArray[np.float64]:
    cosines = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(keep))) * np.sqrt(2 / size)
    cosines[:, 0] /= np.sqrt(2)
    return cosines
