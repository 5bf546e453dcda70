"""A quadtree of three block sizes with the gray-level transform (Wang 2016)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchfractal._settings import QuadtreeSettings
from torchfractal.bitstream.fields import BitReader, Reader, floats, pack_bits
from torchfractal.images.colour import Colour
from torchfractal.images.picture import Shape
from torchfractal.kernels.channels import has_chroma
from torchfractal.maps.relaxation import relax_maps
from torchfractal.maps.system import MapSystem
from torchfractal.methods.collapse import CollageCoder
from torchfractal.methods.grid import Choices, Grid, padded
from torchfractal.models.quantizers import MeanScaleQuantizer
from torchfractal.ops import Matches
from torchfractal.ops.blocks import pad_to

_BLOCKS = (16, 8, 4)
_ISOMETRIES = 8

# Passes after which photographs stop changing at c = 3.
_PASSES = 16

# Columns: the planes (R + G + B) / 3, (R − B) / 2 and (2G − R − B) / 4, which each span 255 levels.
_LUMA_CHROMA = ((1, 1, -2 / 3), (1, 0, 4 / 3), (1, -1, -2 / 3))
# Where chroma is zero. It is one of the 128 quantized means, so that grey stays grey.
_NEUTRAL = 64 * 255 / 127


class Tier(NamedTuple):
    """The ``B`` blocks of one size that an image's tree holds, of which ``L`` are leaves."""

    blocks: Tensor  # [B] rising numbers in the tier's grid: plane by plane, row by row
    split: Tensor  # [B] bool
    choices: Choices  # [L]


Tree: TypeAlias = list[Tier]  # from the largest blocks to the smallest


