"""Blocks as lists, and boards on which they see their neighbours: the syntax's working data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.model import Array
from torchfractal.methods.adaptive.format.tree import POOL


class Grids(NamedTuple):
    """A ``Level`` in NumPy, without its coefficients."""

    size: int
    split: Array
    details: Array
    gain: Array
    domain: Array
    reach: Array


class Blocks:
    """Some blocks of one level, as lists. A *board* is a flat grid of marks with an empty border."""

    def __init__(self, table: Array, shape: tuple[int, ...], batched: bool) -> None:
        self.table, self.shape, self.batched = table, shape, batched
        self.plane, self.row, self.column, self.chroma, self.kind, self.turn = table[:6]
        self.place, self.cell, self.luma_cell, self.stream = table[6:]

    @classmethod
    def at(cls, plane: Array, row: Array, column: Array, level: Grids, channels: int) -> "Blocks":
        planes, rows, columns = level.split.shape
        stream, channel = np.divmod(plane, channels)
        chroma = (channel > 0) & (channel < 3) & (channels >= 3)
        cell = (plane * (rows + 2) + row + 1) * (columns + 2) + column + 1
        luma_cell = cell - chroma * channel * ((rows + 2) * (columns + 2))
        place, kind = (plane * rows + row) * columns + column, (level.size.bit_length() - 1) * 2 + chroma
        table = np.stack(
            [plane, row, column, chroma, kind, (row + column + chroma) & 1, place, cell, luma_cell, stream]
        )
        return cls(table, level.split.shape, planes > channels)

    @property
    def streams(self) -> Array | None:
        return self.stream if self.batched else None

    def where(self, chosen: Array) -> "Blocks":
        return Blocks(self.table.compress(chosen, 1), self.shape, self.batched)

    def turns(self) -> Iterator["Blocks"]:
        return (self.where(self.turn == turn) for turn in (0, 1))

    def board(self) -> Array:
        planes, rows, columns = self.shape
        return np.zeros(planes * (rows + 2) * (columns + 2), np.int16)

    def around(self, board: Array) -> Array:
        """The sum of each block's four neighbours on a board, or on each of a stack of boards."""
        width = self.shape[2] + 2
        return board.take(self.cell + np.array([[-width], [-1], [1], [width]]), axis=-1).sum(-2)

    def interior(self, board: Array) -> Array:
        planes, rows, columns = self.shape
        return board.reshape(planes, rows + 2, columns + 2)[:, 1:-1, 1:-1]


def fold_signs(level: Grids) -> Grids:
    """A level as it is coded. Gains are nearly always positive, so a raw sign bit would be wasted on them.

    The sign moves into the domain's symbol, and the raw bit carries the gain's lowest bit instead.
    """
    magnitude = np.abs(level.gain)
    gain = (magnitude + 1 >> 1) * (2 * (magnitude & 1) - 1)
    return level._replace(gain=gain, domain=level.domain + (level.gain < 0) * np.uint8(POOL))


def unfold_signs(level: Grids) -> None:
    """Undo ``fold_signs`` in place."""
    where = np.flatnonzero(level.gain != 0)
    gain, (negative, domain) = level.gain.take(where), np.divmod(level.domain.take(where), POOL)
    level.gain.put(where, (2 * np.abs(gain) - (gain > 0)) * np.where(negative, -1, 1))
    level.domain.put(where, domain)
