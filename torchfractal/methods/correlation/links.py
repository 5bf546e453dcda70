"""The 16 domains that a range can name by a link: four for each of its W, NW, N and NE neighbours."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.grid import Choices, Grid

LINKS = 16
MISS = -1  # the link of a range whose domain is stored in full

# Rows and columns from each neighbour to the range.
_DIRECTIONS = ((0, 1), (1, 1), (1, 0), (1, -1))
# How far a neighbour's domain is moved in that direction, in steps of the pool.
_SHIFTS = (0, 1, 2, 3)


class Linked(NamedTuple):
    """Every range's map, and how its domain is stored. All fields are ``[N, C × R]``."""

    choices: Choices
    link: Tensor  # 4 × neighbour + shift for a hit, or MISS


class Wavefront(NamedTuple):
    """Ranges whose neighbours all lie in earlier wavefronts."""

    ranges: Tensor  # [B] their numbers
    neighbours: Tensor  # [B, 16] the range that each link starts from; 0 where not allowed
    allowed: Tensor  # [B, 16] no link in the first row or column, and none to beyond the last column
    moves: Tensor  # [16, 2] rows and columns of the pool

    def candidates(self, domain: Tensor, grid: Grid) -> Tensor:
        """Where the links lead ``[P, B, 16]``, given the ``domain`` ``[P, R]`` of earlier ranges."""
        rows, columns = grid.domain_shape
        origin = domain[:, self.neighbours]
        row = (origin // columns + self.moves[:, 0]).clamp(0, rows - 1)
        return row * columns + (origin % columns + self.moves[:, 1]).clamp(0, columns - 1)


def wavefronts(grid: Grid, device: torch.device) -> Iterator[Wavefront]:
    """The ranges in groups of equal ``2 × row + column``."""
    rows, columns = grid.range_shape
    links = [(down, right, shift) for down, right in _DIRECTIONS for shift in _SHIFTS]
    down, right, shift = torch.tensor(links, dtype=torch.int64, device=device).unbind(1)
    moves = torch.stack([down * shift, right * shift], 1)
    for front in range(wavefront_count(grid)):
        first, last = max(0, (front - columns) // 2 + 1), min(rows - 1, front // 2)
        row = torch.arange(first, last + 1, dtype=torch.int64, device=device)[:, None]
        column = front - 2 * row
        allowed = (row > 0) & (column > 0) & (column - right < columns)
        neighbours = ((row - down) * columns + column - right) * allowed
        yield Wavefront((row * columns + column)[:, 0], neighbours, allowed, moves)


def wavefront_count(grid: Grid) -> int:
    rows, columns = grid.range_shape
    return 2 * (rows - 1) + columns
