"""The grids of all levels laid end to end, as compiled code takes them."""

from typing import NamedTuple

from torchfractal.kernels.jit import Array, inlined

# The rows of ``Grids.marks`` and of ``Grids.values``.
SPLITS, DOMAINS, LASTS, SECONDARIES, SCALES, MARKS = range(6)
DETAILS, GAINS, VALUES = 0, 3, 4


class Geometry(NamedTuple):
    """The shape of the roots' grid, their size as a power of two, and the number of levels."""

    planes: int
    rows: int
    columns: int
    octave: int
    depth: int

    @property
    def sizes(self) -> list[int]:
        """The sides of the blocks, largest first."""
        return [1 << self.octave - level for level in range(self.depth)]

    @property
    def cells(self) -> int:
        return first_cell(self, self.depth)


class Grids(NamedTuple):
    geometry: Geometry
    marks: Array  # [MARKS, cells] uint8
    values: Array  # [VALUES, cells] int32
    coefficients: Array  # int32


@inlined
def first_cell(geometry: Geometry, level: int) -> int:
    return geometry.planes * geometry.rows * geometry.columns * ((1 << 2 * level) // 3)


@inlined
def cell_at(geometry: Geometry, level: int, plane: int, row: int, column: int) -> int:
    rows, columns = geometry.rows << level, geometry.columns << level
    return first_cell(geometry, level) + (plane * rows + row) * columns + column
