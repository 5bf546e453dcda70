"""The grids of all tiers laid end to end, as compiled code takes them. Each block is a node."""

from typing import NamedTuple

from torchfractal.kernels.jit import Array, inlined

# The rows of ``Grids.marks`` and of ``Grids.values``.
SPLIT_ROW, DOMAIN_ROW, LAST_ROW, SECONDARY_ROW, STEP_SCALE_ROW, MARK_ROWS = range(6)
DETAIL_ROW, GAIN_ROW, VALUE_ROWS = 0, 3, 4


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
    def nodes(self) -> int:
        return first_node(self, self.depth)


class Grids(NamedTuple):
    geometry: Geometry
    marks: Array  # [MARK_ROWS, nodes] uint8
    values: Array  # [VALUE_ROWS, nodes] int32
    coefficients: Array  # int32


@inlined
def first_node(geometry: Geometry, tier: int) -> int:
    return geometry.planes * geometry.rows * geometry.columns * ((1 << 2 * tier) // 3)


@inlined
def node_at(geometry: Geometry, tier: int, plane: int, row: int, column: int) -> int:
    rows, columns = geometry.rows << tier, geometry.columns << tier
    return first_node(geometry, tier) + (plane * rows + row) * columns + column
