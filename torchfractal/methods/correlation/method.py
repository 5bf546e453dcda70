"""Spatial correlation (Truong et al. 2004) and texture correlation (Wang, Wang and Yun 2011)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal._settings import SpatialSettings, TextureSettings
from torchfractal.bitstream.fields import Reader, floats, varints
from torchfractal.images.picture import Shape
from torchfractal.maps.system import MapSystem
from torchfractal.methods.collapse import CollageCoder
from torchfractal.methods.correlation.encoder import Encoder, Likeness
from torchfractal.methods.correlation.links import Linked
from torchfractal.methods.correlation.payload import read_payloads, write_payloads
from torchfractal.methods.jacquin import Jacquin
from torchfractal.models.quantizers import MeanScaleQuantizer
from torchfractal.ops.blocks import pad_to
from torchfractal.ops.texture import texture_feature

# The exhaustive coder that both methods shorten. They share its blocks, its pool and its maps.
BASELINE = Jacquin(
    block=8, step=2, isometries=1, quantizer=MeanScaleQuantizer(2, 8, max_scale=1.0, min_scale=0.25)
)


@dataclass(frozen=True, eq=False)
class _Correlation(SpatialSettings, CollageCoder[Linked]):
    """What the two methods share, which is all but their idea of which blocks are alike."""

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return BASELINE.canvas(shape)

    def match(self, images: Tensor) -> Linked:
        return self.match_and_count(images)[0]

    def match_and_count(self, images: Tensor) -> tuple[Linked, int]:
        """``match`` for ``[N, C, H, W]``, and how many pairs of a range and a domain it compared."""
        count, channels, height, width = images.shape
        planes = pad_to(images.detach().flatten(0, 1), *self.canvas((channels, height, width)))
        encoder = self._encoder(planes, planes)
        return encoder.run(count), encoder.matcher.comparisons

    def rematch(self, symbols: Linked, planes: Tensor, pool: Tensor) -> Linked:
        return self._encoder(planes, pool).run(1)

    def write(self, symbols: Linked, shape: Shape) -> list[bytes]:
        return write_payloads(symbols, BASELINE.grid(shape), BASELINE.rounding)

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Linked:
        return read_payloads(payloads, shape[0], BASELINE.grid(shape), BASELINE.rounding)

    def system(self, symbols: Linked, shape: Shape, device: torch.device) -> MapSystem:
        return BASELINE.system(symbols.choices, shape, device)

    def relax(self, symbols: Linked, system: MapSystem, images: Tensor) -> tuple[MapSystem, None]:
        return BASELINE.relax(symbols.choices, system, images)

    def _encoder(self, planes: Tensor, pool: Tensor) -> Encoder:
        grid = BASELINE.grid((len(planes), planes.shape[1], planes.shape[2]))
        return Encoder(planes, pool, grid, BASELINE.rounding, self.threshold, self._likeness())

    @abstractmethod
    def _likeness(self) -> Likeness: ...


@dataclass(frozen=True, eq=False)
class SpatialCorrelation(_Correlation):
    """Try 16 domains near those of a range's neighbours, and search all domains only if none will do.

    Args:
        threshold: The mean squared error, on the 0–255 scale, below which one of the 16 is taken.
    """

    tag: ClassVar[int] = 3

    def pack(self) -> bytes:
        return floats(self.threshold)

    @classmethod
    def unpack(cls, reader: Reader) -> "SpatialCorrelation":
        return cls(*reader.floats(1))

    def _likeness(self) -> Likeness:
        return Likeness(_all_alike, delta=0, window=0)


@dataclass(frozen=True, eq=False)
class TextureCorrelation(TextureSettings, _Correlation):
    """Spatial correlation that looks only at neighbours and domains whose texture is like the range's.

    Args:
        threshold: The mean squared error, on the 0–255 scale, below which a neighbour's domain is taken.
        delta: How far a neighbour's texture feature (30 to 470) may be from the range's.
        window: How far a domain's may be, the paper's λ. Wider is slower and better.
    """

    tag: ClassVar[int] = 4

    def pack(self) -> bytes:
        return floats(self.threshold) + varints(self.delta, self.window)

    @classmethod
    def unpack(cls, reader: Reader) -> "TextureCorrelation":
        return cls(reader.floats(1)[0], reader.varint(), reader.varint())

    def _likeness(self) -> Likeness:
        return Likeness(texture_feature, self.delta, self.window)


def _all_alike(blocks: Tensor) -> Tensor:
    return torch.zeros(blocks.shape[:-2], dtype=torch.int64, device=blocks.device)
