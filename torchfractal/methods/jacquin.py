"""The classic coder (Jacquin 1992): one block size, one pool, a fixed number of bits a block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal.bitstream.fields import BitReader, Reader, pack_bits, varints
from torchfractal.errors import check_integer
from torchfractal.methods.base import BlockSearch, Method, Shape
from torchfractal.methods.grid import Choices, Grid, padded
from torchfractal.methods.relaxation import relax_maps
from torchfractal.methods.system import MapSystem
from torchfractal.ops.blocks import domain_blocks, pad_to
from torchfractal.ops.collage import CollageOperator
from torchfractal.ops.fit import Moments, quantized_fit
from torchfractal.quantizers import MeanScaleQuantizer, Quantizer, read_quantizer

# Passes after which photographs stop changing, from any start. A centred map sets its block's mean at once;
# a plain one has to converge to it.
_CENTRED_PASSES, _PLAIN_PASSES = 16, 40


@dataclass(frozen=True, eq=False)
class Jacquin(Method[Choices]):
    """Match every ``block`` × ``block`` range with the best of all domains. Channels are coded separately.

    Args:
        block: The side of a range, 1 to 256. A domain has twice that.
        step: The distance between neighbouring domains. Halving it makes the search four times longer.
        isometries: How many of the square's 8 symmetries to try.
        quantizer: A quantizer from ``torchfractal.nn``; by default ``MeanScaleQuantizer()``.
    """

    name: ClassVar[str] = "jacquin"
    tag: ClassVar[int] = 1

    block: int = 8
    step: int = 16
    isometries: int = 8
    quantizer: Quantizer | None = None

    def __post_init__(self) -> None:
        self._settle(
            block=check_integer("block", self.block, 1, 256),
            step=check_integer("step", self.step, 1, 65535),
            isometries=check_integer("isometries", self.isometries, 1, 8),
        )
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

    def choose(self, images: Tensor) -> Choices:
        count, channels, height, width = images.shape
        grid, quantizer = self.grid((channels, height, width)), self.rounding
        planes = pad_to(images.flatten(0, 1), grid.height, grid.width)
        matches = grid.match(planes, grid.ranges(planes), self.isometries, quantizer)
        return Choices(*(field.view(count, -1) for field in Choices.of(matches, quantizer)))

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
                    matches = grid.match(plane, ranges[channel, where][None], self.isometries, quantizer)
                    maps = grid.maps(Choices.of(matches, quantizer), quantizer, where)
                    # Draw the collage, since the match's own error counts padding and ignores clamping.
                    miss = CollageOperator(torch.zeros_like(plane), (maps,))(plane).clamp(0, 255) - plane
                    miss[:, height:].zero_()
                    miss[:, :, width:].zero_()
                    found[places] = grid.ranges(miss)[0, where].square().sum((1, 2))
            return found

        return BlockSearch(self._ceilings(planes, ranges).flatten(), errors)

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
        return varints(self.block, self.step, self.isometries - 1) + self.rounding.to_bytes()

    @classmethod
    def unpack(cls, reader: Reader) -> "Jacquin":
        return cls(reader.varint(), reader.varint(), reader.varint() + 1, read_quantizer(reader))

    def _ceilings(self, planes: Tensor, ranges: Tensor) -> Tensor:
        """Each range's error ``[C, R]`` with one nearly flat domain, which the best domain cannot exceed.

        This is about the range's variance, the bound of Wang and Bi, but it holds under any quantizer.
        """
        apart = self.step * math.ceil(2 * self.block / self.step)
        domains = domain_blocks(planes, self.block, apart).flatten(3).flatten(1, 2)
        flattest = Moments.of(domains).energy.argmin(1)[:, None, None]
        blocks, domain = Moments.of(ranges.flatten(2)), Moments.of(domains.take_along_dim(flattest, 1))
        return quantized_fit((blocks.pixels * domain.pixels).sum(2), blocks, domain, self.rounding).error

    def _sizes(self, shape: Shape) -> tuple[int, ...]:
        return self.grid(shape).domain_count, self.isometries, *self.rounding.sizes
