"""Trees as bytes: a few settings for each image, then its entropy-coded symbols."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.entropy import Coder, Parser, Writer
from torchfractal.bitstream.fields import Reader
from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array
from torchfractal.kernels.threads import in_threads
from torchfractal.methods.adaptive.format import coefficients, syntax, tables
from torchfractal.methods.adaptive.format.blocks import BLOCK, BLOCK_VALUES, from_grids, to_grids
from torchfractal.methods.adaptive.format.grids import (
    MARK_ROWS,
    SPLIT_ROW,
    VALUE_ROWS,
    Geometry,
    Grids,
    first_node,
)
from torchfractal.methods.adaptive.format.hidden import hidden_blocks
from torchfractal.methods.adaptive.format.steps import COARSEST
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Head, Tiers, Tree, frequencies
from torchfractal.ops.dispatch import array_of

_MOST_BLOCKS = (1 << 32) - 1  # their links have 32 bits
_BLOCKS_PER_BYTE = 16  # what a reader first makes room for; few files have half as many
# Threads pay only where the kernels, which free the GIL, outweigh the Python around them.
_THREADED_NODES = 2048

_NOTHING = np.zeros(0, bool)

Covered = Sequence[Array | None]  # for each image, its exact cells if it has any


class Layout(NamedTuple):
    """What fixes the order of one image's symbols."""

    geometry: Geometry
    tools: Tools

    @classmethod
    def of(cls, tree: Tree) -> "Layout":
        return cls(tree.tiers.geometry._replace(planes=tree.tools.channels), tree.tools)

    @property
    def initial_state(self) -> Array:
        return tables.initial_state(self.tools.version, self.tools.name)

    @property
    def threads(self) -> int:
        return torch.get_num_threads() if self.geometry.nodes >= _THREADED_NODES else 1


class _Image:
    """One image on its way through a coder, with room for ``capacity`` blocks."""

    def __init__(self, coder: Coder, layout: Layout, capacity: int) -> None:
        self.coder, self.layout = coder, layout
        self.blocks, self.values = np.empty(capacity, BLOCK), np.empty((capacity, BLOCK_VALUES), np.int32)
        self.counts = np.zeros(layout.geometry.depth, np.int64)  # of each tier's residuals

    def code_tree(self, covered: Array | None) -> bool:
        """Code all but the coefficients, unless the blocks do not fit."""
        (geometry, tools), most = self.layout, syntax.MOST_SYMBOLS * len(self.blocks)
        switches = syntax.Switches(
            tools.residual, tools.fractal, tools.across_planes, tools.secondary, bool(tools.weights)
        )
        hidden = _NOTHING if covered is None else np.concatenate(hidden_blocks(covered, geometry), axis=None)
        starts = np.empty(geometry.depth + 1, np.int64)
        arguments = self.blocks, geometry, switches, hidden, starts
        if not self.coder.run(syntax.code_tree, most, self.values, *arguments):
            return False
        self.blocks = self.blocks[: starts[-1]]
        self.slots, self.symbols = coefficients.count_residuals(self.blocks, geometry.octave, self.counts)
        return True

    def code_coefficients(self, values: Array, firsts: list[int]) -> None:
        """Code the ``values`` of a batch that start, for each tier, at ``firsts``."""
        if count := sum(self.counts.tolist()):
            geometry, residuals = self.layout.geometry, np.empty(count, coefficients.RESIDUAL)
            tallies = np.zeros(coefficients.tally_count(geometry), np.int64)
            leaves = np.empty(count, np.int64)
            coefficients.list_residuals(self.blocks, geometry, np.array(firsts), tallies, leaves, residuals)
            slots = np.zeros((3, self.slots), coefficients.SLOT)
            self.coder.run(coefficients.code_coefficients, self.symbols, values, residuals, slots)


def write(tree: Tree, covered: Covered) -> list[bytes]:
    """The bytes of each image."""
    layout = Layout.of(tree)
    writers = [Writer(layout.initial_state, counted=tree.tools.version == 1) for _ in tree.heads]
    describe(tree, covered, writers)
    bodies = in_threads(Writer.finish, writers, layout.threads)
    return [_pack(head) + body for head, body in zip(tree.heads, bodies, strict=True)]


