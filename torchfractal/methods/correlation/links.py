"""The 16 domains that a range can name by a link: four for each of its W, NW, N and NE neighbours."""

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


class Links(NamedTuple):
    """Where the links of every range start, and how they move the domain found there."""

    neighbours: Tensor  # [R, 16] the range that each link starts from; 0 where not allowed
    allowed: Tensor  # [R, 16] no link in the first row or column, and none to beyond the last column
    moves: Tensor  # [16, 2] rows and columns of the pool

    @classmethod
    def of(cls, grid: Grid, device: torch.device) -> "Links":
        columns = grid.range_shape[1]
        links = [(down, right, shift) for down, right in _DIRECTIONS for shift in _SHIFTS]
        down, right, shift = torch.tensor(links, dtype=torch.int64, device=device).unbind(1)
        number = torch.arange(grid.range_count, dtype=torch.int64, device=device)[:, None]
        row, column = number // columns, number % columns
        allowed = (row > 0) & (column > 0) & (column - right < columns)
        neighbours = (number - down * columns - right) * allowed
        return cls(neighbours, allowed, torch.stack([down * shift, right * shift], 1))

    def candidates(self, front: slice, domain: Tensor, grid: Grid) -> Tensor:
        """Where a wavefront's links lead ``[P, B, 16]``, given earlier ranges' ``domain`` ``[P, R]``."""
        rows, columns = grid.domain_shape
        origin = domain[:, self.neighbours[front]]
        down, right = self.moves.unbind(1)
        row = origin.floor_divide(columns).add_(down).clamp_(0, rows - 1)
        return origin.remainder_(columns).add_(right).clamp_(0, columns - 1).add_(row, alpha=columns)

    def follow(self, link: Tensor, domain: Tensor, grid: Grid) -> Tensor:
        """Every range's domain ``[P, R]``, from allowed links and the ``domain`` of the misses.

        A link is ``clamp(origin + move, low, high)``, and so is a chain of links. Each round of pointer
        jumping doubles the chains, and one that has reached a miss has ``low = high``, its domain.
        """
        rows, columns = grid.domain_shape
        hit, index = (link != MISS)[..., None], link.clamp(min=0)
        stored = torch.stack([domain // columns, domain % columns], 2)
        last = stored.new_tensor([rows - 1, columns - 1])
        move, low, high = self.moves[index], torch.where(hit, 0, stored), torch.where(hit, last, stored)
        origin = self.neighbours[None].take_along_dim(index[..., None], 2).expand_as(move)
        for _ in range(_wavefront_count(grid).bit_length()):
            low, high = [(end.gather(1, origin) + move).clamp(low, high) for end in (low, high)]
            move, origin = move + move.gather(1, origin), origin.gather(1, origin)
        return low[..., 0] * columns + low[..., 1]


def wavefronts(grid: Grid) -> list[slice]:
    """The ranges in groups of equal ``2 × row + column``, whose neighbours all lie in earlier groups."""
    rows, columns = grid.range_shape
    step, fronts = columns - 2, []
    for front in range(_wavefront_count(grid)):
        first, last = max(0, (front - columns) // 2 + 1), min(rows - 1, front // 2)
        fronts.append(slice(front + first * step, front + last * step + 1, max(step, 1)))
    return fronts


def _wavefront_count(grid: Grid) -> int:
    rows, columns = grid.range_shape
    return 2 * (rows - 1) + columns
