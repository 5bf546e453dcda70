"""The order and the contexts in which a tree's symbols are coded, written once for both directions.

The order is: all splits, the leaves' reaches and maps, the means from the top down, then the coefficients.
Each level is coded in two turns, like the colours of a checkerboard, so that half of its blocks know their
four neighbours. Chroma takes the other colour first, so the same half also know their luma.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchfractal.bitstream.entropy import Coder, Element
from torchfractal.bitstream.model import Array
from torchfractal.methods.adaptive.format.boards import Blocks, Grids
from torchfractal.methods.adaptive.format.tree import LAST_DIAGONAL, MAP_SIZES, POOL

_KINDS = 14  # seven sizes, each of luma or chroma

SPLIT = Element("split", (_KINDS * 26, _KINDS * 101), choices=2)
REACH = Element("reach", (_KINDS * 5, 5 * 32, 2 * 34, _KINDS * 32), choices=len(LAST_DIAGONAL))
GAIN = Element("gain", (_KINDS * 16, _KINDS * 5, 5 * 16, 2 * 32))
DOMAIN = Element("domain", (2 * len(MAP_SIZES),), choices=2 * POOL)
ROOT = Element("root", (2 * 16,))
DETAIL = Element("detail", (_KINDS * 3 * 5, 5 * 32, 5 * 32, 3 * 24, 48))

# Marks on a board, chosen so that the sum over four neighbours still tells how many there are of each.
_UNDECIDED, _LEAF, _DIVIDED = 1, 5, 25  # of splits
_KNOWN, _SPLIT = 256, 2048  # of everything else; the low byte holds a value below 64

# From such a sum: 32 times the number of known neighbours, plus their mean value.
_sums = np.arange(_SPLIT)
_KNOWN_MEAN = _sums // _KNOWN * 32 + np.minimum(_sums % _KNOWN // np.maximum(_sums // _KNOWN, 1), 31)


class Surroundings(NamedTuple):
    """The leaves of one level, and for each ``[P, h, w]`` block what later contexts need to know of it."""

    leaves: Blocks
    bandwidth: Array  # 0–31: how much detail the neighbours have
    gain: Array  # the token of the block's gain


def code_grids(
    coder: Coder, roots: Array, grids: Iterable[Grids], channels: int, residual: bool, fractal: bool
) -> list[Surroundings]:
    """Code everything but the coefficients. Each of ``grids`` is drawn only when the splits reach it."""
    grids = iter(grids)
    levels = [next(grids)]
    plane, row, column = np.indices(roots.shape).reshape(3, -1)
    present, divided = [Blocks.at(plane, row, column, levels[0], channels)], []
    for below in grids:
        divided.append(_code_splits(coder, levels[-1], present[-1]))
        levels.append(below)
        plane, row, column = divided[-1].table[:3, :, None]
        row, column = (2 * row + [0, 0, 1, 1]).ravel(), (2 * column + [0, 1, 0, 1]).ravel()
        present.append(Blocks.at(plane.repeat(4), row, column, below, channels))

    surroundings, inherited = [], None
    for level, blocks in zip(levels, present, strict=True):
        board, split = blocks.board(), level.split.take(blocks.place)
        if inherited is not None:  # where there is no block of this size, the larger leaf's mark stands
            blocks.interior(board)[:] = inherited.repeat(2, 2).repeat(2, 1)
        board[blocks.cell] = split * _SPLIT
        leaves = blocks.where(~split)
        if residual:
            _code_reaches(coder, level, leaves, board)
        surroundings.append(_code_maps(coder, level, leaves, board, fractal and level.size in MAP_SIZES))
        inherited = blocks.interior(board)

    _code_roots(coder, roots, present[0])
    above = np.zeros((3, *roots.shape), np.int16)
    for number, blocks in enumerate(divided):
        tokens = _code_details(
            coder, levels[number], blocks, above, levels[number + 1], surroundings[number + 1]
        )
        above = tokens.repeat(2, 3).repeat(2, 2) if blocks is not divided[-1] else tokens
    return surroundings


def _code_splits(coder: Coder, level: Grids, blocks: Blocks) -> Blocks:
    """Returns the blocks that are split."""
    board = blocks.board()
    board[blocks.cell] = _UNDECIDED
    for some in blocks.turns():
        features = some.kind * 26 + board.take(some.luma_cell), some.kind * 101 + some.around(board)
        board[some.cell] = _LEAF + (_DIVIDED - _LEAF) * coder.code(
            SPLIT, level.split, some.place, some.streams, features
        )
    return blocks.where(level.split.take(blocks.place))


def _code_reaches(coder: Coder, level: Grids, leaves: Blocks, board: Array) -> None:
    """Marks each leaf with its bandwidth: the root of its highest frequency, on one scale for all sizes."""
    highest = np.array(LAST_DIAGONAL) * 512 // level.size
    marks = _KNOWN + np.searchsorted(np.arange(1, 32) ** 2, highest, "right")
    for some in leaves.turns():
        around, luma = some.around(board), board.take(some.luma_cell)
        near, luma = _KNOWN_MEAN.take(around % _SPLIT), luma % _KNOWN + (luma == _SPLIT) * 32 + (luma > 0)
        features = some.kind * 5 + around // _SPLIT, near, some.chroma * 34 + luma, some.kind * 32 + near % 32
        board[some.cell] = marks.take(coder.code(REACH, level.reach, some.place, some.streams, features))


def _code_maps(coder: Coder, level: Grids, leaves: Blocks, bandwidths: Array, allowed: bool) -> Surroundings:
    """Code the gains and the domains, if leaves of this size can have them."""
    splits, around = np.divmod(leaves.around(bandwidths), _SPLIT)
    bandwidth, gain = np.zeros((2, *level.split.shape), np.int16)
    bandwidth.put(leaves.place, (around % _KNOWN + 26 * splits) // 4)
    if allowed:
        board = leaves.board()
        for turn, some in enumerate(leaves.turns()):
            around = some.around(board)
            hint = np.where(some.chroma, board.take(some.luma_cell) % _KNOWN, bandwidth.take(some.place))
            features = (
                some.kind * 16 + level.reach.take(some.place),
                some.kind * 5 + splits[leaves.turn == turn],
                around // _KNOWN * 16 + np.minimum(around % _KNOWN, 15),
                some.chroma * 32 + hint,
            )
            tokens = coder.code(GAIN, level.gain, some.place, some.streams, features)
            board[some.cell] = _KNOWN + tokens
            gain.put(some.place, tokens)
        mapped = leaves.where(gain.take(leaves.place) > 0)
        context = MAP_SIZES.index(level.size) * 2 + (gain.take(mapped.place) > 2)
        coder.code(DOMAIN, level.domain, mapped.place, mapped.streams, [context])
    return Surroundings(leaves, bandwidth, gain)


def _code_roots(coder: Coder, roots: Array, blocks: Blocks) -> None:
    board = blocks.board()
    for some in blocks.turns():
        context = some.chroma * 16 + np.minimum(some.around(board) // 4, 15)
        board[some.cell] = 1 + coder.code(ROOT, roots, some.place, some.streams, [context])


def _code_details(
    coder: Coder, level: Grids, blocks: Blocks, above: Array, below: Grids, inside: Surroundings
) -> Array:
    """Code the three details of each split block, given those of the level ``above``; return their tokens."""
    part = np.arange(3)[:, None]
    boards, tokens = np.stack([blocks.board()] * 3), np.zeros(level.details.shape, np.int16)
    width = 2 * level.split.shape[2]
    for some in blocks.turns():
        children = 2 * (2 * some.place - some.column) + np.array([[0], [1], [width], [width + 1]])
        splits = below.split.take(children).sum(0)
        busy = np.minimum((below.reach.take(children) + inside.gain.take(children)).sum(0) // 2, 31)
        places, around = some.place + part * level.split.size, some.around(boards)
        luma = boards.take(some.luma_cell, axis=1)
        features = (
            (some.kind * 3 + part) * 5 + splits,
            _KNOWN_MEAN.take(around),
            np.tile(splits * 32 + busy, 3),
            part * 24 + above.take(places),
            luma % _KNOWN + (luma > 0),
        )
        streams = None if some.streams is None else np.tile(some.streams, 3)
        coded = coder.code(
            DETAIL, level.details, places.ravel(), streams, [feature.ravel() for feature in features]
        )
        tokens.put(places, coded)
        boards[:, some.cell] = _KNOWN + 2 * coded.reshape(3, -1)
    return tokens