def describe(tree: Tree, covered: Covered, coders: Sequence[Coder]) -> None:
    """Give all symbols of each image to its coder."""
    layout = Layout.of(tree)
    geometry = layout.geometry
    roots, grids = array_of(tree.roots.cpu()), tree.tiers.to(torch.device("cpu")).grids
    splits = np.zeros(len(coders), np.int64)
    for tier in range(geometry.depth - 1):
        nodes = slice(first_node(grids.geometry, tier), first_node(grids.geometry, tier + 1))
        splits += grids.marks[SPLIT_ROW, nodes].reshape(len(coders), -1).sum(1, np.int64)

    def start(number: int) -> _Image:
        image = _Image(coders[number], layout, 1 + first_node(geometry, 1) + 4 * int(splits[number]))
        from_grids(image.blocks, image.values, roots, grids, number * geometry.planes, geometry.planes)
        image.code_tree(covered[number])
        return image

    images = in_threads(start, range(len(coders)), layout.threads)
    jobs = list(zip(images, _places(images, geometry)[0], strict=True))
    in_threads(lambda job: job[0].code_coefficients(grids.coefficients, job[1]), jobs, layout.threads)


def read(payloads: Sequence[bytes], covered: Covered, layout: Layout) -> Tree:
    """Undo ``write``. Every payload has to get through its tree before memory is taken for the grids."""
    readers, threads = list(map(Reader, payloads)), layout.threads
    heads = [_unpack(reader, layout.geometry.planes) for reader in readers]
    jobs = list(zip(readers, covered, strict=True))
    images = in_threads(lambda job: _read_tree(job[0].rest(), job[1], layout), jobs, threads)

    geometry = Geometry(len(images) * layout.geometry.planes, *layout.geometry[1:])
    firsts, length, counts = _places(images, geometry)
    marks = np.zeros((MARK_ROWS, geometry.nodes), np.uint8)
    values = np.zeros((VALUE_ROWS, geometry.nodes), np.int32)
    roots = np.empty(geometry[:3], np.int64)
    grids = Grids(geometry, marks, values, np.zeros(length, np.int32))

    def finish(number: int) -> None:
        image = images[number]
        image.code_coefficients(grids.coefficients, firsts[number])
        image.coder.finish()
        to_grids(image.blocks, image.values, roots, grids, number * layout.geometry.planes)

    in_threads(finish, range(len(images)), threads)
    return Tree(layout.tools, heads, torch.from_numpy(roots), Tiers.from_grids(grids, counts))


def _read_tree(symbols: bytes, covered: Array | None, layout: Layout) -> _Image:
    """Only a payload that fills the room for its blocks, and is sound so far, gets more."""
    roots, nodes = first_node(layout.geometry, 1), layout.geometry.nodes
    room = _BLOCKS_PER_BYTE * len(symbols)
    while True:
        parser = Parser(layout.initial_state, symbols, counted=layout.tools.version == 1)
        parser.require(roots)
        if (capacity := 1 + min(roots + room, nodes)) > _MOST_BLOCKS:
            raise FormatError("the image has more blocks than a file can hold")
        image = _Image(parser, layout, capacity)
        fits = image.code_tree(covered)
        parser.require(0)
        if fits:
            return image
        room = 4 * capacity


def _places(images: Sequence[_Image], geometry: Geometry) -> tuple[list[list[int]], int, list[int]]:
    """Where each image's coefficients start in each tier; their number; and each tier's residuals."""
    counts = [image.counts.tolist() for image in images]
    firsts, length = [list[int]() for _ in images], 0
    for tier in range(geometry.depth):
        area = frequencies(1 << geometry.octave - tier) ** 2
        for starts, count in zip(firsts, counts, strict=True):
            starts.append(length)
            length += count[tier] * area
    return firsts, length, list(map(sum, zip(*counts, strict=True)))


def _pack(head: Head) -> bytes:
    angles = struct.pack("3b", *head.angles) if has_chroma(len(head.centre)) else b""
    luma, chroma = head.strength
    return head.step.to_bytes(2, "big") + bytes([luma << 4 | chroma, *head.centre]) + angles


def _unpack(reader: Reader, channels: int) -> Head:
    step, strength, *centre = struct.unpack(f">H{1 + channels}B", reader.take(3 + channels))
    if step > COARSEST:
        raise FormatError(f"the file states an impossible quantizer step, number {step}")
    angles = struct.unpack("3b", reader.take(3)) if has_chroma(channels) else (0, 0, 0)
    return Head(step, tuple(centre), angles, divmod(strength, 16))
