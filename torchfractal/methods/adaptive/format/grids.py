"""The grids of all tiers laid end to end, as compiled code takes them."""

from typing import NamedTuple

from torchfractal.kernels.jit import Array, inlined

# The rows of ``Grids.marks`` and of ``Grids.values``.
SPLITS, DOMAINS, LASTS, SECONDARIES, SCALES, MARKS = range(6)
DETAILS, GAINS, VALUES = 0, 3, 4


class Geometry(NamedTuple):
    """The shape of the roots' grid, their size as a power of two, and the number of tiers."""

    planes: int
    rows: int
    columns: int
    octave: int
    depth: int

    @property
    def sizes(self) -> list[int]:
        """The sides of the blocks, largest first."""
        return [1 << self.octave - tier for tier in range(self.depth)]

    @property
    def cells(self) -> int:
        return first_cell(self, self.depth)


class Grids(NamedTuple):
    geometry: Geometry
    marks: Array  # [MARKS, cells] uint8
    values: Array  # [VALUES, cells] int32
    coefficients: Array  # int32


@inlined
def first_cell(geometry: Geometry, tier: int) -> int:
    return geometry.planes * geometry.rows * geometry.columns * ((1 << 2 * tier) // 3)


@inlined
def cell_at(geometry: Geometry, tier: int, plane: int, row: int, column: int) -> int:
    rows, columns = geometry.rows << tier, geometry.columns << tier
    return first_cell(geometry, tier) + (plane * rows + row) * columns + column
