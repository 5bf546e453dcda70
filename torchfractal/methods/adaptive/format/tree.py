"""The adaptive coder's symbols: for each plane a quadtree, whose leaves are a mean, a map and a residual."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchfractal.images.picture import Shape
from torchfractal.methods.adaptive.format import blocks
from torchfractal.methods.adaptive.format.blocks import BlockList, ReadRows
from torchfractal.methods.adaptive.format.grids import (
    GAIN_ROW,
    LAST_ROW,
    MARK_ROWS,
    VALUE_ROWS,
    Geometry,
    Grids,
    first_node,
)
from torchfractal.methods.adaptive.format.limits import LARGEST, MAX_FREQUENCIES
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.ops.dispatch import array_of, compilable

_CPU = torch.device("cpu")


class Tier(NamedTuple):
    """The ``[P, h, w]`` grid of blocks of one size. Whatever does not apply to a block is zero."""

    size: int
    split: Tensor  # bool
    details: Tensor  # [3, P, h, w] of a split block: how its quarters' means differ from their prediction
    gain: Tensor  # of a leaf: the norm of its fractal term, signed
    domain: Tensor  # of a leaf with a gain: its place in the pool, or LUMA
    last: Tensor  # of a leaf: the last significant diagonal of its residual, as an index into LAST_DIAGONAL
    secondary: Tensor  # of a leaf with a residual: its secondary transform, from 1
    step_scale: Tensor  # of a leaf with a residual, under perceptual weights: how its step is scaled
    coefficients: Tensor  # [M, k, k] the DCT of each leaf that has a residual, row by row of the grid


class Tiers(Sequence[Tier]):
    """A tree's tiers, largest first, as views of three tensors, so that a kernel takes them in one call."""

    def __init__(
        self, geometry: Geometry, marks: Tensor, values: Tensor, coefficients: Tensor, counts: Sequence[int]
    ) -> None:
        """The tensors are those of ``Grids``, and ``counts`` has each tier's number of residuals."""
        self.geometry, self.tensors, self.counts = geometry, (marks, values, coefficients), counts

    @classmethod
    def of(cls, tiers: Sequence[Tier]) -> "Tiers":
        def joined(*fields: str) -> Tensor:
            return torch.cat([getattr(tier, field).flatten(-3) for field in fields for tier in tiers], -1)

        planes, rows, columns = tiers[0].split.shape
        geometry = Geometry(planes, rows, columns, tiers[0].size.bit_length() - 1, len(tiers))
        others = joined("domain", "last", "secondary", "step_scale")
        marks = torch.cat([joined("split").view(torch.uint8), others]).view(MARK_ROWS, -1)
        values = torch.cat([joined("details"), joined("gain")[None]])
        counts = [len(tier.coefficients) for tier in tiers]
        return cls(geometry, marks, values, joined("coefficients"), counts)

    @classmethod
    def from_grids(cls, grids: Grids, counts: Sequence[int]) -> "Tiers":
        marks, values, coefficients = map(torch.from_numpy, grids[1:])
        tiers = cls(grids.geometry, marks, values, coefficients, counts)
        tiers.grids = grids
        return tiers

    def to(self, device: torch.device) -> "Tiers":
        if self.tensors[0].device == device:
            return self
        marks, values, coefficients = (tensor.to(device) for tensor in self.tensors)
        return Tiers(self.geometry, marks, values, coefficients, self.counts)

    @cached_property
    def grids(self) -> Grids:
        """The same memory as arrays, on the CPU."""
        return Grids(self.geometry, *map(array_of, self.tensors))

    def listed(self, channels: int = 1, roots: Tensor | None = None) -> BlockList:
        """All planes as one list of blocks, on the CPU. Only drawing the means needs the ``roots``."""
        known = np.zeros(self.geometry[:3], np.int64) if roots is None else array_of(roots)
        return blocks.listed(self.grids, known, channels, self.geometry.planes)[0]

    @cached_property
    def _views(self) -> list[Tier]:
        (planes, rows, columns, octave, _), (marks, values, coefficients) = self.geometry, self.tensors
        tiers, start = [], 0
        for number, count in enumerate(self.counts):
            size, shape = 1 << octave - number, (-1, planes, rows << number, columns << number)
            nodes = slice(first_node(self.geometry, number), first_node(self.geometry, number + 1))
            side = frequencies(size)
            (split, *others), signed = marks[:, nodes].view(shape), values[:, nodes].view(shape)
            spectra = coefficients[start : start + count * side**2].view(count, side, side)
            details, gain = signed[:GAIN_ROW], signed[GAIN_ROW]
            tiers.append(Tier._make([size, split.view(torch.bool), details, gain, *others, spectra]))
            start += spectra.numel()
        return tiers

    def __getitem__(self, index: Any) -> Any:
        return self._views[index]

    def __len__(self) -> int:
        return self.geometry.depth


class Head(NamedTuple):
    """What a file says of its whole image."""

    step: int  # a number; see ``step_size``
    centre: tuple[int, ...]  # each channel's mean, in whole levels
    angles: tuple[int, ...]  # three, of the colour basis, in 256ths of a half turn
    strength: tuple[int, ...]  # of the restoration filter, for luma and chroma


