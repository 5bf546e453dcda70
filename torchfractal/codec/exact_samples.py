"""The samples of a tile that are coded exactly, beside its payload: outliers, and those with no data."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchfractal._support.errors import FormatError
from torchfractal.images.outliers import Outliers
from torchfractal.images.picture import Shape
from torchfractal.images.windows import Window
from torchfractal.methods import lossless


def write_outliers(outliers: Outliers, windows: tuple[Window, ...]) -> bytes:
    """A 16-bit image's outliers as bytes: an image that is zero elsewhere, coded as exact pixels.

    Each is counted from the top of its window, modulo 2¹⁶: never zero, and small on a star's flank.
    """
    return _write_sparse((outliers.values.cpu().numpy() - _tops(windows)) * outliers.mask.cpu().numpy())


def read_outliers(data: bytes, shape: Shape, windows: tuple[Window, ...]) -> Outliers:
    """Undo ``write_outliers``, or raise ``FormatError``."""
    excess = _read_sparse(data, shape, np.uint16, "record of outliers")
    return Outliers(torch.from_numpy(excess != 0), torch.from_numpy(excess + _tops(windows)))


def write_missing(missing: Tensor) -> bytes:
    """The bool mask ``[C, H, W]`` of the samples that have no data, as bytes."""
    return _write_sparse(missing.cpu().numpy().astype(np.uint8))


def read_missing(data: bytes, shape: Shape) -> Tensor:
    """Undo ``write_missing``, or raise ``FormatError``."""
    return torch.from_numpy(_read_sparse(data, shape, np.uint8, "no-data mask") != 0)


def _write_sparse(pixels: NDArray[Any]) -> bytes:
    """Code only those cells of an image that are not all zero."""
    covered = np.logical_or.reduce(pixels)
    for axis in (0, 1):
        covered = np.logical_or.reduceat(covered, np.arange(0, covered.shape[axis], lossless.CELL), axis)
    return lossless.write(pixels, covered)[0]


def _read_sparse(data: bytes, shape: Shape, dtype: type[np.uint8 | np.uint16], name: str) -> NDArray[Any]:
    try:
        return lossless.read(data, shape, dtype)[0]
    except ValueError as error:
        raise FormatError(f"the {name} cannot be read: {error}") from None


def _tops(windows: tuple[Window, ...]) -> NDArray[np.uint16]:
    return np.array([high for _, high in windows], np.uint16)[:, None, None]
