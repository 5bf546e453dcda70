"""The rate model's tables: what each token costs on average, whatever its context."""

import functools
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream.model import Array
from torchfractal.methods.adaptive.format.tables import Tools

PATH = Path(__file__).with_name("rates.npz")

LAST = "reach"  # the tables' key for the last significant diagonal


@functools.cache
def shipped() -> dict[str, Array]:
    with np.load(PATH) as arrays:
        return dict(arrays)


def token_bits(tools: Tools, element: str, size: int, device: torch.device) -> Tensor:
    """The bits of each token of an element, in blocks of this size."""
    return torch.from_numpy(shipped()[f"{tools.name}/{element}"][size.bit_length() - 1]).to(device)