@dataclass(frozen=True, eq=False)
class Quadtree(QuadtreeSettings, CollageCoder[list[Tree]]):
    """Match ranges of side 16, and split those that match badly into 8 and then 4.

    Colour is coded as luma and two chroma planes, each with its own tree.

    Args:
        threshold: The mean squared error, on the 0–255 scale, above which a block of side 16 is split.
            It doubles for side 8. Lower values give larger files and better pictures.
        c: The gray-level transform divides a range's contrast by ``c`` for matching and multiplies it back
            for decoding, which is to allow scales up to ``±c``. From 1, the conventional coder, to 16.
    """

    tag: ClassVar[int] = 2

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return padded(shape, _BLOCKS[0])

    def match(self, images: Tensor) -> list[Tree]:
        count, channels, height, width = images.shape
        shape, colour = (channels, height, width), _colour(count, channels, images.device)
        planes = images.flatten(0, 1) if colour is None else colour.to_planes(images)
        return [self._grow(image, shape) for image in pad_to(planes, *self.canvas(shape)).split(channels)]

    def rematch(self, symbols: list[Tree], planes: Tensor, pool: Tensor) -> list[Tree]:
        # The tree stays, and so the file's size. Grown again, it can be six times as large.
        grids, tree = self._grids((len(planes), planes.shape[1], planes.shape[2])), []
        for grid, tier in zip(grids, symbols[0], strict=True):
            if len(leaves := tier.blocks[~tier.split]):
                matches = self._match(planes, pool, grid, leaves.to(planes.device))
                tier = tier._replace(choices=Choices.of(matches, self._quantizer))
            tree.append(tier)
        return [tree]

    def remedy(self) -> str:
        return super().remedy() if self.c == 1 else f"lower c, or {super().remedy()}"

    def write(self, symbols: list[Tree], shape: Shape) -> list[bytes]:
        payloads = []
        for tree in symbols:
            fields = []
            for grid, tier in zip(self._grids(shape), tree, strict=True):
                if grid.block != _BLOCKS[-1]:
                    fields.append((tier.split.long().cpu().numpy(), 1))
                fields += tier.choices.fields(self._sizes(grid))
            payloads.append(pack_bits(fields))
        return payloads

    def read(self, payloads: Sequence[bytes], shape: Shape) -> list[Tree]:
        return [self._read_tree(BitReader(payload), shape) for payload in payloads]

    def system(self, symbols: list[Tree], shape: Shape, device: torch.device) -> MapSystem:
        maps = []
        for grid, tiers in zip(self._grids(shape), zip(*symbols, strict=True), strict=True):
            per_image = shape[0] * grid.range_count
            leaves = torch.cat([tier.blocks[~tier.split] + n * per_image for n, tier in enumerate(tiers)])
            if len(leaves):
                choices = Choices(*map(torch.cat, zip(*(tier.choices for tier in tiers), strict=True)))
                maps.append(grid.maps(choices.to(device), self._quantizer, leaves.to(device)))
        return MapSystem(
            base=maps[0].scale.new_zeros(len(symbols) * shape[0], *self.canvas(shape)),
            maps=tuple(maps),
            passes=_PASSES,
            unit=_BLOCKS[-1],
            colour=_colour(len(symbols), shape[0], device),
        )

    def relax(self, symbols: list[Tree], system: MapSystem, images: Tensor) -> tuple[MapSystem, None]:
        # The tree stays fixed like the matches, and it alone decides the bits.
        return relax_maps(system, images, self._quantizer), None

    def pack(self) -> bytes:
        return floats(self.threshold, self.c)

    @classmethod
    def unpack(cls, reader: Reader) -> "Quadtree":
        return cls(*reader.floats(2))

    @property
    def _quantizer(self) -> MeanScaleQuantizer:
        return MeanScaleQuantizer(max_scale=self.c)

    def _grids(self, shape: Shape) -> list[Grid]:
        return [Grid(*self.canvas(shape), block, step=2 * block) for block in _BLOCKS]

    def _sizes(self, grid: Grid) -> tuple[int, ...]:
        return grid.domain_count, _ISOMETRIES, *self._quantizer.sizes

    def _grow(self, planes: Tensor, shape: Shape) -> Tree:
        """The tree of one image's planes ``[C, H, W]`` on the canvas."""
        grids, tree = self._grids(shape), []
        blocks = torch.arange(len(planes) * grids[0].range_count, device=planes.device)
        for depth, grid in enumerate(grids):
            if len(blocks):
                matches = self._match(planes, planes, grid, blocks)
                # This is the error in the image: the paper's equation 6 would understate it by c².
                split = matches.error > self.threshold * 2**depth * grid.block**2
                split &= grid.block != _BLOCKS[-1]
                choices = Choices.of(matches, self._quantizer).select(~split)
            else:
                split, choices = blocks.bool(), Choices(blocks, blocks, blocks, blocks)
            tree.append(Tier(blocks, split, choices))
            blocks = _quarters(blocks[split], grid)
        return tree

    def _match(self, planes: Tensor, pool: Tensor, grid: Grid, blocks: Tensor) -> Matches:
        """Search for just the ranges numbered ``blocks`` ``[B]``, each in its own plane of ``pool``."""
        found = []
        for number, (plane, domains) in enumerate(zip(planes.split(1), pool.split(1), strict=True)):
            where = blocks[blocks // grid.range_count == number] % grid.range_count
            if len(where):
                found.append(grid.match(domains, grid.ranges(plane)[:, where], _ISOMETRIES, self._quantizer))
        return Matches(*(torch.cat(field, 1)[0] for field in zip(*found, strict=True)))

    def _read_tree(self, bits: BitReader, shape: Shape) -> Tree:
        grids, tree = self._grids(shape), []
        roots = shape[0] * grids[0].range_count
        bits.require(roots)
        blocks = torch.arange(roots, device="cpu")
        for grid in grids:
            # The smallest blocks have one option, which takes no bits.
            options = 1 if grid.block == _BLOCKS[-1] else 2
            split = torch.from_numpy(bits.take(len(blocks), options)).bool()
            tree.append(Tier(blocks, split, Choices.read(bits, int((~split).sum()), self._sizes(grid))))
            blocks = _quarters(blocks[split], grid)
        bits.finish()
        return tree


def _quarters(blocks: Tensor, grid: Grid) -> Tensor:
    """The rising numbers ``[4B]`` of the quarters of ``blocks`` ``[B]``, in the grid of half the side."""
    columns = grid.range_shape[1]
    first = blocks // columns * 4 * columns + blocks % columns * 2
    return torch.cat([first + shift for shift in (0, 1, 2 * columns, 2 * columns + 1)]).sort().values


def _colour(count: int, channels: int, device: torch.device) -> Colour | None:
    """Luma and chroma for the first three channels, shifted into 0–255, where the decoder clamps planes."""
    if not has_chroma(channels):
        return None
    basis = torch.tensor(_LUMA_CHROMA, dtype=torch.float32, device=device)
    centre = torch.cat([-_NEUTRAL * basis[:, 1:].sum(1), basis.new_zeros(channels - 3)])
    return Colour(basis.expand(count, 3, 3), basis.new_ones(count), centre.expand(count, channels))
