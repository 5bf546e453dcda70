"""Measurements: samples of any real type, each within a stated error. ``docs/measurements.md`` explains them.

``quantizer`` turns samples into whole numbers, ``digits`` codes those through the lossless coder, and
``values`` gives the samples that they stand for. Like all exact coding, this runs on the CPU.
"""

from torch import Tensor

from torchfractal.bitstream.sample_types import Grid
from torchfractal.images.picture import Shape
from torchfractal.methods.measurements import digits
from torchfractal.methods.measurements.quantizer import Quantizer, choose_quantizer, repeatable
from torchfractal.methods.measurements.values import as_array, as_tensor, values_of

__all__ = ["Quantizer", "choose_quantizer", "read", "repeatable", "write"]


def write(samples: Tensor, quantizer: Quantizer) -> bytes:
    """The payload of ``[C, H, W]``: all of the samples that the quantizer was chosen for, or a part."""
    return digits.write(quantizer.numbers_of(as_array(samples)), quantizer.grid.last, quantizer.has_sign_bit)


def read(payload: bytes, shape: Shape, grid: Grid) -> Tensor:
    """The samples, on the CPU. Raises ``FormatError`` for a damaged payload."""
    return as_tensor(values_of(digits.read(payload, shape, grid.last), grid), grid.dtype)
