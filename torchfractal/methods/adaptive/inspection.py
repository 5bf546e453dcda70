"""What one coded image looks like inside, for figures and reports."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.images.picture import Shape
from torchfractal.methods.adaptive.format.hidden import hidden_blocks
from torchfractal.methods.adaptive.format.payload import Symbols
from torchfractal.methods.adaptive.format.tree import quarters
from torchfractal.methods.lossless import CELL, covered_pixels


class Leaves(NamedTuple):
    """The ``M`` leaves of one size in an image's partition."""

    size: int
    corners: Tensor  # [M, 3] plane, row and column in pixels; plane 0 is luma
    fractal: Tensor  # [M] whether each has a fractal term
    residual: Tensor  # [M] whether each has a residual
    exact: Tensor  # [M] whether each is a cell of exact pixels, which lies over any other leaf


def leaves(symbols: Symbols, shape: Shape) -> list[Leaves]:
    """The leaves that hold a pixel to be seen, largest first; then the exact cells, as leaves of luma."""
    found, tree, (exact,) = [], symbols.tree, symbols.exact
    if tree:
        present = torch.ones_like(tree.tiers[0].split)
        hidden = hidden_blocks(exact.covered, tree.tiers.geometry) if exact else None
        for number, tier in enumerate(tree.tiers):
            seen = present & ~tier.split
            blocks = (seen & ~torch.from_numpy(hidden[number]) if hidden else seen).nonzero()
            corners = blocks * blocks.new_tensor([1, tier.size, tier.size])
            visible = (corners < corners.new_tensor(shape)).all(1)
            fractal, residual = (grid[blocks[visible].unbind(1)] != 0 for grid in (tier.gain, tier.last))
            found.append(Leaves(tier.size, corners[visible], fractal, residual, torch.zeros_like(fractal)))
            present = quarters(tier.split)
    if exact:
        corners = torch.from_numpy(exact.covered)[None].nonzero() * CELL
        no = torch.zeros_like(corners[:, 0], dtype=torch.bool)
        found.append(Leaves(CELL, corners, no, no, ~no))
    return found


def exact_pixels(symbols: Symbols, shape: Shape) -> int:
    """How many pixels are coded exactly."""
    (exact,) = symbols.exact
    return int(covered_pixels(exact.covered, *shape[1:]).sum()) if exact else 0
