"""The fitted tables that the package ships. ``experiments/fitting`` makes them."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfractal.bitstream.model import Array, Prior

DATA = Path(__file__).parent / "data"


@functools.cache
def shipped(name: str) -> dict[str, Array]:
    """The arrays of the file ``name``. All but ``rates`` are part of the format, and can never change."""
    with np.load(DATA / f"{name}.npz") as arrays:
        return dict(arrays)


class Mode(NamedTuple):
    """Which terms a leaf may have. Each combination has its own tables."""

    residual: bool
    fractal: bool

    @property
    def name(self) -> str:
        return "pure" if not self.residual else "hybrid" if self.fractal else "transform"

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of each element. The file lists an element's score tables in order, then its counts."""
        arrays: dict[str, list[Array]] = {}
        for key, array in shipped("priors").items():
            mode, element, _ = key.split("/")
            if mode == self.name:
                arrays.setdefault(element, []).append(array)
        return {element: Prior(tuple(scores), counts) for element, (*scores, counts) in arrays.items()}

    def bits(self, element: str, size: int, device: torch.device) -> Tensor:
        """What the encoder expects each token of an element to cost, in blocks of this size."""
        return torch.from_numpy(shipped("rates")[f"{self.name}/{element}"][size.bit_length() - 1]).to(device)
