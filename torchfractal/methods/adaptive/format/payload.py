"""Trees as bytes: a few settings for each image, then its entropy-coded symbols."""

from collections.abc import Sequence
from itertools import tee

import numpy as np
import torch

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.entropy import Coder, Parser, Writer
from torchfractal.bitstream.fields import Reader
from torchfractal.methods.adaptive.format.boards import Grids, fold_signs, unfold_signs
from torchfractal.methods.adaptive.format.steps import COARSEST
from torchfractal.methods.adaptive.format.syntax import code_grids
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.format.tree import Level, Tree, frequencies
from torchfractal.methods.adaptive.format.wavefront import code_coefficients


def write(tree: Tree, tools: Tools) -> list[bytes]:
    """One payload an image."""
    tree = tree.to("cpu")
    writer = Writer(tools.priors, len(tree.step))
    describe(tree, tools, writer)
    columns = [
        tree.step[:, None] >> 8,
        tree.step[:, None],
        tree.strength[:, :1] << 4 | tree.strength[:, 1:],
        tree.centre,
    ]
    if tree.centre.shape[1] >= 3:
        columns.append(tree.angles)
    heads = torch.cat(columns, 1).numpy().astype(np.uint8)
    return [head.tobytes() + symbols for head, symbols in zip(heads, writer.finish(), strict=True)]


def coded_grids(level: Level) -> Grids:
    """The symbols of a level on the CPU, but for its coefficients."""
    return fold_signs(Grids(level.size, *(grid.numpy() for grid in level[1:-1])))


def describe(tree: Tree, tools: Tools, coder: Coder) -> None:
    """Give all symbols of a tree on the CPU to a coder."""
    roots = np.diff(tree.roots.numpy(), axis=2, prepend=0)
    roots[:, :, 0] = np.diff(roots[:, :, 0], axis=1, prepend=0)
    levels = [coded_grids(level) for level in tree.levels]
    known = code_grids(coder, roots, levels, tree.centre.shape[1], *tools)
    values = np.concatenate([level.coefficients.numpy().ravel() for level in tree.levels])
    code_coefficients(coder, levels, known, values)


def read(
    payloads: Sequence[bytes], channels: int, canvas: tuple[int, int], sizes: Sequence[int], tools: Tools
) -> Tree:
    """Undo ``write``."""
    readers = [Reader(payload) for payload in payloads]
    length = 3 + channels + (3 if channels >= 3 else 0)
    heads = np.array([list(reader.take(length)) for reader in readers], np.int64)
    step = heads[:, 0] << 8 | heads[:, 1]
    if step.max() > COARSEST:
        raise FormatError(f"the file states an impossible quantizer step, number {step.max()}")
    parser = Parser(tools.priors, [reader.rest() for reader in readers])
    parser.require(channels * (canvas[0] // sizes[0]) * (canvas[1] // sizes[0]))

    # Fine grids are large, so a file has to get through its coarser splits before they are allocated.
    grids, kept = tee(_empty(size, len(payloads) * channels, canvas) for size in sizes)
    roots = np.zeros((len(payloads) * channels, canvas[0] // sizes[0], canvas[1] // sizes[0]), np.int64)
    known, levels = code_grids(parser, roots, grids, channels, *tools), list(kept)
    shapes = [
        (np.count_nonzero(level.reach), frequencies(level.size), frequencies(level.size)) for level in levels
    ]
    ends = np.cumsum([count * rows * columns for count, rows, columns in shapes])
    values = np.zeros(ends[-1], np.int32)
    code_coefficients(parser, levels, known, values)
    parser.finish()
    for level in levels:
        unfold_signs(level)

    roots[:, :, 0] = roots[:, :, 0].cumsum(1)
    angles = heads[:, -3:].astype(np.int8) if channels >= 3 else np.zeros((len(heads), 3), np.int8)
    strength = np.stack([heads[:, 2] >> 4, heads[:, 2] & 15], 1)
    return Tree(
        torch.from_numpy(step),
        torch.from_numpy(heads[:, 3 : 3 + channels]),
        torch.from_numpy(angles),
        torch.from_numpy(strength),
        torch.from_numpy(roots.cumsum(2)),
        tuple(
            Level(level.size, *map(torch.from_numpy, (*level[1:], coefficients.reshape(shape))))
            for level, coefficients, shape in zip(levels, np.split(values, ends[:-1]), shapes, strict=True)
        ),
    )


def _empty(size: int, planes: int, canvas: tuple[int, int]) -> Grids:
    shape = (planes, canvas[0] // size, canvas[1] // size)
    domain, reach = np.zeros((2, *shape), np.uint8)
    return Grids(
        size, np.zeros(shape, bool), np.zeros((3, *shape), np.int32), np.zeros(shape, np.int32), domain, reach
    )
