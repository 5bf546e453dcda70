"""The classic coder (Jacquin 1992): one block size, one pool, a fixed number of bits a block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal._settings import SEARCHES, JacquinSettings
from torchfractal._support.errors import check_integer
from torchfractal.bitstream.fields import BitReader, Reader, pack_bits, varints
from torchfractal.images.picture import Shape
from torchfractal.maps.relaxation import relax_maps
from torchfractal.maps.system import MapSystem
from torchfractal.methods.base import BlockSearch
from torchfractal.methods.collapse import CollageCoder
from torchfractal.methods.grid import Choices, Grid, padded
from torchfractal.models.quantizers import MeanScaleQuantizer, Quantizer, read_quantizer
from torchfractal.ops.blocks import domain_blocks, pad_to, sliding_means
from torchfractal.ops.collage import CollageOperator, take_pixels
from torchfractal.ops.fit import Moments, quantized_fit
from torchfractal.ops.matching import Matches
from torchfractal.ops.matching.approximate import fast_search

# Passes after which photographs stop changing, from any start. A centred map sets its block's mean at once;
# a plain one has to converge to it.
_CENTRED_PASSES, _PLAIN_PASSES = 16, 40
# Up to this many levels are all tried after a collapse. With more, the nearest draws a grey closely enough.
_FEW_LEVELS = 256


@dataclass(frozen=True, eq=False)
class Jacquin(JacquinSettings, CollageCoder[Choices]):
    """Match every ``block`` × ``block`` range with the best of all domains. Channels are coded separately.

    Args:
        block: The side of a range, 1 to 256. A domain has twice that.
        step: The distance between neighbouring domains. Halving it makes the search four times longer.
        isometries: How many of the square's 8 symmetries to try.
        quantizer: A quantizer from ``torchfractal.nn``; by default ``MeanScaleQuantizer()``.
        search: ``"exact"`` for the exhaustive search, or a faster one that tries a part of a large pool:
            ``"kick-out"``, ``"one-norm"`` or ``"correlation"``.
    """

    tag: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.quantizer is None or isinstance(self.quantizer, Quantizer)):
            raise TypeError(
                f"quantizer must come from torchfractal.nn, like MeanScaleQuantizer(); got {self.quantizer!r}"
            )

    @property
    def rounding(self) -> Quantizer:
        """The quantizer in use."""
        return MeanScaleQuantizer() if self.quantizer is None else self.quantizer

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return padded(shape, self.block)

    def grid(self, shape: Shape) -> Grid:
        return Grid(*self.canvas(shape), self.block, self.step)

    def match(self, images: Tensor) -> Choices:
        count, channels, height, width = images.shape
        grid, quantizer = self.grid((channels, height, width)), self.rounding
        planes = pad_to(images.flatten(0, 1), grid.height, grid.width)
        matches = self._match(grid, planes, grid.ranges(planes))
        return Choices(*(field.view(count, -1) for field in Choices.of(matches, quantizer)))

    def rematch(self, symbols: Choices, planes: Tensor, pool: Tensor) -> Choices:
        grid, quantizer = Grid(planes.shape[1], planes.shape[2], self.block, self.step), self.rounding
        ranges = grid.ranges(planes)
        choices = Choices.of(self._match(grid, pool, ranges), quantizer)
        if not quantizer.centred and math.prod(quantizer.sizes) <= _FEW_LEVELS:
            choices = self._best_levels(grid, pool, ranges, choices)
        return Choices(*(field.view(1, -1) for field in choices))

    def remedy(self) -> str:
        if self.rounding.to_bytes() == MeanScaleQuantizer().to_bytes():
            return super().remedy()
        return f"try the default quantizer or one with more bits, or {super().remedy()}"

    def block_search(self, planes: Tensor) -> BlockSearch:
        channels, height, width = planes.shape
        grid, quantizer = self.grid((channels, height, width)), self.rounding
        planes = pad_to(planes, grid.height, grid.width)
        ranges = grid.ranges(planes)

        def errors(numbers: Tensor) -> Tensor:
            found = planes.new_zeros(len(numbers))
            for channel, plane in enumerate(planes.split(1)):
                places = (numbers // grid.range_count == channel).nonzero()[:, 0]
                if len(where := numbers[places] % grid.range_count):
                    matches = self._match(grid, plane, ranges[channel, where][None])
                    maps = grid.maps(Choices.of(matches, quantizer), quantizer, where)
                    # Draw the collage, since the match's own error counts padding and ignores clamping.
                    miss = CollageOperator(torch.zeros_like(plane), (maps,))(plane).clamp(0, 255) - plane
                    miss[:, height:].zero_()
                    miss[:, :, width:].zero_()
                    found[places] = grid.ranges(miss)[0, where].square().sum((1, 2))
            return found

        return BlockSearch(self._flat_matches(grid, planes, ranges).error.flatten(), errors)

    def write(self, symbols: Choices, shape: Shape) -> list[bytes]:
        sizes = self._sizes(shape)
        return [pack_bits(symbols.select(image).fields(sizes)) for image in range(len(symbols.domain))]

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Choices:
        count, sizes = shape[0] * self.grid(shape).range_count, self._sizes(shape)
        images = []
        for bits in map(BitReader, payloads):
            images.append(Choices.read(bits, count, sizes))
            bits.finish()
        return Choices(*map(torch.stack, zip(*images, strict=True)))

    def system(self, symbols: Choices, shape: Shape, device: torch.device) -> MapSystem:
        grid, quantizer = self.grid(shape), self.rounding
        maps = grid.maps(symbols.to(device), quantizer)
        return MapSystem(
            base=maps.scale.new_zeros(len(symbols.domain) * shape[0], grid.height, grid.width),
            maps=(maps,),
            passes=_CENTRED_PASSES if quantizer.centred else _PLAIN_PASSES,
            unit=math.gcd(self.block, self.step),
        )

    def relax(self, symbols: Choices, system: MapSystem, images: Tensor) -> tuple[MapSystem, None]:
        return relax_maps(system, images, self.rounding), None

    def pack(self) -> bytes:
        options = 8 * SEARCHES.index(self.search) + self.isometries - 1
        return varints(self.block, self.step, options) + self.rounding.to_bytes()

    @classmethod
    def unpack(cls, reader: Reader) -> "Jacquin":
        block, step, (search, isometries) = reader.varint(), reader.varint(), divmod(reader.varint(), 8)
        name = SEARCHES[check_integer("search", search, 0, len(SEARCHES) - 1)]
        return cls(block, step, isometries + 1, read_quantizer(reader), name)

    def _match(self, grid: Grid, planes: Tensor, ranges: Tensor) -> Matches:
        if self.search == "exact":
            return grid.match(planes, ranges, self.isometries, self.rounding)
        searcher = partial(fast_search, kind=self.search)
        found = grid.match(planes, ranges, self.isometries, self.rounding, searcher)
        return found.or_better(self._flat_matches(grid, planes, ranges))

    def _flat_matches(self, grid: Grid, planes: Tensor, ranges: Tensor) -> Matches:
        """Each range ``[P, R]`` with one nearly flat domain. Every search tries it, so none does worse.

        Its error is about the range's variance, the bound of Wang and Bi, but holds under any quantizer.
        """
        skip = math.ceil(2 * self.block / self.step)
        sparse = domain_blocks(planes, self.block, skip * self.step)
        domains, columns = sparse.flatten(3).flatten(1, 2), sparse.shape[2]
        flattest = Moments.of(domains).energy.argmin(1, keepdim=True)
        blocks = Moments.of(ranges.flatten(2))
        domain = Moments.of(domains.take_along_dim(flattest[..., None], 1))
        fit = quantized_fit((blocks.pixels * domain.pixels).sum(2), blocks, domain, self.rounding)
        number = skip * (flattest // columns * grid.domain_shape[1] + flattest % columns)
        number = number.expand_as(fit.error)
        return Matches(number, torch.zeros_like(number), *fit)

    def _best_levels(self, grid: Grid, pool: Tensor, ranges: Tensor, choices: Choices) -> Choices:
        """The same domains, each with the level that leaves the least error rather than the nearest one.

        A smooth range rounds to one level whichever domain it tries, so new domains alone cannot help it.
        """
        pixels = grid.maps(choices, self.rounding).domain_pixels(grid.height, grid.width)
        domains = Moments.of(take_pixels(sliding_means(pool), pixels)[:, None])
        blocks = Moments.of(ranges.flatten(2).flatten(0, 1)[:, None])
        n, (scale, offset) = self.block**2, self.rounding.lattice(pool.device)
        covariance = (blocks.pixels * domains.pixels).sum(2) - n * blocks.remainder * domains.remainder
        bias = blocks.mean - scale * domains.mean - offset
        level = (scale * (scale * domains.energy - 2 * covariance) + n * bias.square()).argmin(1)
        offsets = self.rounding.sizes[1]
        return choices._replace(scale=level // offsets, offset=level % offsets)

    def _sizes(self, shape: Shape) -> tuple[int, ...]:
        return self.grid(shape).domain_count, self.isometries, *self.rounding.sizes
