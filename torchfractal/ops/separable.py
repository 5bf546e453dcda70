"""Linear maps of square blocks that treat rows and columns alike."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal.ops.precision import matmul

# Up to this side, one matmul on whole blocks is faster than one for the rows and one for the columns.
_WHOLE = 10


def prepared(weights: NDArray[np.float64]) -> NDArray[np.float32]:
    """The ``[old side, new side]`` weights of one direction, in the form that ``transform`` takes."""
    whole = max(weights.shape) <= _WHOLE
    return np.ascontiguousarray(np.kron(weights, weights) if whole else weights, np.float32)


def transform(blocks: Tensor, matrix: Tensor, side: int) -> Tensor:
    """Apply ``prepared`` weights to ``[M, old side, old side]``, giving ``[M, side, side]``."""
    matrix = matrix.to(blocks.dtype)
    count, old_side, _ = blocks.shape
    if len(matrix) != old_side:
        return _rows_times(blocks.flatten(1), matrix).view(count, side, side)
    across = _rows_times(blocks.flatten(0, 1), matrix).view(count, old_side, side)
    return _rows_times(across.mT.flatten(0, 1), matrix).view(count, side, side).mT


def _rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``. BLAS rounds differently for very few rows, which would make a batch matter."""
    if len(rows) >= 16:
        return matmul(rows, matrix)
    return matmul(torch.cat([rows, rows.new_zeros(16, rows.shape[1])]), matrix)[: len(rows)]
