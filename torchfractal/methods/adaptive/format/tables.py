"""The fitted tables of the format, in a folder for each version. ``experiments/fitting`` makes them."""

import functools
from pathlib import Path

import numpy as np

from torchfractal.bitstream import entropy
from torchfractal.bitstream.model import Prior
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format.elements import ELEMENTS

FOLDERS = {version: Path(__file__).parent / f"v{version}" for version in (1, 2, 4)}
RELEASED = FOLDERS[1], FOLDERS[2], FOLDERS[4]  # these can never change


@functools.cache
def shipped(version: int, file: str, name: str = "") -> dict[str, Array]:
    """The arrays of a file whose keys start with ``name/``, without that; or all of them."""
    prefix = name and f"{name}/"
    with np.load(FOLDERS[version] / f"{file}.npz") as arrays:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}


def priors_in(arrays: dict[str, Array]) -> list[Prior | None]:
    """The prior of each element. A feature that a version has no table for scores nothing."""
    priors: list[Prior | None] = []
    for element in ELEMENTS:
        tables = [
            arrays.get(f"{element.name}/score{number}", np.zeros(size, np.int16))
            for number, size in enumerate(element.features)
        ]
        counts = arrays.get(f"{element.name}/counts")
        priors.append(None if counts is None else Prior(tuple(tables), counts))
    return priors


@functools.cache
def initial_state(version: int, name: str) -> Array:
    """What the entropy coder starts from."""
    return entropy.initial_state(priors_in(shipped(version, "priors", name)))
