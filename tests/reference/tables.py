"""The NumPy archives that the default coder's pages name. They are all that is taken from the package."""

from functools import cache
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parents[2] / "torchfractal/methods/adaptive/format"


@cache
def load(archive, prefix=""):
    """The arrays whose names start with ``prefix``, by the rest of their names."""
    with np.load(FOLDER / archive) as arrays:
        return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
