"""``format-adaptive.md``, "The tree"."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.reference.fields import round_up

LAST_DIAGONALS = 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 24, 30, 38


@dataclass(eq=False)
class Block:
    """Its row and column are on the grid of its size. Its tokens and values are 0 until they are read.

    Their keys are an element's name, ``("detail", p)``, or a coefficient's ``(u, v)``.
    """

    side: int
    plane: int = 0
    row: int = 0
    column: int = 0
    chroma: bool = False
    hidden: bool = False
    parent: "Block | None" = None
    quarters: list = field(default_factory=list)
    tokens: Counter = field(default_factory=Counter)
    values: Counter = field(default_factory=Counter)

    @property
    def n(self):
        return self.side.bit_length() - 1

    @property
    def turn(self):
        return 2 if self.hidden else (self.row + self.column + self.chroma) % 2

    @property
    def last_diagonal(self):
        return LAST_DIAGONALS[self.tokens["last"]]

    @property
    def square(self):
        """Its index into the planes."""
        top, left = self.row * self.side, self.column * self.side
        return self.plane, slice(top, top + self.side), slice(left, left + self.side)


BEYOND = Block(side=0)


class Tree:
    """At first just the roots. ``covered`` marks the cells that have exact pixels, or is None."""

    def __init__(self, shape, smallest, covered):
        channels, height, width = shape
        root = min(max(1 << (max(height, width) - 1).bit_length(), 8), 64)
        self.canvas = channels, round_up(height, root), round_up(width, root)
        self.colour, self.covered = channels >= 3, covered
        self.sides = [side for side in (64, 32, 16, 8, 4, 2, 1) if smallest <= side <= root]
        self.blocks = {side: {} for side in self.sides}  # As they are listed, by plane, row and column.
        places = np.ndindex(channels, self.canvas[1] // root, self.canvas[2] // root)
        self.roots = [self.add(root, *place, BEYOND) for place in places]

    def add(self, side, plane, row, column, parent):
        block = Block(side, plane, row, column, self.colour and plane in (1, 2), parent=parent)
        if self.covered is not None:
            cells = tuple(slice(span.start // 8, (span.stop + 7) // 8) for span in block.square[1:])
            block.hidden = self.covered[cells].all()
        self.blocks[side][plane, row, column] = block
        return block

    def split(self, b):
        b.quarters = [
            self.add(b.side // 2, b.plane, 2 * b.row + y, 2 * b.column + x, b) for y, x in np.ndindex(2, 2)
        ]

    def at(self, side, plane, row, column):
        """The block of that size, or the larger leaf that covers its place."""
        while side in self.blocks:
            if block := self.blocks[side].get((plane, row, column)):
                return block
            side, row, column = 2 * side, row // 2, column // 2
        return BEYOND

    def branches(self, side):
        return [block for block in self.blocks[side].values() if block.quarters]

    def leaves(self, *sides):
        """Those of the sides given, or all."""
        return [b for side in sides or self.sides for b in self.blocks[side].values() if not b.quarters]
