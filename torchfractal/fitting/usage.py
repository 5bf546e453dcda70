"""How fully a code uses its quantizer's levels (Jeng, Hsu and Chang, equation 8)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfractal.codec.code import FractalCode, file_of
from torchfractal.codec.file import Tile
from torchfractal.methods import Jacquin


@dataclass(frozen=True)
class QuantizerUsage:
    """How many ``levels`` (pairs of a scale and an offset) are occupied, and their ``entropy`` in bits."""

    levels: int
    entropy: float

    @classmethod
    def _of(cls, counts: Tensor) -> "QuantizerUsage":
        """From the number of ranges at each level."""
        shares = counts[counts > 0].double() / counts.sum()
        return cls(len(shares), float((shares * shares.reciprocal().log2()).sum()))


def quantizer_usage(code: FractalCode) -> QuantizerUsage:
    """How fully a code uses its quantizer.

    Args:
        code: One made by ``Jacquin``.

    Returns:
        The number of occupied ``levels`` and their ``entropy`` in bits, over all the code's channels.
    """
    return QuantizerUsage._of(level_numbers(code).unique(return_counts=True)[1])


def level_numbers(code: FractalCode) -> Tensor:
    """Each range's level ``[R]``, numbered with the offset's index running fastest."""
    if not isinstance(code, FractalCode):
        raise TypeError(f"expected a FractalCode, from encode() or load(); got {type(code).__name__}")
    if not isinstance(code.method, Jacquin):
        raise ValueError(
            f'quantizer usage is measured on jacquin codes, not {code.method.name}; encode with "jacquin"'
        )
    choices = next(file_of(code).each_tile(Tile.symbols))
    return (choices.scale.long() * code.method.rounding.sizes[1] + choices.offset).flatten()


def level_counts(code: FractalCode, levels: int) -> Tensor:
    """The number of ranges at each of the quantizer's ``levels``. Counts of several codes add up."""
    return torch.bincount(level_numbers(code), minlength=levels)
