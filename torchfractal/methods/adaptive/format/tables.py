"""The fitted tables of the format, in a folder for each version. ``experiments/fitting`` makes them."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.entropy import initial_state
from torchfractal.bitstream.model import Prior
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.elements import ELEMENTS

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
    def initial_state(self) -> Array:
        """What the entropy coder starts from."""
        return _initial_state(self.name)


def priors_in(arrays: dict[str, Array], tools: str) -> list[Prior | None]:
    """The prior of each element. The arrays list an element's score tables in order, then its counts."""
    found = [
        [arrays[key] for key in arrays if key.startswith(f"{tools}/{element.name}/")] for element in ELEMENTS
    ]
    return [Prior(tuple(own[:-1]), own[-1]) if own else None for own in found]


@functools.cache
def _initial_state(tools: str) -> Array:
    return initial_state(priors_in(shipped("priors"), tools))
