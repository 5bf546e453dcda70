"""Ranges of one size and a pool of domains on a regular grid: the geometry of the classic coders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchfractal.bitstream.fields import BitReader, Integers, bits_for
from torchfractal.images.picture import Shape
from torchfractal.models.quantizers import Quantizer
from torchfractal.ops import BlockMaps, Matches, domain_blocks, range_blocks, search
from torchfractal.ops.blocks import grid_corners

# Pixels of domains copied out at a time (32 MB), which bounds the search's memory on any image.
_SLAB = 1 << 23


class Choices(NamedTuple):
    """The four integers that a classic coder stores for each range. All have one shape."""

    domain: Tensor
    isometry: Tensor
    scale: Tensor
    offset: Tensor

    @classmethod
    def of(cls, matches: Matches, quantizer: Quantizer) -> "Choices":
        return cls(matches.domain, matches.isometry, *quantizer.indices(matches.scale, matches.offset))

    @classmethod
    def read(cls, bits: BitReader, count: int, sizes: Sequence[int]) -> "Choices":
        """``count`` of each field in turn, where ``sizes`` says how many values each can take."""
        bits.require(count * sum(map(bits_for, sizes)))
        return cls(*(torch.from_numpy(bits.take(count, size)) for size in sizes))

    def fields(self, sizes: Sequence[int]) -> list[tuple[Integers, int]]:
        """What ``pack_bits`` needs to write them for ``read``."""
        return [(field.cpu().numpy(), bits_for(size)) for field, size in zip(self, sizes, strict=True)]

    def select(self, index: Tensor | int) -> "Choices":
        return Choices(*(field[index] for field in self))

    def to(self, device: torch.device) -> "Choices":
        return Choices(*(field.to(device) for field in self))


def padded(shape: Shape, block: int) -> tuple[int, int]:
    """The height and width of the smallest canvas for ``(C, H, W)`` that blocks tile and a domain fits."""
    height, width = (max(2, -(-side // block)) * block for side in shape[1:])
    return height, width


@dataclass(frozen=True)
class Grid:
    """Ranges of side ``block`` that tile a canvas, and domains ``step`` apart, both numbered row by row."""

    height: int
    width: int
    block: int
    step: int

    @property
    def range_shape(self) -> tuple[int, int]:
        return self.height // self.block, self.width // self.block

    @property
    def domain_shape(self) -> tuple[int, int]:
        return (self.height - 2 * self.block) // self.step + 1, (self.width - 2 * self.block) // self.step + 1

    @property
    def range_count(self) -> int:
        return self.range_shape[0] * self.range_shape[1]

    @property
    def domain_count(self) -> int:
        return self.domain_shape[0] * self.domain_shape[1]

    def ranges(self, planes: Tensor) -> Tensor:
        """``[P, R, block, block]`` from planes ``[P, height, width]``."""
        return range_blocks(planes, self.block).flatten(1, 2)

    def match(
        self,
        planes: Tensor,
        ranges: Tensor,
        isometries: int,
        quantizer: Quantizer,
        searcher: Callable[[Tensor, Tensor, int, Quantizer], Matches] | None = None,
    ) -> Matches:
        """Search each plane's whole pool for its ``ranges`` ``[P, R, block, block]``, a slab at a time.

        ``planes`` is ``[P, height, width]``, and the result's fields are ``[P, R]``. A ``searcher`` takes the
        place of the exhaustive ``search``.
        """
        rows, columns = self.domain_shape
        slab_rows = max(1, _SLAB // (columns * self.block**2))
        together = max(1, slab_rows // rows)
        found = []
        for some_planes, some_ranges in zip(planes.split(together), ranges.split(together), strict=True):
            best: Matches | None = None
            slabs = domain_blocks(some_planes, self.block, self.step).split(slab_rows, 1)
            for number, slab in enumerate(slabs):
                matches = (searcher or search)(some_ranges, slab.flatten(1, 2), isometries, quantizer)
                matches = matches._replace(domain=matches.domain + number * slab_rows * columns)
                best = matches if best is None else best.or_better(matches)
            found.append(best or ())
        return Matches(*map(torch.cat, zip(*found, strict=True)))

    def maps(self, choices: Choices, quantizer: Quantizer, where: Tensor | None = None) -> BlockMaps:
        """The maps of ``M`` choices: of every range of every plane in turn, or of those ``where`` ``[M]``."""
        domain, isometry, scale, offset = (field.flatten() for field in choices)
        if where is None:
            where = torch.arange(len(domain), device=domain.device)
        return BlockMaps(
            self.block,
            where // self.range_count,
            grid_corners(where % self.range_count, self.range_shape[1], self.block),
            grid_corners(domain, self.domain_shape[1], self.step),
            isometry,
            *quantizer.levels(scale, offset),
            kind="centred" if quantizer.centred else "plain",
        )
