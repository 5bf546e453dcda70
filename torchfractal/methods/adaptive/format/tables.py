"""The fitted tables of the format, in a folder for each version. ``experiments/fitting`` makes them."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.model import Array, Prior

RELEASED = (Path(__file__).parent / "v1",)  # these can never change


@functools.cache
def shipped(name: str) -> dict[str, Array]:
    """The arrays of the file ``name``."""
    with np.load(RELEASED[0] / f"{name}.npz") as arrays:
        return dict(arrays)


class Tools(NamedTuple):
    """The coding tools that a file's leaves may use. Each combination has its own tables."""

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
            tools, element, _ = key.split("/")
            if tools == self.name:
                arrays.setdefault(element, []).append(array)
        return {element: Prior(tuple(scores), counts) for element, (*scores, counts) in arrays.items()}
