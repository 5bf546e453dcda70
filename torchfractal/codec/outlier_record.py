"""A 16-bit image's outliers as bytes: an image that is zero elsewhere, coded as exact pixels."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from torchfractal._support.errors import FormatError
from torchfractal.images.outliers import Outliers
from torchfractal.images.picture import Shape
from torchfractal.images.windows import Window
from torchfractal.methods import lossless


def write(outliers: Outliers, windows: Sequence[Window]) -> bytes:
    """Each is counted from the top of its window, modulo 2¹⁶: never zero, and small on a star's flank."""
    mask = outliers.mask.cpu().numpy()
    excess = (outliers.values.cpu().numpy() - _tops(windows)) * mask
    covered = np.logical_or.reduce(mask)
    for axis in (0, 1):
        covered = np.logical_or.reduceat(covered, np.arange(0, covered.shape[axis], lossless.CELL), axis)
    return lossless.write(excess, covered)[0]


def read(data: bytes, shape: Shape, windows: Sequence[Window]) -> Outliers:
    """Undo ``write``, or raise ``FormatError``."""
    try:
        excess, _ = lossless.read(data, shape, np.uint16)
    except ValueError as error:
        raise FormatError(f"the record of outliers cannot be read: {error}") from None
    return Outliers(torch.from_numpy(excess != 0), torch.from_numpy(excess + _tops(windows)))


def _tops(windows: Sequence[Window]) -> NDArray[np.uint16]:
    return np.array([high for _, high in windows], np.uint16)[:, None, None]
