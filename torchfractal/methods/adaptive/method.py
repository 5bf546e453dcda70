"""The adaptive coder as a ``Method``: where its format and its encoder meet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from torchfractal._settings import AdaptiveSettings
from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader
from torchfractal.images.levels import Spans
from torchfractal.images.picture import Shape
from torchfractal.maps.system import MapSystem
from torchfractal.methods.adaptive.encoder import exact_cells
from torchfractal.methods.adaptive.encoder.encoder import Encoder
from torchfractal.methods.adaptive.encoder.quality import finest_step, quality_step
from torchfractal.methods.adaptive.encoder.rate_control import meet_bpp, meet_psnr
from torchfractal.methods.adaptive.format import overlay, parts, payload, synthesis, tree
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.parts import Symbols
from torchfractal.methods.adaptive.format.tables import Tools
from torchfractal.methods.adaptive.relaxation import relax_tree
from torchfractal.methods.base import Leaves, Method
from torchfractal.methods.target import DEFAULT_QUALITY, Target
from torchfractal.ops.blocks import pad_to


@dataclass(frozen=True, eq=False)
class Adaptive(AdaptiveSettings, Method[Symbols]):
    """A rate-distortion optimised quadtree whose leaves are a mean, a fractal term and a DCT residual.

    Choose the size with ``encode``'s ``quality``, ``bpp`` or ``psnr``.

    Args:
        effort: From 1 (fastest) to 9 (smallest files). It does not change the time to decode.
        residual: False makes this a pure fractal coder.
        fractal: False leaves the fractal terms out, to measure what they are worth.
    """

    tag: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.residual or self.fractal):
            raise ValueError("residual and fractal cannot both be False: a block would be only its mean")

    @property
    def tools(self) -> Tools:
        return Tools(self.residual, self.fractal)

    def layout(self, shape: Shape) -> payload.Layout:
        sizes, (height, width) = tree.block_sizes(shape, self.residual), tree.canvas(shape)
        octave = sizes[0].bit_length() - 1
        return payload.Layout(
            Geometry(shape[0], height >> octave, width >> octave, octave, len(sizes)), self.tools
        )

    def canvas(self, shape: Shape) -> tuple[int, int]:
        return tree.canvas(shape)

    def encoder(self, images: Tensor) -> Encoder:
        """``choose`` for any step, or for several that share one search."""
        return Encoder(images, self.tools, self.effort)

    def choose(self, images: Tensor) -> Symbols:
        return self.choose_at(images, Target(), [None] * len(images))

    def choose_at(self, images: Tensor, target: Target, spans: Sequence[Spans]) -> Symbols:
        if target.lossless:
            return Symbols(None, list(map(exact_cells.lossless, images, spans)))
        return Symbols(
            self.encoder(images).at(quality_step(target.quality or DEFAULT_QUALITY)), [None] * len(images)
        )

    def meet(
        self, target: Target, image: Tensor, spans: Spans, measure: Callable[[Symbols], tuple[bytes, float]]
    ) -> bytes:
        encoder = self.encoder(image)
        search, goal = (meet_psnr, target.psnr or 0.0) if target.bpp is None else (meet_bpp, target.bpp)
        return search(goal, lambda step: measure(Symbols(encoder.at(step), [None])), finest_step(spans))

    def write(self, symbols: Symbols, shape: Shape) -> list[bytes]:
        if symbols.tree is None:
            return [parts.pack(0, part, b"") for part in symbols.exact]
        return payload.write(symbols.tree, self.layout(shape))

    def read(self, payloads: Sequence[bytes], shape: Shape) -> Symbols:
        if self.version(payloads[0]) == 2:
            return Symbols(None, [parts.unpack(own, shape)[0] for own in payloads])
        return Symbols(payload.read(payloads, self.layout(shape)), [None] * len(payloads))

    def version(self, payload: bytes) -> int:
        return 2 if self.variant(payload) else 1

    def variant(self, payload: bytes) -> int:
        return payload[0] if payload and payload[0] & parts.SECOND_VERSION else 0

    def system(self, symbols: Symbols, shape: Shape, device: torch.device) -> MapSystem:
        if (coded := symbols.tree) is None:
            return overlay.exact_system(overlay.levels_of(symbols.exact, shape, device))
        return synthesis.system_of(coded.heads, coded.roots.to(device), coded.levels.to(device))

    def relax(self, symbols: Symbols, system: MapSystem, images: Tensor) -> tuple[MapSystem, Tensor]:
        assert symbols.tree is not None
        planes = pad_to(system.planes_of(images), *system.base.shape[-2:])
        roots, levels, bits = relax_tree(symbols.tree, planes, system.attractor())
        return synthesis.system_of(symbols.tree.heads, roots, levels), bits.view(len(images), -1).sum(1)

    def leaves(self, symbols: Symbols, shape: Shape) -> list[Leaves]:
        if symbols.tree is None:
            return []
        found, present = [], torch.ones_like(symbols.tree.levels[0].split)
        for level in symbols.tree.levels:
            blocks = (present & ~level.split).nonzero()
            corners = blocks * blocks.new_tensor([1, level.size, level.size])
            visible = (corners < corners.new_tensor(shape)).all(1)
            where = blocks[visible].unbind(1)
            found.append(Leaves(level.size, corners[visible], level.gain[where] != 0, level.last[where] > 0))
            present = tree.quarters(level.split)
        return found

    def pack(self) -> bytes:
        return bytes([self.effort | self.residual << 4 | self.fractal << 5])

    @classmethod
    def unpack(cls, reader: Reader) -> "Adaptive":
        return cls._of_flags(reader.byte())

    @classmethod
    @cache
    def _of_flags(cls, flags: int) -> "Adaptive":
        if flags >> 6:
            raise FormatError(
                f"unknown adaptive flags {flags & 0xC0:#04x}: the file needs a newer torchfractal"
            )
        return cls(flags & 15, bool(flags & 16), bool(flags & 32))
