"""The rate model's tables: what each token costs on average, whatever its context."""

import functools
from pathlib import Path

import numpy as np

from torchfractal.kernels.jit import Array
from torchfractal.ops.constants import constant

PATH = Path(__file__).with_name("rates.npz")

LAST = "reach"  # the tables' key for the last significant diagonal


@functools.cache
def shipped() -> dict[str, Array]:
    with np.load(PATH) as arrays:
        return dict(arrays)


@constant
def token_bits(tables: str, element: str, size: int) -> Array:
    """The bits of each token of an element, in blocks of this size.

    Those of gains are ``[2, n]``, by chroma.
    """
    return shipped()[f"{tables}/{element}"][size.bit_length() - 1]