class Tree:
    """``N`` coded images, as ``P = N × C`` planes in units of each image's quantizer step.

    The encoder and the tensor code work on its ``tiers``. Bytes and the CPU's decoder take ``block_lists``.
    """

    def __init__(self, tools: Tools, heads: Sequence[Head], roots: Tensor, tiers: Tiers) -> None:
        self.tools, self.heads, self._tensors = tools, heads, (roots, tiers)

    @property
    def roots(self) -> Tensor:
        """``[P, h, w]``: the means of the largest blocks, times their side."""
        return self._tensors[0]

    @property
    def tiers(self) -> Tiers:
        return self._tensors[1]

    def block_lists(self) -> Sequence[BlockList]:
        """The blocks of each image, which must not be changed. ``read_rows`` completes their coefficients."""
        return self.new_block_lists()

    def read_rows(self, image: int, top: int, bottom: int) -> None:
        """Make sure that an image has the coefficients of all leaves in these rows of its canvas."""

    def read_all(self) -> None:
        """Make sure that every image has all its coefficients, or raise ``FormatError``."""

    def new_block_lists(self) -> list[BlockList]:
        """The blocks of each image, in memory of their own but for the coefficients, whose rows are whole."""
        grids, channels = self.tiers.to(_CPU).grids, self.tools.channels
        return blocks.listed(grids, array_of(self.roots.cpu()), channels, channels)


class ParsedTree(Tree):
    """A tree that was read from bytes. It makes tensors, and reads what is ``unread``, only when asked."""

    def __init__(
        self,
        tools: Tools,
        heads: Sequence[Head],
        lists: Sequence[BlockList],
        unread: Sequence[ReadRows | None],
    ) -> None:
        self.tools, self.heads, self._lists, self._unread = tools, heads, lists, unread

    def read_rows(self, image: int, top: int, bottom: int) -> None:
        if read := self._unread[image]:
            read(top, bottom)

    def read_all(self) -> None:
        for image, source in enumerate(self._lists):
            self.read_rows(image, 0, source.geometry.rows << source.geometry.octave)
        self._unread = [None] * len(self._lists)

    def block_lists(self) -> Sequence[BlockList]:
        return self._lists

    @cached_property
    def _tensors(self) -> tuple[Tensor, Tiers]:  # type: ignore[override]
        self.read_all()
        lists, channels = self._lists, self.tools.channels
        geometry = Geometry(len(lists) * channels, *lists[0].geometry[1:])
        marks = np.zeros((MARK_ROWS, geometry.nodes), np.uint8)
        grids = Grids(
            geometry, marks, np.zeros((VALUE_ROWS, geometry.nodes), np.int32), np.zeros(0, np.int32)
        )
        for number, source in enumerate(lists):
            blocks.to_grids(source, grids, number * channels)

        ends = [first_node(geometry, tier) for tier in range(1, geometry.depth)]
        counts = [int(np.count_nonzero(lasts)) for lasts in np.split(marks[LAST_ROW], ends)]
        length = sum(
            count * frequencies(size) ** 2 for count, size in zip(counts, geometry.sizes, strict=True)
        )
        grids, places = (
            grids._replace(coefficients=np.zeros(length, np.int32)),
            np.empty(geometry.nodes, np.int64),
        )
        blocks.place_residuals(grids, places, np.empty(1, np.int64))
        for number, source in enumerate(lists):
            blocks.copy_residuals(source, grids, number * channels, places)
        roots = np.concatenate([source.roots for source in lists])
        return torch.from_numpy(roots), Tiers.from_grids(grids, counts)


def compilable_tiers(tiers: Sequence[Tier]) -> TypeGuard[Tiers]:
    """Whether a kernel can take these. Tiers that carry gradients are a plain sequence."""
    return isinstance(tiers, Tiers) and compilable(tiers.tensors[0])


def join(parts: Sequence[Tiers]) -> Tiers:
    """The tiers of several sets of planes, as those of one set."""
    alike = (zip(*tiers, strict=True) for tiers in zip(*parts, strict=True))
    return Tiers.of(
        [
            Tier(sizes[0], torch.cat(split), torch.cat(details, 1), *map(torch.cat, rest))
            for sizes, split, details, *rest in alike
        ]
    )


def root_size(shape: Shape) -> int:
    return min(LARGEST, max(8, 1 << (max(shape[1:]) - 1).bit_length()))


@lru_cache(1024)
def geometry_of(shape: Shape, residual: bool) -> Geometry:
    """The grids of one image. Its smallest blocks have a side of 4, or without a residual of 1."""
    octave = root_size(shape).bit_length() - 1
    rows, columns = (-(-side >> octave) for side in shape[1:])
    smallest_octave = 2 if residual else 0
    return Geometry(shape[0], rows, columns, octave, depth=octave - smallest_octave + 1)


def frequencies(size: int) -> int:
    return min(size, MAX_FREQUENCIES)


def quarters(grid: Tensor) -> Tensor:
    """Give each block of a bool or uint8 ``[P, h, w]`` to its four quarters."""
    # Doubling each byte inside an int16 is many times as fast as repeating along the last dimension.
    wide = grid.to(torch.int16).mul_(0x0101).view(grid.dtype)
    return torch.stack([wide, wide], 2).flatten(1, 2)


@lru_cache(1024)
def canvas(shape: Shape) -> tuple[int, int]:
    """The height and width that the largest blocks tile."""
    top = root_size(shape)
    return -(-shape[1] // top) * top, -(-shape[2] // top) * top
