"""The dictionary coder as a method: 39 bits a block, and one pass to decode."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal._settings import JuliaSettings
from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import BitReader, Reader, pack_bits
from torchfractal.images.picture import Shape
from torchfractal.maps.relaxation import with_gradient
from torchfractal.maps.system import MapSystem
from torchfractal.methods.base import BlockSearch, Method
from torchfractal.methods.grid import Choices
from torchfractal.methods.julia.dictionary import DIGEST, SIZES, Dictionary, julia_dictionary
from torchfractal.methods.julia.queues import BLOCK, PIXELS
from torchfractal.ops.blocks import join_blocks, pad_to, range_blocks

_STAMP = bytes.fromhex(DIGEST[:8])

# Rounding a block's mean adds at most 16 × 0.5² to its error, and rounding its scale far less than 1.
_ROUNDING_ERROR = 5.0


@dataclass(frozen=True, eq=False)
class JuliaDictionary(JuliaSettings, Method[Choices]):
    """Match every 4×4 range with a block of a fixed dictionary cut from Julia sets (Sun et al. 2014).

    Time is linear in pixels and decoding takes one pass, at 2.44 bits a sample. The first use builds the
    dictionary, which takes some seconds, and keeps its 10 MB in the user's cache folder, or in the folder
    that the environment variable ``TORCHFRACTAL_CACHE`` names. Channels are coded separately.
    """

    tag: ClassVar[int] = 5

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return -(-shape[1] // BLOCK) * BLOCK, -(-shape[2] // BLOCK) * BLOCK

    def choose(self, images: Tensor) -> Choices:
        choices = self._dictionary().match(self._ranges(images.flatten(0, 1)))
        return Choices(*(field.view(len(images), -1) for field in choices))

    def block_search(self, planes: Tensor) -> BlockSearch:
        channels, height, width = planes.shape
        ranges, dictionary = self._ranges(planes), self._dictionary()
        inside = planes.new_zeros(channels, *self.canvas((channels, height, width)))
        inside[:, :height, :width].fill_(1)
        inside = self._ranges(inside)

        def errors(numbers: Tensor) -> Tensor:
            some = ranges[numbers]
            miss = dictionary.draw(dictionary.match(some)).clamp(0, 255) - some
            return (miss * inside[numbers]).square().sum(1)

        return BlockSearch((ranges - ranges.mean(1, keepdim=True)).square().sum(1) + _ROUNDING_ERROR, errors)

    def write(self, symbols: Choices, shape: Shape) -> list[bytes]:
        return [pack_bits(symbols.select(image).fields(SIZES)) for image in range(len(symbols.domain))]

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Choices:
        height, width = self.canvas(shape)
        images = []
        for bits in map(BitReader, payloads):
            images.append(Choices.read(bits, shape[0] * height * width // PIXELS, SIZES))
            bits.finish()
        return Choices(*map(torch.stack, zip(*images, strict=True)))

    def system(self, symbols: Choices, shape: Shape, device: torch.device) -> MapSystem:
        # No domain lies in the image, so the whole picture is the system's constant part.
        blocks = self._dictionary().draw(symbols.to(device))
        return MapSystem(base=_planes(blocks, *self.canvas(shape)), maps=(), passes=1)

    def relax(self, symbols: Choices, system: MapSystem, images: Tensor) -> tuple[MapSystem, None]:
        ranges = self._ranges(images.flatten(0, 1))
        directions = self._dictionary().directions(symbols.to(images.device))
        fitted = ranges.mean(1, keepdim=True) + directions * (directions * ranges).sum(1, keepdim=True)
        return replace(system, base=with_gradient(system.base, _planes(fitted, *system.base.shape[1:]))), None

    def pack(self) -> bytes:
        return _STAMP

    @classmethod
    def unpack(cls, reader: Reader) -> "JuliaDictionary":
        if (stamp := reader.take(len(_STAMP))) != _STAMP:
            raise FormatError(
                f"the file was made with Julia dictionary {stamp.hex()}, but this torchfractal has "
                f"{_STAMP.hex()}; decode it with the version that wrote it"
            )
        return cls()

    def _dictionary(self) -> Dictionary:
        return julia_dictionary()

    def _ranges(self, planes: Tensor) -> Tensor:
        """``[P, H, W]`` as flat ranges ``[P × R, 16]``, plane by plane and row by row."""
        count, height, width = planes.shape
        return range_blocks(pad_to(planes, *self.canvas((count, height, width))), BLOCK).reshape(-1, PIXELS)


def _planes(ranges: Tensor, height: int, width: int) -> Tensor:
    return join_blocks(ranges.view(-1, height // BLOCK, width // BLOCK, BLOCK, BLOCK))
