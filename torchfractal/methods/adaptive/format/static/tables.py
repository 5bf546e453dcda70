"""The fitted tables of the static layout. ``experiments/fitting/static_tables.py`` makes them."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream import tans
from torchfractal.kernels.jit import Array
from torchfractal.methods.adaptive.format import tables
from torchfractal.methods.adaptive.format.packing import PACKED_FREQUENCIES


class Levels(NamedTuple):
    """The two parts of each coefficient's level, for each of the ``PACKED_FREQUENCIES``. Both are int8."""

    by_last: Array  # [sets, 2, n], for luma and for chroma
    by_shape: Array  # [2, SHAPES, n], without a secondary transform and with one


class StaticTables:
    """The arrays of ``static.npz``, and the forms that kernels take them in."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays, self.tans = arrays, tans.Tables(arrays["counts"], arrays["orders"])

    @cached_property
    def entries(self) -> Array:
        return self.tans.entries()

    @cached_property
    def transitions(self) -> tans.Transitions:
        return self.tans.transitions()

    @cached_property
    def levels(self) -> Levels:
        octave, last, u, v = PACKED_FREQUENCIES
        parts = (
            self.arrays["by_last"][..., octave - 2, last, u + v],
            self.arrays["by_shape"][..., octave - 2, u, v],
        )
        spare = (0, 0), (0, 0), (0, tans.SLACK)
        return Levels(*(np.ascontiguousarray(np.pad(part, spare)) for part in parts))


@cache
def shipped() -> StaticTables:
    return StaticTables(tables.shipped(4, "static"))
