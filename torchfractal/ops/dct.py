"""The orthonormal two-dimensional DCT of square blocks."""

import functools

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.ops.separable import prepared, transform


def dct(blocks: Tensor, keep: int) -> Tensor:
    """The lowest ``keep`` × ``keep`` frequencies of ``[M, size, size]``, as ``[M, keep, keep]``."""
    return transform(blocks, _basis(blocks.shape[-1], keep, inverse=False), keep)


def inverse_dct(coefficients: Tensor, size: int) -> Tensor:
    """Blocks ``[M, size, size]`` from their lowest frequencies ``[M, keep, keep]``."""
    return transform(coefficients, _basis(size, coefficients.shape[-1], inverse=True), size)


@functools.cache
def _basis(size: int, keep: int, inverse: bool) -> NDArray[np.float32]:
    basis = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(keep))) * np.sqrt(2 / size)
    basis[:, 0] /= np.sqrt(2)
    return prepared(basis.T if inverse else basis)
