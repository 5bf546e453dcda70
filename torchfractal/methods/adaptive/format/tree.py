"""The adaptive coder's symbols: for each plane a quadtree, whose leaves are a mean, a map and a residual."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.images.picture import Shape

LARGEST = 64

# A residual keeps at most this many frequencies each way, and ends at one of these anti-diagonals.
MAX_FREQUENCIES = 32
LAST_DIAGONAL = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 30, 38)

MAP_SIZES = (32, 16, 8, 4)  # of the leaves that may have a fractal term
POOL = 128  # domains that each of them chooses from
PASSES = 5  # of the maps; more would make files of the same PSNR about 0.2% smaller


class Level(NamedTuple):
    """The ``[P, h, w]`` grid of blocks of one size. Whatever does not apply to a block is zero."""

    size: int
    split: Tensor  # bool
    details: Tensor  # [3, P, h, w] of a split block: how its quarters' means differ from their prediction
    gain: Tensor  # of a leaf: the norm of its fractal term, signed
    domain: Tensor  # of a leaf with a gain: its place in the pool
    last: Tensor  # of a leaf: the last significant diagonal of its residual, as an index into LAST_DIAGONAL
    coefficients: Tensor  # [M, k, k] the DCT of each leaf that has a residual, row by row of the grid

    def to(self, device: torch.device | str) -> "Level":
        return Level(self.size, *(field.to(device) for field in self[1:]))


class Tree(NamedTuple):
    """``N`` coded images, as ``P = N × C`` planes in units of each image's quantizer step."""

    step: Tensor  # [N] an index; see ``step_size``
    centre: Tensor  # [N, C] each channel's mean, in whole levels
    angles: Tensor  # [N, 3] of the colour basis, in 256ths of a half turn
    strength: Tensor  # [N, 2] of the restoration filter, for luma and chroma
    roots: Tensor  # [P, h, w] the means of the largest blocks, times their side
    levels: tuple[Level, ...]  # largest first

    def to(self, device: torch.device | str) -> "Tree":
        step, centre, angles, strength, roots = (field.to(device) for field in self[:5])
        return Tree(step, centre, angles, strength, roots, tuple(level.to(device) for level in self.levels))


def join(parts: Sequence[Sequence[Level]]) -> tuple[Level, ...]:
    """The levels of several sets of planes, as those of one set."""
    return tuple(
        Level(sizes[0], torch.cat(split), torch.cat(details, 1), *map(torch.cat, rest))
        for sizes, split, details, *rest in (zip(*levels, strict=True) for levels in zip(*parts, strict=True))
    )


def block_sizes(shape: Shape, residual: bool) -> list[int]:
    """The sides of the blocks, largest first. Without a residual, detail needs leaves of one pixel."""
    top = min(LARGEST, max(8, 1 << (max(shape[1:]) - 1).bit_length()))
    return [size for size in (64, 32, 16, 8, 4, 2, 1) if (4 if residual else 1) <= size <= top]


def frequencies(size: int) -> int:
    return min(size, MAX_FREQUENCIES)


def quarters(grid: Tensor) -> Tensor:
    """Give each cell of a bool or uint8 ``[P, h, w]`` to its four quarters."""
    # Doubling each byte inside an int16 is many times as fast as repeating along the last dimension.
    wide = grid.to(torch.int16).mul_(0x0101).view(grid.dtype)
    return torch.stack([wide, wide], 2).flatten(1, 2)


def canvas(shape: Shape) -> tuple[int, int]:
    """The height and width that the largest blocks tile."""
    top = block_sizes(shape, residual=True)[0]
    return -(-shape[1] // top) * top, -(-shape[2] // top) * top
