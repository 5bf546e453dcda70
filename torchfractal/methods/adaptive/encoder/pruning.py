"""Pruning quadtrees. Each grid ``[..., h, w]`` holds all blocks of one size, and dicts go by size."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.methods.adaptive.format.tree import quarters
from torchfractal.ops.blocks import contract


class Pruned(NamedTuple):
    best: dict[int, Tensor]  # the cost of the cheapest subtree of each block
    splits: dict[int, Tensor]  # whether that splits the block, for all sizes but the smallest

    def descend(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """From the largest size down: the size, and the ``[P, h, w]`` leaves and split blocks of the tree."""
        sizes = sorted(self.best, reverse=True)
        present = torch.ones_like(self.best[sizes[0]], dtype=torch.bool)
        for size in sizes:
            split = present & self.splits.get(size, False)
            yield size, present & ~split, split
            if size in self.splits:
                present = quarters(split)


def prune(
    leaves: Mapping[int, Tensor],
    *split_costs: Mapping[int, Tensor],
    key: Callable[[Tensor], Tensor] = lambda costs: costs,
) -> Pruned:
    """From the bottom up, split a block if its quarters and the ``split_costs`` cost less than the leaf.

    Where the grids hold several sums for each block, ``key`` picks the cost among them.
    """
    smallest, *larger = sorted(leaves)
    best, splits = {smallest: leaves[smallest]}, {}
    for size in larger:
        divided = sum((costs[size] for costs in split_costs), 4 * contract(best[size // 2]))
        splits[size] = key(divided) < key(leaves[size])
        best[size] = torch.where(splits[size], divided, leaves[size])
    return Pruned(best, splits)
